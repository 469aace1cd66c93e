import re
from pathlib import Path

import pytest
from support import mlp

import tf_lowprec as lp
from tf_lowprec.experiments.config.loading import load_config
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.training.arms import convert, make_optimizer

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_byte_order_mark_and_line_ends_change_nothing(config_file, encoding, line_end):
    clean = load_config(config_file)
    text = config_file.read_text(encoding="utf-8").replace("\n", line_end)
    config_file.write_bytes(text.encode(encoding))
    assert load_config(config_file) == clean
    assert clean.title == "Digits à la carte"


@pytest.mark.parametrize("letter", ["a", "à"])
@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_another_encoding_is_refused_not_guessed(config_file, encoding, letter):
    text = config_file.read_text(encoding="utf-8").replace("à", letter) + "# é" * (
        encoding == "cp1252"
    )
    config_file.write_bytes(text.encode(encoding))
    with pytest.raises(UserError, match="save the file as UTF-8"):
        load_config(config_file)


def test_set_beats_the_profile_which_beats_the_base(config_file):
    assert load_config(config_file).train.epochs == 2
    small = load_config(config_file, "small")
    assert (small.train.epochs, small.train.batch_size) == (1, 32)
    assert load_config(config_file, "small", ["train.epochs=7"]).train.epochs == 7


def test_set_reads_text_as_the_type_of_its_key(config_file):
    assignments = [
        "seeds=[3, 4]",
        "arms=int8_lazy,fp32",
        "title=2024",
        'data.source="a=b.npz"',
        "data.flip=true",
        "train.learning_rate=1e-3",
        "arm.int8_lazy.weights=4",
        "arm.int8_lazy.gradients=bfloat16",
    ]
    config = load_config(config_file, None, assignments)
    assert (config.seeds, config.arms, config.title) == ((3, 4), ("int8_lazy", "fp32"), "2024")
    assert (config.data.source, config.data.flip) == ("a=b.npz", True)
    assert config.train.learning_rate == 0.001
    assert config.arm["int8_lazy"].formats == (4, 4, "bfloat16")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "learning_rate",
            "learnin_rate",
            "train.learnin_rate; the nearest valid key is train.lear",
        ),
        ("[model]", "[modle]", "unknown key modle; the nearest valid key is model"),
        ("title =", "epochs = 3\ntitle =", "the nearest valid key is train.epochs"),
        ("lazy = true", "lasy = true", "the nearest valid key is arm.int8_lazy.lazy"),
        ("train.epochs", "train.epoch", "in profile small: unknown key train.epoch;"),
        ("[profile.", "[profiles.", "the nearest valid key is profile"),
        (
            "epochs = 2",
            'epochs = "2"',
            "train.epochs: Input should be a valid integer",
        ),
        ("epochs = 2", "epochs = true", "train.epochs: Input should be a valid integer"),
        ("epochs = 2", "epochs = 2.5", "train.epochs: Input should be a valid integer"),
        ("epochs = 2", "epochs = 0", "train.epochs: Input should be greater than or equal to 1"),
        ("epochs = 2\n", "", "the key train.epochs is missing"),
        ("= 0.1", "= inf", "train.learning_rate: Input should be less than"),
        ("= 0.1", "= 0,1", "is not valid TOML"),
        (
            "weights = 8",
            "weights = 25",
            "weights: Input should be a bit width from 2 to 24 or one of",
        ),
        ("weights = 8, ", "", "arm.int8_lazy.lazy needs rounded weights"),
        ('"mlp"', "\"__import__('os')\"", "model.name: Input should be 'mlp'"),
        ("fp32 = 12.34", "fp23 = 12.34", "unknown arm fp23; the nearest is fp32"),
        ("int8_lazy =", '"../up" =', "name takes a-z, 0-9 and _ only"),
        ('source = "digits.npz"', "", "the key data.source is missing"),
        pytest.param("= 0.1", "= " + "9" * 400, "learning_rate: Input should be", id="digits"),
        pytest.param("= 0.1", "= " + "9" * 5000, "is not valid TOML", id="more digits"),
        pytest.param("= 0.1", "= " + "[" * 2000, "nested too deeply", id="brackets"),
    ],
)
def test_mistakes_in_the_file_are_named(config_file, old, new, message):
    text = config_file.read_text(encoding="utf-8")
    config_file.write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(UserError, match=re.escape(message)):
        load_config(config_file)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("epochs", "--set takes key=value"),
        ("train.epochs=many", "train.epochs: Input should be a valid integer"),
        ("train=1", "train: Input should be a table"),
        ("train.epochs.x=1", "train.epochs: Input should be a valid integer"),
        ("arm.fp32.per=channel", "arm.fp32.per needs fixed point"),
        ("seeds=1,1", "different seeds"),
        ("arms=int8", "the nearest is int8_lazy"),
        ("train.schedule=step", "needs train.decay_epochs"),
        (f"train.epochs={10**30}", "train.epochs: Input should be less than"),
        ("train.learning_rate=1e300", "learning_rate: Input should be less than"),
        ("data.size=10000000", "data.size: Input should be less than or equal to 100000"),
        (f"data.shift={2**31 - 1}", "data.shift: Input should be less than or equal to 100000"),
        ("model.width=1e17", "model.width: Input should be less than or equal to 10000"),
        pytest.param("title=\udcff", "title: Input should be a valid string", id="undecodable"),
        pytest.param("a." * 2000 + "a=1", "unknown key a;", id="dots"),
        pytest.param(f"arm.{'a' * 256}.lazy=false", "too long for a folder", id="long name"),
    ],
)
def test_mistakes_in_set_are_named(config_file, assignment, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load_config(config_file, None, [assignment])


def test_a_schedule_that_overflows_is_refused(config_file):
    steps = ["train.schedule=step", "train.decay_epochs=1,2,3", "train.decay_factor=1e30"]
    with pytest.raises(UserError, match="decay_factor takes the learning rate beyond float32"):
        load_config(config_file, None, steps)


def test_an_unknown_profile_lists_the_known_ones(config_file):
    with pytest.raises(UserError, match="no profile 'tiny'; it has: small"):
        load_config(config_file, "tiny")


@pytest.mark.parametrize("name", [path.stem for path in CONFIGS])
def test_small_profiles_say_what_they_are(configs, name):
    full, small = (load_config(configs / f"{name}.toml", profile) for profile in (None, "small"))
    assert {"fp32", "int8_lazy"} <= set(full.arms) <= set(small.arms)
    assert small.note.startswith("Not full scale")
    assert bool(small.data.stand_in_for) != name.startswith(("mnist", "omniglot"))
    assert not full.data.stand_in_for


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("per=channel", str(lp.Precision.per_channel())),
        ("per=row", "int8 / int8 per row / int8 per row dithered"),
        ("per=tensor", "int8 / int8 / int8 dithered"),
        ("dither=false", "int8 / int8 / int8"),
        ("rounding=dithered", "int8 dithered / int8 dithered / int8 dithered"),
    ],
)
def test_an_arms_keys_reach_its_layers(config_file, assignment, expected):
    config = load_config(config_file, None, [f"arm.int8_lazy.{assignment}"])
    model = convert(mlp(2), config.arm["int8_lazy"], config.train)
    assert str(model.layers[0].precision) == expected


@pytest.mark.parametrize(
    ("name", "stock"),
    [("lion", "Lion"), ("muon", "Muon"), ("rmsprop", "RMSprop"), ("compact_adam", "Adam")],
)
def test_other_optimizers_are_keras_own_in_float(config_file, name, stock):
    config = load_config(config_file, None, [f"train.optimizer={name}", "arms=fp32,int8_lazy"])
    plain, lazy = (make_optimizer(config.arm[arm], config.train, 5) for arm in config.arms)
    assert type(plain).__name__ == stock
    if name == "compact_adam":
        assert lazy.get_config()["compact"] and lazy.beta_1 == plain.beta_1
    else:
        assert lazy.inner_optimizer.get_config() == plain.get_config() | {
            "name": lazy.inner_optimizer.name
        }


def test_a_wrapped_optimizer_needs_the_lazy_update(config_file):
    with pytest.raises(UserError, match="set arm.int8_lazy.lazy, or leave"):
        load_config(
            config_file,
            None,
            ["train.optimizer=lion", "arms=int8_lazy", "arm.int8_lazy.lazy=false"],
        )
