"""Sparse gradients: dense arithmetic by default, and single rows with `sparse_updates`."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import (
    assert_close,
    assert_same,
    floats,
    integers,
    mirrored,
    normal,
    on_each_op,
    ops_run,
    q_apart,
)

import tf_lowprec as lp
from tf_lowprec.backend.native import library
from tf_lowprec.backend.sparse import Rows

ROWS, WIDTH = 50, 12
TENSOR, CHANNEL = lp.Precision(), lp.Precision.per_channel()
# With powers of two for coefficients, and short gradients, a fused multiply-add changes no bit.
ADAM = {"learning_rate": 2.0**-8, "beta_1": 0.5, "beta_2": 0.75, "weight_decay": 0.25}
MAKERS = {
    "sgd": functools.partial(lp.LazySGD, 2.0**-8, 0.5, weight_decay=0.25),
    "adam": functools.partial(lp.LazyAdam, **ADAM),
    "compact": functools.partial(lp.LazyAdam.compact, epsilon=0.0, **ADAM),
}

CASES = [(TENSOR, "adam"), (CHANNEL, "compact")]
CASES += [
    pytest.param(*case, marks=pytest.mark.slow)
    for case in [(TENSOR, "sgd"), (TENSOR, "compact"), (CHANNEL, "sgd"), (CHANNEL, "adam")]
]


@pytest.fixture
def in_place():
    if not library.core().reaches_variables:
        pytest.skip("This TensorFlow leaves sparse gradients to the portable backend")


def table(precision, engine="integer", rows=ROWS):
    keras.utils.set_random_seed(0)
    layer = keras.layers.Embedding(rows, WIDTH)
    model = keras.Sequential([keras.Input((None,), dtype="int32"), layer])
    return lp.quantize_model(model, precision, engine=engine)


def slices(ids, seed=0, scale=1.0):
    values = lp.quantize(scale * normal(len(ids), WIDTH, seed=seed), 8)
    return tf.IndexedSlices(values, tf.constant(ids, tf.int64), tf.constant([ROWS, WIDTH]))


def state(model, optimizer):
    return [*floats(model), *(v.numpy() for v in optimizer.variables)]


@pytest.mark.parametrize("count", [0, 1, 7, 200])
def test_summed_rows_are_the_dense_sum(count):
    ids, values, right = integers(ROWS, count), normal(count, 2, 3), np.zeros((ROWS, 2, 3), "f")
    np.add.at(right, ids, values)
    shape = tf.TensorShape(right.shape)
    rows = Rows.summed(tf.constant(ids), tf.constant(values), shape)
    assert rows.ids.numpy().tolist() == [*np.unique(ids), *[ROWS] * count][: min(count, ROWS)]
    for found in (rows, Rows.nonzero(tf.constant(right))):
        assert_same([found.dense(ROWS), tf.convert_to_tensor(found.slices(shape))], [right] * 2)


@pytest.mark.parametrize("precision, axes", [(TENSOR, ()), (CHANNEL, (0,))])
def test_a_lookups_gradient_is_sparse_and_rounded_after_the_sum(precision, axes):
    model, ids = table(precision), np.int32([[3, 7, 3], [-1, 3, 0]])
    dy = np.float32(integers(200, 2, 3, WIDTH) - 100)
    dy[..., 0] = 100  # With this, every row is on the grid.
    with tf.GradientTape() as tape:
        y = model(ids)
    (gradient,) = tape.gradient(y, model.trainable_variables, tf.constant(dy))
    right = np.zeros((ROWS, WIDTH))
    np.add.at(right, ids, dy)
    assert isinstance(gradient, tf.IndexedSlices) and len(gradient.values) <= ids.size
    assert_same(tf.convert_to_tensor(gradient), np.float32(q_apart(right, axes)))


@pytest.mark.parametrize("name, precision", [("adam", TENSOR), ("compact", CHANNEL)])
def test_by_default_a_sparse_gradient_gives_the_bits_of_a_dense_one(backend, name, precision):
    found = []
    for form in (lambda g: g, tf.convert_to_tensor):
        model, optimizer = table(precision), MAKERS[name](clipvalue=2.0, loss_scale_factor=0.5)
        for i, ids in enumerate([[21, 49, 0, 21], [5, 5, 5, 22], []]):
            optimizer.apply([form(slices(ids, i))], model.trainable_variables)
        found.append(state(model, optimizer))
    assert_same(*found)


@pytest.mark.native
@pytest.mark.parametrize("sparse_updates", [False, True])
@pytest.mark.parametrize("options", [{}, {"global_clipnorm": 1.0}])
def test_a_step_makes_no_float_tensor_the_size_of_the_table(sparse_updates, options, in_place):
    model, large = table(CHANNEL, rows=1009), []
    model.compile(MAKERS["compact"](sparse_updates=sparse_updates, **options), "mse")
    model.optimizer.build(model.trainable_variables)

    def note(op, inputs, attributes, outputs, *_, **__):
        large.extend(op for y in outputs if y.dtype == tf.float32 and 1009 in y.shape)

    with ops_run() as ran, on_each_op(note):
        model.train_step((tf.constant(integers(1009, 4, 3)), tf.ones((4, 3, WIDTH))))
    assert "LowprecUpdateRows" in ran and not large


def adam_by_rows(theta, steps, learning_rate, beta_1, beta_2, weight_decay):
    theta, m, v = np.float64(theta), np.zeros(theta.shape), np.zeros(theta.shape)
    for t, gradient in enumerate(steps, 1):
        at = np.unique(gradient.indices)
        g = tf.convert_to_tensor(gradient).numpy()[at]
        m[at] += (g - m[at]) * (1 - beta_1)
        v[at] += (g * g - v[at]) * (1 - beta_2)
        direction = np.sqrt(1 - beta_2**t) / (1 - beta_1**t) * m[at] / (np.sqrt(v[at]) + 1e-7)
        theta[at] -= learning_rate * (direction + weight_decay * theta[at])
    return theta


# Later gradients are larger, and one row grows, so that every shared exponent rises on the way.
STEPS = [slices([4, 9, 4, 20 + i % 3], i, 1e-3 * 1.5**i) for i in range(12)]
STEPS = [tf.IndexedSlices(abs(g.values), g.indices, g.dense_shape) for g in STEPS]


def exact(model, optimizer):
    rest, exponent = (v.numpy() for v in optimizer.variables[-2:])
    return floats(model)[0] - np.ldexp(np.float32(rest), exponent)


@pytest.mark.parametrize("precision", [TENSOR, CHANNEL])
@pytest.mark.parametrize("name, tolerance", [("adam", 1e-3), ("compact", 0.05)])
def test_sparse_updates_are_adam_on_the_named_rows(engine, precision, name, tolerance):
    model, optimizer = table(precision, engine), MAKERS[name](sparse_updates=True)
    optimizer.build(model.trainable_variables)
    start = exact(model, optimizer)
    for gradient in STEPS:
        optimizer.apply([gradient])
    assert np.abs(start).max() < 2.0**-4 < np.abs(floats(model)[0]).max()
    assert_close(
        exact(model, optimizer) - start, adam_by_rows(start, STEPS, **ADAM) - start, tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize("precision, name", CASES)
def test_other_rows_keep_their_weights_and_their_momentum(backend, precision, name):
    model, optimizer = table(precision), MAKERS[name](sparse_updates=True)
    optimizer.apply([slices([*range(ROWS)], scale=2.0)], model.trainable_variables)
    before = [x for x in state(model, optimizer) if x.shape == (ROWS, WIDTH)]
    for ids in ([1, 30, 1], []):
        optimizer.apply([slices(ids, scale=0.1)])
    after = [x for x in state(model, optimizer) if x.shape == (ROWS, WIDTH)]
    assert np.flatnonzero(np.any(np.not_equal(before, after), (0, 2))).tolist() == [1, 30]


@pytest.mark.slow
@pytest.mark.native
@pytest.mark.parametrize("precision, name", CASES)
def test_both_backends_give_the_same_bits(precision, name, request, in_place):
    def run():
        decay = (
            None if name == "compact" else 0.25
        )  # XLA would fuse it with compact's last product.
        model, optimizer = table(precision), MAKERS[name](sparse_updates=True, weight_decay=decay)
        with pytest.warns(RuntimeWarning, match="Skipped 1 "):
            for gradient in [*STEPS, slices([1, 2, 3, 4], scale=np.nan), slices([*range(ROWS)])]:
                optimizer.apply([gradient], model.trainable_variables)
        return state(model, optimizer)

    with ops_run() as ran:
        native = run()
    assert "LowprecUpdateRows" in ran
    request.getfixturevalue("portable_backend")
    assert_same(native, run())


@pytest.mark.parametrize(
    "weights", [None, 8, lp.DynamicFixedPoint(8, per="channel"), lp.Microscaling("int8")]
)
def test_a_variable_of_no_layer_goes_by_rows_too(weights):
    start = lp.quantize(normal(ROWS, WIDTH), weights).numpy()
    w, optimizer = (
        keras.Variable(start),
        lp.LazySGD(0.25, 0.5, weight_bits=weights, sparse_updates=True),
    )
    for row in (3, 8, 3):
        optimizer.apply([tf.IndexedSlices(tf.sign(start[[row]]), tf.constant([row]))], [w])
    right = start.copy()
    right[[3, 8]] -= np.sign(start[[3, 8]]) * [[0.625], [0.25]]
    assert_same(w.numpy(), right)


def fitted(engine="integer", options=None, **compiling):
    model = table(CHANNEL, engine)
    model.compile(lp.LazySGD(1.0, 0.5, sparse_updates=True, **(options or {})), "mse", **compiling)
    model.fit(integers(ROWS // 2, 12, 2), normal(12, 2, WIDTH), 4, shuffle=False, verbose=0)
    return floats(model)[0]


@pytest.mark.slow
def test_fit_is_the_same_on_both_engines_and_under_xla():
    right = fitted(jit_compile=False)
    assert_same([fitted("simulated"), fitted(jit_compile=True)], [right] * 2)


@pytest.mark.parametrize("options", [{}, {"gradient_accumulation_steps": 3}])
def test_fit_moves_only_the_rows_that_it_looks_up(options):
    changed = fitted(options=options) != floats(table(CHANNEL))[0]
    assert_same(np.flatnonzero(changed.any(1)), np.int64(np.unique(integers(ROWS // 2, 12, 2))))


def test_replicas_update_the_rows_that_any_of_them_names():
    def share():
        i = tf.distribute.get_replica_context().replica_id_in_sync_group
        return tf.IndexedSlices(
            tf.ones((2, WIDTH)), tf.stack([7, 1 + i]), tf.constant([ROWS, WIDTH])
        )

    alone = table(CHANNEL), MAKERS["compact"](sparse_updates=True)
    alone[1].apply(
        [tf.IndexedSlices(tf.ones((4, WIDTH)), [7, 1, 7, 2])], alone[0].trainable_variables
    )
    with mirrored().scope():
        model, optimizer = table(CHANNEL), MAKERS["compact"](sparse_updates=True)
        optimizer.build(model.trainable_variables)
    tf.function(lambda: mirrored().run(lambda: optimizer.apply([share()])))()
    assert_same(state(model, optimizer), state(*alone))
    for variable in (*model.variables, *optimizer.variables):
        assert_same(*variable.value.values)


@pytest.mark.parametrize(
    "gradient, cause",
    [
        (slices([1, ROWS]), "names a row beyond its 50"),
        (tf.IndexedSlices(tf.ones((1, 5)), tf.constant([0])), "has shape"),
        (tf.IndexedSlices(tf.ones((1, WIDTH)), [0], tf.constant([9, WIDTH])), "has shape"),
    ],
)
def test_slices_that_do_not_fit_are_refused(gradient, cause):
    model = table(CHANNEL)
    before = floats(model)
    with pytest.raises((ValueError, tf.errors.InvalidArgumentError), match=cause):
        lp.LazySGD(1.0).apply([gradient], model.trainable_variables)
    assert_same(floats(model), before)


def test_blocks_that_run_across_rows_are_refused():
    optimizer = lp.LazySGD(weight_bits=lp.Microscaling("int8"), sparse_updates=True)
    with pytest.raises(ValueError, match="`sparse_updates` cannot update single rows"):
        optimizer.apply([tf.IndexedSlices(tf.ones(1), [3])], [keras.Variable(normal(100))])
