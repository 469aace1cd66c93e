import ml_dtypes
import numpy as np
import pytest
import tensorflow as tf

import tf_lowprec as lp


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    "format, dtype",
    [
        (lp.FloatingPoint(8, 7), ml_dtypes.bfloat16),
        (lp.FloatingPoint(5, 10), np.float16),
        (lp.FloatingPoint(5, 2), ml_dtypes.float8_e5m2),
        (lp.FloatingPoint(4, 3), ml_dtypes.float8_e4m3),
        (lp.FloatingPoint(8, 23), np.float32),
    ],
)
def test_equals_the_native_type_bit_for_bit(format, dtype, jit):
    # Every pattern of the upper 20 bits covers each tie; then its two neighbours.
    upper = np.arange(2**20, dtype="uint32") << 12
    x = np.concatenate([upper, upper + 1, upper - 1]).view("float32")
    with np.errstate(all="ignore"):
        expected = x.astype(dtype).astype("float32")
    run = tf.function(lambda x: lp.quantize(x, format), jit_compile=True) if jit else None
    y = (run(x) if jit else lp.quantize(x, format)).numpy()
    nan = np.isnan(expected)
    np.testing.assert_array_equal(np.isnan(y), nan)
    np.testing.assert_array_equal(y.view("uint32")[~nan], expected.view("uint32")[~nan])
