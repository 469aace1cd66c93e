"""A SavedModel that is published answers in a session, and one that would not is refused."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L
from support import PAPER, assert_close, assert_same, mlp, normal

import tf_lowprec as lp
from tf_lowprec.backend.native import library
from tf_lowprec.export import decoded


def ask(path, **inputs):
    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        entry = tf.compat.v1.saved_model.load(session, ["serve"], str(path)).signature_def
        given, wanted = entry["serving_default"].inputs, entry["serving_default"].outputs
        feeds = {given[name].name: x for name, x in inputs.items()}
        return session.run({name: y.name for name, y in wanted.items()}, feeds)


def converted(shape, *layers, dtype=None):
    model = keras.Sequential([keras.Input(shape, dtype=dtype, name="x"), *layers])
    return lp.quantize_model(model, PAPER, classifier=None, engine="simulated")


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer, shape",
    [
        (lambda: L.TimeDistributed(L.Conv2D(4, 3, groups=2)), (None, 8, 8, 4)),
        (lambda: L.ConvLSTM2D(2, 3, data_format="channels_first"), (2, 4, 6, 6)),
        (lambda: L.DepthwiseConv2D(3, data_format="channels_first"), (4, 6, 6)),
    ],
    ids=["grouped_in_a_loop", "channels_first_layers_recurrent", "channels_first_layers_depthwise"],
)
def test_what_keras_compiles_answers(layer, shape, tmp_path):
    model, x = converted(shape, layer()), normal(2, *[size or 3 for size in shape])
    lp.export_saved_model(model, tmp_path / "1")
    assert_close(ask(tmp_path / "1", x=x), lp.dequantize_model(model).predict(x, verbose=0))


def test_what_a_session_cannot_run_is_refused(tmp_path):
    model = converted((4, 4, 4, 4), L.Conv3D(4, 2, groups=2, name="grouped"))
    with pytest.raises(ValueError, match="not published.*channels.*grouped"):
        lp.export_saved_model(model, tmp_path / "1")
    assert not list(tmp_path.iterdir())


def test_a_wrong_answer_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(decoded, "power_of_two", lambda e: 3.0 ** tf.cast(e, tf.float32))
    with pytest.raises(ValueError, match="relative error"):
        lp.export_saved_model(lp.quantize_model(mlp(3), PAPER, engine="simulated"), tmp_path / "1")
    assert not list(tmp_path.iterdir())


def test_an_op_of_a_loaded_library_is_refused(tmp_path):
    def custom(x):
        attributes = dict(bits=8, dither=0, per=0, pixels_from=0, channels_from=0)
        return library.ops().lowprec_round(x, **attributes)

    model = converted((3,), L.Dense(2), L.Lambda(custom, output_shape=(2,)))
    with pytest.raises(ValueError, match="LowprecRound op, which is not one of TensorFlow's own"):
        lp.export_saved_model(model, tmp_path / "1")


def test_input_names_that_are_no_identifiers(tmp_path):
    names = ["my-input", "my_input", "2 Words.x"]
    inputs = [keras.Input((2,), name=name) for name in names]
    model = keras.Model(inputs, L.Dense(3, name="my-output")(L.Concatenate()(inputs)))
    model, x = (
        lp.quantize_model(model, PAPER, engine="simulated"),
        [normal(4, 2, seed=i) for i in range(3)],
    )
    lp.export_saved_model(model, tmp_path / "1")
    answer = ask(tmp_path / "1", **dict(zip(names, x, strict=True)))
    assert_close(answer["my-output"], lp.dequantize_model(model)(x))


@pytest.mark.slow
def test_inside_a_strategy_scope(engine, tmp_path):
    with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
        model = lp.quantize_model(mlp(4, 3), PAPER, engine=engine)
        lp.export_saved_model(model, tmp_path / "1", example_inputs=normal(2, 6))
        lp.export_litert(model, tmp_path / "model.tflite")
    assert_close(ask(tmp_path / "1", x=normal(2, 6)), lp.dequantize_model(model)(normal(2, 6)))


def test_the_trial_changes_no_state_and_allows_random_answers(tmp_path):
    x, recurrent = keras.Input(batch_shape=(2, 3, 4)), L.SimpleRNN(8, stateful=True)
    model = lp.quantize_model(
        keras.Model(x, L.Dropout(0.5)(recurrent(x), training=True)), PAPER, engine="simulated"
    )
    before = [v.numpy() for v in model.variables]
    lp.export_saved_model(model, tmp_path / "1")
    assert_same([v.numpy() for v in model.variables], before)


def test_a_model_that_refuses_made_up_inputs_says_so(tmp_path):
    def pixels(files):
        decode = lambda file: tf.cast(tf.io.decode_png(file)[0, 0], tf.float32)  # noqa: E731
        return tf.ensure_shape(tf.map_fn(decode, files, fn_output_signature=tf.float32), (None, 3))

    model = converted((), L.Lambda(pixels, output_shape=(3,)), L.Dense(2), dtype="string")
    with pytest.warns(UserWarning, match="answered no request.*example_inputs"):
        lp.export_saved_model(model, tmp_path / "1")
    with pytest.raises(ValueError, match="not published"):
        lp.export_saved_model(model, tmp_path / "2", example_inputs=[b"no image"])
    png = tf.io.encode_png(np.ones((1, 1, 3), "uint8")).numpy()
    lp.export_saved_model(model, tmp_path / "3", example_inputs=[png])
    assert sorted(p.name for p in tmp_path.iterdir()) == ["1", "3"]
    assert not list(tmp_path.rglob("*warmup*"))


@pytest.mark.slow
def test_portable_backends_to_litert_name_ours_and_spoil_nothing(engine, tmp_path):
    model, x = lp.quantize_model(mlp(4, 3), PAPER, engine=engine), normal(2, 6)
    function = tf.function(model, input_signature=[tf.TensorSpec((None, 6))])
    before = function(x)
    with pytest.raises(Exception, match="export_litert"):
        tf.lite.TFLiteConverter.from_keras_model(model).convert()
    with pytest.raises(ValueError, match="export_litert"):
        model.export(tmp_path / "model.tflite", format="litert")
    model.export(tmp_path / "1", verbose=False)
    assert_same([*ask(tmp_path / "1", x=x).values(), function(x)], [before, before])
