"""`Lazy` around Keras's optimizers and a user's own, with the same optimizer in float as oracle."""

import inspect

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import optimizers
from support import PAPER, assert_close, assert_same, floats, integers, mirrored, mlp, normal

import tf_lowprec as lp
from tf_lowprec.formats.base import Encoded

SCHEDULE = optimizers.schedules.ExponentialDecay(0.02, 3, 0.5)
# These are every optimizer of the installed Keras. Two need others inside them.
MAKERS = {
    name: cls
    for name, cls in vars(optimizers).items()
    if inspect.isclass(cls) and issubclass(cls, optimizers.Optimizer) and name != "Optimizer"
}
MAKERS["LossScaleOptimizer"] = lambda: optimizers.LossScaleOptimizer(optimizers.Adam(), 4.0)
if "MultiOptimizer" in MAKERS:
    MAKERS["MultiOptimizer"] = lambda: optimizers.MultiOptimizer(
        optimizers.OptimizerMap(optimizers.Lion(), {".*bias": optimizers.Adam()})
    )


@keras.saving.register_keras_serializable("tests")
class SignDescent(optimizers.Optimizer):
    """Reads its variable in several ways, and writes to it without the optimizer's helpers."""

    def build(self, variables):
        super().build(variables)
        self.starts = [self.add_variable_from_reference(v, "start") for v in variables]
        for start, variable in zip(self.starts, variables, strict=True):
            start.assign(variable)

    def update_step(self, gradient, variable, learning_rate):
        pull = 0.5 * (variable - self.starts[self._get_variable_index(variable)])
        variable.assign_sub(learning_rate * (tf.sign(gradient) + pull))
        variable.assign_add(-learning_rate * 0.1 * keras.ops.tanh(variable))


class Centred(optimizers.SGD):
    def apply(self, grads, trainable_variables=None):
        super().apply([g - tf.reduce_mean(g) - 1 for g in grads], trainable_variables)


def pair(engine="integer", precision=None, constraint=None):
    """A converted model, and a float one with the same weights, which are well below 1."""
    layer = keras.layers.Dense(8, kernel_constraint=constraint, name="dense")
    model = keras.Sequential([keras.Input((12,)), layer, keras.layers.LayerNormalization()])
    layer.set_weights([np.clip(0.2 * normal(*w.shape), -0.3, 0.3) for w in layer.weights])
    layer.kernel.assign(np.where(np.eye(12, 8), 0.375, layer.kernel))
    model = lp.quantize_model(model, precision or lp.Precision(), engine=engine)
    return model, lp.dequantize_model(model)


def train(model, optimizer, steps, scale=1.0):
    variables = model.trainable_variables
    optimizer.build(variables)
    step = tf.function(lambda gradients: optimizer.apply(gradients, variables))
    for i in range(steps):
        step([scale * (normal(*v.shape, seed=i + 1) + 0.1 * normal(*v.shape)) for v in variables])
    optimizer.finalize_variable_values(variables)
    return model


def exact(model, optimizer):
    """`theta - acc` for the two rounded weights, and the float ones as they are."""
    slots = [v.numpy() for v in optimizer.variables if "accumulator" in v.name and "int" in v.dtype]
    rests = [np.ldexp(np.float32(slots[i]), slots[i + 1]) for i in (0, 2)] + [0, 0]
    return [w - rest for w, rest in zip(floats(model), rests, strict=True)]


def assert_follows_float(make, steps, **options):
    """`theta - acc` differs from the float weight by a hundredth of a weight step at most."""
    (model, twin), optimizer = pair(**options), lp.Lazy(make())
    optimizer.build(model.trainable_variables)
    twin.set_weights(start := exact(model, optimizer))  # The accumulators start spread.
    expected = train(twin, make(), steps).get_weights()
    found = exact(train(model, optimizer, steps), optimizer)
    for a, b, before in zip(found, expected, start, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=np.abs(b).max() / 6400)
        assert np.abs(b - before).max() > np.abs(b).max() / 1000
    return optimizer


QUICK = "Ftrl", "Lion", "Muon", "LossScaleOptimizer"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MAKERS]
)
def test_every_keras_optimizer_stays_within_a_step_of_float(name):
    if name == "Muon" and keras.__version__.startswith("3.10."):
        pytest.skip("Keras 3.10's Muon does not run on TensorFlow")
    (model, twin), optimizer = pair(), lp.Lazy(MAKERS[name]())
    optimizer.build(model.trainable_variables)
    twin.set_weights(start := exact(model, optimizer))
    expected = train(twin, MAKERS[name](), 200).get_weights()
    found = floats(train(model, optimizer, 200))
    for a, b in zip(found[:2], expected[:2], strict=True):
        assert np.abs(a - b).max() <= 2.0 ** int(lp.DynamicFixedPoint(8).encode(a)[1])
    assert_close(found[2:], expected[2:], 1e-5)
    assert not np.array_equal(expected[0], start[0])


@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": SCHEDULE, "weight_decay": 0.3, "clipnorm": 0.5},
        {"global_clipnorm": 1e-3, "epsilon": 1e-8},
        {"clipvalue": 0.3, "loss_scale_factor": 4.0},
        {"gradient_accumulation_steps": 3, "weight_decay": 0.3},
        {"use_ema": True, "ema_momentum": 0.5, "ema_overwrite_frequency": 5},
    ],
)
def test_the_inner_optimizers_options_act(options):
    options = {"learning_rate": 0.01, **options}
    optimizer = assert_follows_float(lambda: optimizers.RMSprop(**options), 12)
    assert int(optimizer.iterations) == 12 // options.get("gradient_accumulation_steps", 1)


@pytest.mark.parametrize("cls", [SignDescent, Centred, optimizers.Nadam, optimizers.Lamb])
def test_it_follows_an_optimizer_that_reads_weights_or_has_its_own_loop(cls, engine):
    assert_follows_float(lambda: cls(0.003), 20, engine=engine)


def test_both_backends_and_constraints(backend):
    options = {
        "precision": lp.Precision.per_channel(),
        "constraint": keras.constraints.MaxNorm(0.5),
    }
    assert_follows_float(lambda: optimizers.Adam(0.01), 10, **options)


def test_decay_far_below_the_accumulators_step_adds_up():
    model, _ = pair()
    optimizer = lp.Lazy(optimizers.SGD(1.0, weight_decay=2e-5), accumulator_bits=8)
    optimizer.exclude_from_weight_decay([model.layers[0].bias])
    optimizer.build(model.trainable_variables)
    kernel, bias = exact(model, optimizer)[:2]
    after = exact(train(model, optimizer, 500, scale=0.0), optimizer)
    assert np.sum((kernel - after[0]) * kernel) / np.sum(kernel**2) == pytest.approx(0.01, rel=0.03)
    assert_same(after[1], bias)


def test_a_quarter_of_a_step_moves_a_quarter_of_the_weights_and_other_ones_each_time(backend):
    model, moves = lp.quantize_model(mlp(40, inputs=50), PAPER, engine="integer"), []
    kernel = model.layers[0].kernel
    for _ in range(2):
        before, step = floats(model)[0], 2.0 ** int(kernel.exponent)
        optimizer = lp.Lazy(optimizers.SGD(step / 16))
        for _ in range(4):
            optimizer.apply([tf.ones((50, 40))], [kernel])
        moves.append((before - floats(model)[0]) / step)
        assert set(moves[-1].flat) == {0, 1} and moves[-1].mean() == pytest.approx(0.25, abs=0.01)
        optimizer.apply([tf.zeros((50, 40))], [kernel])
        assert_same(before - floats(model)[0], moves[-1] * step)
    assert not np.array_equal(*moves)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_variable_of_no_layer_gets_the_float_update(dtype):
    found = []
    for optimizer in (lp.Lazy(optimizers.AdamW(0.1, 0.5)), optimizers.AdamW(0.1, 0.5)):
        w = keras.Variable(normal(3, 2).astype(dtype), dtype=dtype)
        optimizer.apply([tf.constant(normal(3, 2, seed=1).astype(dtype))], [w])
        found.append(w.numpy())
    assert_close(*found, 1e-6)


@pytest.mark.parametrize(
    "format",
    [lp.Microscaling("fp4_e2m1"), lp.FloatingPoint(5, 2), lp.DynamicFixedPoint(4, "stochastic")],
    ids=str,
)
def test_small_updates_add_up_in_other_formats(format):
    model = lp.quantize_model(
        mlp(32, inputs=32), lp.Precision(format, 8, 8), classifier=None, engine="simulated"
    )
    before, optimizer = floats(model)[0], lp.Lazy(optimizers.SGD(1e-3))
    optimizer.build(model.trainable_variables[:1])
    accumulator = Encoded(*(v.value for v in optimizer.variables if "accumulator" in v.name))
    start = before - accumulator.decoded().numpy()
    for _ in range(40):
        optimizer.apply([tf.sign(before)])
    moved = (start - (floats(model)[0] - accumulator.decoded().numpy())) * np.sign(before)
    assert moved[before != 0].mean() == pytest.approx(0.04, rel=0.05)
    assert np.mean(floats(model)[0] != before) > 0.4


def test_no_float_copy_of_the_weights_lasts():
    model, optimizer = pair()[0], lp.Lazy(optimizers.SGD(0.1, weight_decay=0.1))
    train(model, optimizer, 2)
    assert [v.dtype for v in optimizer.variables if v.ndim == 2] == ["int16"]
    stored = lp.memory_report(compiled(model, lp.Lazy("lion")), 1).bytes
    assert (stored["accumulators"]["stored"], stored["optimizer state"]["stored"]) == (208, 480)


def test_a_pruned_weight_stays_zero():
    model, optimizer = pair()[0], lp.Lazy(optimizers.AdamW(0.1, weight_decay=3.0))
    layer, mask = model.layers[0], np.float32(normal(12, 8, seed=3) > 0)
    layer.kernel.assign(layer.kernel * mask)
    for _ in range(12):  # The decay shrinks the step to below what the accumulators hold.
        optimizer.apply([tf.constant(1e-9 * mask)], [layer.kernel])
    kernel = floats(model)[0]
    assert 0 < np.abs(kernel).max() < 0.02 and not kernel[mask == 0].any()


def test_a_gradient_that_is_not_finite_changes_nothing_of_its_variable():
    model, optimizer = pair()[0], lp.Lazy(optimizers.AdamW(0.1, weight_decay=0.5))
    train(model, optimizer, 2)

    def state():
        return [v.numpy() for v in (*model.variables, *optimizer.variables) if v.ndim == 2]

    before, bias = state(), floats(model)[1]
    gradients = [
        tf.fill(v.shape, np.nan if v.ndim == 2 else 1.0) for v in model.trainable_variables
    ]
    with pytest.warns(RuntimeWarning, match="Skipped 1 "):
        optimizer.apply(gradients)
    assert_same(state(), before)
    assert not np.array_equal(floats(model)[1], bias)


@pytest.mark.parametrize("name", ["SGD", "Adagrad", "Adam"])
def test_sparse_gradients_with_repeated_ids_equal_dense_ones(name):
    slices, found = (
        tf.IndexedSlices(tf.constant(normal(4, 8)), tf.constant([1, 3, 1, 1]), (12, 8)),
        [],
    )
    for gradient in (slices, tf.convert_to_tensor(slices)):
        model, optimizer = pair()[0], lp.Lazy(MAKERS[name](0.1))
        optimizer.apply([gradient, tf.ones(8)], model.trainable_variables[:2])
        found.append(exact(model, optimizer))
    assert_close(*found, 1e-6)


def compiled(model, optimizer, **options):
    model.compile(optimizer, "mse", **options)
    return model


def fit(model, epochs=1, **options):
    x, y = integers(20, 16, 3), normal(16, 3)
    return model.fit(x, y, 4, epochs, shuffle=False, verbose=0, **options).history["loss"]


def with_table():
    keras.utils.set_random_seed(0)
    layers = keras.layers.Embedding(20, 4), keras.layers.Flatten(), keras.layers.Dense(3)
    model = keras.Sequential([keras.Input((3,), dtype="int32"), *layers])
    return lp.quantize_model(model, PAPER, engine="integer")


def test_reduce_lr_on_plateau_reaches_the_inner_optimizer():
    freeze = keras.callbacks.ReduceLROnPlateau("loss", factor=0.0, patience=0, min_delta=1e9)
    losses = fit(compiled(with_table(), lp.Lazy(optimizers.Lion(0.01))), 5, callbacks=[freeze])
    assert losses[0] > losses[1] > losses[2] == losses[3] == losses[4]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["keras", "weights", "checkpoint", "set_weights"])
def test_a_resumed_run_ends_on_the_same_bits(way, tmp_path):
    def new():
        inner = SignDescent(0.01) if way == "keras" else optimizers.Nadam(SCHEDULE, use_ema=True)
        return compiled(with_table(), lp.Lazy(inner, accumulator_bits=12))

    first, second = new(), new()
    fit(first)
    if way == "keras":
        first.save(tmp_path / "m.keras")
        second = keras.saving.load_model(tmp_path / "m.keras")
    second.optimizer.build(second.trainable_variables)
    if way == "weights":
        first.save_weights(tmp_path / "m.weights.h5")
        second.load_weights(tmp_path / "m.weights.h5")
    if way == "checkpoint":
        path = tf.train.Checkpoint(model=first, optimizer=first.optimizer).save(tmp_path / "c")
        tf.train.Checkpoint(model=second, optimizer=second.optimizer).restore(path)
    if way == "set_weights":
        second.set_weights(first.get_weights())
        second.optimizer.set_weights([v.numpy() for v in first.optimizer.variables])
    assert fit(first) == fit(second)
    assert_same(*([*m.variables, *m.optimizer.variables] for m in (first, second)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", [pytest.param("xla", marks=pytest.mark.slow), "eager", "loss scaling"]
)
def test_other_ways_to_run_a_step_agree(how):
    def run(wrap=lambda optimizer: optimizer, **options):
        model = compiled(with_table(), wrap(lp.Lazy(optimizers.SGD(0.125, 0.5))), **options)
        fit(model)
        return floats(model)

    options = {"jit_compile": how == "xla", "run_eagerly": how == "eager"}
    options |= {"wrap": optimizers.LossScaleOptimizer} if how == "loss scaling" else {}
    assert_same(run(**options), run(jit_compile=False))


@pytest.mark.parametrize("options", [{"weight_decay": 0.1}, {"gradient_accumulation_steps": 2}])
def test_replicas_apply_their_summed_gradients(options):
    def step(model, optimizer, factor):
        variables = model.trainable_variables
        optimizer.apply([factor * tf.constant(normal(*v.shape)) for v in variables], variables)

    def new():
        return pair()[0], lp.Lazy(optimizers.Nadam(0.01, epsilon=1.0, clipnorm=2.0, **options))

    def share():
        return 1 + tf.cast(tf.distribute.get_replica_context().replica_id_in_sync_group, "float32")

    alone = new()
    with mirrored().scope():
        together = new()
        together[1].build(together[0].trainable_variables)
    run = tf.function(lambda: mirrored().run(lambda: step(*together, share())))
    for _ in range(4):
        run()
        step(*alone, 3.0)
    assert_close(exact(*together), exact(*alone), 1e-5)
    for variable in (*together[0].variables, *together[1].variables):
        assert_same(*variable.value.values)


def test_the_monitor_sees_its_updates():
    monitor = lp.PrecisionMonitor(interval=2)
    fit(compiled(with_table(), lp.Lazy("adam")), callbacks=[monitor])
    lost = [record["update_lost"] for record in monitor.records]
    assert lost and max(map(abs, lost)) < 0.01


def built():
    optimizer = optimizers.Adam()
    optimizer.build([keras.Variable([1.0])])
    return optimizer


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: optimizers.Lion, "must be an instance of a Keras optimizer"),
        (lambda: None, "must be an instance of a Keras optimizer"),
        (lambda: "lyon", "lyon"),
        (lp.LazyAdam, "LazyAdam does the lazy update itself"),
        (lambda: lp.Lazy("sgd"), "Lazy does the lazy update itself"),
        (lambda: optimizers.LossScaleOptimizer(lp.LazySGD()), "LazySGD does the lazy update"),
        (built, "Adam is built already"),
        (lambda: optimizers.Optimizer(0.1), "neither `update_step` nor `apply`"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        lp.Lazy(make())


def test_bad_use_is_refused_before_any_weight_changes():
    with pytest.raises(ValueError, match="`accumulator_bits` must be"):
        lp.Lazy("sgd", accumulator_bits=1)
    model, inner = lp.quantize_model(mlp(3), PAPER, engine="integer"), optimizers.SGD(1.0)
    before, variables = model.get_weights(), model.trainable_variables
    first, second = lp.Lazy(inner), lp.Lazy(inner)
    with pytest.raises(ValueError, match="gradient of 'bias' has shape"):
        first.apply([tf.ones((6, 3)), tf.ones(4)], variables)
    with pytest.raises(ValueError, match="built already"):
        second.apply([tf.ones((6, 3)), tf.ones(3)], variables)
    assert_same(model.get_weights(), before)


def test_it_starts_from_the_floats_that_a_measured_conversion_has_rounded(engine):
    plain = mlp(40, inputs=50)
    model, optimizer = lp.quantize_model(plain, engine=engine), lp.Lazy("sgd")
    optimizer.apply(
        [tf.zeros(v.shape) for v in model.trainable_variables], model.trainable_variables
    )
    kernel, start = plain.get_weights()[0], exact_kernel(model, optimizer)
    assert np.abs(start - kernel).mean() < np.abs(floats(model)[0] - kernel).mean() / 5


def exact_kernel(model, optimizer):
    values, exponent, *_ = (v.numpy() for v in optimizer.variables if "accumulator" in v.name)
    return floats(model)[0] - np.ldexp(np.float32(values), exponent)
