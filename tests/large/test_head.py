"""A head over many classes trains without its logits, and a tied table without a float gradient."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import logsumexp
from support import assert_same

import tf_lowprec as lp
from tf_lowprec.backend.native import library
from tf_lowprec.products import head

CLASSES, WIDTH = 9000, 32
RNG = np.random.default_rng(0)
IDS, LABELS = RNG.integers(CLASSES, size=(2, 6, 7)).astype("int32")
WEIGHTS = RNG.integers(3, size=(6, 7)).astype("float32")
LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def language_model(kind, optimizer):
    keras.utils.set_random_seed(0)
    ids = keras.Input((None,), dtype="int32")
    if kind == "dense":
        x = keras.layers.Dense(WIDTH)(keras.layers.Embedding(CLASSES, WIDTH)(ids))
        y = keras.layers.Dense(CLASSES, bias_initializer="random_normal")(30 * x)
    else:
        table = keras.layers.ReversibleEmbedding(
            CLASSES, WIDTH, kind != "untied", logit_soft_cap=2.0 if kind == "capped" else None
        )
        y = table(30 * keras.layers.Dense(WIDTH)(table(ids)), reverse=True)
    model = lp.quantize_model(keras.Model(ids, y), lp.Precision.with_outliers())
    model.compile(optimizer, LOSS, weighted_metrics=["sparse_categorical_accuracy"])
    return model


def largest_float(model):
    """Counts the values of the largest float tensor that a traced step needs."""
    graph = tf.function(model.train_step).get_concrete_function((IDS, LABELS, WEIGHTS)).graph
    needed, rest = set(), [*(x.op for x in graph.outputs), *graph.control_outputs]
    while rest:
        if (op := rest.pop()) not in needed:
            needed.add(op)
            rest += [*(x.op for x in op.inputs), *op.control_inputs]
    return max(
        y.shape.num_elements() or 0 for op in needed for y in op.outputs if y.dtype == "float32"
    )


def changes(model, steps=1):
    before = model.get_weights()
    data = (np.concatenate([x] * steps) for x in (IDS, LABELS, WEIGHTS))
    model.fit(tf.data.Dataset.from_tensor_slices(tuple(data)).batch(6), shuffle=False, verbose=0)
    pairs = zip(model.weights, before, strict=True)
    return [model.optimizer._state(w).weight.decoded().numpy() - old for w, old in pairs]


@pytest.mark.parametrize("kind", ["tied", "capped", "untied", "dense"])
def test_loss_and_accuracy_are_those_of_the_logits(kind):
    model = language_model(kind, "adam")
    logits = np.float64(model(IDS))
    labels = np.where(RNG.random(LABELS.shape) < 0.5, logits.argmax(-1), LABELS)
    losses = logsumexp(logits, -1) - np.take_along_axis(logits, labels[..., None], -1)[..., 0]
    right = np.average(logits.argmax(-1) == labels, weights=WEIGHTS)
    found = model.evaluate(IDS, labels, sample_weight=WEIGHTS, verbose=0)
    np.testing.assert_allclose(found, [np.mean(losses * WEIGHTS), right], rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "kept"), [("tied", 0), ("tied", 2**25), ("capped", 0), ("untied", 0), ("dense", 0)]
)
def test_a_step_moves_the_weights_as_the_float_gradient_does(kind, kept, monkeypatch, backend):
    monkeypatch.setattr(head, "MOST_KEPT", kept)
    model = language_model(kind, lp.LazySGD(8.0, weight_bits=None))
    plain = lp.dequantize_model(model)
    with tf.GradientTape() as tape:
        loss = LOSS(LABELS, plain(IDS), WEIGHTS)
    gradients = map(tf.convert_to_tensor, tape.gradient(loss, plain.trainable_weights))
    for change, g, w in zip(changes(model), gradients, model.weights, strict=True):
        step = np.broadcast_to(w.parts.step(), w.shape)
        assert np.linalg.norm(np.maximum(abs(change + 8 * g) - step, 0)) < 0.03 * np.linalg.norm(
            8 * g
        )
        assert np.linalg.norm(step) < 2 * np.linalg.norm(8 * g)


@pytest.mark.parametrize(
    "options", [{}, {"global_clipnorm": 0.1}, {"gradient_accumulation_steps": 2}], ids=str
)
def test_no_float_has_the_size_of_the_logits_or_the_table(options):
    model = language_model("tied", lp.LazyAdam.compact(**options))
    model.train_on_batch(IDS, LABELS, WEIGHTS)
    assert largest_float(model) < 0.4 * CLASSES * IDS.size < CLASSES * WIDTH


def test_compact_adam_on_pieces_follows_that_on_the_whole_table(monkeypatch):
    found = changes(language_model("tied", lp.LazyAdam.compact(3e-3)), 4)
    monkeypatch.setattr(head, "LEAST_CLASSES", 2 * CLASSES)
    whole = language_model("tied", lp.LazyAdam.compact(3e-3))
    for a, b in zip(found, changes(whole, 4), strict=True):
        assert np.linalg.norm(a - b) < 0.1 * np.linalg.norm(b)
    assert largest_float(whole) >= CLASSES * IDS.size


@pytest.mark.parametrize("options", [{}, {"global_clipnorm": 0.1}], ids=str)
def test_for_few_tokens_the_table_s_gradient_is_computed_late_and_is_the_same(options, monkeypatch):
    calls, own = [], head.Head._of_table
    monkeypatch.setattr(head.Head, "_of_table", lambda *args: calls.append(1) or own(*args))

    def trained(tokens):
        """Only a fixed number of tokens is known to be few."""
        model = language_model("tied", lp.LazyAdam.compact(3e-3, **options))
        specs = (tf.TensorSpec((1, tokens), tf.int32),) * 2
        step = tf.function(model.train_step).get_concrete_function(specs)
        for row in range(2):
            step((tf.constant(IDS[None, row]), tf.constant(LABELS[None, row])))
        return model.get_weights()

    early = trained(None)
    assert not calls
    assert_same(trained(7), early)
    assert calls


@pytest.mark.native
@pytest.mark.parametrize("tokens", [7, None])
def test_a_tied_table_is_updated_where_it_lies(tokens):
    if not library.core().reaches_variables:
        pytest.skip("This TensorFlow lets no op write to a variable")
    model, specs = language_model("tied", "adam"), (tf.TensorSpec((1, tokens), tf.int32),) * 2
    step, places = tf.function(model.train_step).get_concrete_function(specs), set()
    for row in range(4):
        step((tf.constant(IDS[None, row]), tf.constant(LABELS[None, row])))
        places.add(np.asarray(memoryview(model.weights[0].parts.values.value())).ctypes.data)
    assert len(places) == 1


def test_a_label_outside_the_classes_is_an_error():
    with pytest.raises(tf.errors.InvalidArgumentError, match="outside the valid range"):
        language_model("dense", "adam").train_on_batch(IDS, LABELS - 5000)


def test_a_metric_that_needs_the_logits_gets_them():
    model = language_model("dense", "adam")
    model.compile(
        "adam", LOSS, metrics=[keras.metrics.SparseCategoricalCrossentropy(from_logits=True)]
    )
    loss, metric = model.train_on_batch(IDS, LABELS)
    assert metric == pytest.approx(loss, rel=1e-5)


def test_the_predicted_peak_grows_by_less_than_the_logits(monkeypatch):
    monkeypatch.setattr(head, "MOST_KEPT", 0)
    model = language_model("dense", "adam")

    def growth():
        small, large = (lp.memory_report(model, 4, input_shape=(n,)).peak for n in (64, 1088))
        return (large - small) / (4 * 1024 * CLASSES * 4)

    assert 0.3 < growth() < 1
    monkeypatch.setattr(head, "LEAST_CLASSES", 2 * CLASSES)
    assert 1.3 < growth() < 3
