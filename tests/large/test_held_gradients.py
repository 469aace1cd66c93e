"""Clipping by the global norm and gradient accumulation hold no float32 gradient."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import tf_lowprec as lp
from tf_lowprec.optimizers import blocks

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 64, 256)).astype("float32")
OPTIONS = [
    {"global_clipnorm": 0.01},
    {"gradient_accumulation_steps": 4},
    {"gradient_accumulation_steps": 4, "global_clipnorm": 0.01},
    {"gradient_accumulation_steps": 2, "clipnorm": 0.01},
    {"gradient_accumulation_steps": 2, "clipvalue": 1e-4},
]


def converted(optimizer):
    keras.utils.set_random_seed(0)
    layers = [keras.layers.Dense(256, "tanh"), keras.layers.Dense(256)]
    model = lp.quantize_model(keras.Sequential([keras.Input((256,)), *layers]))
    model.compile(optimizer, "mse")
    return model


def fit(model, count=64):
    model.fit(X[:count], Y[:count], batch_size=16, shuffle=False, verbose=0)


def exact(model):
    """Lists each weight with what its accumulator holds."""
    states = map(model.optimizer._state, model.trainable_weights)
    return [(s.weight.decoded() - s.accumulator.decoded()).numpy() for s in states]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_update_is_that_of_keras_s_optimizer(options, monkeypatch):
    waited, each = [], blocks.Blocks.each
    monkeypatch.setattr(blocks.Blocks, "each", lambda *a: waited.append(1) or each(*a))
    model = converted(lp.LazySGD(0.5, **options))
    plain = lp.dequantize_model(model)
    plain.compile(keras.optimizers.SGD(0.5, **options), "mse")
    model.optimizer.build(model.trainable_weights)
    before = exact(model), plain.get_weights()
    fit(model), fit(plain)
    assert len(waited) >= 2
    for new, old, float_new, float_old in zip(
        exact(model), before[0], plain.get_weights(), before[1], strict=True
    ):
        if new.ndim == 2:
            wanted = float_new - float_old
            assert np.linalg.norm(new - old - wanted) < 0.08 * np.linalg.norm(wanted)


def test_a_gradient_that_is_not_finite_is_skipped_under_the_global_norm():
    model = converted(lp.LazySGD(0.5, global_clipnorm=1.0))
    before = model.get_weights()
    with pytest.warns(match="finite"):
        model.train_on_batch(X, Y * np.nan)
    assert int(model.optimizer.skipped_updates.numpy()) == 4
    np.testing.assert_equal(model.get_weights(), before)


def sums(model):
    return [v for v in model.optimizer.variables if v.name.endswith("gradient_accumulator")]


@pytest.mark.parametrize(("steps", "dtype"), [(4, "bfloat16"), (128, "float32")])
def test_a_large_weight_s_sum_takes_two_bytes_unless_it_has_many_terms(steps, dtype):
    model = converted(lp.LazyAdam.compact(gradient_accumulation_steps=steps))
    model.optimizer.build(model.trainable_weights)
    assert [v.dtype for v in sums(model)] == [dtype, "float32"] * 2


@pytest.mark.parametrize("saved_as", ["bfloat16", "float32"])
@pytest.mark.parametrize("file", ["keras", "checkpoint"])
def test_sums_are_loaded_in_the_middle_of_a_cycle(saved_as, file, tmp_path, monkeypatch):
    """Format 3 has saved them all as float32."""
    with monkeypatch.context() as patch:
        patch.setattr(blocks, "LEAST_SIZE", 2**16 if saved_as == "bfloat16" else 2**30)
        model = converted(lp.LazyAdam.compact(gradient_accumulation_steps=4))
        fit(model, 32)
    assert sums(model)[0].dtype == saved_as
    if file == "keras":
        model.save(tmp_path / "model.keras")
        loaded = keras.saving.load_model(tmp_path / "model.keras")
    else:
        path = tf.train.Checkpoint(model=model).save(tmp_path / "model")
        loaded = converted(lp.LazyAdam.compact(gradient_accumulation_steps=4))
        loaded.optimizer.build(loaded.trainable_weights)
        tf.train.Checkpoint(model=loaded).restore(path).expect_partial()
    assert sums(loaded)[0].dtype == "bfloat16"
    for a, b in zip(sums(loaded), sums(model), strict=True):
        assert np.float32(b.numpy()).any()
        np.testing.assert_allclose(np.float32(a.numpy()), np.float32(b.numpy()), rtol=2**-8)
