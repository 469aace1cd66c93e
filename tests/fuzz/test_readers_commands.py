"""On spoilt input, a command gives the right result, or fails in one line and writes nothing."""

import contextlib
import io
import json
import os
import shutil
import zipfile

import keras
import numpy as np
import pytest
from ai_edge_litert.schema_py_generated import ModelT
from fuzz.reader_mutations import choose, damaged, mutated
from support import PAPER

import tf_lowprec as lp
from tf_lowprec.experiments.cli import main
from tf_lowprec.experiments.training.progress import Progress

CONFIG = """
data.source = "data.npz"
model = { name = "mlp", width = 0.02 }
train = { epochs = 2, learning_rate = 0.1, batch_size = 4, steps_per_epoch = 1 }
arm.a = {}
"""
FORMATS = ["2", "8", "17", "24", "float32", "bfloat16", "mxfp4_e2m1"]
# Values at the edges of their ranges. A size is either small, or too large to be allocated.
SETTINGS = {
    "data.source": ["", ".", "config.toml", "~nobody_/a", "a" * 5000, "data.npz/a"],
    "data.size": [1, 2, 3, 10**7, 2**31, 10**30],
    "data.shift": [1, 100, 10**5, 2**31 - 1],
    "model.name": ["lenet", "svhn_cnn", "small_alexnet", "lstm", "dcgan", "began"],
    "model.width": [1e-300, 1e9, 1e17, 1e308],
    "train.learning_rate": [1e-300, 1e38, 1e308],
    "train.epsilon": [1e-300, 1e38, 1e308],
    "train.momentum": [0, 1 - 1e-16],
    "train.batch_size": [1, 8, 9, 2**62, 10**30],
    "train.steps_per_epoch": [2**62, 10**30],
    "train.optimizer": ["adam"],
    "train.engine": ["integer"],
    "train.state_bits": [2, 16],
    "train.schedule=step train.decay_epochs": ["1,2,3", 2**31, 2**62, 10**30],
    "train.schedule=step train.decay_epochs=1,2,3 train.decay_factor": [1e-300, 1e10, 1e30, 1e300],
    "arm.a.weights": FORMATS,
    "arm.a.gradients": FORMATS,
    "train.engine=integer arm.a.weights": FORMATS,
    "train.engine=integer arm.a.weights=8 arm.a.activations": FORMATS,
    "arm.a.weights=8 arm.a.lazy=true arm.a.per": ["row", "channel"],
    "arm." + "a" * 300 + ".lazy": ["false"],
    "arm." + "a" * 255 + ".lazy": ["false"],
    "seeds": [2**31 - 1],
    "task.a.classes": ["0,1", "1,2", "0,9"],
    "pretrain.batch_size": [2, 9],
    "title": ["$\\a$", "\udcff", "a\nb"],
}


def command(*arguments):
    """Whether it succeeded. A failure is one line, and leaves no partly written file."""
    printed = io.StringIO()
    with contextlib.redirect_stderr(printed), pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    if stop.value.code:
        assert len(printed.getvalue().strip().splitlines()) == 1
    return not stop.value.code


def train(folder, *assignments):
    options = [word for assignment in assignments for word in ("--set", assignment)]
    paths = folder / "config.toml", "--data_dir", folder, "--out", folder / "out"
    succeeded = command("train", *paths, *options)
    assert not list(folder.rglob(".tf_lowprec-*"))
    return succeeded


def contents(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def restore(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    for path, raw in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(raw)


@pytest.fixture
def folder(tmp_path):
    x = np.random.default_rng(0).integers(256, size=(12, 16, 16), dtype=np.uint8)
    y = np.arange(12) % 3
    np.savez(tmp_path / "data.npz", x_train=x[:8], y_train=y[:8], x_test=x[8:], y_test=y[8:])
    (tmp_path / "config.toml").write_text(CONFIG)
    return tmp_path


def test_extreme_settings(cases, folder):
    for rng in cases(3):
        shutil.rmtree(folder / "out", ignore_errors=True)
        keys = [choose(rng, SETTINGS) for _ in range(rng.integers(1, 4))]
        lines = [f"{key}={choose(rng, SETTINGS[key])}" for key in keys]
        if train(folder, "train.epochs=1", *" ".join(lines).split(" ")):
            assert json.loads((folder / "out/results.json").read_bytes())["arms"]["a"]["runs"]
            assert all((folder / "out" / n).stat().st_size for n in ("table.md", "convergence.png"))


def test_command_lines(cases, folder, monkeypatch):
    """No line here can succeed, since neither the data nor the model is what it is named as."""
    monkeypatch.chdir(folder)
    (folder / "data.npz").write_bytes(b"")
    (folder / "model.keras").write_bytes(b"PK")
    (folder / "folder.keras").mkdir()
    (folder / "loop").symlink_to("loop")
    os.mkfifo(folder / "pipe.keras")
    paths = ["config.toml", "data.npz", "model.keras", "folder.keras", "loop", "new", "new.tflite"]
    paths += ["", ".", "data.npz/a", "~nobody_/a", "a" * 5000, "a\nb", "\udcff", "é", "-", "[*]"]
    options = ["--out", "--data_dir", "--profile", "--set", "--activations", "--overwrite"]
    options += ["--example_inputs", "--calibration_inputs"]
    options += ["--ou", "--", "-x", "--out=", "--set=a", "--set==", "--set=."]
    starts = [["train"], ["train", "config.toml"], ["export"], ["export", "pipe.keras"], ["trian"]]
    before = contents(folder)
    for rng in cases(150):
        words = [choose(rng, choose(rng, (paths, options))) for _ in range(rng.integers(5))]
        assert not command(*choose(rng, starts), *words)
        assert contents(folder) == before


def spoil(rng, path):
    """Changes a file of a run. Returns whether a checksum or a second copy is bound to show it."""
    if rng.random() < 0.4:
        raw = path.read_bytes()
        path.write_bytes(damaged(rng, raw) if rng.random() < 0.9 else b"[" * 10**5)
        return path.name != "result.json"
    if path.suffix == ".json":
        path.write_text(json.dumps(mutated(rng, json.loads(path.read_bytes()))))
        return path.name != "result.json"
    arrays = dict(np.load(path))
    key = choose(rng, [*arrays, *["history"] * len(arrays)])
    if key == "history" and key in arrays and rng.random() < 0.7:
        arrays[key] = json.dumps(mutated(rng, [json.loads(arrays[key].item())]))[1:-1]
    else:
        old = arrays.get(key, np.zeros(2))
        arrays[key] = choose(rng, (old[None], old.ravel()[:0], old.astype("S9"), np.array(1.5)))
    with path.open("wb") as file:
        np.savez(file, **arrays) if rng.random() < 0.9 else np.save(file, arrays[key])
    return key != "history"


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(("kind", "count"), [("finished", 20), ("interrupted", 5), ("gan", 3)])
def test_spoilt_runs(cases, folder, monkeypatch, kind, count):
    out, options = folder / "out", ["model.name=dcgan", "train.epochs=1"] * (kind == "gan")
    if kind == "interrupted":
        with monkeypatch.context() as patch:
            patch.setattr(Progress, "epoch", interrupt)
            assert not train(folder)
        files = contents(out)
    assert train(folder, *options)
    files = files if kind == "interrupted" else contents(out)
    expected = json.loads((out / "results.json").read_bytes())["arms"]["a"]
    names = {"finished": ("result.json", "run.json"), "interrupted": ("checkpoint.npz",)}
    read_again = [p for p in files if p.name in names.get(kind, ("result.json", "samples.npz"))]
    for rng in cases(count):
        restore(out, files)
        is_bound_to_show = spoil(rng, choose(rng, read_again))
        before = contents(out)
        if not train(folder, *options):
            assert contents(out) == before
            continue
        found = json.loads((out / "results.json").read_bytes())["arms"]["a"]
        assert len(found["runs"][0]["history"]) == len(expected["runs"][0]["history"])
        assert found | {"runs": None} == expected | {"runs": None}
        assert found == expected or not is_bound_to_show


def test_spoilt_exports(cases, tmp_path):
    """A model whose bytes are damaged is refused, or else gives the same file as before."""
    inputs = keras.Input((40,), name="x")
    model = keras.Model(inputs, keras.layers.Dense(30)(inputs))
    source, batch, target = tmp_path / "model.keras", tmp_path / "x.npz", tmp_path / "out/m.tflite"
    lp.quantize_model(model, PAPER, engine="integer").save(source)
    assert command("export", source, target)
    saved, expected = source.read_bytes(), target.read_bytes()
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    x = np.random.default_rng(0).normal(size=(4, 40))
    batches = [x[0], x[:0], x[None], x.T, x[0, 0], x * np.nan, x * 1e300, x * 1j, x.astype(str)]
    for rng in cases(8):
        shutil.rmtree(target.parent, ignore_errors=True)
        source.write_bytes(saved)
        arguments, kind = [target], choose(rng, ("bytes", "bytes", "config", "inputs"))
        if kind == "bytes":
            source.write_bytes(damaged(rng, saved))
        elif kind == "config":
            config = json.dumps(mutated(rng, json.loads(members["config.json"])))
            with zipfile.ZipFile(source, "w") as archive:
                for name, raw in (members | {"config.json": config}).items():
                    archive.writestr(name, raw)
        else:
            np.savez(batch, **{k: choose(rng, batches) for k in choose(rng, ("x", "x", "xy", ""))})
            served = [target.with_name("1"), "--example_inputs", batch]
            arguments = choose(rng, ([target, "--calibration_inputs", batch], served))
        if not command("export", source, *arguments):
            assert not contents(target.parent)
        elif kind == "bytes":
            assert stored_numbers(target.read_bytes()) == stored_numbers(expected)


def stored_numbers(model):
    """The buffers of a LiteRT file. Its names may differ from one export to the next."""
    return [bytes(b.data) for b in ModelT.InitFromPackedBuf(model).buffers if b.data is not None]
