"""Training when int32 variables lie on another device than the rest, as they do beside a GPU."""

import contextlib

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import assert_same, mirrored, normal

import tf_lowprec as lp

X, Y = normal(8, 40), normal(8, 3, seed=1)
STOCHASTIC = lp.DynamicFixedPoint(8, "stochastic")
CASES = {
    "per_channel": (lp.Precision.per_channel(), lambda: lp.LazyAdam(0.01)),
    "seeds": (lp.Precision(STOCHASTIC, 8, STOCHASTIC), lambda: lp.LazySGD(0.05, 0.9)),
    "int32_slots": (lp.Precision(), lambda: lp.LazySGD(0.05, accumulator_bits=20, use_ema=True)),
}


def int32_apart():
    """Puts each int32 variable on the CPU that it would not have been on."""

    def create(next_creator, **options):
        device = tf.DeviceSpec.from_string(tf.constant(0).device).device_index or 0
        is_int32 = options.get("dtype") == "int32"
        with tf.device(f"CPU:{1 - device}") if is_int32 else contextlib.nullcontext():
            return next_creator(**options)

    return tf.variable_creator_scope(create)


def trained(case, engine, **options):
    keras.utils.set_random_seed(0)
    precision, optimizer = CASES[case]
    layers = [keras.Input((40,)), L.Dense(16, "relu", kernel_constraint="max_norm"), L.Dense(3)]
    model = lp.quantize_model(keras.Sequential(layers), precision, engine=engine)
    model.compile(optimizer(), "mse", **options)
    losses = model.fit(X, Y, epochs=4, shuffle=False, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    return model


def state(model):
    return [v.numpy() for v in model.weights + model.optimizer.variables]


def devices(model):
    return {v.value.device for v in model.weights + model.optimizer.variables}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_fit_predict_and_saving_give_the_bits_of_one_device(case, engine, backend, tmp_path):
    right = trained(case, engine)
    with int32_apart():
        model = trained(case, engine)
        assert len(devices(model)) == 2
        assert_same(state(model), state(right))
        model.save(tmp_path / "m.keras")
        loaded = keras.saving.load_model(tmp_path / "m.keras")
        assert_same(*(m.predict(X, verbose=0) for m in (loaded, right)))
        for each in (loaded, right):
            each.train_on_batch(X, Y)
    assert_same(state(loaded), state(right))


def test_a_whole_step_is_not_given_to_xla(engine):
    with int32_apart(), pytest.warns(UserWarning, match="Proceeding with `jit_compile=False`"):
        assert not trained("per_channel", engine, jit_compile=True).jit_compile


@pytest.mark.slow
def test_exports_answer_as_the_model(tmp_path):
    with int32_apart():
        model = trained("per_channel", "integer")
        lp.export_saved_model(model, tmp_path / "1", activations="dynamic")
    (found,) = (
        tf.saved_model.load(tmp_path / "1").signatures["serving_default"](tf.constant(X)).values()
    )
    np.testing.assert_allclose(found, model(X), atol=1e-6)


@pytest.mark.slow
def test_mirrored_replicas_give_the_bits_of_the_usual_placement(engine, backend):
    with mirrored().scope():
        right = trained("per_channel", engine)
    with int32_apart(), mirrored().scope():
        model = trained("per_channel", engine)
    first_copies = [v.value.values[0] for v in model.weights + model.optimizer.variables]
    assert len({v.device for v in first_copies}) == 2
    for replica in range(2):
        assert_same(
            *(
                [v.value.values[replica].numpy() for v in m.weights + m.optimizer.variables]
                for m in (model, right)
            )
        )
