import json
import socket
import sys

import numpy as np
import pytest
import tensorflow_datasets as tfds

from tf_lowprec.experiments.data.sources import load_source, streaming_errors
from tf_lowprec.experiments.errors import UserError


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def unreachable(*args, **kwargs):
        raise ConnectionError("the network is unreachable")

    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    monkeypatch.setattr(socket, "getaddrinfo", unreachable)
    for method in ("download", "download_and_extract"):
        monkeypatch.setattr(tfds.download.DownloadManager, method, unreachable)


def prepare(folder, arrays, file_format="tfrecord"):
    """The builder is unregistered, so only its files are read."""
    with tfds.core.registered.skip_registration():

        class BundledDigits(tfds.core.GeneratorBasedBuilder):
            VERSION = tfds.core.Version("1.0.0")
            code_path = tfds.core.Path(__file__)

            def _info(self):
                features = {
                    "image": tfds.features.Image(shape=(8, 8, 1), dtype=arrays["x_train"].dtype),
                    "label": tfds.features.ClassLabel(num_classes=10),
                }
                return tfds.core.DatasetInfo(
                    builder=self,
                    features=tfds.features.FeaturesDict(features),
                    supervised_keys=("image", "label"),
                    disable_shuffling=False,
                )

            def _split_generators(self, manager):
                return {name: self._generate_examples(name) for name in ("train", "test")}

            def _generate_examples(self, name):
                for key, label in enumerate(arrays[f"y_{name}"]):
                    yield key, {"image": arrays[f"x_{name}"][key], "label": label}

    BundledDigits(data_dir=folder, file_format=file_format).download_and_prepare()
    return "tfds:bundled_digits"


@pytest.fixture
def prepared(tmp_path, digits):
    return prepare(tmp_path, digits)


def few(digits, pixels=lambda x: x):
    return {key: pixels(a[:32]) if key[0] == "x" else a[:32] for key, a in digits.items()}


def examples(split, seed):
    with streaming_errors():
        return [(x.tobytes(), y) for x, y in split.read(32, seed).unbatch().as_numpy_iterator()]


@pytest.mark.slow
def test_a_prepared_data_set_streams_and_trains(
    prepared, digits, tmp_path, command, train_arguments
):
    data = load_source(prepared, tmp_path)
    assert (data.train.size, data.test.size, data.num_classes) == (640, 150, 10)
    for split, name, seed in ((data.train, "train", 1), (data.test, "test", None)):
        wanted = zip(map(np.ndarray.tobytes, digits[f"x_{name}"]), digits[f"y_{name}"], strict=True)
        assert sorted(examples(split, seed)) == sorted(wanted)
    assert examples(data.train, 1) == examples(data.train, 1) != examples(data.train, 2)

    assert (
        command(
            *train_arguments(
                f"data.source={prepared}", "arms=fp32", "data.size=6", "train.epochs=4"
            )
        )[0]
        == 0
    )
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    assert results["arms"]["fp32"]["accuracy"] > 0.6

    (shard,) = tmp_path.rglob("*-test.tfrecord*")
    shard.write_bytes(shard.read_bytes()[:1001])
    with pytest.raises(UserError, match="truncated"):
        examples(data.test, None)


def test_without_a_network_the_error_points_to_local_data(refused, train_arguments, tmp_path):
    error = refused(*train_arguments("data.source=tfds:mnist"))
    assert all(words in error for words in ("unreachable", "--data_dir", "data.source=FILE.npz"))
    assert not (tmp_path / "out").exists()


def test_an_unknown_name_is_refused(tmp_path):
    with pytest.raises(UserError, match="no data set 'mnits'"):
        load_source("tfds:mnits", tmp_path)


@pytest.mark.parametrize(
    ("pixels", "file_format"),
    [(lambda x: x.astype(np.uint16) * 257, "tfrecord"), (lambda x: x, "array_record")],
    ids=["16 bits", "ArrayRecord"],
)
def test_other_storage_gives_the_same_examples(tmp_path, digits, pixels, file_format):
    data = load_source(prepare(tmp_path, few(digits, pixels), file_format), tmp_path)
    for split, name, seed in ((data.train, "train", 1), (data.test, "test", None)):
        x, y = (few(digits)[f"{part}_{name}"] for part in "xy")
        assert sorted(examples(split, seed)) == sorted(zip(map(bytes, x), y, strict=True))
    assert examples(data.train, 1) == examples(data.train, 1) != examples(data.train, 2)


def test_float_images_are_refused(tmp_path, digits):
    source = prepare(tmp_path, few(digits, lambda x: x.astype(np.float32)))
    with pytest.raises(UserError, match="bundled_digits are float32"):
        load_source(source, tmp_path)


def test_withheld_labels_are_refused_before_training(
    tmp_path, digits, refused, train_arguments, capsys
):
    source = prepare(tmp_path, {**few(digits), "y_test": np.full(32, -1)})
    capsys.readouterr()
    error = refused(*train_arguments(f"data.source={source}", "train.batch_size=8"))
    assert "the test split of tfds:bundled_digits has examples without a label" in error
    assert not (tmp_path / "out").exists()


def test_lsun_asks_for_its_reader_before_the_download(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_io", None)
    with pytest.raises(UserError, match="tfds:lsun/bedroom needs tensorflow_io"):
        load_source("tfds:lsun/bedroom", tmp_path)
