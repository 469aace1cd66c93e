"""Each native op answers a bad shape, dtype or size with an error."""

import numpy as np
import pytest
import tensorflow as tf

from tf_lowprec.backend.native import library

pytestmark = pytest.mark.native

FORMAT = {"bits": 8, "per": 1, "dither": 1, "outliers": 32}
VIEW = {"pixels_from": 1, "channels_from": 1}
WEIGHT = {"weight_bits": 8, "accumulator_bits": 16, "per": 0, **VIEW}
GEOMETRY = {"stride_h": 1, "dilation_h": 1, "padding": 0, "depthwise": 0, "batched": 0}
GEOMETRY |= {"transposed": 0}
WINDOW = {"size_h": 2, "size_w": 2, "stride_h": 2, "stride_w": 2, "padding": 0}


def f(*shape, dtype="float32"):
    return np.ones(shape, dtype)


def m(*shape):
    return f(*shape, dtype="int8")


def e(*shape):
    return f(*shape, dtype="int32")


# Arguments that work. The list has outliers of 200 at the positions 0 and 29.
LIST = np.int64([0, 29]) << 24 | 200
CALLS = {
    "round": ([f(2, 3)], FORMAT | VIEW),
    "split": ([f(2, 3)], FORMAT | VIEW | {"T": tf.int8}),
    "split_gradient": ([f(2, 3), e(2), e(3)], FORMAT | {"with_sums": 1, "T": tf.int8}),
    "output": ([m(2, 5, 3), e(2), LIST, m(2, 3, 4), e(4), f(4)], GEOMETRY),
    "input_gradient": ([m(2, 4, 4), e(2), LIST, m(2, 3, 4), e(4), np.int32([2, 5, 3])], GEOMETRY),
    "weight_gradient": (
        [m(2, 5, 3), e(2), LIST, m(2, 4, 4), e(4), LIST, f(2, 4, 4), np.int32([2, 3, 4])],
        GEOMETRY,
    ),
    "activation": ([f(2, 3)], {"kernel": "relu"}),
    "activation_gradient": ([f(2, 3), f(64, dtype="uint8")], {"kernel": "relu6"}),
    "batch_norm": ([f(2, 3), f(3), f(3), f()], {}),
    "batch_norm_gradient": ([f(2, 3), f(3), f(), f(3), f(3), f(2, 3, dtype="int16")], {}),
    "rotate": ([f(2, 3, 2, 4), f(1, 3, 1, 4), f(2, 3, 1, 4)], {"transposed": 0}),
    "max_pool": ([f(2, 4, 4, 3)], WINDOW),
    "as_chosen": (
        [f(2, 2, 2, 3), f(2, 2, 2, 3, dtype="uint8"), np.int32([2, 4, 4, 3])],
        WINDOW | {"backward": 1},
    ),
    "spread": ([m(2, 3), e()], WEIGHT | {"T": tf.int16}),
}
ERRORS = tf.errors.InvalidArgumentError, tf.errors.ResourceExhaustedError


def call(name, inputs, attributes):
    return getattr(library.ops(), f"lowprec_{name}")(*inputs, **attributes)


@pytest.mark.parametrize("name", CALLS)
def test_a_misfit_input_or_attribute_is_refused(name):
    inputs, attributes = CALLS[name]
    call(name, inputs, attributes)
    for i, x in list(enumerate(inputs))[1:]:
        with pytest.raises(ERRORS):
            call(name, [*inputs[:i], f(7, 7, dtype=x.dtype), *inputs[i + 1 :]], attributes)
    for key in attributes.keys() - {"T"}:
        for value in ["", "gelu2"] if key == "kernel" else (-1, 2**40):
            with pytest.raises(ERRORS, match=key):
                call(name, inputs, attributes | {key: value})


@pytest.mark.parametrize("positions", [[-1], [30], [3, 2], [3, 3]])
def test_outliers_outside_the_tensor_or_out_of_order_are_refused(positions):
    (x, exponents, _, *rest), attributes = CALLS["output"]
    with pytest.raises(ERRORS, match="`x_outliers`.*rising positions from 0 to 29"):
        call("output", [x, exponents, np.int64(positions) << 24, *rest], attributes)


@pytest.mark.parametrize("name", CALLS)
def test_random_shapes_and_values_never_crash(name):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        inputs, attributes = list(CALLS[name][0]), dict(CALLS[name][1])
        for i in rng.integers(len(inputs), size=rng.integers(3)):
            shape = rng.integers(5, size=rng.integers(5)) if rng.random() < 0.5 else inputs[i].shape
            values = rng.choice([-(2**31), -128, 0, 1, 3, 2**31 - 1], shape)
            inputs[i] = np.asarray(values).astype(inputs[i].dtype)
        for key in attributes.keys() - {"T", "kernel"} if rng.random() < 0.3 else ():
            attributes[key] = int(rng.integers(3)) if attributes[key] < 3 else attributes[key]
        if "kernel" in attributes and rng.random() < 0.3:
            attributes["kernel"] = attributes["kernel"][: rng.integers(6)]
        try:
            call(name, inputs, attributes)
            outcomes.add("answer")
        except ERRORS:
            outcomes.add("error")
    assert outcomes == {"answer", "error"}


@pytest.mark.parametrize(
    "variables",
    [
        [m(2, 3)],
        [m(2, 3), e(), e()],
        [m(3, 2), e()],
        [m(2, 3), e(2)],
        [m(2, 3), f()],
        [f(2, 3, dtype="float64")],
    ],
)
def test_an_update_refuses_misfit_variables_and_writes_nothing(variables):
    made = list(map(tf.Variable, variables))
    attributes = WEIGHT | {"kernel": "sgd", "lazy": 0, "state_bits": 0}
    with pytest.raises(ERRORS, match="variable"):
        call("update", [f(2, 3), f(4), [v.handle for v in made]], attributes)
    with pytest.raises(ERRORS, match="variable|updated|'T'"):
        call("update_copies", [f(2, 3), f(4), variables], attributes)
    assert all(np.array_equal(v.numpy(), x) for v, x in zip(made, variables, strict=True))


def test_an_update_refuses_a_variable_that_holds_no_numbers():
    absent = tf.raw_ops.VarHandleOp(dtype=tf.float32, shape=(2, 3), shared_name="never_assigned")
    text = tf.Variable(np.full((2, 3), b"text"))
    attributes = WEIGHT | {"kernel": "sgd", "lazy": 0, "state_bits": 0}
    for handle in (absent, text.handle):
        with pytest.raises(tf.errors.OpError):
            call("update", [f(2, 3), f(4), [handle]], attributes)


def test_an_update_that_spreads_needs_an_accumulator_and_all_its_coefficients():
    weight, accumulator = [m(2, 3), e()], [f(2, 3, dtype="int16"), e()]
    attributes = WEIGHT | {"kernel": "sgd", "lazy": 1, "state_bits": 0, "spreads": 1}
    call("update_copies", [f(2, 3), f(4), weight + accumulator], attributes)
    with pytest.raises(ERRORS, match="coefficients"):
        call("update_copies", [f(2, 3), f(3), weight + accumulator], attributes)
    with pytest.raises(ERRORS, match="no accumulator"):
        call("update_copies", [f(2, 3), f(4), weight], attributes | {"lazy": 0})
