"""Fine-tuned language models from the Hub, in llama.cpp and in `transformers`."""

import pydoc_data.topics

import gguf
import keras
import keras_hub
import numpy as np
import pytest
import tensorflow as tf
import tokenizers
from huggingface_hub import hf_hub_download
from runtimes import in_transformers, llama_ids, llama_logits, logits_of

import tf_lowprec as lp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The export has no chat")]

SMOLLM2, DISTILGPT2 = "HuggingFaceTB/SmolLM2-135M-Instruct", "distilbert/distilgpt2"
PARAGRAPHS = "\n\n".join(pydoc_data.topics.topics.values()).split("\n\n")
TEXTS = [" ".join(p.split()) for p in PARAGRAPHS if p[:1].isalpha() and len(p) > 200]
MIXED = "Déjà vu, naïve Zoë! 東京 🙂<|endoftext|>def f(x): return x**2 + 1024 # it's<|im_end|>"
# keras-hub splits runs of white space otherwise than the models' own tokenizers do.
SPACED = "def g():\n    rows = [\n\tx,\n    1,  23,\n\n\n    456]  "


def losses(logits, ids):
    return tf.nn.sparse_softmax_cross_entropy_with_logits(ids[1:], logits[:-1]).numpy()


@pytest.mark.parametrize(
    "name, rank, rate, fall",
    [(SMOLLM2, None, 1e-4, 0.2), (DISTILGPT2, None, 1e-4, 0.2), (DISTILGPT2, 8, 2e-3, 0.1)],
)
def test_a_tuned_model_answers_alike_in_both_runtimes(name, rank, rate, fall, tmp_path):
    keras.utils.set_random_seed(0)
    model = keras_hub.models.CausalLM.from_preset(f"hf://{name}")
    model.preprocessor.sequence_length = 32
    float_bytes = 4 * model.count_params()
    if rank:
        model.backbone.enable_lora(rank)
    model = lp.quantize_model(model)
    x, y, weights = model.preprocessor(TEXTS[-8:])
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    before = loss(y, model(x), weights)
    model.optimizer.learning_rate = rate
    model.fit(TEXTS[:32], batch_size=4, shuffle=False, verbose=0)
    assert loss(y, model(x), weights) < before - fall

    file, pairs = tmp_path / "m.gguf", []
    lp.export_gguf(model, file)
    for start in range(100, 140, 10):
        ids, logits = llama_logits(file, " ".join(TEXTS[start : start + 10])[:1800])
        pairs.append([losses(logits, ids), losses(logits_of(model, ids), ids)])
    found, wanted = np.exp(np.hstack(pairs).mean(1))
    print(f"{name}, rank {rank}: perplexity {found:.2f}, and {wanted:.2f} in Keras")
    assert found == pytest.approx(wanted, rel=0.01)
    if rank:
        return
    assert llama_ids(file, MIXED) == np.asarray(model.preprocessor.tokenizer(MIXED)).tolist()
    original = tokenizers.Tokenizer.from_file(hf_hub_download(name, "tokenizer.json"))
    assert llama_ids(file, MIXED + SPACED) == original.encode(MIXED + SPACED).ids
    reader = gguf.GGUFReader(file)
    assert ("tokenizer.chat_template" in reader.fields) == (name == SMOLLM2)
    table = reader.tensors[0]
    assert table.name == "token_embd.weight"
    assert table.tensor_type.name == "F16" or name != DISTILGPT2  # Conversion has widened it.
    size = file.stat().st_size
    rest = (size - table.n_bytes) / (float_bytes - 4 * table.n_elements)
    print(f"size {size / float_bytes:.3f}, and {rest:.3f} without the table on either side")
    # Conversion also widens over a fifth of the values in DistilGPT-2's blocks.
    assert rest <= (0.30 if name == SMOLLM2 else 0.34)

    model.export_to_transformers(tmp_path / "folder")
    (found,) = in_transformers(MIXED + SPACED, tmp_path / "folder")
    assert found["ids"].tolist() == original.encode(MIXED + SPACED).ids
    wanted = logits_of(lp.dequantize_model(model), found["ids"])
    print(f"transformers differs by {np.abs(found['logits'] - wanted).max():.2g}")
    assert np.abs(found["logits"] - wanted).max() < 1e-3
    assert ("<|im_start|>user\nHi<|im_end|>" in str(found["chat"])) == (name == SMOLLM2)
