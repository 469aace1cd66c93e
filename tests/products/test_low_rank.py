"""LoRA's adapters beside a frozen integer kernel."""

import keras
import numpy as np
import pytest
import stored
import tensorflow as tf
from keras import layers as L
from support import assert_close, assert_same, forward_backward, integers, normal

import tf_lowprec as lp

RECIPE = lp.Precision.with_outliers()
LAYERS = {
    "dense": (lambda: L.Dense(12, "relu"), normal(5, 3, 10)),
    "heads": (lambda: L.EinsumDense("abc,cde->abde", (3, 2, 6), bias_axes="de"), normal(5, 3, 10)),
    "joined": (lambda: L.EinsumDense("abcd,cde->abe", (3, 6), bias_axes="e"), normal(5, 3, 2, 5)),
    "conv": (lambda: L.Conv2D(6, 3, strides=2, padding="same"), normal(2, 5, 5, 4)),
    "table": (lambda: L.Embedding(20, 6), integers(20, 5, 3)),
    # The last axis of this kernel is summed, so its adapters are merged.
    "summed": (lambda: L.EinsumDense("abc,dc->abd", (3, 6)), normal(5, 3, 10)),
}


def adapted(name):
    make, x = LAYERS[name]
    model = keras.Sequential([keras.Input(x.shape[1:], dtype=x.dtype.name), make()])
    return stored.with_adapters(model, 2, 6), x


def needed_for(results):
    """Lists the ops that a graph has to run for these tensors."""
    found, stack = set(), [y.op for y in keras.tree.flatten(results) if tf.is_tensor(y)]
    while stack:
        if (op := stack.pop()) not in found:
            found.add(op)
            stack += [*(x.op for x in op.inputs), *op.control_inputs]
    return found


@pytest.mark.parametrize(
    "precision", [lp.Precision(16, 16, 16), lp.Precision.with_outliers(16)], ids=["tensor", "fine"]
)
@pytest.mark.parametrize("name", LAYERS)
def test_values_and_gradients_are_those_of_the_merged_kernel(name, precision):
    source, x = adapted(name)
    found = [
        forward_backward(lp.quantize_model(source, precision, engine=engine), x)
        for engine in ("integer", "simulated")
    ]
    assert_close(found[0], forward_backward(source, x), 1e-3)
    assert_same(*found)


@pytest.mark.native
@pytest.mark.parametrize("name", ["dense", "heads", "joined", "conv"])
def test_the_frozen_kernel_is_neither_decoded_nor_differentiated(name):
    source, x = adapted(name)
    model = lp.quantize_model(source, RECIPE, engine="integer")
    kernel = model.weights[0]
    assert kernel.mantissa.dtype == "int8" and not kernel.trainable
    step = tf.function(lambda: forward_backward(model, x), autograph=False)
    ops = needed_for(step.get_concrete_function().outputs)
    floats = [y.shape for op in ops for y in op.outputs if y.dtype == tf.float32]
    assert not any(shape.num_elements() == np.prod(kernel.shape) for shape in floats)
    counts = [
        sum(op.type == f"Lowprec{kind}" for op in ops)
        for kind in ("Output", "InputGradient", "WeightGradient")
    ]
    assert counts == [2, 2, 1]
    roundings = [op.get_attr("input_only") for op in ops if op.type == "LowprecSplitGradient"]
    assert sorted(roundings) == [0, 1]


@pytest.mark.slow
def test_a_stock_optimizer_trains_the_adapters_and_the_export_holds_them(tmp_path):
    source, x = adapted("heads")
    model, y = lp.quantize_model(source, RECIPE, engine="integer"), normal(5, 3, 2, 6)
    frozen = model.weights[0].numpy()
    for each in (source, model):
        each.compile(keras.optimizers.Adam(0.05), "mse")
        each.fit(x, y, epochs=20, verbose=0)
    right, found = (each.history.history["loss"] for each in (source, model))
    assert found == pytest.approx(right, rel=0.03) and right[-1] < 0.7 * right[0]
    assert_same(model.weights[0].numpy(), frozen)
    lp.export_saved_model(model, tmp_path / "1", activations="dynamic")
    served = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"](tf.constant(x))
    assert_close(list(served.values()), [model(x)], 1e-5)


@pytest.mark.parametrize(
    "name, note", [("heads", "second adapter is multiplied in float"), ("summed", "are merged")]
)
def test_summary_says_what_stays_in_float(name, note):
    model = lp.quantize_model(adapted(name)[0], RECIPE, engine="integer")
    assert note in lp.summary(model, None).rows[-1]["note"]
