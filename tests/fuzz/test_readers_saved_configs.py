"""`from_config` gives the object that the config describes, or an error that names the cause."""

import json
import re

import keras
import pytest
from fuzz.reader_mutations import choose, mutated

import tf_lowprec as lp

FORMATS = [
    lp.DynamicFixedPoint(4, "stochastic", per="row"),
    lp.FloatingPoint(5, 2, "dithered"),
    lp.Microscaling("fp4_e2m1"),
]
PRECISIONS = [lp.Precision(*FORMATS), lp.Precision(8, None, 16)]
OUR_OPTIONS = {"state_bits", "accumulator_bits", "lazy", "weight_bits", "spread_start", "nesterov"}
OUR_OPTIONS |= {"momentum", "beta_1", "beta_2", "epsilon", "amsgrad", "format_version"}
# The project's own messages, then Python's and Keras's for a missing or an unknown key.
NAMES_THE_CAUSE = r"`\w+`|saved with \w+=|argument:? '|Argument\(s\) not recognized"
# These keys wrap a nested object. Keras reads them, and reports their mistakes in its own way.
KERAS_KEYS = {"module", "class_name", "registered_name", "config"}


def spoilt(rng, config):
    return mutated(rng, config, may_change=lambda _, key: key not in KERAS_KEYS)


def assert_read_or_refused(kind, config):
    try:
        loaded = kind.from_config(json.loads(json.dumps(config)))
    except (ValueError, TypeError) as error:
        while isinstance(error, TypeError) and error.__context__:  # Keras wraps a nested error.
            error = error.__context__
        assert isinstance(error, ValueError | TypeError)
        assert re.search(NAMES_THE_CAUSE, str(error))
        return
    again = json.loads(json.dumps(loaded.get_config()))
    version = config.get("format_version", 4)
    assert version in (1, 2, 3, 4) and version is not True
    for key in config.keys() & again.keys() - {"format_version"}:
        if not isinstance(again[key], dict) and key != "sublayers":
            assert again[key] == config[key] or sorted(set(config[key])) == again[key], key


@pytest.mark.parametrize("originals", [FORMATS, PRECISIONS], ids=["formats", "precisions"])
def test_formats(cases, originals):
    for rng in cases(1000):
        original = choose(rng, originals)
        assert_read_or_refused(type(original), spoilt(rng, original.get_config()))


def test_optimizers(cases):
    originals = lp.LazySGD(0.1, 0.9, weight_bits=8), lp.LazyAdam(state_bits=FORMATS[1])
    for rng in cases(200):
        original = choose(rng, originals)
        config = original.get_config()
        ours = {key: config.pop(key) for key in sorted(OUR_OPTIONS & config.keys())}
        assert_read_or_refused(type(original), config | spoilt(rng, ours))


def test_wrappers(cases):
    model = keras.Sequential([keras.Input((2, 3)), keras.layers.LSTM(2, name="lstm")])
    config = lp.quantize_model(model, PRECISIONS[1], engine="simulated").layers[0].get_config()
    theirs = {key: config.pop(key) for key in ("layer", "name")}
    config["sublayers"] = [["cell", config["precision"]]]
    for rng in cases(200):
        assert_read_or_refused(lp.QuantizeWrapper, theirs | spoilt(rng, config))
