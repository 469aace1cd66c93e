"""No export holds a sample of the user's, and TF-Serving's warm-up request is made up."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from google.protobuf import empty_pb2, unknown_fields
from keras import layers as L
from support import assert_same, integers, mlp, normal

import tf_lowprec as lp


def converted(model, **options):
    return lp.quantize_model(model, lp.Precision.with_outliers(), engine="integer", **options)


def warmup(path):
    """The inputs of the warm-up request, read with the field numbers of TF-Serving's messages."""
    (record,) = tf.data.TFRecordDataset(str(path / "assets.extra/tf_serving_warmup_requests"))

    def field(message, number):
        parsed = empty_pb2.Empty.FromString(message)
        return [f.data for f in unknown_fields.UnknownFieldSet(parsed) if f.field_number == number]

    # PredictionLog.predict_log = 6, PredictLog.request = 1, PredictRequest.inputs = 2.
    request = field(field(record.numpy(), 6)[0], 1)[0]
    assert field(field(request, 1)[0], 3) == [b"serving_default"]
    proto = type(tf.make_tensor_proto(0))
    return {
        field(e, 1)[0].decode(): tf.make_ndarray(proto.FromString(field(e, 2)[0]))
        for e in field(request, 2)
    }


def test_the_warmup_has_one_sample_in_the_shapes_of_the_example_and_none_of_its_values(tmp_path):
    model = converted(zoo.two_heads()[0])
    first = {"ids": integers(20, 3, 13), "extra": normal(3, 2)}
    second = {"ids": 19 - first["ids"], "extra": 100 + 9 * normal(3, 2, seed=1)}
    lp.export_saved_model(model, tmp_path / "1", example_inputs=first)
    lp.export_saved_model(model, tmp_path / "2", example_inputs=second)
    sent = warmup(tmp_path / "1")
    found = {name: (x.dtype.name, x.shape) for name, x in sent.items()}
    assert found == {"ids": ("int32", (1, 13)), "extra": ("float32", (1, 2))}
    assert_same(sent, warmup(tmp_path / "2"))


def test_an_export_without_an_example_answers_its_warmup(tmp_path):
    lp.export_saved_model(converted(mlp(4, 3)), tmp_path / "1")
    answer = tf.saved_model.load(tmp_path / "1").serve(warmup(tmp_path / "1")["x"])
    assert answer.shape == (1, 3)


def test_a_model_that_refuses_a_flat_input_gets_a_varied_one(tmp_path):
    def standardized(x):
        return tf.debugging.check_numerics(x / (tf.reduce_max(x) - tf.reduce_min(x)), "flat")

    layers = [keras.Input((6,), name="x"), L.Lambda(standardized, output_shape=(6,)), L.Dense(2)]
    lp.export_saved_model(converted(keras.Sequential(layers)), tmp_path / "1")
    assert np.ptp(warmup(tmp_path / "1")["x"]) > 0


def test_the_warmup_of_a_model_of_text_is_not_the_example(tmp_path):
    text = L.TextVectorization(vocabulary=["a", "b"], output_sequence_length=3)
    model = keras.Sequential([keras.Input((), dtype="string", name="x"), text, L.Embedding(4, 2)])
    lp.export_saved_model(converted(model), tmp_path / "1", example_inputs=["my secret", "b"])
    (sent,) = warmup(tmp_path / "1")["x"]
    assert isinstance(sent, bytes) and b"secret" not in sent


@pytest.mark.parametrize("batch", [5, None], ids=["declared", "not_declared"])
def test_a_model_that_needs_a_whole_batch_gets_one(batch, tmp_path):
    x = keras.Input(batch_shape=(batch, 6), name="x")
    whole = L.Lambda(lambda x: tf.reshape(x, (5, 6)), output_shape=(6,))
    model = converted(keras.Model(x, L.Dense(2)(whole(x))))
    lp.export_saved_model(model, tmp_path / "1", example_inputs=normal(5, 6))
    sent = warmup(tmp_path / "1")["x"]
    assert sent.shape == (5, 6) and not np.isin(sent, normal(5, 6)).any()


@pytest.mark.parametrize(
    "export",
    [
        lambda model, path, x: lp.export_saved_model(model, path, example_inputs=x),
        lambda model, path, x: lp.export_litert(model, path, calibration_inputs=x),
        lambda model, path, x: model.export(path, "onnx", verbose=False, input_signature=[x]),
    ],
    ids=["saved_model", "litert", "onnx"],
)
def test_no_file_holds_a_value_of_a_sample(export, tmp_path):
    x = normal(16, 6, seed=5)
    export(converted(mlp(4, 3), example_inputs=x), tmp_path / "1", x)
    content = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    inner = np.sort(x, axis=None)[1:-1]  # An integer file holds the range of its input.
    assert content and not [value for value in inner if value.tobytes() in content]
