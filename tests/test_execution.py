"""The same arithmetic in every way of running a step."""

import functools

import keras
import numpy as np
import pytest
import stored
import tensorflow as tf
from keras import layers as L
from support import (
    BOTH_PRECISIONS,
    PAPER,
    assert_same,
    floats,
    mirrored,
    mlp,
    normal,
    on_grid,
    ops_run,
)
from tensorflow.python.eager import context

import tf_lowprec as lp
from tf_lowprec.backend.native import library

X, Y = normal(16, 6), normal(16, 4, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("precision", BOTH_PRECISIONS)
def test_eager_graph_xla_and_a_tape_give_the_same_bits_on_both_engines(precision):
    model, results = mlp(8, 4), []
    for engine in ("simulated", "integer"):
        for options in ({"run_eagerly": True}, {"jit_compile": False}, {"jit_compile": True}, None):
            converted = lp.quantize_model(model, precision, engine=engine)
            optimizer = lp.LazySGD(0.05, 0.9)
            if options:
                converted.compile(optimizer, "mse", **options)
                optimizer.build(converted.trainable_variables)  # This is eager in every case.
                with ops_run() as ran:
                    converted.fit(X, Y, epochs=6, shuffle=False, verbose=0)
                is_native = library.core().tiles and not options.get("jit_compile")
                assert any(op.startswith("Lowprec") for op in ran) == bool(is_native)
            for _ in range(0 if options else 6):
                with tf.GradientTape() as tape:
                    loss = keras.losses.MeanSquaredError()(Y, converted(X))
                variables = converted.trainable_variables
                optimizer.apply_gradients(
                    zip(tape.gradient(loss, variables), variables, strict=True)
                )
            results.append([floats(converted), [v.numpy() for v in optimizer.variables]])
    assert not np.array_equal(
        results[0][0][0], floats(lp.quantize_model(model, precision, engine="simulated"))[0]
    )
    for result in results[1:]:
        assert_same(result, results[0])


def test_tape_around_a_function(engine):
    model = lp.quantize_model(mlp(8, 4), PAPER, engine=engine)
    gradients = []
    for run in (model, tf.function(model)):
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(run(X) * Y)
        gradients.append(tape.gradient(loss, model.trainable_variables))
    assert_same(*gradients)


@pytest.mark.parametrize("precision", BOTH_PRECISIONS)
def test_every_batch_size_and_length_gives_the_simulated_result(precision, route):
    model = keras.Sequential([keras.Input((None, 4)), L.Dense(8, "relu"), L.Conv1D(2, 2)])
    steps = []
    for engine in ("simulated", "integer"):
        converted = lp.quantize_model(model, precision, engine=engine)

        def step(x, converted=converted):
            with tf.GradientTape() as tape:
                y = converted(x)
            return y, tape.gradient(y, converted.trainable_variables, y)

        steps.append(tf.function(step, input_signature=[tf.TensorSpec((None, None, 4))]))
    for shape in [(1, 2, 4), (3, 7, 4), (5, 9, 4)]:
        assert_same(*(step(normal(*shape)) for step in steps))


@pytest.mark.parametrize(
    "make",
    [
        lambda: lp.LazySGD(0.05, 0.9),
        lambda: lp.LazyAdam(
            0.03,
            gradient_accumulation_steps=2,
            use_ema=True,
            ema_momentum=0.5,
            ema_overwrite_frequency=4,
        ),
        lambda: keras.optimizers.LossScaleOptimizer(lp.LazySGD(0.1, weight_decay=0.1)),
    ],
)
@pytest.mark.slow
def test_mirrored_replicas_stay_identical_and_match_one_device(engine, make):
    model, losses = mlp(8, 4), []
    model.layers[0].kernel.constraint = keras.constraints.MaxNorm(1.0)
    for strategy in (
        tf.distribute.get_strategy(),
        mirrored(),
    ):
        with strategy.scope():
            converted = lp.quantize_model(model, PAPER, engine=engine)
            converted.compile(make(), "mse")
        converted.fit(X, Y, epochs=12, shuffle=False, verbose=0)
        losses.append(np.mean(np.square(lp.dequantize_model(converted)(X) - Y)))
    assert losses[1] == pytest.approx(losses[0], rel=0.03)
    assert losses[1] < 0.8 * np.mean(np.square(model(X) - Y))
    assert all(map(on_grid, floats(converted)))
    for variable in converted.weights + converted.optimizer.variables:
        assert_same(*(copy.numpy() for copy in variable.value.values))


@pytest.mark.slow
def test_per_channel_replicas_stay_identical_and_restore_a_tied_table(engine, tmp_path):
    def compiled():
        with mirrored().scope():
            model = stored.language_model()
            model = lp.quantize_model(model, lp.Precision.per_channel(), engine=engine)
            stored.compiled(model, lp.LazyAdam(0.01)).optimizer.build(model.trainable_variables)
        return model

    model, fresh = compiled(), compiled()
    assert on_grid(floats(model)[0][0], 16) and not on_grid(floats(model)[0][0])
    losses = model.fit(*stored.batch(model), epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    path = tf.train.Checkpoint(model=model).save(tmp_path / "c")
    tf.train.Checkpoint(model=fresh).restore(path).assert_consumed()
    for first, second in zip(
        *(m.weights + m.optimizer.variables for m in (model, fresh)), strict=True
    ):
        copies = [copy.numpy() for v in (first, second) for copy in v.value.values]
        assert_same(copies, copies[:1] * 4)


@pytest.mark.slow
def test_stochastic_weights_are_the_same_on_every_replica(engine):
    format = lp.DynamicFixedPoint(8, "stochastic")
    with mirrored().scope():
        model = lp.quantize_model(mlp(4), lp.Precision(format, format, format), engine=engine)
        model.compile(lp.LazySGD(0.05, lazy=False), "mse")
    before = floats(model)[0]
    model.fit(X, Y, epochs=5, verbose=0)
    assert not np.array_equal(before, floats(model)[0])
    for variable in model.weights:
        assert_same(*(copy.numpy() for copy in variable.value.values))


def test_a_recomputed_layer_reads_its_weights_before_they_are_updated(engine):
    """The order is checked in the graph that runs, because a race would seldom show."""
    with keras.RematScope("full"):
        layers = [keras.layers.Dense(16, "tanh"), keras.layers.Dense(3)]
    source = keras.Sequential([keras.Input((6,)), *layers])
    model = lp.quantize_model(
        source, lp.Precision(16, 16, 16), engine=engine, dither=None, classifier=None
    )
    model.compile(lp.LazySGD(), "mse")
    batch = tf.ones((4, 6)), tf.ones((4, 3))
    model.train_on_batch(*batch)
    context.enable_run_metadata()
    try:
        tf.function(lambda: model.train_step(batch))()
        graph = context.export_run_metadata().function_graphs[-1].post_optimization_graph
    finally:
        context.disable_run_metadata()
    nodes = {node.name: node for node in graph.node}

    @functools.cache
    def before(name):
        inputs = {x.lstrip("^").partition(":")[0] for x in nodes[name].input}
        return inputs.union(*map(before, inputs))

    # Without the native core, an update is a call of a function that XLA compiles.
    updates = "LowprecUpdate", "AssignVariableOp", "StatefulPartitionedCall"
    writes = [x for x in graph.node if x.op in updates]
    reads = [x for x in graph.node if x.op == "ReadVariableOp"]
    pairs = [(r.name, w.name) for r in reads for w in writes if r.input[0] in w.input]
    assert len(pairs) > 8 and all(r in before(w) or w in before(r) for r, w in pairs)
