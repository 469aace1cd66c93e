"""The same user code on a float model and on both engines gives the same values.

A program takes `convert` and returns arrays. Stock Keras, where `convert` returns its argument,
gives the right ones.
"""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
import zoo
from keras import layers as L
from keras import ops
from support import assert_close, normal

import tf_lowprec as lp

PROGRAMS = {}
_right = {}


class Convert:
    """16 bits is the most that the integer engine stores, and close enough to tell a lost term."""

    def __init__(self, engine, folder):
        self.engine, self.folder = engine, folder

    def __call__(self, model):
        if self.engine is None:
            return model
        return lp.quantize_model(model, lp.Precision(16, 16, 16), engine=self.engine)

    def optimizer(self, name, *args, **kwargs):
        if self.engine is None:
            return getattr(keras.optimizers, name)(*args, **kwargs)
        return getattr(lp, f"Lazy{name}")(*args, state_bits=16, **kwargs)


def program(*cases, slow=()):
    """Files a program, once for each tuple of arguments."""

    def file(function):
        for case in [*cases, *slow] or [()]:
            marks = [pytest.mark.slow] if case in slow else []
            name = "-".join([function.__name__, *(getattr(x, "__name__", str(x)) for x in case)])
            PROGRAMS[name] = functools.partial(function, *case), marks
        return function

    return file


def stack(shape, *layers):
    model = keras.Sequential([keras.Input(shape), *layers], name="m")
    for i, bias in enumerate(w for w in model.weights if w.name == "bias"):
        bias.assign(0.1 * normal(*bias.shape, seed=i))
    return model, tf.constant(normal(4, *shape))


def dense():
    return stack((6,), L.Dense(16, "tanh", name="a"), L.Dense(3, name="b"))


def relu():
    return stack((6,), L.Dense(8, "relu"), L.Dense(8, "tanh"), L.Dense(1))


def convolutions():
    first, second = L.Conv2D(4, 3, 2, "same", activation="tanh"), L.DepthwiseConv2D(2)
    return stack((6, 6, 2), first, second, L.Flatten(), L.Dense(1, "tanh"))


def attention():
    x = keras.Input((5, 4))
    # The gradient of a key's bias is zero, and leaves rounding nothing to be compared with.
    y = x + L.MultiHeadAttention(2, 3, use_bias=False)(x, x, use_causal_mask=True)
    return keras.Model(x, L.Dense(2, "tanh")(y)), tf.constant(normal(3, 5, 4))


def recurrent():
    return stack((4, 3), L.Bidirectional(L.GRU(3, return_sequences=True)), L.LSTM(2))


def nested():
    inner, x = dense()
    ids = keras.Input((6,))
    y = L.BatchNormalization()(inner(L.Normalization(mean=1.0, variance=2.0)(ids)))
    return keras.Model(ids, keras.Sequential([L.Dense(4), zoo.Block()])(y)), x


def subclassed():
    model, x = zoo.subclassed()
    return model, tf.constant(x)


def eager(function):
    return function


def graph(function):
    return tf.function(function, autograph=False)


def xla(function):
    return tf.function(function, autograph=False, jit_compile=True)


def gradients(model, function, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        loss = tf.reduce_sum(tf.sin(function(x)))
    return tape.gradient(loss, [x, *model.trainable_weights])


QUICK = [(dense, eager), (relu, graph), (convolutions, eager), (attention, eager)]
SLOW = [(relu, eager), (dense, graph), (convolutions, graph), (attention, graph), (dense, xla)]


# Derivatives.


@program(*QUICK, slow=SLOW)
def gradient_penalty(make, run, convert):
    model, x = make()
    model = convert(model)

    def step():
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = model(x, training=True)
            loss = tf.reduce_mean((tf.reduce_sum(inner.gradient(y, x) ** 2, -1) - 1) ** 2)
        return outer.gradient(loss, model.trainable_weights[:-1])

    return run(step)()


@program(*QUICK, slow=SLOW)
def forward_mode(make, run, convert):
    model, x = make()
    model = convert(model)

    def slope():
        with tf.autodiff.ForwardAccumulator(x, tf.cos(x)) as forward:
            y = model(x)
        return forward.jvp(y)

    return run(slope)()


@program((dense,), slow=[(relu,), (convolutions,), (attention,)])
def derivatives_from_outside_a_graph(make, convert):
    model, x = make()
    model = convert(model)
    function = graph(lambda x: model(x))
    with tf.autodiff.ForwardAccumulator(x, tf.cos(x)) as forward:
        y = function(x)
    return forward.jvp(y), gradients(model, lambda x: gradients(model, function, x)[0], x)


@program((dense, eager), slow=[(dense, graph), (convolutions, eager), (attention, eager)])
def third_derivative(make, run, convert):
    model, x = make()
    model = convert(model)

    def derivative(order):
        if not order:
            return model(x)
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = derivative(order - 1) ** 2
        return tape.gradient(y, x)

    return run(lambda: derivative(3))()


@program((dense, eager), slow=[(dense, graph), (convolutions, eager)])
def hessian_times_a_vector(make, run, convert):
    model, x = make()
    model = convert(model)

    def forward_over_backward():
        with tf.autodiff.ForwardAccumulator(x, tf.cos(x)) as forward:
            slopes = gradients(model, model, x)
        return forward.jvp(slopes)

    def backward_over_backward():
        with tf.GradientTape() as tape:
            size = sum(tf.reduce_sum(g**2) for g in gradients(model, model, x)[1:])
        return tape.gradient(size, model.trainable_weights)

    return run(forward_over_backward)(), run(backward_over_backward)()


@program((dense, eager), slow=[(dense, graph), (convolutions, eager)])
def derivatives_of_forward_mode(make, run, convert):
    model, x = make()
    model = convert(model)

    def slope(x):
        with tf.autodiff.ForwardAccumulator(x, tf.ones_like(x)) as forward:
            y = model(x)
        return forward.jvp(y)

    def curvature():
        with tf.autodiff.ForwardAccumulator(x, tf.ones_like(x)) as forward:
            y = slope(x)
        return forward.jvp(y)

    return run(lambda: gradients(model, slope, x)[:-1])(), run(curvature)()


@program((dense, eager), slow=[(dense, graph), (convolutions, eager)])
def jacobians(make, run, convert):
    model, x = make()
    model = convert(model)

    def both():
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(x)
            y = model(x)
        return tape.batch_jacobian(y, x), tape.jacobian(y, x, experimental_use_pfor=False)

    return run(both)()


@program((eager,), (graph,))
def gradient_of_a_layers_attribute(run, convert):
    model, x = dense()
    model = convert(model)

    def step():
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(model(x) ** 2) + tf.reduce_sum(model.layers[0].kernel ** 2)
        return tape.gradient(loss, model.layers[0].kernel)

    return run(step)()


@program()
def model_called_in_a_loop_and_a_branch(convert):
    model, x = stack((3,), L.Dense(3, "tanh"))
    model = convert(model)

    @tf.function
    def unrolled(x):
        for _ in tf.range(2):
            x = model(x)
        return model(x) if tf.reduce_max(x) < 2 else x

    return unrolled(x)


# Rematerialization.


@program((dense, eager), (dense, graph), slow=[(convolutions, graph), (attention, eager)])
def recomputed(make, run, convert):
    model, x = make()
    model = convert(model)
    wrappers = tf.recompute_grad, keras.remat
    return [run(lambda f=f: gradients(model, f(lambda x: model(x)), x))() for f in wrappers]


class Rematerializes(L.Layer):
    def build(self, shape):
        self.inner = L.Dense(5, "tanh")
        self.inner.build(shape)
        self.scale = self.add_weight(shape=(5,), initializer="random_normal")

    def call(self, x):
        return keras.remat(lambda x: self.inner(x) * self.scale)(x)


@program((eager,), (graph,))
def remat_inside_a_layer(run, convert):
    model, x = stack((6,), Rematerializes(), L.Dense(2))
    model = convert(model)
    return run(lambda: gradients(model, model, x))()


@program((dense, "full"), slow=[(dense, "activations"), (convolutions, "full")])
def trained_in_a_remat_scope(make, mode, convert):
    with keras.RematScope(mode):
        model, x = make()
    model = convert(keras.Sequential([keras.Input(x.shape[1:]), *model.layers]))
    before = model(x)  # In a graph, stock Keras fails on the `training` argument.
    model.compile(convert.optimizer("SGD", 0.3), "mse", run_eagerly=convert.engine is None)
    model.fit(x, np.ones(before.shape), verbose=0)
    return model(x) - before


# Settings.


@program()
def attributes_changed_after_conversion(convert):
    model, x = stack((6,), L.Dense(4, "relu"), L.Dropout(0.5), L.Dense(3, "softmax"))
    model, results = convert(model), []
    first, dropout, last = model.layers
    for layer, name, value in [
        (last, "activation", keras.activations.linear),
        (first, "activation", keras.activations.tanh),
        (first, "activity_regularizer", keras.regularizers.L1(0.1)),
        (last, "trainable", False),
        (first, "note", "mine"),
    ]:
        setattr(layer, name, value)
        assert getattr(layer, name) is value
        results.append([model(x), sum(model.losses), len(model.trainable_weights)])
    dropout.rate = 0.0
    return results, model(x, training=True)


@program()
def settings_of_inner_layers(convert):
    model, x = stack((6, 6, 2), L.Conv2D(2, 3, padding="same"), L.BatchNormalization())
    model = convert(model)
    convolution, norm = model.layers
    convolution.strides, convolution.use_bias, norm.momentum, norm.epsilon = (2, 2), False, 0.5, 0.3
    return convolution(x), norm(x, training=True), norm.moving_mean


@program(("kernel",), ("listed",))
def settings_of_a_weight(handle, convert):
    model = convert(dense()[0])
    layer = model.layers[0]
    kernel, bias = (layer.kernel, layer.bias) if handle == "kernel" else layer.trainable_weights
    optimizer = convert.optimizer("SGD", 0.5, weight_decay=0.5)
    optimizer.exclude_from_weight_decay(var_list=[bias])
    kernel.regularizer, kernel.constraint = keras.regularizers.L2(1.0), keras.constraints.NonNeg()
    optimizer.apply([tf.zeros(w.shape) for w in model.trainable_weights], model.trainable_weights)
    losses = model.losses
    bias.trainable = False
    return losses, layer.kernel, layer.bias, len(model.trainable_weights)


@program()
def weights_assigned_and_read(convert):
    model, x = dense()
    model = convert(model)
    layer = model.layers[0]
    layer.kernel.assign(normal(6, 16, seed=3))
    layer.bias.assign_add(np.ones(16, "float32"))
    layer.kernel.assign_sub(layer.kernel * 0.5)
    return model(x), layer.kernel.numpy(), ops.norm(layer.kernel), layer.kernel[2:, 0]


@program((eager,), (graph,))
def own_penalty_in_tensorflow_ops(run, convert):
    model = convert(dense()[0])

    def penalty():
        weights = model.trainable_weights
        with tf.GradientTape() as tape:
            loss = sum(tf.nn.l2_loss(w) + tf.reduce_sum(abs(w) + 2 * w * w) for w in weights)
        return loss, tape.gradient(loss, weights)

    return run(penalty)()


class SelfAttends(L.Layer):
    def build(self, shape):
        self._self_attention, self._self_scale = L.Dense(4), 3.0
        self._self_attention.build(shape)

    def call(self, x):
        return self._self_attention(x) * getattr(self, "_self_scale", 1.0)


@program()
def attributes_named_like_tensorflows(convert):
    model, x = stack((6,), SelfAttends())
    return convert(model)(x)


@program()
def lambda_that_names_a_global_layer(convert):
    names = {"L": L, "ops": ops}
    exec("tied = L.Dense(6, 'tanh'); back = L.Lambda(lambda x: x @ tied.kernel, (6,))", names)
    model, x = stack((6,), names["tied"], names["back"])
    model = convert(model)
    return gradients(model, model, x)


# Files.


@program(
    (nested, "weights.h5"),
    (recurrent, "weights.h5"),
    (subclassed, "weights.h5"),
    slow=[(attention, "weights.h5"), (nested, "keras"), (recurrent, "h5"), (dense, "weights.json")],
)
def float_weights_file(make, suffix, convert):
    (source, x), model = make(), convert(make()[0])
    source.compile("adam", "mse")
    source.fit(x, np.ones(source(x).shape), verbose=0)
    path = convert.folder / f"float.{suffix}"
    if "weights" in suffix:
        source.save_weights(path, **({"max_shard_size": 4e-7} if "json" in suffix else {}))
    else:
        source.save(path)
    model.load_weights(path)
    return model(x)


@program((nested,), slow=[(recurrent,), (subclassed,), (attention,)])
def float_checkpoint(make, convert):
    (source, x), model = make(), convert(make()[0])
    path = tf.train.Checkpoint(model=source).save(convert.folder / "float")
    tf.train.Checkpoint(model=model).restore(path)
    return model(x)


@program()
def reloaded_model_keeps_its_paths_and_takes_float_files(convert):
    (source, x), model = dense(), convert(dense()[0])
    model.save(convert.folder / "m.keras")
    source.save_weights(convert.folder / "float.weights.h5")
    loaded = keras.saving.load_model(convert.folder / "m.keras")
    loaded.load_weights(convert.folder / "float.weights.h5")
    paths = " ".join(w.path for w in loaded.trainable_weights)
    return loaded(x), [ord(letter) for letter in paths]


@program(slow=[()])
def exported_by_keras(convert):
    model, x = dense()
    convert(model).export(convert.folder / "saved", verbose=False)
    loaded = tf.saved_model.load(convert.folder / "saved")
    return loaded.serve(x)


# Optimizers.


@program((eager,), (graph,))
def hyperparameters_of_any_type(run, convert):
    model, x = dense()
    model, decay, beta = convert(model), keras.Variable(0.0), tf.Variable(0.9)
    optimizer = convert.optimizer(
        "Adam", 0.05, beta, np.float32(0.99), np.array(1e-2), weight_decay=decay
    )
    optimizer.build(model.trainable_weights)
    step = run(lambda: optimizer.apply(gradients(model, model, x)[1:], model.trainable_weights))
    for value in (0.0, 0.5, 0.1):
        decay.assign(4 * value), beta.assign(0.9 - value)
        step()
    return model(x)


@program()
def accumulation_with_a_missing_gradient(convert):
    model = convert(stack((1,), L.Dense(1))[0])
    optimizer = convert.optimizer("SGD", 1.0, gradient_accumulation_steps=2)
    kernel, bias = tf.ones((1, 1)), tf.ones(1)
    with pytest.warns(UserWarning, match="Gradients do not exist"):
        for given in ([kernel, bias], [kernel, None], [kernel, bias], [kernel, 0 * bias]):
            optimizer.apply(given, model.trainable_weights)
    return model.layers[0].kernel, model.layers[0].bias


@pytest.mark.parametrize("name", [pytest.param(n, marks=m) for n, (_, m) in PROGRAMS.items()])
def test_program_gives_what_keras_gives(name, engine, tmp_path):
    def results(engine):
        keras.utils.set_random_seed(0)
        found = keras.tree.flatten(PROGRAMS[name][0](Convert(engine, tmp_path)))
        assert not any(x is None for x in found)
        return [np.asarray(tf.convert_to_tensor(x), "float64") for x in found]

    if name not in _right:
        _right[name] = results(None)
    for got, want in zip(results(engine), _right[name], strict=True):
        assert got.shape == want.shape
        np.testing.assert_allclose(got, want, rtol=0, atol=3e-3 * max(np.abs(want).max(), 0.02))


@pytest.mark.slow
@pytest.mark.parametrize("make", [relu, convolutions])
@pytest.mark.parametrize("precision", [lp.Precision(), lp.Precision.per_channel()], ids=str)
def test_a_second_derivative_at_8_bits_is_the_same_on_every_route(make, precision, route):
    def on(engine):
        keras.utils.set_random_seed(0)
        return gradient_penalty(
            make, eager, lambda m: lp.quantize_model(m, precision, engine=engine)
        )

    assert_close(on("integer"), on("simulated"), 0.04)
