"""Random models through `export_litert`, and damaged files through the code that rewrites them."""

import copy
import dataclasses

import flatbuffers
import keras
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from keras import layers as L
from litert_files import PER_CHANNEL, answers, constants, no_warning, trained
from support import integers, normal

import tf_lowprec as lp
from tf_lowprec.export import signature
from tf_lowprec.export.litert import building, calibration, conversion
from tf_lowprec.export.litert import integers as quantizing
from tf_lowprec.export.litert.flatbuffer import File
from tf_lowprec.export.weights import entries

SAMPLES = 32
WIDTHS = [1, 2, 4, 4, 8, 8, 40]  # Sizes repeat, so that unrelated tensors share their shapes.


def pick(rng, *options):
    return options[rng.integers(len(options))]()


def width(rng):
    return int(rng.choice(WIDTHS))


def random_input(rng, name, shape):
    """An input, its values as the first layer gets them, and samples."""
    if len(shape) == 2 and rng.random() < 0.3:
        ids, rows = keras.Input(shape[:1], dtype="int32", name=name), 1 + width(rng)
        table = L.Embedding(rows, shape[1], embeddings_initializer="he_normal")
        return ids, table(ids), rng.integers(rows, size=(SAMPLES, shape[0]), dtype="int32")
    given, x = keras.Input(shape, name=name), rng.normal(size=(SAMPLES, *shape))
    if rng.random() < 0.4:
        return given, given, np.float32(x)
    size = shape[-1:] if rng.random() < 0.7 else ()
    spread = 10 ** rng.uniform(-2, 3, size)
    mean = spread * rng.choice([0, 1, -5, 300], size)
    front = pick(
        rng,
        lambda: L.Normalization(-1 if size else None, mean, spread**2),
        lambda: L.Rescaling(np.float32(1 / spread).tolist(), np.float32(-mean / spread).tolist()),
        lambda: L.BatchNormalization(
            epsilon=1e-9,
            moving_mean_initializer=lambda shape, dtype: np.full(shape, mean, dtype),
            moving_variance_initializer=lambda shape, dtype: np.full(shape, spread**2, dtype),
        ),
    )
    return given, front(given), np.float32(mean + spread * x)


def random_layer(rng, h):
    n, activation = width(rng), rng.choice(["linear", "relu", "tanh"])
    options = {"activation": str(activation), "use_bias": bool(rng.integers(2))}
    window = {"kernel_size": int(rng.integers(1, 3)), "padding": "same", **options}
    same = L.Dense(h.shape[-1], **options)
    anywhere = [
        lambda: L.Dense(n, **options)(h),
        lambda: h + same(h),
        lambda: same(same(h)),
        lambda: L.BatchNormalization(gamma_initializer="he_normal")(L.Dense(n)(h)),
        lambda: L.Concatenate()([L.Dense(n, **options)(h), L.Dense(n)(h)]),
        lambda: h + np.float32(rng.normal(size=(1, *h.shape[1:]))),
        lambda: h * np.float32(rng.uniform(0.5, 2, h.shape[1:])),
    ]
    by_rank = {
        3: [
            lambda: L.Conv1D(n, **window)(h),
            lambda: L.MultiHeadAttention(2, n)(h, h, use_causal_mask=bool(rng.integers(2))),
            lambda: rng.choice([L.SimpleRNN, L.GRU, L.LSTM])(n, return_sequences=True)(h),
            lambda: L.EinsumDense("abc,cd->abd", (h.shape[1], n), bias_axes="d")(h),
        ],
        4: [
            lambda: L.Conv2D(n, **window)(h),
            lambda: L.Conv2D(n, 1, **options)(h),
            lambda: L.DepthwiseConv2D(depth_multiplier=int(rng.integers(1, 3)), **window)(h),
            lambda: L.SeparableConv2D(n, **window)(h),
            lambda: L.Conv2DTranspose(n, **window)(h),
        ],
    }
    return pick(rng, *anywhere, *2 * by_rank.get(len(h.shape), []))


def random_output(rng, h):
    return pick(
        rng,
        lambda: h,
        lambda: L.Dense(width(rng))(h),
        lambda: L.Dense(1 + width(rng), str(rng.choice(["softmax", "sigmoid"])))(h),
        lambda: L.Rescaling(10 ** rng.uniform(-2, 2), float(rng.choice([0, 20])))(L.Dense(2)(h)),
        lambda: L.Concatenate()([640 * L.Dense(4, "sigmoid")(h), L.Dense(2, "sigmoid")(h)]),
    )


def disturb(rng, model):
    """Gives some kernels dead channels, equal values, or the values of another kernel."""
    kernels = [w for w in model.trainable_weights if w.ndim > 1 and "bias" not in w.name]
    for weight in model.trainable_weights:
        values = weight.numpy()
        if "bias" in weight.name:
            weight.assign(rng.normal(0, 0.3, values.shape))
        elif weight.ndim > 1 and rng.random() < 0.3:
            twin = next(other for other in kernels if other.shape == weight.shape).numpy()
            changed = pick(
                rng,
                lambda v=values: v * rng.choice([0, 1, 1], v.shape[-1]),
                lambda v=values: v * 2 ** rng.uniform(-4, 1, v.shape[-1]),
                lambda v=values: np.sign(v) / 4,
                lambda t=twin: t * rng.choice([1, -1, 2, 0.7]),
            )
            weight.assign(changed)


def random_model(rng):
    keras.utils.set_random_seed(int(rng.integers(2**31)))
    shape = (*[[], [], [3], [2, 3]][rng.integers(4)], width(rng))
    names = rng.permutation(["b", "a", "c"])[: rng.choice([1, 1, 2, 3])].tolist()
    inputs, fronts, samples = zip(*(random_input(rng, name, shape) for name in names), strict=True)
    h = L.Dense(width(rng))(L.Concatenate()(list(fronts)) if fronts[1:] else fronts[0])
    for _ in range(rng.integers(4)):
        h = random_layer(rng, h)
    outputs = {name: random_output(rng, h) for name in ["y", "extra"][: rng.choice([1, 1, 2])]}
    model = keras.Model(dict(zip(names, inputs, strict=True)), outputs)
    disturb(rng, model)
    precision = [lp.Precision(), PER_CHANNEL, lp.Precision(4)][rng.integers(3)]
    engine = str(rng.choice(["simulated", "integer"]))
    model = lp.quantize_model(model, precision, engine=engine, classifier=None)
    return model, dict(zip(names, samples, strict=True))


def rms(y):
    return np.sqrt(np.mean(np.square(y, dtype=float)))


def test_random_models(cases, tmp_path, monkeypatch):
    """The references are Keras, and the converter's file before the mantissas are put into it."""
    path, plain, restore = tmp_path / "model.tflite", tmp_path / "plain.tflite", building.restore

    def keep_plain_file(file, *args, **kwargs):
        plain.write_bytes(copy.deepcopy(file).packed())
        restore(file, *args, **kwargs)

    monkeypatch.setattr(building, "restore", keep_plain_file)
    for rng in cases(3):
        (model, x), is_integer = random_model(rng), rng.random() < 0.7
        options = {"calibration_inputs": x if is_integer else None, "overwrite": True}
        is_refused = False
        with no_warning():
            try:
                lp.export_litert(model, path, **options)
            except ValueError as refusal:
                is_refused = True
                assert "pass `tolerance=" in str(refusal)
                lp.export_litert(model, path, tolerance=np.inf, **options)

        stored = np.concatenate([[], *(v.ravel() for v, _ in constants(path) if v.dtype == "int8")])
        for name, values in trained(model, tmp_path).items():
            if name.endswith("/mantissa") and values.ndim > 1 and "bias" not in name:
                assert np.isin(np.abs(values[values != 0]), np.abs(stored)).all(), name

        wanted = lp.dequantize_model(model)(x)
        for got, before in zip(answers(path, x), answers(plain, x), strict=True):
            for name, y in wanted.items():
                y = np.asarray(y)
                error, size = rms(got[name] - y), rms(y - y.mean()) + 0.02 * rms(y) + 1e-3
                assert error < 2 * rms(before[name] - y) + 0.1 * size, name
                assert error < 0.3 * max(size, 0.2) or is_refused, name


@pytest.fixture(scope="module")
def sound():
    """A model, and its float file and integer file as the converter wrote them."""
    ids = keras.Input((4,), dtype="int32", name="ids")
    h = L.Reshape((2, 2, 8))(L.Embedding(5, 8)(ids))
    h = L.DepthwiseConv2D(1, bias_initializer="ones")(L.Conv2D(4, 1, activation="relu")(h))
    pixels = keras.Input((128,), name="pixels")
    wide = L.Dense(8, bias_initializer="ones")(L.Rescaling(2.0, -5.0)(pixels))
    model = keras.Model([ids, pixels], [L.Conv2DTranspose(2, 2)(h), wide])
    model = lp.quantize_model(model, PER_CHANNEL, classifier=None, engine="simulated")
    x = [integers(5, 8, 4), normal(8, 128)]
    specs, weights = signature.input_specs(model, None, x), entries(model)
    converted, samples = (
        conversion.convert(model, weights, specs, True),
        calibration.samples(specs, [x]),
    )
    answered = []

    def keep_answer(*args, quantize=quantizing._internals.quantized):
        answered.append((args, quantize(*args)))
        return answered[-1][1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantizing._internals, "quantized", keep_answer)
        building.rewritten(converted, model, weights, samples)
    (calibrated, _), quantized = answered[-1]
    return model, weights, converted, samples, calibrated, quantized


def fields(item):
    """Each field of each table of a parsed file, as its owner and its name."""
    for name, value in vars(item).items():
        yield item, name
        for child in value if isinstance(value, list) else [value]:
            if hasattr(child, "Pack"):
                yield from fields(child)


def with_wrong_field(rng, content):
    """A well-formed flatbuffer in which one field is missing, too short, or has a wrong number."""
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    filled = [pair for pair in fields(model) if getattr(*pair) is not None]
    chosen = rng.choice(sorted({name for _, name in filled} - {"builtinOptionsType"}))
    owner, name = pick(rng, *(lambda pair=pair: pair for pair in filled if pair[1] == chosen))
    value, number = getattr(owner, name), rng.choice([0, 1, 2, 3, 7, 9, 17, 100])
    if isinstance(value, int | float):
        value = type(value)(number)
    elif isinstance(value, np.ndarray) and value.size and rng.random() < 0.6:
        odd = [np.nan, np.inf, -1, 0, 1e38] if value.dtype.kind == "f" else [number, -2, 2**31 - 1]
        value = value.copy()
        value[rng.integers(value.size)] = np.array(rng.choice(odd)).astype(value.dtype)
    elif isinstance(value, np.ndarray | list | bytes) and rng.random() < 0.6:
        value = value[: rng.integers(len(value) + 1)]
    else:
        value = None
    setattr(owner, name, value)
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def with_wrong_bytes(rng, content):
    data = np.frombuffer(content, np.uint8).copy()
    places = rng.integers(len(data), size=rng.choice([1, 2, 8]))
    data[places] = rng.choice([0, 1, 127, 128, 255, rng.integers(256)], len(places))
    return data[: rng.integers(len(data)) if rng.random() < 0.1 else None].tobytes()


@pytest.mark.parametrize("stage", ["float", "integer"])
def test_damaged_files(stage, sound, cases, monkeypatch):
    """Each is refused as damaged, or rewritten into a file that can be read again.

    Only the package's own code sees the damage: the converter's steps give their recorded answers.
    """
    model, weights, converted, samples, calibrated, quantized = sound
    monkeypatch.setattr(quantizing._internals, "calibrated", lambda *_: calibrated)
    monkeypatch.setattr(quantizing.edges, "in_float", lambda *_: (set(), set()))
    for rng in cases(40):
        content = converted.content if stage == "float" else quantized
        damaged = (with_wrong_field if rng.random() < 0.6 else with_wrong_bytes)(rng, content)
        try:
            if stage == "float":
                given = dataclasses.replace(converted, content=damaged)
                result, *_ = building.rewritten(given, model, weights, [])
            else:
                monkeypatch.setattr(quantizing._internals, "quantized", lambda *_, d=damaged: d)
                result, *_ = building.rewritten(converted, model, weights, samples)
        except ValueError as refusal:
            assert str(refusal).startswith("The converter's file is damaged: ")
        else:
            assert [entry.name for entry in File(result).signature.inputs] == [b"ids", b"pixels"]
