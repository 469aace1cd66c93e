"""Keras's own optimizers train a converted model, and a compiled model stays compiled."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import PAPER, assert_close, assert_same, floats, integers, mirrored, mlp, normal

import tf_lowprec as lp

X, Y = normal(32, 6), normal(32, 3, seed=1)
OPTIMIZERS = {
    "sgd": lambda: keras.optimizers.SGD(1e-3, 0.9),
    "adamw": lambda: keras.optimizers.AdamW(1e-3, weight_decay=0.5),
    "lamb": lambda: keras.optimizers.Lamb(1e-3),
    "accumulating": lambda: keras.optimizers.RMSprop(1e-3, gradient_accumulation_steps=2),
    "scaled": lambda: keras.optimizers.LossScaleOptimizer(keras.optimizers.Lion(1e-4), 1.0),
}


def fit(model, epochs=3, **options):
    return model.fit(X, Y, 8, epochs, shuffle=False, verbose=0, **options)


def is_compact(optimizer):
    return type(optimizer) is lp.LazyAdam and optimizer._is_compact


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_custom_loop_follows_the_float_weights(name, engine):
    source = mlp(3)
    model = lp.quantize_model(source, engine=engine)
    for each in (model, source):
        optimizer = OPTIMIZERS[name]()
        step = tf.function(lambda g, m=each, o=optimizer: o.apply([g], m.trainable_variables[:1]))
        for seed in range(20):
            step(tf.constant(1 + normal(6, 3, seed=seed)))
    # On the integer engine 16 bits of the float weights were known.
    assert_close(model.weights[0], source.weights[0], 1e-4 if engine == "integer" else 1e-6)
    assert_close(floats(model)[0], source.weights[0], 2.0**-7)


def test_a_sparse_gradient_moves_its_rows():
    source = keras.Sequential([keras.Input((2,), dtype="int32"), L.Embedding(9, 4)])
    model, ids = lp.quantize_model(source), integers(5, 8, 2)
    for each in (model, source):
        each.compile(keras.optimizers.SGD(0.05), "mse")
        each.fit(ids, np.ones((8, 2, 4)), epochs=3, verbose=0)
    assert_close(model.get_weights(), source.get_weights(), 0.01)


@pytest.mark.parametrize("recipe", [PAPER, lp.Precision.with_outliers()], ids=str)
def test_a_quarter_of_a_step_moves_a_quarter_of_the_weights_that_have_no_floats(recipe, engine):
    kernel = np.float32(np.rint(np.random.default_rng(0).uniform(-120, 120, (90, 90))) / 128)
    source = keras.Sequential([keras.Input((90,)), L.Dense(90, use_bias=False)])
    source.set_weights([kernel])
    model = lp.quantize_model(source, recipe, engine=engine, classifier=None)
    keras.optimizers.SGD(2.0**-9).apply([tf.ones((90, 90))], model.trainable_variables)
    assert np.mean(floats(model)[0] != kernel) == pytest.approx(1 / 4, abs=0.02)


def test_the_simulated_engine_is_on_the_grid_until_a_stock_optimizer_starts_from_the_floats():
    source = mlp(3)
    model = lp.quantize_model(source, PAPER, engine="simulated")
    assert_same(model.get_weights(), floats(model))
    model.compile(keras.optimizers.SGD(0.0), "mse")
    fit(model, 1)
    assert_same(model.get_weights(), source.get_weights())


@pytest.mark.parametrize("kind", ["keras", "weights", "checkpoint"])
def test_resuming_is_exact(kind, tmp_path):
    model, resumed = (lp.quantize_model(mlp(4, 3)) for _ in range(2))
    for each in (model, resumed):
        each.compile(keras.optimizers.Adam(1e-3), "mse")
    resumed.optimizer.build(resumed.trainable_variables)
    fit(model)
    if kind == "keras":
        model.save(tmp_path / "m.keras")
        resumed = keras.saving.load_model(tmp_path / "m.keras")
    elif kind == "weights":
        model.save_weights(tmp_path / "m.weights.h5")
        resumed.load_weights(tmp_path / "m.weights.h5")
    else:
        path = tf.train.Checkpoint(model).save(tmp_path / "c")
        tf.train.Checkpoint(resumed).restore(path).assert_consumed()
    fit(model), fit(resumed)
    assert type(resumed.optimizer) is keras.optimizers.Adam
    assert_same(resumed.get_weights(), model.get_weights())


@pytest.mark.slow
def test_replicas_stay_identical_and_follow_one_device():
    source, models = mlp(4, 3), []
    for scope in (mirrored().scope(), tf.distribute.get_strategy().scope()):
        with scope:
            models.append(lp.quantize_model(source, lp.Precision(8, 16, 16)))
            models[-1].compile(keras.optimizers.AdamW(1e-2), "mse")
        fit(models[-1])
    assert_same(*models[0].weights[0].mantissa.value.values)
    assert not np.allclose(floats(models[0])[0], source.get_weights()[0], atol=0.03)
    assert_close(floats(models[0]), floats(models[1]), 0.05)


@pytest.mark.slow
def test_swapping_in_the_average_swaps_back():
    models = [lp.quantize_model(source) for source in [mlp(4, 3)] * 2]
    for model, callbacks in zip(models, [[keras.callbacks.SwapEMAWeights()], []], strict=True):
        model.compile(keras.optimizers.Adam(1e-2, use_ema=True, ema_momentum=0.9), "mse")
        fit(model, validation_data=(X, Y), callbacks=callbacks)
    assert_close(*(model.get_weights() for model in models), 2e-3)


@pytest.mark.parametrize("name, decay", [("adam", None), ("adamw", 0.004)])
def test_adam_by_name_is_compact_and_an_object_stays_itself(name, decay):
    model = lp.quantize_model(mlp(3))
    model.compile(name, "mse")
    assert is_compact(model.optimizer) and model.optimizer.weight_decay == decay
    model.compile(optimizer := keras.optimizers.get(name), "mse")
    assert model.optimizer is optimizer


class Falling(keras.optimizers.schedules.LearningRateSchedule):
    """It has no config."""

    def __call__(self, step):
        return 1e-2 / (1 + tf.cast(step, "float32"))


def test_a_compiled_model_keeps_its_loss_metrics_and_settings():
    source, metric = mlp(4, 3), keras.metrics.MeanAbsoluteError(name="off")
    optimizer = keras.optimizers.AdamW(Falling(), 0.3, beta_1=0.8, clipnorm=2.0)
    optimizer.exclude_from_weight_decay([source.weights[0]], ["bias"])
    source.compile(
        optimizer, lambda y, z: 3 * (y - z) ** 2, metrics=[metric], steps_per_execution=2
    )
    model = lp.quantize_model(source)
    found = model.evaluate(X, Y, verbose=0, return_dict=True)
    assert not metric.result()
    assert found == pytest.approx(source.evaluate(X, Y, verbose=0, return_dict=True), rel=0.02)
    fit(model)
    new = model.optimizer
    assert is_compact(new) and (new.beta_1, new.clipnorm, model.steps_per_execution) == (0.8, 2, 2)
    assert [new._decays(w) for w in model.weights] == [False, False, True, False]
    assert float(new.learning_rate) == pytest.approx(1e-2 / 13) and not optimizer.built


@pytest.mark.parametrize("name", ["adam", "rmsprop"])
def test_an_optimizer_that_has_trained_goes_on_from_its_state(name):
    source = keras.Sequential([keras.Input((40,)), L.Dense(30, use_bias=False)])
    source.compile(name, "mse")
    for _ in range(5):
        source.optimizer.apply([tf.ones((40, 30))], source.trainable_variables)
    model, moves = lp.quantize_model(source), []
    for each, read in [(model, floats), (source, keras.Model.get_weights)]:
        start = read(each)[0]
        for _ in range(5):  # A new optimizer would go the other way, and as far as 5e-3.
            each.optimizer.apply([tf.fill((40, 30), -0.1)], each.trainable_variables)
        moves.append(np.mean(read(each)[0] - start))
    assert moves[0] == pytest.approx(moves[1], rel=0.15)
    assert int(model.optimizer.iterations) == 10


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_compact_follows_adam_from_its_first_update(sign, measured, backend):
    source = keras.Sequential([keras.Input((512,)), L.Dense(512, use_bias=False)])
    model = lp.quantize_model(source, *[lp.Precision.with_outliers()] * (not measured))
    optimizer, start = lp.LazyAdam.compact(1e-5), model.weights[0].numpy()
    for step in (1, 2, 3):
        optimizer.apply([tf.fill((512, 512), float(sign))], model.trainable_variables)
        moved = sign * np.mean(start - model.weights[0].numpy())
        assert moved / (step * 1e-5) == pytest.approx(1, abs=0.06)
