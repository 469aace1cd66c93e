"""The native ops on extreme arguments, of the kinds that fuzzing has found faults with."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from support import assert_same

from tf_lowprec.backend.native import library

pytestmark = pytest.mark.native

ENORMOUS = 2**40
WEIGHT = {"weight_bits": 8, "accumulator_bits": 16, "pixels_from": 1, "channels_from": 1}


@pytest.fixture
def ops():
    return library.ops()


def mantissas(*shape, seed=0):
    return np.random.default_rng(seed).integers(-127, 128, shape, "int8")


def products(ops, x, kernel, g, **geometry):
    """The three products, with an exponent of zero for each sample and each filter."""
    by_sample, by_filter = np.zeros(len(x), "int32"), np.zeros(g.shape[-1], "int32")
    return (
        ops.lowprec_output(x, by_sample, [], kernel, by_filter, [], **geometry),
        ops.lowprec_input_gradient(g, by_sample, [], kernel, by_filter, x.shape, **geometry),
        ops.lowprec_weight_gradient(
            x, by_sample, [], g, by_filter, [], [], kernel.shape, **geometry
        ),
    )


@pytest.mark.parametrize("padding, tap", [(1, 1), (2, 2)], ids=["same", "causal"])
def test_a_dilation_far_beyond_the_image_leaves_one_tap(ops, padding, tap):
    x, kernel, g = mantissas(2, 4, 5, 3), mantissas(3, 3, 3, 2), mantissas(2, 4, 5, 2, seed=1)
    w, dw = np.float32(kernel[tap, tap]), np.zeros(kernel.shape, "float32")
    dw[tap, tap] = np.einsum("nhwc,nhwf->cf", np.float32(x), g)
    found = products(ops, x, kernel, g, dilation_h=2**20, dilation_w=2**20, padding=padding)
    assert_same(found, (x @ w, g @ w.T, dw))


def test_a_stride_far_beyond_the_image_leaves_one_window(ops):
    x, kernel, g = mantissas(2, 4, 5, 3), mantissas(2, 2, 3, 2), mantissas(2, 1, 1, 2, seed=1)
    window, dy, dx = np.float32(x[:, :2, :2]), np.float32(g[:, 0, 0]), np.zeros(x.shape, "float32")
    dx[:, :2, :2] = np.einsum("nf,ijcf->nijc", dy, kernel)
    y = np.einsum("nijc,ijcf->nf", window, kernel)[:, None, None]
    found = products(ops, x, kernel, g, stride_h=2**20, stride_w=2**20)
    assert_same(found, (y, dx, np.einsum("nijc,nf->ijcf", window, dy)))


@pytest.mark.parametrize(
    "x, kernel, g",
    [
        ((4, 0, 2**30, 3), (2, 2, 3, 5), (4, 0, 2**30, 5)),
        ((0, 2**20, 2**20, 3), (2, 2, 3, 5), (0, 2**20, 2**20, 5)),
        ((4, 3, 3, 0), (2**20, 2**20, 0, 5), (4, 3, 3, 5)),
        ((4, 3, 3, 2), (2**20, 2**20, 2, 0), (4, 3, 3, 0)),
    ],
    ids=["no rows", "no samples", "no channels", "no filters"],
)
def test_products_of_an_empty_operand_with_enormous_axes_are_zero(ops, x, kernel, g):
    found = products(ops, mantissas(*x), mantissas(*kernel), mantissas(*g), padding=1)
    assert_same(found, [np.zeros(shape, "float32") for shape in (g, x, kernel)])


@pytest.mark.parametrize("per, shape", [(1, (ENORMOUS, 0)), (2, (0, ENORMOUS))])
def test_an_empty_tensor_with_enormous_axes_is_rounded_and_updated(ops, per, shape):
    x, view = tf.zeros(shape), {"pixels_from": 1, "channels_from": 1}
    assert ops.lowprec_round(x, bits=8, per=per, dither=1, **view).shape == shape
    assert ops.lowprec_split(x, bits=8, per=0, dither=1, T=tf.int8, **view)[0].shape == shape
    finite, (updated,) = ops.lowprec_update_copies(
        x, tf.ones(4), [x], kernel="sgd", lazy=0, state_bits=0, per=per, **WEIGHT
    )
    assert finite and updated.shape == shape


@pytest.mark.parametrize("kernel", ["relu", "relu6"])
def test_a_relu_takes_subnormal_values_for_zero(ops, kernel):
    x = np.tile(np.float32([1e-40, -1e-40, -0.0, 1.0]), 300)
    y = ops.lowprec_activation(x, kernel=kernel).y.numpy()
    assert y.tobytes() == np.tile(np.float32([0, 0, 0, 1]), 300).tobytes()


def test_batch_norm_refuses_a_misfit_before_it_allocates_for_each_channel(ops):
    x, one = tf.zeros((0, ENORMOUS)), tf.ones(1)
    with pytest.raises(tf.errors.InvalidArgumentError, match="`gamma`"):
        ops.lowprec_batch_norm(x, one, one, 1e-3)
    with pytest.raises(tf.errors.InvalidArgumentError, match="`variance`"):
        ops.lowprec_batch_norm_gradient(x, one, 1e-3, one, one, tf.cast(x, tf.int16))


def test_slots_of_different_dtypes_are_refused(ops):
    zeros = [tf.zeros((2, 64), dtype) for dtype in ("float32", "int32", "int8")]
    variables = [zeros[0], zeros[1], tf.constant(0), zeros[2], tf.constant(0)]
    with pytest.raises(tf.errors.InvalidArgumentError, match="slots must all have the same dtype"):
        ops.lowprec_update_copies(
            zeros[0], tf.ones(7), variables, kernel="adam", lazy=0, state_bits=8, per=0, **WEIGHT
        )


@pytest.mark.parametrize("size, cause", [(-2, "negative"), (2**30, "too large")])
def test_an_impossible_shape_is_quoted(ops, size, cause):
    with pytest.raises(tf.errors.InvalidArgumentError, match=rf"\[{size}, {size}, 3\] are {cause}"):
        ops.lowprec_input_gradient(
            mantissas(1, 1, 2), 0, [], mantissas(1, 3, 2), 0, [size, size, 3]
        )


def test_a_padding_beyond_all_memory_is_named(ops):
    x, kernel = mantissas(1, 512, 512, 1), mantissas(512, 512, 1, 1)
    with pytest.raises(tf.errors.InvalidArgumentError, match="too large with the padding"):
        ops.lowprec_output(x, 0, [], kernel, 0, [], dilation_h=1024, dilation_w=1024, padding=1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_lack_of_memory_is_named(ops):
    import resource  # Windows has no such module.

    x, kernel = mantissas(1, 512, 512, 1), mantissas(256, 256, 1, 1)
    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**33, limits[1]))
    try:  # With its padding, the image takes 17 GB.
        with pytest.raises(tf.errors.ResourceExhaustedError, match="not enough memory"):
            ops.lowprec_output(x, 0, [], kernel, 0, [], dilation_h=512, dilation_w=512, padding=1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
