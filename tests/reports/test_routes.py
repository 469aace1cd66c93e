"""The kernels that `summary` names are the ops that run."""

import collections

import keras
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import PAPER, normal, on_each_op

import tf_lowprec as lp
from tf_lowprec.inspection import tree
from tf_lowprec.layers import hooks
from tf_lowprec.layers.wrapper import QuantizeWrapper, display_name

pytestmark = pytest.mark.native


def products_by_layer(model, x):
    """Runs the model, and returns the kinds of product in each layer that the outputs need."""
    ops, running = [], [None]
    layers = [pair for pair in tree.walk(model) if not isinstance(pair[1], QuantizeWrapper)]
    names = {layer: display_name(above, layer) for above, layer in layers}

    def call(layer, own, /, *args, **kwargs):
        running.append(names[layer])
        result = own(*args, **kwargs)
        running.pop()
        return result

    def note(op, inputs, attributes, outputs, *_, **__):
        ops.append((running[-1], tf.compat.as_str(op), list(inputs), list(outputs)))

    with hooks.around_calls(names, call), on_each_op(note):
        needed = set(map(id, keras.tree.flatten(model(x))))
    found = collections.defaultdict(set)
    for name, op, inputs, outputs in reversed(ops):
        if op != "Shape" and needed & set(map(id, outputs)):
            needed |= set(map(id, inputs))
            if op in ("LowprecOutput", "LowprecAttention"):
                found[name].add("native")
            elif op.startswith(("MatMul", "BatchMatMul", "Einsum", "Conv", "Depthwise")):
                found[name].add("float32")
    return found


def padded():
    ids = keras.Input((4,), dtype="int32")
    h = L.Dense(4)(L.Embedding(5, 4, mask_zero=True)(ids))
    return keras.Model(ids, L.MultiHeadAttention(2, 2)(h, h)), tf.constant([[1, 2, 3, 0]])


def unusual():
    layers = [L.DepthwiseConv1D(2, depth_multiplier=2), L.Conv1D(3, 2, padding="causal")]
    return keras.Sequential([keras.Input((5, 2)), *layers, L.DepthwiseConv1D(2)]), normal(2, 5, 2)


def own(function):
    layer = zoo.Own(function, (4, 4))
    return keras.Sequential([keras.Input((4,)), L.Dense(4), layer]), normal(2, 4)


MODELS = {**zoo.MODELS, "padded": padded, "unusual": unusual}
MODELS["before silu"] = lambda: own(lambda x, w: keras.ops.silu(x @ w))
MODELS["hidden"] = lambda: own(lambda x, w: tf.identity(x @ w) @ w)


@pytest.mark.parametrize("recipe", [PAPER, lp.Precision.with_outliers()], ids=["paper", "outliers"])
@pytest.mark.parametrize("name", MODELS)
def test_summary_names_what_multiplies_each_layer(name, recipe):
    source, x = MODELS[name]()
    model = lp.quantize_model(source, recipe)
    ran, rows = products_by_layer(model, x), lp.summary(model, None).rows
    assert any(ran.values())
    for row in rows:
        named, products = set(row["kernel"].replace(",", "").split()), ran[row["layer"]]
        assert ("native" in named) == ("native" in products), row
        if "float32" in products:
            assert ("float32" in named or named == {"-"}) and row["note"], row
