"""What both optimizers owe to Keras's, with Keras's as the reference."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import PAPER, assert_close, assert_same, floats, mlp, normal, on_grid

import tf_lowprec as lp

SGD, ADAM = (lp.LazySGD, keras.optimizers.SGD), (lp.LazyAdam, keras.optimizers.Adam)
SCHEDULE = keras.optimizers.schedules.ExponentialDecay(0.05, 3, 0.5)
SHARED_OPTIONS = [
    {"learning_rate": SCHEDULE, "weight_decay": 0.3},
    {"clipnorm": 0.5},
    {"global_clipnorm": 0.5},
    {"clipvalue": 0.3, "loss_scale_factor": 4.0},
    {"gradient_accumulation_steps": 3, "weight_decay": 0.3},
    {"use_ema": True, "ema_momentum": 0.8},
    {"use_ema": True, "ema_momentum": 0.5, "ema_overwrite_frequency": 5},
]
CASES = [
    (SGD, {}),
    (SGD, {"momentum": 0.9, "nesterov": True}),
    (ADAM, {"beta_1": 0.5, "beta_2": 0.9, "epsilon": 1e-3, "amsgrad": True}),
    *((SGD, {"momentum": 0.9, **options}) for options in SHARED_OPTIONS),
    *((ADAM, options) for options in SHARED_OPTIONS[::2]),
]


def descend(optimizer, constraint=None):
    variables = [keras.Variable(normal(4, 3, seed=i)) for i in range(2)]
    variables[0].constraint = constraint
    for i in range(12):
        optimizer.apply([tf.constant(normal(4, 3, seed=10 * i + j + 5)) for j in (0, 1)], variables)
    optimizer.finalize_variable_values(variables)
    return [v.numpy() for v in variables]


@pytest.mark.parametrize("classes, options", CASES)
def test_without_a_format_it_is_the_keras_optimizer(classes, options):
    lazy, stock = (cls(**{"learning_rate": 0.02, **options}) for cls in classes)
    assert_close(descend(lazy), descend(stock), 2e-6)
    assert int(lazy.iterations) == int(stock.iterations)


@pytest.mark.parametrize("classes, options", CASES[3:])
def test_int8_weights_stay_within_a_step_of_keras(classes, options):
    options = {"learning_rate": 0.02, **options}
    result = descend(classes[0](**options, weight_bits=8, state_bits=16))
    assert all(map(on_grid, result))
    assert_close(result, descend(classes[1](**options)), 1 / 100)


@pytest.mark.parametrize("constraint", [keras.constraints.NonNeg(), keras.constraints.MaxNorm(0.5)])
def test_constraints_act_and_land_on_the_grid(constraint):
    result = descend(lp.LazySGD(0.02, weight_bits=8), constraint)
    assert on_grid(result[0])
    assert_close(result, descend(keras.optimizers.SGD(0.02), constraint), 1 / 100)


def test_exclusion_from_weight_decay(engine):
    model = lp.quantize_model(mlp(3), PAPER, engine=engine)
    model.layers[0].bias.assign([1.0, 1.0, 1.0])
    kernel = floats(model)[0]
    optimizer = lp.LazySGD(0.5, weight_decay=1.0)
    optimizer.exclude_from_weight_decay(var_names=["bias"])
    optimizer.build(model.trainable_variables)

    def accumulator():
        return np.ldexp(*(v.numpy() for v in optimizer.variables[3:5]))

    start = accumulator()
    optimizer.apply(
        [tf.zeros(v.shape) for v in model.trainable_variables], model.trainable_variables
    )
    after, bias = floats(model)
    assert_same([after - accumulator(), bias], [kernel / 2 - start, np.ones(3, "float32")])


@pytest.mark.parametrize("cls", [lp.LazySGD, lp.LazyAdam])
def test_repeated_ids_equal_the_dense_update(cls):
    slices = tf.IndexedSlices(
        tf.constant(normal(4, 3)), tf.constant([1, 3, 1, 1]), tf.constant([4, 3])
    )
    results = []
    for gradient in (slices, tf.convert_to_tensor(slices)):
        w = keras.Variable(normal(4, 3, seed=1))
        cls(0.1, weight_bits=8).apply([gradient], [w])
        results.append(w.numpy())
    assert_same(*results)


@pytest.mark.slow
def test_learning_rate_changes_take_effect_without_retracing(engine):
    traces = []

    class Counting(keras.Model):
        def train_step(self, data):
            traces.append(1)
            return super().train_step(data)

    inputs = keras.Input((6,))
    model = lp.quantize_model(Counting(inputs, keras.layers.Dense(3)(inputs)), PAPER, engine=engine)
    model.compile(lp.LazySGD(0.1), "mse", steps_per_execution=2)
    freeze = keras.callbacks.ReduceLROnPlateau("loss", factor=0.0, patience=0, min_delta=1e9)
    history = model.fit(
        normal(16, 6), normal(16, 3), 4, 5, callbacks=[freeze], shuffle=False, verbose=0
    )
    losses = history.history["loss"]
    assert losses[0] > losses[1] > losses[2] == losses[3] == losses[4]
    assert len(traces) == 1


@pytest.mark.parametrize("cls", [lp.LazySGD, lp.LazyAdam])
def test_config_round_trip(cls):
    optimizer = cls(
        SCHEDULE, state_bits=12, accumulator_bits=8, lazy=False, weight_bits=4, clipnorm=1.0
    )
    copy = keras.optimizers.deserialize(keras.optimizers.serialize(optimizer))
    assert copy.get_config() == optimizer.get_config()
    assert_same(descend(copy), descend(optimizer))


@pytest.mark.parametrize(
    "cls, name, value",
    [
        (lp.LazySGD, "momentum", 1.5),
        (lp.LazySGD, "state_bits", 1),
        (lp.LazySGD, "accumulator_bits", 32),
        (lp.LazySGD, "weight_bits", "8"),
        (lp.LazyAdam, "lazy", "no"),
        (lp.LazyAdam, "beta_2", 1.0),
        (lp.LazyAdam, "epsilon", -1),
    ],
)
def test_bad_arguments_are_named(cls, name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        cls(**{name: value})


def test_stock_optimizer_gives_quantization_aware_training():
    model = lp.quantize_model(mlp(3), PAPER, engine="simulated")
    model.compile(keras.optimizers.Adam(), "mse")
    model.fit(normal(4, 6), normal(4, 3), verbose=0)
    assert not on_grid(model.get_weights()[0])
    assert on_grid(floats(model)[0])
