"""`LazyAdam.compact`: its bytes, its codes, and how closely it follows Keras's Adam."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import PAPER, assert_same, floats, mlp, normal, ops_run, uneven

import tf_lowprec as lp
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.byte_float import ByteFloat
from tf_lowprec.layers.quantizer import quantizers_in
from tf_lowprec.weights.integer import stored_variables

PRECISIONS = {"tensor": lp.Precision(), "channel": lp.Precision.per_channel()}


def magnitudes(exponent_bits, fraction_bits):
    """The value of each code, in order."""
    field, fraction = np.divmod(np.arange(2 ** (exponent_bits + fraction_bits)), 2**fraction_bits)
    fraction = fraction / 2**fraction_bits
    return np.where(field == 0, fraction, (1 + fraction) * 2.0 ** (field - 1))


@pytest.mark.parametrize("fields, sign", [((3, 4), -1), ((3, 4), 1), ((5, 3), 1)])
def test_a_byte_float_keeps_its_own_values_and_rounds_others_without_bias(fields, sign):
    format, grid, exponent = ByteFloat(*fields), magnitudes(*fields) / 32, tf.constant([-5])
    codes = (sign * np.arange(len(grid))).astype("int8")
    assert_same(format.decode(Encoded(tf.constant(codes), exponent)), np.float32(sign * grid))
    for threshold in (0.0, 1 - 2.0**-24):
        assert_same(format.split(np.float32(sign * grid), threshold, exponent).values, codes)
    x = np.float32(sign * (0.75 * grid[:-1] + 0.25 * grid[1:]))
    rounded = [format.decode(format.split(x, t, exponent)) for t in (0.125, 0.375, 0.625, 0.875)]
    assert_same(np.mean(rounded, 0), x)


def rest(optimizer):
    """The accumulator of the optimizer's only variable, or zero if it is empty."""
    values, exponent = (v.numpy() for v in optimizer.variables[-2:])
    return np.ldexp(np.float64(values), exponent) if values.size else 0


def movement(optimizer, start, gradient, steps):
    """How far `theta - acc` goes, when each step's gradient is `gradient(step)`."""
    w = keras.Variable(start)
    optimizer.build([w])

    @tf.function
    def run():
        for i in tf.range(steps):
            optimizer.apply([gradient(i)], [w])

    run()
    return w.numpy() - np.float64(start) - (rest(optimizer) if hasattr(optimizer, "lazy") else 0)


def both_movements(start, gradient, steps, **options):
    found = movement(lp.LazyAdam.compact(weight_bits=8, **options), start, gradient, steps)
    return found, movement(keras.optimizers.Adam(**options), start, gradient, steps)


START = lp.quantize(0.1 * normal(32, 64), 8).numpy()


@pytest.mark.parametrize(
    "options",
    [{}, {"beta_1": 0.5, "beta_2": 0.9, "epsilon": 1e-3, "amsgrad": True, "weight_decay": 0.5}],
)
def test_it_follows_adam_where_gradients_of_1_and_of_1e_4_are_neighbours(options):
    sizes = np.float32(np.where(np.arange(64) % 2, 1, 1e-4))

    def gradient(i):
        return sizes * (0.2 * normal(32, 64, seed=1) + tf.random.stateless_normal((32, 64), [i, 0]))

    found, right = both_movements(START, gradient, 500, **options)
    for a, b in [(found[:, i::2], right[:, i::2]) for i in (0, 1)]:
        assert np.linalg.norm(a - b) < 0.1 * np.linalg.norm(b)
        assert np.sum(a * b) / np.sum(b * b) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("share", [1e-2, 1e-4])
def test_updates_far_below_the_accumulators_step_add_up(backend, share):
    """The weights are at the top of their range, where float32 has the fewest bits to spare."""
    start, rate = np.full((64, 64), 120 / 128, "float32"), share * 2.0**-14
    optimizer = lp.LazyAdam.compact(rate, weight_bits=8)
    moved = movement(optimizer, start, lambda _: tf.ones((64, 64)), 1000)
    assert moved.mean() == pytest.approx(-1000 * rate, rel=0.03)


def test_weights_of_16_bits_follow_small_updates_without_an_accumulator(backend):
    start, rate = np.full((64, 64), 120 / 128, "float32"), 1e-2 * 2.0**-15
    optimizer = lp.LazyAdam.compact(rate, weight_bits=16)
    moved = movement(optimizer, start, lambda _: tf.ones((64, 64)), 1000)
    assert optimizer.variables[-2].shape == (0,)
    assert moved.mean() == pytest.approx(-1000 * rate, rel=0.03)
    assert abs(moved + 1000 * rate).max() < 3 * 2.0**-15


def test_small_updates_carry_the_largest_weight_past_a_power_of_two(backend):
    start, rate = np.full((8, 8), 127 / 128, "float32"), 2.0**-16
    optimizer = lp.LazyAdam.compact(rate, weight_bits=8)
    moved = movement(optimizer, start, lambda _: -tf.ones((8, 8)), 1024)
    assert moved.mean() == pytest.approx(1024 * rate, rel=0.03)


@pytest.mark.parametrize("epsilon", [1e-7, 0.0])
@pytest.mark.parametrize("weights", [8, lp.DynamicFixedPoint(8, "dithered")])
def test_a_weight_without_a_gradient_stays_still(epsilon, weights):
    """Half of the weights never have a gradient, and the others lose theirs after ten steps."""
    has_one, found = np.arange(64) % 2 == 1, []

    def gradient(i):
        return tf.where(has_one & (i < 10), tf.random.stateless_normal((32, 64), [i, 0]), 0.0)

    for steps in (200, 401):
        optimizer = lp.LazyAdam.compact(1e-3, epsilon=epsilon, weight_bits=weights)
        found.append(movement(optimizer, START, gradient, steps))
        assert int(optimizer.skipped_updates.numpy()) == 0
    assert_same(*found)
    assert not found[0][:, ~has_one].any() and found[0][:, has_one].any()


def trained(precision, engine, make, steps=6):
    keras.utils.set_random_seed(0)
    model, optimizer = lp.quantize_model(mlp(300, inputs=5), precision, engine=engine), make()
    for i in range(steps):
        gradients = [lp.quantize(uneven(*v.shape, seed=i), 12) for v in model.trainable_variables]
        optimizer.apply(gradients, model.trainable_variables)
    return [*floats(model), *(v.numpy() for v in optimizer.variables)]


@pytest.mark.slow
@pytest.mark.native
@pytest.mark.parametrize(
    "precision, engine, options",
    [
        (PRECISIONS["tensor"], "integer", {}),
        (PRECISIONS["channel"], "integer", {"amsgrad": True}),
        pytest.param(lp.Precision(18, 8, 8), "simulated", {}, marks=pytest.mark.slow),
        (lp.Precision(16, 8, 8), "integer", {"weight_decay": 0.25}),
        (lp.Precision(6, 8, 8), "integer", {"lazy": False, "weight_decay": 0.25}),
    ],
)
def test_the_kernel_gives_the_bits_of_the_plain_equations(precision, engine, options, request):
    """With these coefficients and short gradients, a fused multiply-add changes no bit."""

    def make():
        return lp.LazyAdam.compact(2.0**-6, beta_1=0.875, beta_2=0.75, epsilon=0.0, **options)

    with ops_run() as ran:
        native = trained(precision, engine, make)
    assert ran & {"LowprecUpdate", "LowprecUpdateCopies"}
    request.getfixturevalue("portable_backend")
    assert_same(native, trained(precision, engine, make))


@pytest.mark.parametrize("size", [np.nan, np.inf, 1e30])
def test_a_gradient_that_overflows_changes_nothing(backend, size):
    w, optimizer = keras.Variable(START), lp.LazyAdam.compact(weight_bits=8)
    optimizer.apply([tf.ones(w.shape)], [w])
    before = [v.numpy() for v in (w, *optimizer.variables[3:])]
    with pytest.warns(RuntimeWarning, match="Skipped 1 "):
        optimizer.apply([np.float32(np.where(np.eye(32, 64), size, 1))], [w])
    assert_same([v.numpy() for v in (w, *optimizer.variables[3:])], before)


@pytest.mark.parametrize("precision", [*PRECISIONS.values(), lp.Precision(16, 8, 8)])
def test_a_parameter_takes_at_most_4_15_bytes(precision):
    table = keras.Sequential([keras.Input((1,), dtype="int32"), keras.layers.Embedding(500, 64)])
    for network in (mlp(256, 256, 10, inputs=256), table):
        model = lp.quantize_model(network, precision, engine="integer")
        model.compile(lp.LazyAdam.compact(), "mse")
        model.optimizer.build(model.trainable_variables)
        stored = sum(
            v.numpy().nbytes for v in stored_variables(model.variables) + model.optimizer.variables
        )
        assert 4 <= stored / network.count_params() <= 4.15
        report = lp.memory_report(model, 1).bytes
        kinds = "weights", "optimizer state", "accumulators"
        assert sum(report[kind]["stored"] for kind in kinds) == pytest.approx(stored, abs=150)


@pytest.mark.parametrize("format", [lp.FloatingPoint(5, 2), lp.Microscaling("fp4_e2m1"), None])
def test_other_formats_of_weights_follow_adam(format):
    start, gradient = lp.quantize(START, format).numpy(), tf.constant(normal(32, 64, seed=1))
    w, optimizer = keras.Variable(start), lp.LazyAdam.compact(0.005, weight_bits=format)
    for _ in range(40):
        optimizer.apply([gradient], [w])
    assert np.mean((start - w.numpy()) * np.sign(gradient)) == pytest.approx(0.2, rel=0.05)


def compiled(optimizer, precision=PAPER):
    keras.utils.set_random_seed(0)
    model = lp.quantize_model(mlp(8, 3), precision, engine="integer")
    model.compile(optimizer, "mse")
    optimizer.build(model.trainable_variables)
    return model


@pytest.mark.slow
def test_a_resumed_run_ends_on_the_same_bits(tmp_path):
    first, data = compiled(lp.LazyAdam.compact(0.01, amsgrad=True)), (normal(16, 6), normal(16, 3))
    first.fit(*data, 4, shuffle=False, verbose=0)
    first.save(tmp_path / "m.keras")
    second = keras.saving.load_model(tmp_path / "m.keras")
    for model in (first, second):
        model.fit(*data, 4, shuffle=False, verbose=0)
    assert_same(*([*m.variables, *m.optimizer.variables] for m in (first, second)))


def state_of(model):
    return [v.numpy() for v in (*model.variables, *model.optimizer.variables)]


@pytest.mark.parametrize("file", ["m.weights.h5", "checkpoint"])
@pytest.mark.parametrize("saved_bits, had_accumulators, bits", [(16, True, 16), (16, False, 8)])
def test_a_run_resumes_with_the_accumulators_that_it_had(
    saved_bits, had_accumulators, bits, file, tmp_path, monkeypatch
):
    """Earlier releases kept an accumulator beside 16-bit weights too."""
    data, path = (normal(4, 6), normal(4, 3)), str(tmp_path / file)
    with monkeypatch.context() as patch:
        if had_accumulators:
            patch.setattr(lp.LazyAdam, "_needs_accumulator", lambda *_: True)
        first = compiled(lp.LazyAdam.compact(0.01), lp.Precision(saved_bits, 8, 8))
        first.train_on_batch(*data)
    second = compiled(lp.LazyAdam.compact(0.01), lp.Precision(bits, 8, 8))
    second.train_on_batch(*data)  # Its step is traced for the accumulators that it has now.
    if file == "checkpoint":
        tf.train.Checkpoint(second).read(tf.train.Checkpoint(first).write(path))
    else:
        first.save_weights(path)
        second.load_weights(path)
    for model in (first, second):
        model.train_on_batch(*data)
    assert_same(state_of(first), state_of(second))
    assert any(v.shape == (0,) for v in second.optimizer.variables) != had_accumulators


def test_weights_that_become_narrow_get_an_accumulator():
    model = compiled(lp.LazyAdam.compact(1e-4), lp.Precision(16, 8, 8))
    for quantizer in quantizers_in(model):
        quantizer.reformat(PAPER)
    model.train_on_batch(normal(4, 6), normal(4, 3))
    assert all(
        model.optimizer._state(w).accumulator.values.numpy().any() for w in model.weights[::2]
    )


def test_fixed_point_slots_of_one_byte_are_not_read_as_compact_ones(tmp_path):
    compiled(lp.LazyAdam(state_bits=8, accumulator_bits=8)).save_weights(tmp_path / "m.weights.h5")
    with pytest.raises(ValueError, match="`LazyAdam.compact` for both or for neither"):
        compiled(lp.LazyAdam.compact()).load_weights(tmp_path / "m.weights.h5")


@pytest.mark.parametrize(
    "name, value",
    [("state_bits", 16), ("accumulator_bits", 16), ("beta_1", 1.0), ("sparse_updates", 1)],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        lp.LazyAdam.compact(**{name: value})
