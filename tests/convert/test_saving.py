"""Whatever is saved comes back, and what would not is refused."""

import random

import keras
import numpy as np
import pytest
from keras import layers as L
from support import assert_same, normal
from zoo import register

import tf_lowprec as lp

X, Y = normal(8, 6), normal(8, 3, seed=1)


@register
class TwoParts(keras.Model):
    def __init__(self, width=8, **kwargs):
        super().__init__(**kwargs)
        self.body = keras.Sequential([L.Dense(width, "tanh"), L.Dense(5)])
        self.head = L.Dense(3)

    def build(self, shape):
        self.body.build(shape)
        self.head.build((None, 5))

    def call(self, x):
        return self.head(self.body(x))


@register
class Forgetful(TwoParts):
    def get_config(self):
        return {"name": self.name}


@register
class Demanding(Forgetful):
    def __init__(self, width, **kwargs):
        super().__init__(width, **kwargs)


def built(model):
    model(X)
    return model


def in_a_graph(model):
    return keras.Sequential([keras.Input((6,)), model])


@pytest.mark.slow
@pytest.mark.parametrize("around", [built, in_a_graph])
def test_adapters_and_frozen_parts_resume(around, tmp_path):
    source = built(TwoParts())
    source.body.trainable = False
    source.body.layers[1].trainable = True
    source.head.enable_lora(2, 6)
    model = lp.quantize_model(around(source))
    model.compile("adam", "mse")
    model.train_on_batch(X, Y)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    for each in (model, loaded):
        each.train_on_batch(X, Y)
    assert_same(*([[v.numpy() for v in m.trainable_weights], m(X)] for m in (loaded, model)))
    assert len(loaded.trainable_weights) == 5


@pytest.mark.parametrize("around", [built, in_a_graph])
@pytest.mark.parametrize(
    ("cls", "cause"), [(Forgetful, r"\(6, 4\).*gives \[\(6, 8\)"), (Demanding, "missing 1 .*width")]
)
def test_a_file_that_could_not_be_loaded_is_not_written(cls, cause, around, tmp_path):
    model, path = lp.quantize_model(around(cls(4))), tmp_path / "m.keras"
    path.write_text("an earlier file")
    with pytest.raises(ValueError, match=f"could not be loaded.*{cause}"):
        model.save(path)
    assert path.read_text() == "an earlier file"


def test_the_trial_draws_no_seed(tmp_path):
    model = lp.quantize_model(built(Forgetful()))
    state = random.getstate()
    model.save(tmp_path / "m.keras")
    assert random.getstate() == state


@pytest.mark.parametrize("around", [lambda part: part, in_a_graph], ids=["alone", "in a new model"])
def test_a_part_is_saved_as_the_float_part(around, tmp_path):
    model = lp.quantize_model(built(TwoParts()))
    around(model.body).save(tmp_path / "part.keras")
    loaded = keras.saving.load_model(tmp_path / "part.keras")
    assert_same(loaded(X), lp.dequantize_model(model).body(X))


@pytest.mark.parametrize("around", [built, in_a_graph])
def test_asking_a_part_for_its_config_changes_no_later_file(around, tmp_path):
    model = lp.quantize_model(around(TwoParts(512)))
    paths = [tmp_path / f"{name}.weights.h5" for name in "ab"]
    model.save_weights(paths[0])
    (model if around is built else model.layers[0]).body.get_config()
    model.save_weights(paths[1])
    assert np.ptp([path.stat().st_size for path in paths]) == 0
