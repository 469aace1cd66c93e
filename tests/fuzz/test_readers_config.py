"""An experiment's config is read as it was written, or refused with a `UserError`."""

import contextlib
import dataclasses
import datetime
import json
import tomllib
from pathlib import Path

from fuzz.reader_mutations import ODD_VALUES, choose, damaged, mutated

from tf_lowprec.experiments.config.loading import load_config
from tf_lowprec.experiments.errors import UserError

# These name remote data sets, so they are only ever parsed here, and never run.
SHIPPED = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
TOML_VALUES = [v for v in ODD_VALUES if v not in (None, [None])] + [datetime.date(2020, 1, 1)]
TYPED = [
    *("", "0", "1", "8", "-1", "+2", "1_0", "0x10", "1e3", "1e999", "9" * 5000, "nan", "0,5", "٣"),
    *("true", "TRUE", "yes", "none", "[]", "[", "[1", "[[1]]", "1,,2", "1,2", "1;2", "1 2", "{}"),
    *('"', '""', "'a'", "a=b", "fp32", "fp32,fp32", "bfloat16", "adam", "\0", "\udcff", "~nobody_"),
]


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def leaves(table, path=()):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from leaves(value, (*path, key))
        else:
            yield (*path, key), list(value) if isinstance(value, tuple) else value


def assert_holds(config, table, profile):
    """Every value that the file gives is in `config`, which can be stored with the results."""
    profiles = table.pop("profile", {})
    given = dict(leaves(table)) | dict(leaves(profiles.get(profile, {})))
    read = dict(leaves(dataclasses.asdict(config)))
    for key, value in given.items():
        if value or key not in (("title",), ("arms",)):  # Empty, these two take their defaults.
            assert read[key] == value or read[key] == float(value), key
            assert isinstance(read[key], bool) == isinstance(value, bool), key
    json.dumps(list(read.values()), allow_nan=False, ensure_ascii=False).encode()


def test_changed_values(cases, tmp_path):
    path = tmp_path / "config.toml"
    for rng in cases(400):
        table = mutated(rng, tomllib.loads(choose(rng, SHIPPED).read_text()), TOML_VALUES)
        path.write_text("".join(f"{json.dumps(k)} = {as_toml(v)}\n" for k, v in table.items()))
        profile = choose(rng, (None, "small"))
        with contextlib.suppress(UserError):
            assert_holds(load_config(path, profile), table, profile)


def test_damaged_text(cases, tmp_path):
    path = tmp_path / "config.toml"
    runs = ["[" * 2000, "{a=" * 2000, "9" * 5000, "0x" + "f" * 5000, "{" + "a." * 2000 + "a=1}"]
    for rng in cases(400):
        lines = choose(rng, SHIPPED).read_text().splitlines()
        row = rng.integers(len(lines))
        if rng.random() < 0.1:
            lines[row] = f"{lines[row].partition('=')[0]}= {choose(rng, runs)}"
        else:
            lines.insert(rng.integers(len(lines)), lines.pop(row))
        encoding = choose(rng, ("utf-8", "utf-8", "utf-8-sig", "utf-16"))
        raw = "\n".join(lines).encode(encoding)
        path.write_bytes(raw := damaged(rng, raw) if rng.random() < 0.8 else raw)
        with contextlib.suppress(UserError):
            config = load_config(path)
            text = "\n".join(raw.decode(encoding).split("\r"))
            assert_holds(config, tomllib.loads(text.lstrip("\ufeff")), None)


def test_assignments(cases):
    """One that is accepted changes its key, and no other."""
    for rng in cases(200):
        path = choose(rng, SHIPPED)
        before = dict(leaves(dataclasses.asdict(load_config(path))))
        key, text = choose(rng, before), choose(rng, TYPED)
        key = choose(rng, (key, key, key, key, key[:-1], (*key, ""), (*key, *["a"] * 2000)))
        with contextlib.suppress(UserError):
            config = load_config(path, None, [f"{'.'.join(key)}={text}"])
            after = dict(leaves(dataclasses.asdict(config)))
            assert {k for k in before if before[k] != after[k]} <= {key}
            assert_holds(config, {}, None)
            if type(after[key]) in (int, float):
                assert after[key] == float(text)
