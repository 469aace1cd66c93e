"""Each way in which keras-hub saves or exports, on a converted model beside the float one."""

import keras
import keras_hub
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_text
from safetensors.numpy import load_file
from support import assert_close, assert_same, integers, normal

import tf_lowprec as lp

M = keras_hub.models
SIZES = {"vocabulary_size": 50, "num_layers": 1, "hidden_dim": 16, "intermediate_dim": 32}
HEADS = {"num_query_heads": 2, "num_key_value_heads": 1}
IDS = integers(49, 8, 6) + 1
TOKENS = {"token_ids": IDS, "padding_mask": np.ones_like(IDS)}
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film", "play"]
TEXTS, LABELS = ["good film", "bad film", "good play", "bad play"], [1, 0, 1, 0]


def classifier():
    preprocessor = M.BertTextClassifierPreprocessor(M.BertTokenizer(WORDS), sequence_length=6)
    backbone = M.BertBackbone(**SIZES, num_heads=2, max_sequence_length=8)
    return M.BertTextClassifier(backbone, 2, preprocessor), TEXTS, LABELS


def tied_llama():
    return (
        M.Llama3CausalLM(M.Llama3Backbone(**SIZES, **HEADS, tie_word_embeddings=True)),
        TOKENS,
        IDS,
    )


def gpt2_with_adapters():
    backbone = M.GPT2Backbone(**SIZES, num_heads=2)
    backbone.enable_lora(4)
    return M.GPT2CausalLM(backbone), TOKENS, IDS


def tuned(make):
    source, x, y = make()
    for i, weight in enumerate(source.weights):
        weight.assign_add(0.1 * normal(*weight.shape, seed=i))
    model = lp.quantize_model(source)
    model.optimizer.learning_rate = 0.01
    model.fit(x, y, epochs=3, verbose=0)
    return model, x, y


def float_answer(model, x):
    return lp.dequantize_model(model).predict(x, verbose=0)


TASKS = [classifier, tied_llama, gpt2_with_adapters]


@pytest.mark.parametrize("make", TASKS)
def test_a_task_comes_back_from_a_preset_and_resumes_from_a_file(make, tmp_path):
    model, x, y = tuned(make)
    model.save_to_preset(str(tmp_path))
    loaded = (M.TextClassifier if make is classifier else M.CausalLM).from_preset(str(tmp_path))
    assert_close(loaded.predict(x, verbose=0), float_answer(model, x))
    assert "lowprec" not in (tmp_path / "task.json").read_text()

    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    states = [[v.numpy() for v in m.weights + m.optimizer.variables] for m in (loaded, model)]
    assert_same(*states)
    assert [w.trainable for w in loaded.weights] == [w.trainable for w in model.weights]
    loaded.fit(x, y, verbose=0)
    assert int(loaded.optimizer.iterations) == 4


@pytest.mark.parametrize("shard", [10, 4e-6], ids=["whole", "in shards"])
@pytest.mark.parametrize("is_part", [False, True], ids=["converted alone", "of a task"])
def test_a_backbone_comes_back(is_part, shard, tmp_path):
    source = tied_llama()[0]
    model = lp.quantize_model(source if is_part else source.backbone)
    backbone, plain = (m.backbone if is_part else m for m in (model, lp.dequantize_model(model)))
    backbone.save_to_preset(str(tmp_path), shard)
    assert_same(M.Backbone.from_preset(str(tmp_path))(TOKENS), plain(TOKENS))
    backbone.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert_same(loaded(TOKENS), (plain if is_part else backbone)(TOKENS))


def test_the_weights_of_a_head_come_back(tmp_path):
    (model, *_), fresh = tuned(classifier), lp.quantize_model(classifier()[0])
    model.save_task_weights(str(tmp_path / "head.weights.h5"))
    fresh.optimizer.build(fresh.trainable_variables)
    fresh.load_task_weights(str(tmp_path / "head.weights.h5"))
    assert_same(fresh.output_dense.get_weights(), model.output_dense.get_weights())


def test_adapters_go_from_a_loaded_model_to_a_float_one(tmp_path):
    model, *_ = tuned(gpt2_with_adapters)
    model.save(tmp_path / "m.keras")
    keras.saving.load_model(tmp_path / "m.keras").backbone.save_lora_weights(tmp_path / "a.lora.h5")
    others = [M.GPT2Backbone(**SIZES, num_heads=2) for _ in range(2)]
    for other in (others[0], lp.quantize_model(others[1])):
        other.load_lora_weights(tmp_path / "a.lora.h5")
        adapters = [[w.numpy() for w in m.weights if "lora" in w.name] for m in (other, model)]
        assert_same(*adapters)


@pytest.mark.parametrize("make", [tied_llama, gpt2_with_adapters])
def test_transformers_gets_the_weights_that_keras_hub_writes_for_the_float_model(make, tmp_path):
    model, *_ = tuned(make)
    model.export_to_transformers(str(tmp_path / "ours"))
    lp.dequantize_model(model).export_to_transformers(str(tmp_path / "theirs"))
    ours, theirs = (load_file(tmp_path / x / "model.safetensors") for x in ("ours", "theirs"))
    assert set(theirs) - set(ours) <= {"lm_head.weight"}  # It is tied.
    for name, weight in ours.items():
        assert_close(weight, theirs[name], 1e-6)


class WordPieces(keras.Layer):
    def __init__(self, is_fast):
        super().__init__(autocast=False)
        ids = tf.lookup.KeyValueTensorInitializer(WORDS, np.arange(len(WORDS)))
        self.tokenizer = (
            tensorflow_text.FastWordpieceTokenizer(WORDS)
            if is_fast
            else tensorflow_text.BertTokenizer(tf.lookup.StaticVocabularyTable(ids, 1))
        )

    def call(self, texts):
        ids = self.tokenizer.tokenize(texts)
        return ids.merge_dims(1, -1).to_tensor(shape=[None, 2])


@pytest.mark.parametrize("is_fast", [False, True])
def test_an_export_tokenizes_with_tensorflow_text(is_fast, tmp_path):
    texts = keras.Input((), dtype="string")
    ids = WordPieces(is_fast)(texts)
    source = keras.Model(texts, keras.layers.Dense(2)(keras.layers.Embedding(10, 8)(ids)))
    model, x = lp.quantize_model(source), tf.constant(TEXTS)
    lp.export_saved_model(model, tmp_path / "1")
    found = tf.saved_model.load(tmp_path / "1").serve(x)
    assert_close(found, lp.dequantize_model(model)(x))
    assert_close(found, source(x), 0.03)
