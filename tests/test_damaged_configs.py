"""A saved config that this package cannot have written is refused by the name of its entry."""

import keras
import pytest
from support import PAPER

import tf_lowprec as lp


def wrapper():
    return lp.QuantizeWrapper(keras.layers.Dense(2), PAPER, engine="simulated")


@pytest.mark.parametrize(
    ("make", "change", "message"),
    [
        (lp.Precision, {"format_version": 0}, "format_version=0"),
        (lp.Precision, {"format_version": True}, "format_version=True"),
        (lp.Precision, {"weights": {"bits": 8}}, "`weights` must be a number of bits"),
        (lp.LazySGD, {"nesterov": "false"}, "`nesterov` is 'false'"),
        (lp.LazyAdam, {"amsgrad": None}, "`amsgrad` is None"),
        (wrapper, {"precision": 8}, "`precision` must be a Precision"),
        (wrapper, {"sublayers": [True]}, "`sublayers` is"),
        (wrapper, {"named": "cell"}, "`named` is 'cell'"),
        (wrapper, {"by_hand": "false"}, "`by_hand` is 'false'"),
    ],
)
def test_a_wrong_entry_is_named(make, change, message):
    original = make()
    with pytest.raises(ValueError, match=message):
        type(original).from_config(original.get_config() | change)


def test_a_missing_entry_is_named():
    config = wrapper().get_config()
    del config["engine"]
    with pytest.raises(ValueError, match="it has no `engine`"):
        lp.QuantizeWrapper.from_config(config)
