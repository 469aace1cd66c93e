"""The private Keras and TensorFlow behaviour that `_internals` relies on, one test for each use."""

import ast
import contextlib
import gc
import re
import weakref

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from support import ROOT, assert_same, mirrored, mlp, normal, ops_run, run_python

from tf_lowprec import _internals


def test_graph_questions():
    seen = {}

    def look(name):
        seen[name] = _internals.in_xla(), _internals.function_graph()
        return tf.constant(0)

    def body(x):
        look("top")
        return tf.cond(x, lambda: look("branch"), lambda: tf.constant(1))

    look("eager")
    assert seen["eager"] == (False, None)
    for jit in (False, True):
        graph = (
            tf.function(body, jit_compile=jit)
            .get_concrete_function(tf.TensorSpec((), "bool"))
            .graph
        )
        assert (seen["top"], seen["branch"]) == ((jit, graph), (jit, graph))


def test_a_trace_can_forbid_its_saving(tmp_path):
    inner = tf.function(lambda: _internals.forbid_saving("Not this one.") or tf.constant(1))
    module = tf.Module()
    module.outer = tf.function(lambda: inner(), input_signature=[])
    with pytest.raises(ValueError, match="Not this one."):
        tf.saved_model.save(module, tmp_path)


@pytest.mark.parametrize("declines", [False, True])
def test_a_model_can_decline_the_xla_that_keras_picks(declines, monkeypatch):
    class Model(_internals.MayDeclineXla, keras.Model):
        def _declines_xla(self):
            return declines

    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda *_: [gpu])
    model = Model()
    model.compile()
    assert model.jit_compile != declines


def test_scratch_graph_changes_nothing_and_real_variables_escape_it():
    counter = keras.Variable(0)
    with _internals.scratch_graph():
        counter.assign(5)
        with _internals.real_variables():
            made = keras.Variable([2.0])
    assert (counter.numpy(), _internals.raw(made).numpy().tolist()) == (0, [2.0])


def test_masks_and_logits_ride_on_tensors():
    x, mask = tf.ones((1, 2, 2)), tf.constant([[True, False]])
    assert _internals.mask_of(L.Dense(2)(_internals.with_mask(x, mask))) is mask
    y = keras.activations.softmax(x)
    assert _internals.logits_of(y) is x
    _internals.set_logits(y, x * [0, 50])
    assert keras.losses.sparse_categorical_crossentropy(tf.zeros((1, 2)), y)[0, 0] == 50


def test_weight_stores():
    norm = L.BatchNormalization(trainable=False)
    norm.build((None, 2))
    twin = _internals.variable_like(norm.gamma, tf.constant([3, 4], tf.int8), watched=True)
    _internals.add_seed(norm, "extra", keras.Variable(0, trainable=False, name="extra"))
    assert [w.name for w in _internals.own_weights(norm)] == ["gamma", "beta"]
    assert [w.name for w in _internals.own_state(norm)] == ["moving_mean", "moving_variance"]
    assert (len(norm.weights), norm.variables[-1].name) == (4, "extra")
    assert (twin.path, twin.trainable, _internals.raw(twin).trainable) == (
        norm.gamma.path,
        False,
        True,
    )


def test_storageless_variable_checkpoints_its_sources(tmp_path):
    view, source = keras.Variable(normal(3)), keras.Variable(7)
    view.__class__ = _internals.StoragelessVariable
    view.replace_storage(source, source=source)
    path = tf.train.Checkpoint(view=view).write(str(tmp_path / "c"))
    reader = tf.train.load_checkpoint(path)
    saved = {name: reader.get_tensor(name) for name in reader.get_variable_to_dtype_map()}
    assert {name.split("/.")[0]: x for name, x in saved.items() if name.startswith("view")} == {
        "view": b"",
        "view/source": 7,
    }


def test_a_stock_optimizer_is_seen_applying_and_not_building():
    seen = []

    class Spy(keras.Variable):
        overwrite_with_gradient = property(lambda _: seen.append(_internals.in_stock_optimizer()))

    variable, optimizer = Spy([1.0]), keras.optimizers.SGD(momentum=0.9)
    optimizer.build([variable])
    optimizer.apply([tf.ones(1)], [variable])
    assert seen == [False, True]


def test_training_flag():
    flag = L.Lambda(lambda x: x * float(_internals.is_training()))
    assert [float(flag(tf.ones(()), training=t)) for t in (True, False)] == [1, 0]


def test_layer_structure():
    sequential, (subclassed, _) = mlp(3), zoo.subclassed()
    assert _internals.sublayers(subclassed) == [subclassed.head, subclassed.block]
    assert dict(_internals.user_attributes(subclassed))["head"] is subclassed.head
    assert _internals.build_shape(subclassed) == (3, 4)
    assert _internals.graph_inputs(_internals.graph_of(sequential)).name == "x"
    models = [sequential, zoo.shared()[0], zoo.BuildsItsGraph(2), subclassed]
    assert list(map(_internals.saves_as_graph, models)) == [True, True, False, False]
    layers = [L.Rescaling(1.0), L.StringLookup(), L.Dense(1)]
    assert list(map(_internals.is_preprocessing, layers)) == [True, True, False]
    assert type(_internals.plain_container(subclassed.block.steps)) is list


def test_copying_leaves_the_graph_and_compile_state_behind():
    old, x = zoo.operations()
    old.compile("sgd", "mse")
    new = _internals.blank_like(old, type(old))
    _internals.copy_graph(
        old, new, lambda op: op if isinstance(op, keras.Layer) else _internals.copy_operation(op)
    )
    _internals.copy_attributes(old, new, lambda value: value, lambda *_: True)
    assert_same(new(x), old(x))
    assert not new.compiled and not hasattr(new, "optimizer")


@pytest.mark.parametrize(
    "make", [lambda: L.MultiHeadAttention(2, 4), lambda: L.GroupQueryAttention(4, 2, 1)]
)
def test_attention_parts_and_hooks(make):
    class Hooked(_internals.AttentionHooks, type(make())):
        def attend(self, original, query, key, value, mask, training):
            self.seen = tuple(mask.shape), training
            return original(query, key, value)

    layer, x = Hooked.from_config(make().get_config()), tf.ones((1, 3, 2))
    layer(x, x, use_causal_mask=True, training=True)
    parts = _internals.AttentionParts(layer)
    assert (layer.seen, parts.scale, parts.is_stock) == (((1, 3, 3), True), 0.5, False)


def test_scored_attention_hook():
    class Hooked(_internals.AttentionHooks, L.Attention):
        def combine(self, original, scores, value):
            return original(scores, 2 * value)

    assert_same(Hooked()([tf.ones((1, 1, 1))] * 2), tf.fill((1, 1, 1), 2.0))


def test_optimizer_access():
    optimizer = _internals.OptimizerAccess(
        0.1, weight_decay=0.1, clipvalue=1.0, use_ema=True, gradient_accumulation_steps=2
    )
    a, b = keras.Variable([1.0], name="a"), keras.Variable([1.0, 2.0], name="b")
    optimizer.exclude_from_weight_decay([a])
    optimizer.build([a, b])
    assert (optimizer._index_of(b), optimizer._decays(a), optimizer._decays(b)) == (1, False, True)
    assert optimizer._known_variables()[1] is b and optimizer._step_counter().numpy() == 0
    assert optimizer._gradient_sum(b).shape == optimizer._average(b).shape == (2,)
    with pytest.warns(UserWarning, match="Gradients do not exist"):
        assert optimizer._with_gradients([None, tf.ones(2)], [a, b])[1][0] is b


def test_a_trace_tells_which_variables_it_reads():
    variable = keras.Variable([1.0])
    with _internals.scratch_graph():
        read = tf.convert_to_tensor(variable).op
        (handle,) = _internals.handles(variable)
        assert _internals.captured(read.graph)[id(read.inputs[0])] is handle


def test_a_checkpoint_restores_another_dtype_and_extra_children(tmp_path):
    old = _internals.CheckpointNode({"a": tf.Variable(3, dtype="int8"), "b": tf.Variable(2.0)}, {})
    path = tf.train.Checkpoint(node=old).write(tmp_path / "c")

    a, b, absent = keras.Variable(0.0), tf.Variable(0.0), keras.Variable(0.0)
    _internals.restore_through(a, lambda value: a.assign(tf.cast(value, "float32") / 2))
    _internals.restore_through(absent, absent.assign, may_be_absent=True)
    checkpoint = tf.train.Checkpoint(
        node=_internals.CheckpointNode({"a": a, "c": absent}, {"b": b})
    )
    checkpoint.read(path).assert_consumed()
    assert (a.numpy(), b.numpy()) == (1.5, 2)
    assert len(tf.train.list_variables(checkpoint.write(tmp_path / "d"))) == 3  # With the graph.


def test_a_variable_grows_and_takes_another_dtype():
    growing = _internals.growing_variable(tf.int16, "CPU:0")
    read = tf.function(lambda: tf.size(growing)).get_concrete_function()
    _internals.grow(growing, (2, 3))
    assert (int(read()), growing.shape) == (6, (2, 3))

    variable = keras.Variable(np.int8([1, 2]))
    stale = tf.function(lambda: variable + variable[1]).get_concrete_function()
    assert not _internals.hold(variable, np.int8([3, 4]))
    assert _internals.hold(variable, np.int16([300, 4, 5]))
    assert (variable.dtype, variable.numpy().tolist()) == ("int16", [300, 4, 5])
    with pytest.raises(tf.errors.OpError):
        stale()


def test_no_other_module_imports_a_private_package():
    private = re.compile(r"keras\.src|tensorflow\.(python|core)|tf\.__internal__|\._keras_")
    users = {
        p.parent.name for p in (ROOT / "tf_lowprec").rglob("*.py") if private.search(p.read_text())
    }
    assert users == {"_internals"}


def test_importing_changes_no_global_setting():
    script = """
import os, random, warnings, keras, numpy as np, tensorflow as tf
def settings():
    return (dict(os.environ), list(warnings.filters), random.getstate(), np.geterr(),
            keras.config.dtype_policy().name, keras.config.floatx(), tf.config.optimizer.get_jit(),
            tf.config.functions_run_eagerly(), tf.get_logger().level)
before = settings()
import tf_lowprec
assert settings() == before
tf.config.threading.set_intra_op_parallelism_threads(1)  # Fails once the runtime has started.
print(keras.saving.get_registered_object("tf_lowprec>QuantizeWrapper").__name__)
"""
    assert run_python("-c", script).strip() == "QuantizeWrapper"


def test_every_private_name_in_use_is_checked_at_import():
    folder = ROOT / "tf_lowprec/_internals"
    nodes = [node for path in folder.glob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used = {name for name in used if name.startswith("_") and not name.endswith("__")}
    ours = {"_accepted", "_check_known", "_index_of", "_declines_xla", "_children", "_extras"}
    ours |= {"_main_source", "_restore", "_spec", "_array"}
    # Older layers have no gate. The others are marks that are set on objects, and tests pin them.
    unlisted = {"_gate_dense", "_keras_mask", "_keras_logits", "_should_act_as_resource_variable"}
    listed = set(" ".join(_internals.required._REQUIRED.values()).split())
    assert used - ours - listed == unlisted


def test_a_missing_private_name_gives_one_error(monkeypatch):
    _internals.check_installation()
    monkeypatch.delattr(keras.src.models.functional, "functional_like_constructor")
    monkeypatch.delattr(keras.Layer, "_open_name_scope")
    with pytest.raises(ImportError, match="lacks .*functional_like_constructor.*Install Keras"):
        _internals.check_installation()


@pytest.mark.parametrize("run", [lambda f: f, tf.function], ids=["eager", "graph"])
def test_forward_mode_follows_a_custom_gradient_and_its_inner_tape(run):
    @_internals.custom_gradient
    def rounded(x):
        def gradient(dy):
            with _internals.inner_tape(x) as tape:
                square = x * x
            return dy * tape.gradient(square, x)

        return tf.round(x), gradient

    def slope(x):
        with tf.autodiff.ForwardAccumulator(x, 1.0) as forward:
            y = rounded(x)
        return forward.jvp(y)

    assert run(slope)(tf.constant(1.25)) == 2.5


def test_a_tape_hears_of_a_variable_that_is_marked():
    variable = tf.Variable(1.0)
    with tf.GradientTape() as tape:
        _internals.mark_read(variable)
    assert [id(v) for v in tape.watched_variables()] == [id(variable)]


def test_a_stand_in_takes_its_layers_path_and_checkpoint(tmp_path):
    class StandIn(_internals.StandsForLayer, L.Wrapper):
        def call(self, x):
            return self.layer(x)

    x, bare, stand_in = normal(1, 2), L.Dense(2), StandIn(L.Dense(2, name="inner"))
    bare(x), stand_in(x)
    path = tf.train.Checkpoint(layer=bare).write(tmp_path / "c")
    tf.train.Checkpoint(layer=stand_in).read(path).expect_partial()
    assert_same(stand_in(x), bare(x))
    assert stand_in.layer.kernel.path == "inner/kernel"


def test_an_optimizer_updates_what_it_is_given_outside_its_strategy():
    class Noting(_internals.OptimizerKey):
        name, shape, dtype, constraint, changes = "w", (2,), "float32", None, []

        def assign_add(self, change):
            self.changes.append(change.numpy().tolist())

    with mirrored().scope():
        optimizer, variable = keras.optimizers.SGD(0.5, momentum=0.5), Noting("key")
        _internals.update_locally(optimizer)
        optimizer.build([variable])
        with _internals.outside_strategy():
            assert not tf.distribute.has_strategy()
            optimizer.apply([tf.constant([2.0, 4.0])], [variable])
        assert tf.distribute.get_strategy() is mirrored()
    assert variable.changes == [[-1, -2]]
    assert [copy.numpy().tolist() for copy in optimizer.momentums[0].value.values] == [[-1, -2]] * 2


@pytest.mark.parametrize("run", [lambda f: f, tf.function], ids=["eager", "graph"])
def test_an_op_is_heard_beside_other_listeners_and_can_run_again(run):
    def body(x):
        heard = []
        with ops_run(), _internals.on_each_op(lambda *op: heard.append(op)), ops_run():
            tf.reduce_sum(x, 1, keepdims=True)
        ((type, inputs, attribute, _),) = heard
        assert _internals.is_repeatable(type) and not _internals.is_repeatable("RandomUniform")
        return _internals.run_op(type, [2 * x, inputs[1]], attribute)

    assert_same(run(body)(tf.ones((2, 3))), [tf.fill((2, 1), 6.0)])


def test_a_scratch_graph_is_freed_although_it_has_a_custom_gradient():
    with _internals.scratch_graph():
        graph = weakref.ref(tf.nn.silu(tf.ones(2)).graph)
    gc.collect()
    assert graph() is None


def test_a_tape_takes_a_detour_and_reports_what_it_watches():
    x, watched = tf.constant(2.0), []
    with tf.GradientTape(persistent=True) as tape:
        with _internals.noting_watched(watched):
            tape.watch(x)
        other, (y, take) = 5 * x, _internals.with_detour(3 * x)
        assert float(y) == 6 and watched == [x]
        before = tape.gradient(y, x)
        take(other)
    assert (float(before), float(tape.gradient(y, x))) == (3, 5)


def test_variables_without_values_get_none_later():
    with _internals.without_values():
        variable = keras.Variable(keras.initializers.Zeros(), shape=(3,))
    with keras.StatelessScope():
        pass
    assert _internals.raw(variable) is None


def test_the_outermost_layer_and_the_call_s_flags_are_found_from_inside():
    seen = []

    class Inner(keras.Layer):
        def call(self, x):
            seen.append((_internals.outermost_layer(), _internals.as_in_this_call()))
            return x

    model = keras.Sequential([keras.Input((2,)), Inner()])
    model(tf.ones((1, 2)), training=True)
    outermost, as_before = seen[-1]
    assert outermost is model and not _internals.is_training()
    with as_before():
        assert _internals.is_training()


def test_a_function_inside_a_graph_that_only_infers_keeps_its_gradients():
    found = []

    def note():
        found.append(_internals.needs_no_gradient())
        return tf.constant(0)

    @tf.function
    def outer(flag):
        with _internals.only_inferring():
            tf.cond(flag, note, note)
            tf.function(note)()
            with tf.GradientTape():
                note()

    outer(tf.constant(True))
    assert found == [True, True, False, False]


def test_a_second_tape_or_a_persistent_one_may_take_higher_derivatives():
    x = tf.constant(1.0)
    for count, persistent, expected in [(1, False, False), (2, False, True), (1, True, True)]:
        with contextlib.ExitStack() as stack:
            for _ in range(count):
                stack.enter_context(tf.GradientTape(persistent)).watch(x)
            assert _internals.may_get_higher_derivatives([x]) == expected
