"""Small language models with random weights, in llama.cpp and in `transformers`."""

import functools
import io
import json
import pydoc_data.topics

import gguf
import huggingface_hub.constants
import keras
import keras_hub
import ml_dtypes
import numpy as np
import pytest
import sentencepiece
import tokenizers
from runtimes import in_transformers, llama_ids, llama_logits, logits_of
from safetensors.numpy import load_file, save_file
from support import assert_same, normal

import tf_lowprec as lp
from tf_lowprec.export.language import blocks, tensors

M = keras_hub.models
TEXT = "The café's owner wrote: x = f(y) + 3 and then left, without a word to anyone in the room."
CORPUS = [*pydoc_data.topics.topics["assignment"].splitlines(), *["12 ... 2024"] * 50]
TEMPLATE = "{% for m in messages %}«{{ m.role }}» {{ m.content }}\n{% endfor %}"
SIZES = {"vocabulary_size": 448, "num_layers": 2, "hidden_dim": 64, "intermediate_dim": 128}
HEADS = {"num_query_heads": 4, "num_key_value_heads": 2}


def byte_pairs(*specials):
    made = tokenizers.ByteLevelBPETokenizer()
    made.train_from_iterator(CORPUS, 440, special_tokens=list(specials), show_progress=False)
    model = json.loads(made.to_str())["model"]
    return {"vocabulary": model["vocab"], "merges": [" ".join(pair) for pair in model["merges"]]}


def pieces(kind="bpe", **options):
    file = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS + [TEXT]),
        model_writer=file,
        model_type=kind,
        vocab_size=440,
        byte_fallback=kind == "bpe",
        hard_vocab_limit=False,
        character_coverage=1.0,
        minloglevel=2,
        **options,
    )
    return file.getvalue()


def task(name, tokenizer, backbone):
    preprocessor = getattr(M, f"{name}CausalLMPreprocessor")(tokenizer, sequence_length=64)
    for i, weight in enumerate(backbone.weights):
        scale = 0.1 if weight.ndim > 1 else 0.2
        weight.assign(scale * normal(*weight.shape, seed=i) + (weight if weight.ndim == 1 else 0))
    return getattr(M, f"{name}CausalLM")(backbone, preprocessor)


def llama3(**options):
    names = "<|begin_of_text|>", "<|end_of_text|>", "<|start_header_id|>", "<|end_header_id|>"
    tokenizer = M.Llama3Tokenizer(**byte_pairs(*names, "<|eot_id|>"))
    return task("Llama3", tokenizer, M.Llama3Backbone(**SIZES | HEADS | options))


def gemma(**options):
    names = {"bos_piece": "<bos>", "eos_piece": "<eos>", "pad_id": 3, "add_dummy_prefix": False}
    backbone = M.GemmaBackbone(**SIZES, **HEADS, head_dim=32, **options)
    return task("Gemma", M.GemmaTokenizer(pieces(**names)), backbone)


def gpt2(rank=None, **options):
    backbone = M.GPT2Backbone(**SIZES | options, num_heads=4)
    if rank:
        backbone.enable_lora(rank)
    return task("GPT2", M.GPT2Tokenizer(**byte_pairs("<|endoftext|>")), backbone)


def mistral(kind="bpe", **options):
    backbone = M.MistralBackbone(**SIZES, **HEADS, **options)
    return task("Mistral", M.MistralTokenizer(pieces(kind)), backbone)


def qwen(**options):
    tokenizer = M.QwenTokenizer(**byte_pairs("<|endoftext|>"))
    return task("Qwen", tokenizer, M.QwenBackbone(**SIZES, **HEADS, **options))


def with_adapters(model):
    model.backbone.enable_lora(4)
    for i, weight in enumerate(model.trainable_weights):
        weight.assign(0.15 * normal(*weight.shape, seed=i))
    return model


MODELS = {
    "llama": lambda: task("Llama", M.LlamaTokenizer(pieces()), M.LlamaBackbone(**SIZES, **HEADS)),
    "llama3": lambda: llama3(
        rope_frequency_adjustment_factor=8.0,
        rope_low_freq_factor=1.0,
        rope_high_freq_factor=4.0,
        rope_pretraining_sequence_length=32,
        tie_word_embeddings=True,
    ),
    "mistral": lambda: mistral(head_dim=32, rope_scaling_factor=2.0, rope_max_wavelength=500),
    "qwen": lambda: with_adapters(qwen(tie_word_embeddings=False)),
    "gemma": lambda: with_adapters(gemma()),
    "gemma2": lambda: gemma(
        use_post_ffw_norm=True,
        use_post_attention_norm=True,
        attention_logit_soft_cap=2.0,
        final_logit_soft_cap=3.0,
        use_sliding_window_attention=True,
        sliding_window_size=5,
    ),
    "gpt2": lambda: gpt2(intermediate_dim=80),  # No multiple of 32.
}
WINDOWED = {
    "mistral_window": lambda: mistral(sliding_window=5),
    "qwen_window": lambda: qwen(use_sliding_window_attention=True, sliding_window_size=5),
}


@functools.cache
def converted(name):
    return lp.quantize_model((MODELS | WINDOWED)[name]())


@pytest.fixture(autouse=True)
def small_pieces_and_an_empty_cache(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(tensors, "_PIECE", 1500)
    cache = tmp_path_factory.mktemp("cache")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(cache))
    return cache


def error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def own_ids(model, has_start):
    tokenizer = model.preprocessor.tokenizer
    return [tokenizer.start_token_id] * has_start + np.asarray(tokenizer(TEXT)).tolist()


def exported(model, folder, **options):
    lp.export_gguf(model, folder / "m.gguf", **{"chat_template": ""} | options)
    reader = gguf.GGUFReader(folder / "m.gguf")
    fields = {name: field.contents() for name, field in reader.fields.items()}
    return fields, {tensor.name: tensor for tensor in reader.tensors}


@pytest.mark.parametrize("name", MODELS)
def test_llama_cpp_gives_the_models_ids_and_logits(name, tmp_path):
    model = converted(name)
    _, found = exported(model, tmp_path)
    ids, logits = llama_logits(tmp_path / "m.gguf", TEXT)
    assert ids.tolist() == own_ids(model, name not in ("qwen", "gpt2"))
    assert error(logits, logits_of(lp.dequantize_model(model), ids)) < 0.03
    assert error(logits, logits_of(model, ids)) < 0.03
    assert "Q8_0" in {tensor.tensor_type.name for tensor in found.values()}


def test_transformers_gives_the_ids_and_logits_of_the_float_model(tmp_path):
    names = [*MODELS, *WINDOWED]
    for name in names:
        converted(name).export_to_transformers(tmp_path / name, chat_template=TEMPLATE)
    answers = in_transformers(TEXT, *(tmp_path / name for name in names))
    for name, found in zip(names, answers, strict=True):
        model = converted(name)
        assert found["ids"].tolist() == own_ids(model, not name.startswith(("qwen", "gpt2"))), name
        wanted = logits_of(lp.dequantize_model(model), found["ids"])
        assert np.abs(found["logits"] - wanted).max() < 1e-3, name
        assert found["chat"] == "«user» Hi\n"


@pytest.mark.parametrize("engine", ["integer", "simulated"])
def test_q8_0_holds_the_trained_mantissas_and_exponents(engine, tmp_path):
    model = lp.quantize_model(llama3(), lp.Precision.with_outliers(), engine=engine)
    model.compile(lp.LazyAdam.compact(1e-2), run_eagerly=True)
    model.fit([TEXT], verbose=0)
    _, found = exported(model, tmp_path)
    layer = model.backbone.transformer_layers[1]._feedforward_output_dense
    data = found["blk.1.ffn_down.weight"].data.reshape(64, 4, 34)
    steps, mantissas = data[..., :2].copy().view("<f2"), data[..., 2:].view("i1")
    trained = layer.kernel.on_grid().numpy().T
    assert (np.frexp(steps)[0] == 0.5).all() and (steps == steps[:, :1]).all()
    np.testing.assert_array_equal((mantissas * np.float32(steps)).reshape(64, -1), trained)
    if engine == "integer":
        np.testing.assert_array_equal(mantissas.reshape(64, -1), layer.kernel.mantissa.numpy().T)
    kernels = [x for name, x in found.items() if name.startswith("blk.") and len(x.shape) == 2]
    assert [x.tensor_type.name for x in kernels] == ["Q8_0"] * 14


@pytest.mark.parametrize(
    "weights, scale, type",
    [
        (lp.DynamicFixedPoint(16, per="channel"), 1, "F16"),
        (lp.DynamicFixedPoint(8, per="row"), 1, "F16"),
        (lp.Microscaling("fp4_e2m1"), 1, "F16"),
        (lp.DynamicFixedPoint(4), 1, "Q8_0"),
        (lp.DynamicFixedPoint(8, per="channel"), 1e-7, "F32"),
    ],
    ids=str,
)
def test_another_weight_takes_the_smallest_type_that_keeps_it(weights, scale, type, tmp_path):
    source = llama3(num_layers=1)
    kernel = source.backbone.transformer_layers[0]._feedforward_output_dense.kernel
    kernel.assign(kernel * scale)
    model = lp.quantize_model(source, lp.Precision(weights))
    found = exported(model, tmp_path)[1]["blk.0.ffn_down.weight"]
    wanted = model.backbone.transformer_layers[0]._feedforward_output_dense.kernel.on_grid()
    assert found.tensor_type.name == type
    assert error(gguf.dequantize(found.data, found.tensor_type), wanted.numpy().T) < 1e-3


def test_a_unigram_tokenizer_and_a_window_that_llama_cpp_lacks(tmp_path):
    model = lp.quantize_model(mistral("unigram", sliding_window=100), lp.Precision())
    assert exported(model, tmp_path)[0]["llama.context_length"] == 100
    assert llama_ids(tmp_path / "m.gguf", TEXT) == own_ids(model, has_start=False)


def download(cache, name, template, **changes):
    """Puts into the Hub's cache what loading the Llama 3 of these tests would leave there."""
    folder = cache / f"models--someone--{name}" / "snapshots" / ("0" * 40)
    folder.mkdir(parents=True)
    config = {"model_type": "llama", "vocab_size": 448, "hidden_size": 64, "eos_token_id": [1, 4]}
    config |= {"intermediate_size": 128, "num_hidden_layers": 2, "max_position_embeddings": 999}
    (folder / "config.json").write_text(json.dumps(config | changes))
    (folder / "tokenizer_config.json").write_text(json.dumps({"chat_template": template}))
    return folder


def test_the_chat_template_comes_from_where_the_model_did(
    small_pieces_and_an_empty_cache, tmp_path
):
    cache, model = small_pieces_and_an_empty_cache, converted("llama3")

    def fields(**options):
        return exported(model, tmp_path, chat_template=None, overwrite=True, **options)[0]

    download(cache, "larger", "wrong", hidden_size=128)
    download(cache, "other-end", "wrong", eos_token_id=7)
    with pytest.warns(UserWarning, match="has no chat template"):
        assert "tokenizer.chat_template" not in fields()
    download(cache, "chat", TEMPLATE)
    found = fields()
    assert found["tokenizer.chat_template"] == TEMPLATE and found["llama.context_length"] == 999
    assert (found["tokenizer.ggml.eos_token_id"], found["tokenizer.ggml.eot_token_id"]) == (1, 4)
    twin = download(cache, "twin", [{"name": "default", "template": "listed"}])
    with pytest.raises(ValueError, match="someone/chat.*someone/twin.*`source`"):
        fields()
    assert fields(source=twin)["tokenizer.chat_template"] == "listed"
    (twin / "chat_template.jinja").write_text("é apart", "utf-8-sig")
    assert fields(source=twin)["tokenizer.chat_template"] == "é apart"
    (twin / "config.json").write_text("")
    with pytest.raises(ValueError, match="config.json is not JSON"):
        fields(source=twin)
    with pytest.raises(ValueError, match="neither a folder nor a model"):
        fields(source=tmp_path / "absent")


def without_tokenizer():
    return M.GPT2CausalLM(gpt2().backbone, preprocessor=None)


def with_another_activation():
    model = llama3()
    model.backbone.transformer_layers[1].activation = keras.activations.relu
    return model


def with_another_weight():
    model = gpt2()
    layer = model.backbone.transformer_layers[0]
    layer._tracker.unlock()
    layer.gain = layer.add_weight((), "ones", name="gain")
    return model


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: M.OPTCausalLM(M.OPTBackbone(**SIZES, num_heads=2)), "on a OPTBackbone"),
        (without_tokenizer, "holds the tokenizer"),
        (lambda: gpt2(vocabulary_size=64), "440 tokens, and the model only 64"),
        (lambda: gemma(use_post_ffw_norm=True), "neither Gemma nor Gemma 2"),
        (with_another_activation, "'transformer_layer_1' does not compute"),
        (with_another_weight, "gain' has no place"),
    ],
)
def test_what_llama_cpp_would_not_run_alike_is_refused(make, cause, tmp_path):
    model = lp.quantize_model(make(), lp.Precision())
    with pytest.raises(ValueError, match=cause):
        lp.export_gguf(model, tmp_path / "new" / "m.gguf", chat_template="")
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request_and_by_a_sound_one(tmp_path, monkeypatch):
    model, path = converted("gpt2"), tmp_path / "m.gguf"
    path.write_text("older")
    with pytest.raises(FileExistsError):
        lp.export_gguf(model, path)
    encoded = blocks.encoded
    monkeypatch.setattr(blocks, "encoded", lambda *args: encoded(*args)[::-1].copy())
    with pytest.raises(ValueError, match="relative error of .* not published"):
        exported(model, tmp_path, overwrite=True)
    assert path.read_text() == "older" and list(tmp_path.iterdir()) == [path]


def test_a_folder_keeps_its_other_files_and_loads_in_keras_hub(tmp_path):
    model = converted("gpt2")
    (tmp_path / "README.md").write_text("mine")
    for _ in range(2):
        model.export_to_transformers(str(tmp_path), chat_template="")
    assert (tmp_path / "README.md").read_text() == "mine" and not list(tmp_path.glob(".*"))
    model.backbone.export_to_transformers(str(tmp_path / "backbone"))
    weights = [load_file(x / "model.safetensors") for x in (tmp_path, tmp_path / "backbone")]
    np.testing.assert_equal(*weights)
    tokenizer = M.GPT2Tokenizer.from_preset(str(tmp_path))
    assert np.asarray(tokenizer(TEXT)).tolist() == own_ids(model, has_start=False)


def test_a_folder_in_bfloat16_shards_converts_as_it_loads(tmp_path, monkeypatch):
    lp.quantize_model(llama3(), lp.Precision()).backbone.export_to_transformers(tmp_path)
    weights = load_file(tmp_path / "model.safetensors")
    (tmp_path / "model.safetensors").unlink()
    places = {name: f"model-{i % 2}.safetensors" for i, name in enumerate(weights)}
    for shard in set(places.values()):
        part = {k: v.astype(ml_dtypes.bfloat16) for k, v in weights.items() if places[k] == shard}
        save_file(part, tmp_path / shard)
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))

    def build():
        return M.Llama3CausalLM(M.Backbone.from_preset(str(tmp_path)), preprocessor=None)

    monkeypatch.setattr("tf_lowprec.weights.shelf.FREE_BYTES", 0)
    parked, plain = lp.quantize_model(build), lp.quantize_model(build())
    assert_same(parked.get_weights(), plain.get_weights())
    table = parked.backbone.token_embedding.embeddings.numpy()
    assert error(table, weights["model.embed_tokens.weight"]) < 0.02
