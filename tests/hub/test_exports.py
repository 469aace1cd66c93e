"""Fine-tuned keras-hub models at tiny sizes, as LiteRT and ONNX files."""

import keras
import keras_hub
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from litert_files import answers, no_warning
from support import assert_close, integers, normal

import tf_lowprec as lp

M = keras_hub.models
SIZES = {"vocabulary_size": 50, "num_layers": 1, "hidden_dim": 32, "intermediate_dim": 64}
IDS = integers(49, 8, 6) + 1
TEXT = {"token_ids": IDS, "padding_mask": np.int32(np.arange(6) < np.resize([6, 4], 8)[:, None])}
CLASSES = np.arange(8) % 3


def distilbert():
    backbone = M.DistilBertBackbone(**SIZES, num_heads=2, max_sequence_length=8)
    return M.DistilBertTextClassifier(backbone, 3), TEXT, CLASSES


def vit():
    backbone = M.ViTBackbone((8, 8, 3), (4, 4), 1, 2, 32, 64)
    return M.ViTImageClassifier(backbone, 3), normal(8, 8, 8, 3), CLASSES


def llama_with_adapters():
    backbone = M.LlamaBackbone(**SIZES, num_query_heads=2, num_key_value_heads=1)
    backbone.enable_lora(2)
    return M.LlamaCausalLM(backbone), TEXT, np.roll(IDS, -1, 1)


@pytest.mark.parametrize("make", [distilbert, vit, llama_with_adapters])
def test_every_format_answers_as_the_fine_tuned_model(make, tmp_path):
    model, x, y = make()
    for i, weight in enumerate(model.weights):  # As initialized, a wrong layer would not show.
        weight.assign_add(0.1 * normal(*weight.shape, seed=i))
    model = lp.quantize_model(model, lp.Precision.with_outliers(), engine="integer")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(optimizer=lp.LazyAdam(0.01), loss=loss, jit_compile=False)
    model.fit(x, y, epochs=3, verbose=0)
    wanted = lp.dequantize_model(model)(x)
    with no_warning():
        lp.export_saved_model(model, tmp_path / "1")
        lp.export_litert(model, tmp_path / "m.tflite")
        model.export(tmp_path / "m.onnx", format="onnx", verbose=False)

    serve = tf.saved_model.load(tmp_path / "1").serve
    assert_close(tf.function(lambda x: serve(x), jit_compile=True)(x), wanted)
    for answer in answers(tmp_path / "m.tflite", x):
        (got,) = answer.values()
        assert np.linalg.norm(got - wanted) < 0.03 * np.linalg.norm(wanted)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    named = x if isinstance(x, dict) else {session.get_inputs()[0].name: x}
    assert_close(session.run(None, named), wanted)
