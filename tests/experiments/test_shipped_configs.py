"""Every network of the shipped configs takes real steps with the lazy update."""

import contextlib
import json

import keras
import numpy as np
import pytest

import tf_lowprec as lp
from tf_lowprec.experiments.config.loading import load_config
from tf_lowprec.experiments.data.from_npz import from_arrays
from tf_lowprec.experiments.networks.classifiers import HEAD
from tf_lowprec.experiments.training.classification import ClassifierTrainer
from tf_lowprec.experiments.training.pretraining import imagenet_body

# The paper's networks must raise no false alarm.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:.*with_outliers")]


def random_data(shape, labels):
    inputs = np.random.default_rng(0).integers(256, size=(len(labels), *shape), dtype=np.uint8)
    examples = (inputs if len(shape) == 3 else inputs.astype(np.float32) / 128 - 1, labels)
    return from_arrays(examples, examples)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("mnist", (28, 28, 1)),
        ("svhn", (32, 32, 3)),
        ("cifar10_cnn", (32, 32, 3)),
        ("cifar10_resnet20", (16, 16, 3)),
        ("lstm", (8, 39)),
    ],
)
def test_classifiers_fit_one_batch(configs, name, shape):
    assignments = ["train.batch_size=8", "train.epochs=100", "data.flip=false"]
    config = load_config(configs / f"{name}.toml", "small", assignments)
    trainer = ClassifierTrainer(
        config, random_data(shape, np.arange(8)), config.arm["int8_lazy"], 0
    )
    losses = [trainer.train_epoch(epoch, lambda _: None) for epoch in range(15)]
    assert losses[-1] < 0.7 * losses[0]


def test_the_real_alexnet_takes_steps(configs):
    config = load_config(configs / "alexnet.toml", None, ["train.batch_size=2"])
    data = random_data((227, 227, 3), np.array([0, 1, 2, 3, 4, 999]))
    trainer = ClassifierTrainer(config, data, config.arm["int8_lazy"], 0)
    before = lp.dequantize_model(trainer.model).get_weights()
    assert sum(weight.size for weight in before) == 62_378_344
    assert np.isfinite(trainer.train_epoch(1, lambda _: None))
    assert int(trainer.optimizer.iterations.numpy()) == 3
    trained = lp.dequantize_model(trainer.model)
    assert all((old != new).any() for old, new in zip(before, trained.get_weights(), strict=True))
    assert len(np.unique(trained.get_weights()[0])) <= 255
    assert len(np.unique(trained.get_layer(HEAD).get_weights()[0])) > 255


def test_inception_receives_the_downloaded_weights(configs, monkeypatch):
    build = keras.applications.InceptionV3
    stand_in = build(include_top=False, weights=None)
    monkeypatch.setattr(
        keras.applications,
        "InceptionV3",
        lambda **options: stand_in if options["weights"] else build(**options),
    )
    config = load_config(configs / "transfer.toml", "inception")
    data = random_data((75, 75, 3), np.arange(32) % 2)
    trainer = ClassifierTrainer(config, data, config.arm["fp32"], 0, imagenet_body())
    x = np.random.default_rng(0).random((1, 75, 75, 3), np.float32)
    features = keras.Model(trainer.model.input, trainer.model.get_layer(HEAD).input)(x)
    np.testing.assert_allclose(features, np.mean(stand_in(2 * x - 1), axis=(1, 2)), rtol=1e-4)


@pytest.mark.parametrize(("name", "epochs"), [("dcgan", 14), ("began", 4)])
def test_gans_move_toward_the_real_images(configs, command, tmp_path, name, epochs):
    images, labels = np.full((64, 16, 16, 3), (230, 40, 40), np.uint8), np.zeros(64)
    np.savez(tmp_path / "faces.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    assignments = ["data.size=16", "train.batch_size=4", f"train.epochs={epochs}", "arms=int8_lazy"]
    assignments += ["model.width=0.1", "train.learning_rate=0.003"]
    arguments = ["--profile=small", "--data_dir", tmp_path, "--out", tmp_path / "out"]
    arguments += [f"--set={assignment}" for assignment in assignments]
    assert command("train", configs / f"{name}.toml", *arguments)[0] == 0
    arm = json.loads((tmp_path / "out" / "results.json").read_text())["arms"]["int8_lazy"]
    from_grey = 16 * 16 * np.sum((images[0, 0, 0] / 255 - 0.5) ** 2)
    assert arm["distance"] < from_grey / 4
    assert arm["real_distance"] == pytest.approx(0, abs=1e-6)
    assert (tmp_path / "out" / "samples.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("arm", ["fp32", "int8_lazy", "int8_lazy_int8_classifier"])
def test_the_three_head_styles_train_to_the_same_bits(configs, arm):
    data = random_data((8, 8, 1), np.append(np.arange(63), 1622))
    trained = []
    for head in ("logits", "softmax", "softmax_layer"):
        assignments = [f"model.head={head}", "model.width=0.1", "train.batch_size=8"]
        config = load_config(configs / "omniglot_classifier.toml", "small", assignments)
        trainer = ClassifierTrainer(config, data, config.arm[arm], 0)
        is_narrow = arm.endswith("int8_classifier")
        alarm = pytest.warns(UserWarning, match="'classifier': rounding wipes out")
        with alarm if is_narrow else contextlib.nullcontext():
            trainer.train_epoch(1, lambda _: None)
        trained.append(np.concatenate([w.ravel() for w in trainer.model.get_weights()]))
    assert np.array_equal(trained[0], trained[1])
    assert np.array_equal(trained[0], trained[2])
