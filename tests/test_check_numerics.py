"""`tf.debugging.enable_check_numerics` reports real NaN and infinity, and nothing else."""

import contextlib

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from support import PAPER, normal

import tf_lowprec as lp


@contextlib.contextmanager
def checking_numerics():
    tf.debugging.enable_check_numerics()
    try:
        yield
    finally:
        tf.debugging.disable_check_numerics()


@pytest.mark.native
def test_a_native_relu_without_a_cap_is_not_reported_and_a_real_nan_is():
    model = lp.quantize_model(
        keras.Sequential([keras.Input((1024,)), layers.ReLU(), layers.Dense(2)]),
        PAPER,
        engine="simulated",
    )
    x = normal(2, 1024)
    expected = model(x, training=True)
    with checking_numerics():
        step = tf.function(lambda x: model(x, training=True)).get_concrete_function(x)
        assert "LowprecActivation" in {op.type for op in step.graph.get_operations()}
        np.testing.assert_array_equal(step(x), expected)
        with pytest.raises(tf.errors.InvalidArgumentError, match="Detected Infinity or NaN"):
            step(x * np.nan)
