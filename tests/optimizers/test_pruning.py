"""Weights that are zero, and whose gradient is masked, stay zero while the step shrinks."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_close, floats, ops_run

import tf_lowprec as lp

RNG = np.random.default_rng(0)
KERNEL, KEPT = np.float32(RNG.uniform(-1, 1, (32, 24))), RNG.random((32, 24)) < 0.3
KEPT[:, 5] = False  # A whole channel is pruned too.


def layer_of(precision, engine, kernel, **options):
    model = keras.Sequential([keras.Input((32,)), L.Dense(24, use_bias=False, **options)])
    model.set_weights([kernel])
    return lp.quantize_model(model, precision, engine=engine, classifier=None)


def shrink(model, optimizer, steps, kept=KEPT):
    """Descends on the squares of the weights that are kept."""
    kernel = model.layers[0].kernel
    optimizer.build(model.trainable_variables)
    step = tf.function(lambda: optimizer.apply([kept * tf.convert_to_tensor(kernel)]))
    for _ in range(steps):
        step()
    optimizer.finalize_variable_values(model.trainable_variables)
    return floats(model)[0]


def assert_pruned_and_shrunk(kernel):
    assert not kernel[~KEPT].any()
    assert 0 < np.abs(kernel).max() < 0.25


PRECISIONS = [lp.Precision(), lp.Precision.per_channel(), lp.Precision(16)]


@pytest.mark.parametrize("precision", PRECISIONS, ids=str)
def test_on_each_backend_the_others_move_as_in_float(precision, backend):
    with ops_run() as ran:
        kernel = shrink(layer_of(precision, "integer", KEPT * KERNEL), lp.LazySGD(0.05), 50)
    assert any(op.startswith("LowprecUpdate") for op in ran) == (backend == "native")
    assert_pruned_and_shrunk(kernel)
    assert_close(kernel, KEPT * KERNEL * 0.95**50, 0.03)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lp.LazySGD(0.02, 0.5, weight_decay=0.1),
        lambda: lp.LazyAdam(0.03, beta_1=0.5),
        lambda: lp.LazySGD(0.05, use_ema=True, ema_momentum=0.8),
    ],
    ids=["momentum", "adam", "average"],
)
@pytest.mark.parametrize("constraint", [None, keras.constraints.MaxNorm(1.0)], ids=["", "norm"])
def test_under_every_option(make, constraint, engine):
    model = layer_of(lp.Precision(), engine, KEPT * KERNEL, kernel_constraint=constraint)
    assert_pruned_and_shrunk(shrink(model, make(), 60))


@pytest.mark.parametrize(
    "format",
    [8, lp.DynamicFixedPoint(8, "stochastic"), lp.FloatingPoint(8, 3), lp.Microscaling("int8")],
    ids=str,
)
def test_also_when_pruned_in_the_middle_of_training(format):
    model, optimizer = layer_of(lp.Precision(format), "simulated", KERNEL), lp.LazySGD(0.05)
    model.layers[0].kernel.assign(KEPT * shrink(model, optimizer, 3, kept=1.0))
    assert_pruned_and_shrunk(shrink(model, optimizer, 50))


def test_a_zero_weight_keeps_its_small_updates_between_rare_gradients(backend):
    model, optimizer = layer_of(lp.Precision(), "integer", KEPT * KERNEL), lp.LazySGD(2.0**-9)
    for size in [1.0, 0.0] * 8:  # Each update is a quarter of a step.
        optimizer.apply([tf.constant(size * ~KEPT, "float32")], model.trainable_variables)
    assert np.unique(floats(model)[0][~KEPT]).tolist() == [-(2.0**-6)]
