"""What conversion and the first step cost: the float model's memory, and traces."""

import gc
import weakref

import keras
import numpy as np
import pytest
import zoo
from keras import layers as L
from support import PAPER, assert_close, integers, mlp, normal, ops_run

import tf_lowprec as lp
from tf_lowprec.measure import effects


@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_float_model_can_be_freed(name):
    source, x = zoo.MODELS[name]()
    model = lp.quantize_model(source, lp.Precision.with_outliers(), engine="integer")
    parts = [weakref.ref(part) for part in (source, *source.layers, *source.weights)]
    del source
    gc.collect()
    assert [part() for part in parts if part() is not None] == []
    assert keras.tree.flatten(model(x))


def test_quantizing_a_copy_by_keras_leaves_the_original_alone():
    source = mlp(4)
    copy = lp.dequantize_model(source)
    copy.layers[-1].quantize("int8")
    assert [model.layers[-1].quantization_mode for model in (source, copy)] == [None, "int8"]


@pytest.mark.parametrize("optimizer", [lp.LazyAdam, lambda: lp.Lazy("lion")], ids=["adam", "lazy"])
def test_the_first_step_traces_the_model_once(optimizer, engine):
    traces = []
    count = L.Lambda(lambda x: traces.append(None) or x)
    model = lp.quantize_model(
        keras.Sequential([keras.Input((6,)), count, L.Dense(4)]), PAPER, engine=engine
    )
    model.compile(optimizer(), "sparse_categorical_crossentropy", metrics=["accuracy"])
    traces.clear()
    model.train_on_batch(normal(8, 6), integers(4, 8))
    assert len(traces) == 1 and model.optimizer.iterations.numpy() == 1


class Block(L.Layer):
    calls = 0

    def __init__(self, stride=1):
        super().__init__()
        self.dense, self.stride = L.Dense(4), stride

    def call(self, x, training=False):
        Block.calls += bool(training)
        return self.dense(x)[:, :: self.stride]


@pytest.mark.slow
def test_conversion_tries_one_of_several_equal_blocks():
    def calls_for(blocks):
        model = keras.Sequential([keras.Input((6, 4)), *(Block() for _ in range(blocks))])
        Block.calls = 0
        lp.quantize_model(model, PAPER, engine="simulated")
        return Block.calls

    assert calls_for(5) - calls_for(1) == 4  # Those are the float trace's.


def test_blocks_that_only_look_equal_are_converted():
    layers = [keras.Input((6, 4)), Block(), Block(stride=2), L.Flatten(), L.Dense(2)]
    assert lp.quantize_model(keras.Sequential(layers), PAPER, engine="simulated")(
        normal(3, 6, 4)
    ).shape == (3, 2)


@pytest.mark.parametrize("data_format", ["channels_last", "channels_first"])
def test_a_grouped_convolution_is_measured_without_xla(data_format):
    def built(layer):
        return keras.Sequential([keras.Input((6, 6, 6)), layer])

    model = built(L.Conv2D(12, 3, 2, "same", data_format, groups=6))
    twin = built(L.DepthwiseConv2D(3, 2, "same", 2))
    twin.layers[0].kernel.assign(model.layers[0].kernel.numpy().reshape(3, 3, 6, 2))
    x, model = normal(2, 6, 6, 6), lp.quantize_model(model, lp.Precision(24, 8, 8))
    with ops_run() as ran:
        (found,) = effects.outputs_of(model, effects.UNROUNDED, x)
    assert not any(op.startswith("__inference") for op in ran)
    order = (0, 2, 3, 1) if data_format == "channels_first" else range(4)
    assert_close(np.transpose(found, order), twin(x.transpose(order)))
