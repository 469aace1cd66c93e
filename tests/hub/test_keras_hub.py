"""keras-hub's own models at tiny sizes. `make test-hub` runs these on a Keras that it supports."""

import re

import keras
import keras_hub
import numpy as np
import pytest
import tensorflow as tf
from support import (
    FINE,
    PAPER,
    assert_close,
    assert_same,
    floats,
    forward_backward,
    integers,
    live_ops,
    normal,
)

import tf_lowprec as lp
from tf_lowprec.convert import generating

M = keras_hub.models
TOKENS = 50
SIZES = {"vocabulary_size": TOKENS, "num_layers": 1, "hidden_dim": 16, "intermediate_dim": 32}
IDS = integers(TOKENS - 1, 8, 6) + 1
MASK = np.arange(6) < np.resize([6, 5, 4], 8)[:, None]
TEXT = {"token_ids": IDS, "padding_mask": MASK}
NEXT, CLASSES = np.roll(IDS, -1, 1), np.arange(8) % 3


def bert():
    backbone = M.BertBackbone(**SIZES, num_heads=2, max_sequence_length=8)
    return M.BertTextClassifier(backbone, 3), {**TEXT, "segment_ids": 0 * IDS}, CLASSES


def gpt2():
    return M.GPT2CausalLM(M.GPT2Backbone(**SIZES, num_heads=2, max_sequence_length=8)), TEXT, NEXT


def llama():
    backbone = M.LlamaBackbone(**SIZES, num_query_heads=2, num_key_value_heads=1)
    return M.LlamaCausalLM(backbone), TEXT, NEXT


def gemma():
    backbone = M.GemmaBackbone(**SIZES, num_query_heads=2, num_key_value_heads=1, head_dim=8)
    return M.GemmaCausalLM(backbone), TEXT, NEXT


def t5():
    x = {f"{side}_{name}": value for side in ("encoder", "decoder") for name, value in TEXT.items()}
    return M.T5Seq2SeqLM(M.T5Backbone(**SIZES, num_heads=2)), x, NEXT


def mixtral():
    backbone = M.MixtralBackbone(**SIZES, num_query_heads=2, num_key_value_heads=1, num_experts=3)
    return M.MixtralCausalLM(backbone), TEXT, NEXT


def qwen_moe():
    heads = {"num_query_heads": 2, "num_key_value_heads": 1}
    experts = {"moe_intermediate_dim": 8, "shared_expert_intermediate_dim": 8, "num_experts": 3}
    return M.QwenMoeCausalLM(M.QwenMoeBackbone(**SIZES, **heads, **experts, top_k=2)), TEXT, NEXT


def vit():
    backbone = M.ViTBackbone((8, 8, 3), (4, 4), 1, 2, 16, 32)
    return M.ViTImageClassifier(backbone, 3), normal(8, 8, 8, 3), CLASSES


def prepared(make):
    """As initialized, the layers add so little to their input that a wrong one would not show."""
    model, x, y = make()
    for i, weight in enumerate(model.weights):
        weight.assign_add(0.3 * normal(*weight.shape, seed=i))
    return model, x, y


def assert_both_learn_alike(source, model, x, y):
    loss, falls = keras.losses.SparseCategoricalCrossentropy(from_logits=True), []
    for each, adam in [(source, keras.optimizers.Adam), (model, lp.LazyAdam)]:
        each.compile(optimizer=adam(0.01), loss=loss, jit_compile=False)
        losses = each.fit(x, y, epochs=20, verbose=0).history["loss"]
        falls.append(losses[0] - losses[-1])
    assert falls[1] == pytest.approx(falls[0], rel=0.2) and falls[0] > 0.3


ALL = [bert, gpt2, llama, gemma, t5, vit]


@pytest.mark.parametrize("make", ALL)
def test_24_bits_match_float(make):
    model, x, _ = prepared(make)
    assert_close(lp.quantize_model(model, FINE, engine="simulated")(x), model(x))


@pytest.mark.parametrize("recipe", [lp.Precision, lp.Precision.with_outliers])
@pytest.mark.parametrize("make", ALL)
def test_attention_is_integer(make, recipe):
    source, x, _ = prepared(make)
    model = lp.quantize_model(source, recipe(), engine="integer")
    ran, found = live_ops(lambda: forward_backward(model, x)[0])
    assert "LowprecAttention" in ran and "Softmax" not in ran
    assert np.linalg.norm(found[0] - source(x)) < 0.12 * np.linalg.norm(source(x))
    # The sizes may also be unknown, as they are in `fit`.
    specs = keras.tree.map_structure(
        lambda a: tf.TensorSpec((None, None, *a.shape[2:]), a.dtype), x
    )
    ran, again = live_ops(lambda x: model.predict_step((x,)), x, specs)
    assert "LowprecAttention" in ran and "Softmax" not in ran
    assert_close(again, found[0], 0.02)


@pytest.mark.parametrize(
    ("make", "engine", "recipe"),
    [(make, "integer", lp.Precision.with_outliers) for make in ALL]
    + [(gpt2, engine, lp.Precision.per_channel) for engine in ("integer", "simulated")],
)
def test_trains_saves_and_exports(make, engine, recipe, tmp_path):
    source, x, y = prepared(make)
    model = lp.quantize_model(source, recipe(), engine=engine)
    assert_both_learn_alike(source, model, x, y)

    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert_same([loaded(x), floats(loaded)], [model(x), floats(model)])

    lp.export_saved_model(model, tmp_path / "1", example_inputs=x)
    serve = tf.saved_model.load(tmp_path / "1").signatures["serving_default"]
    wanted = serve.structured_input_signature[1]
    given = x if isinstance(x, dict) else dict.fromkeys(wanted, x)
    answer = serve(**{name: tf.cast(given[name], spec.dtype) for name, spec in wanted.items()})
    assert_close(list(answer.values()), lp.dequantize_model(model)(x))


@pytest.mark.parametrize(
    ("make", "engine"), [*((m, "integer") for m in (gpt2, llama, gemma, t5)), (gpt2, "simulated")]
)
def test_generates_what_float_generates(make, engine):
    source, x, _ = prepared(make)
    model = lp.quantize_model(source, lp.Precision(16, 16, 16), engine=engine)
    given = "decoder_padding_mask" if make is t5 else "padding_mask"
    prompt = {**x, given: np.tile(np.arange(6) < 2, (8, 1))}
    texts = []
    for each in (source, model):
        each.compile(sampler="greedy")
        texts.append(each.generate(prompt, stop_token_ids=None))
    assert_same(*texts)
    assert not any(np.array_equal(part, IDS) for part in keras.tree.flatten(texts[0]))


@pytest.mark.parametrize("sampler", ["greedy", "beam", "contrastive"])
@pytest.mark.parametrize("make", [gpt2, llama])
def test_the_cache_in_pieces_gives_what_the_whole_one_does(make, sampler, monkeypatch):
    source, x, _ = prepared(make)
    model = lp.quantize_model(source, lp.Precision.with_outliers())
    prompt = {**x, "padding_mask": np.tile(np.arange(6) < 2, (8, 1))}

    def text():
        model.compile(sampler=sampler)
        return model.generate(prompt, stop_token_ids=None)

    found = text()
    if sampler == "greedy":
        traced = model.generate_function.get_concrete_function(prompt, stop_token_ids=None)
        (loop,) = (op for op in traced.graph.get_operations() if op.type.endswith("While"))
        cache = [y for y in loop._body_graph.outputs if y.shape.rank and y.shape.rank > 2]
        assert [y.op.inputs[0].op.type for y in cache] == ["TensorStridedSliceUpdate"] * 2
    monkeypatch.setattr(generating, "run_loop", lambda own, *args, **kwargs: own(*args, **kwargs))
    assert_same(found, text())


def test_generates_under_xla_too():
    source, x, _ = prepared(llama)
    model, texts = lp.quantize_model(source, lp.Precision(16, 16, 16)), []
    for each in (source, model):
        each.compile(sampler="greedy", jit_compile=True)
        texts.append(each.generate({**x, "padding_mask": MASK & (np.arange(6) < 2)}, None, None))
    assert model.jit_compile
    assert_same(*texts)


def test_attention_with_a_learned_bias_is_not_widened_for_its_sublayers_errors():
    model = lp.quantize_model(M.T5Backbone(100, 2, 2, 64, 128, key_value_dim=32))
    assert "Integer: 100.0%" in str(lp.summary(model, None))


@pytest.mark.parametrize("make", [mixtral, qwen_moe])
def test_experts_are_integers_and_train_as_floats_do(make):
    source, x, y = prepared(make)
    model = lp.quantize_model(source, lp.Precision.with_outliers())
    assert float(re.search(r"Integer: ([\d.]+)", str(lp.summary(model, None)))[1]) > 99.5
    assert all("int" in w.mantissa.dtype for w in model.weights if w.ndim > 1)
    assert_both_learn_alike(source, model, x, y)


@pytest.mark.parametrize("make", [gpt2, gemma, t5])
def test_a_tied_embedding_is_stored_as_integers(make):
    model = lp.quantize_model(make()[0], PAPER, engine="integer")
    assert [w.mantissa.dtype for w in model.backbone.token_embedding.trainable_weights] == ["int8"]


def test_the_summary_of_a_deep_language_model_fits_a_screen():
    sizes = SIZES | {"num_layers": 12, "num_query_heads": 2, "num_key_value_heads": 1}
    source = M.LlamaCausalLM(M.LlamaBackbone(**sizes))
    model = lp.quantize_model(source, lp.Precision.with_outliers(), engine="integer")
    lines = str(lp.summary(model, None)).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100


def test_a_task_stays_compiled_and_its_default_optimizer_is_compact(tmp_path):
    source, x, y = prepared(gpt2)
    model = lp.quantize_model(source)
    found, right = (each.evaluate(x, y, verbose=0, return_dict=True) for each in (model, source))
    assert found == pytest.approx(right, rel=0.05, abs=0.03) and len(found) == 2
    model.save(tmp_path / "m.keras")
    optimizers = [model.optimizer, keras.saving.load_model(tmp_path / "m.keras").optimizer]
    model.compile(sampler="greedy")
    for optimizer in [*optimizers, model.optimizer]:
        assert optimizer.get_config()["compact"]
        assert float(optimizer.learning_rate) == pytest.approx(2e-5)


def test_examples_may_be_strings():
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film", "play"]
    preprocessor = M.BertTextClassifierPreprocessor(M.BertTokenizer(words), sequence_length=6)
    backbone = M.BertBackbone(**SIZES, num_heads=2, max_sequence_length=8)
    source, texts = M.BertTextClassifier(backbone, 2, preprocessor), ["good film", "bad play"]
    head = source.output_dense
    head.kernel.assign(normal(16, 2) * np.float32([1e-3] * 15 + [1])[:, None])
    pooled = source.backbone.pooled_dense.kernel
    pooled.assign(pooled * np.float32(np.arange(16) < 15))
    given = texts, tf.data.Dataset.from_tensors(texts), preprocessor(texts)
    summaries = [lp.summary(lp.quantize_model(source, example_inputs=x), None).rows for x in given]
    assert summaries[0] == summaries[1] == summaries[2]
    assert any("`example_inputs`" in row["note"] for row in summaries[0])


def test_a_sharded_folder_converts_as_it_loads(tmp_path, monkeypatch):
    import safetensors

    monkeypatch.setattr("tf_lowprec.weights.shelf.FREE_BYTES", 0)
    keras_hub.models.LlamaBackbone(9000, 2, 4, 64, 512, 2, dtype="bfloat16").save_to_preset(
        tmp_path, max_shard_size=0.002
    )
    assert len(list(tmp_path.glob("*.h5"))) > 1

    def build():
        return keras_hub.models.Backbone.from_preset(str(tmp_path), dtype="bfloat16")

    own, x = safetensors.safe_open, np.arange(16).reshape(2, 8)
    found, expected = lp.quantize_model(build), lp.quantize_model(build())
    inputs = {"token_ids": x, "padding_mask": np.ones_like(x)}
    np.testing.assert_array_equal(found(inputs), expected(inputs))
    assert safetensors.safe_open is own
