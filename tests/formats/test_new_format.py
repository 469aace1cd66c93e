"""A format that the package has never heard of is one class."""

import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from support import assert_close, assert_same, floats, mlp, normal

import tf_lowprec as lp
from tf_lowprec.formats.base import Encoded, Format


@zoo.register
@dataclasses.dataclass(frozen=True)
class PowersOfTwo(Format):
    """Zero and ±1, ±2, ... ±64, times an exponent for each channel."""

    rounding: str = "nearest"
    width, dtype, ignores_shape = 4, tf.int8, False
    _base = lp.DynamicFixedPoint(8, per="channel")

    def exponent_shape(self, shape, layout=None):
        return self._base.exponent_shape(shape, layout)

    def exponent(self, x, layout=None):
        return self._base.exponent(x, layout)

    def split(self, x, threshold=None, layout=None, exponent=None):
        mantissa, exponent = self._base.split(x, threshold, layout, exponent)
        sign_and_power = tf.bitcast(tf.cast(mantissa, tf.float32), tf.int32) & -(2**23)
        return Encoded(tf.cast(tf.bitcast(sign_and_power, tf.float32), tf.int8), exponent)

    def round(self, x, threshold=None, layout=None):
        return self.split(x, threshold, layout).decoded()

    def resolution(self, stored):
        return stored.step()

    def accumulator(self, bits):
        return self._base.accumulator(bits)

    def remainder(self, theta, shares, bits, layout=None):
        return self.accumulator(bits).split(0 * theta, None, layout)

    def resolves(self, bits):
        return bits <= 8

    def widened(self, need, bits):
        return self._base.widened(need, bits)


@pytest.mark.slow
def test_it_trains_resumes_reports_and_exports(tmp_path):
    x, y = normal(16, 6), normal(16, 3, seed=1)
    model = lp.quantize_model(mlp(8, 3), lp.Precision(PowersOfTwo()), engine="integer")
    model.compile(lp.LazySGD(0.05), "mse")
    losses = model.fit(x, y, epochs=30, verbose=0).history["loss"]
    assert losses[-1] < 0.7 * losses[0]
    assert set(np.abs(np.frexp(floats(model)[0])[0]).ravel()) <= {0, 0.5}

    model.save(tmp_path / "m.keras")
    loaded = keras.models.load_model(tmp_path / "m.keras")
    for each in (model, loaded):
        each.train_on_batch(x, y)
    assert_same(floats(loaded), floats(model))
    assert lp.memory_report(model, 1).bytes["weights"]["ideal"] == (48 + 8 + 24 + 4) // 2 + 22

    lp.export_saved_model(model, tmp_path / "1")
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    assert_close(serve(x=tf.constant(x)), lp.dequantize_model(model)(x), 1e-6)
