"""LoRA's adapters are merged into their kernels for an export."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from litert_files import PER_CHANNEL, both_modes, constants, error, no_warning, ops
from support import PAPER, assert_close, assert_same, integers, normal

import tf_lowprec as lp

IDS = integers(20, 32, 5)


def tuned(engine, size=0.1):
    """Each kind of layer that has adapters. They change the answers by far more than rounding."""
    layers = [L.Embedding(20, 8, embeddings_initializer="he_normal"), L.Conv1D(16, 2)]
    layers += [L.EinsumDense("abc,cde->abde", (4, 2, 8)), L.Flatten(), L.Dense(24, name="head")]
    model = keras.Sequential([keras.Input((5,), dtype="int32", name="ids"), *layers])
    for i, layer in enumerate(x for x in layers if x.weights):
        layer.enable_lora(3, lora_alpha=6)
        layer.weights[-1].assign(size * normal(*layer.weights[-1].shape, seed=i))
    return lp.quantize_model(model, PER_CHANNEL, engine=engine, classifier=None)


@pytest.mark.parametrize("activations", ["float", pytest.param("dynamic", marks=pytest.mark.slow)])
def test_a_saved_model_merges_them_exactly_when_it_is_loaded(engine, activations, tmp_path):
    model = tuned(engine)
    before = model(IDS)
    lp.export_saved_model(model, tmp_path / "1", activations=activations)
    serve = tf.saved_model.load(tmp_path / "1").signatures["serving_default"]
    if activations == "float":
        assert_close(serve(ids=tf.constant(IDS)), lp.dequantize_model(model)(IDS), 1e-5)
    else:  # The last bit of a sum can move a rounded activation by a step.
        assert_close(serve(ids=tf.constant(IDS)), before, 0.01)
    nodes = [n.op for f in serve.graph.as_graph_def().library.function for n in f.node_def]
    assert sum("MatMul" in op or op == "Einsum" for op in nodes) == 2  # One for each dense layer.
    assert_same(model(IDS), before)


@both_modes
def test_a_litert_file_holds_merged_int8_kernels(calibrated, tmp_path):
    model, path = tuned("integer"), tmp_path / "model.tflite"
    with no_warning():
        lp.export_litert(model, path, calibration_inputs=IDS if calibrated else None)
    assert error(path, model, IDS) < (0.05 if calibrated else 0.03)
    assert [name for name, _ in ops(path)].count("FULLY_CONNECTED") == 2
    assert all(v.dtype == np.int8 for v, _ in constants(path) if v.shape != (20, 1))
    ((values, steps),) = [pair for pair in constants(path) if pair[0].shape == (24, 64)]
    merged = np.asarray(lp.dequantize_model(model).get_layer("head").kernel)
    assert (np.abs(values.T * steps - merged) <= steps / 2 * 1.001).all()


def test_a_change_below_half_a_step_is_kept_on_average(tmp_path):
    model = keras.Sequential([keras.Input((128,)), head := L.Dense(64, use_bias=False)])
    head.enable_lora(1)
    head.lora_kernel_a.assign(np.ones((128, 1)))
    head.lora_kernel_b.assign(np.full((1, 64), 2**-12))
    model = lp.quantize_model(model, PER_CHANNEL, engine="integer", classifier=None)
    lp.export_litert(model, path := tmp_path / "model.tflite")
    ((values, steps),) = constants(path)
    assert steps.min() >= 4 * 2**-12
    base = np.asarray(model.layers[0].kernel) - 2**-12
    assert np.mean(values.T * steps - base) == pytest.approx(2**-12, rel=0.1)


def test_a_kernel_that_another_layer_shares_is_not_merged(tmp_path):
    class Shares(L.Layer):
        def __init__(self, kernel):
            super().__init__()
            self.shared = kernel

        def call(self, x):
            return keras.ops.matmul(x, self.shared)

    x, dense = keras.Input((4,), name="x"), L.Dense(4)
    model = keras.Model(x, Shares((h := dense(x), dense.kernel)[1])(h))
    dense.enable_lora(2)
    dense.lora_kernel_b.assign(normal(2, 4))
    model, x = lp.quantize_model(model, PAPER, classifier=None, engine="simulated"), normal(3, 4)
    lp.export_saved_model(model, tmp_path / "1")
    assert_close(tf.saved_model.load(tmp_path / "1").serve(x), lp.dequantize_model(model)(x), 1e-5)
