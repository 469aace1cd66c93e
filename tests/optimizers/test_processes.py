"""What needs processes of its own: the peak memory of a step, and several workers."""

import json
import os
import socket
import subprocess
import sys

import pytest

from benchmarks.optimizers import measured
from tf_lowprec.backend.native import library

pytestmark = pytest.mark.slow
needs_peaks = pytest.mark.skipif(
    not os.access("/proc/self/clear_refs", os.W_OK), reason="the peak cannot be reset here"
)


@needs_peaks
@pytest.mark.native
@pytest.mark.parametrize(
    "arm, least, most",
    [("compact", 4, 32), ("Lazy(AdamW)", 4, 64), ("compact, global_clipnorm", 32, 64)]
    + [("Lazy(AdamW), global_clipnorm", 120, 512)],
)
def test_a_gradient_lives_only_until_its_variable_is_updated(
    arm, least, most, monkeypatch, usual_allocator
):
    """All 32 gradients take 128 MiB. Global clipping holds them all, in `compact` as bytes."""
    monkeypatch.setenv("TF_NUM_INTEROP_THREADS", "2")  # Each thread may be at another layer.
    assert least <= measured("stack", arm, 32)["within a step"] <= most


@needs_peaks
@pytest.mark.native
@pytest.mark.parametrize("arm", ["compact", "compact, sparse_updates"])
def test_a_step_holds_no_copy_of_a_table(arm, usual_allocator):
    """The table takes 30 MiB in int8, and 122 in float32."""
    if not library.core().reaches_variables:
        pytest.skip("This TensorFlow leaves sparse gradients to the portable backend")
    assert measured("table", arm, 500_000)["within a step"] < 30


WORKER = """
import hashlib, keras, numpy as np, tensorflow as tf, tf_lowprec as lp

strategy = tf.distribute.MultiWorkerMirroredStrategy()
x = np.random.default_rng(0).integers(40, size=(64, 2), dtype="int32")
data = tf.data.Dataset.from_tensor_slices((x, np.float32(x[:, :1] % 2))).batch(16)

def build():
    layers = [keras.layers.Embedding(50, 8), keras.layers.Flatten(), keras.layers.Dense(1)]
    return keras.Sequential([keras.Input((2,), dtype="int32"), *layers])

def train(model):
    losses = model.fit(data, epochs=15, shuffle=False, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 5, losses
    state = b"".join(v.numpy().tobytes() for v in model.weights + model.optimizer.variables)
    print(hashlib.sha256(state).hexdigest())

for make in (lambda: lp.Lazy(keras.optimizers.Lion(0.003, weight_decay=0.1)),
             lambda: lp.LazyAdam.compact(0.01, sparse_updates=True),
             lambda: keras.optimizers.AdamW(0.01)):
    with strategy.scope():
        model = lp.quantize_model(build(), lp.Precision.per_channel(), engine="integer")
        model.compile(make(), "mse")
    train(model)

own = build()  # Outside the scope, each worker draws other floats.
with strategy.scope():
    model = lp.quantize_model(own, lp.Precision.with_outliers(), engine="integer", example_inputs=x)
    model.compile(lp.LazyAdam(0.01), "mse")
train(model)
assert model.optimizer._from_remainders

# Only the second worker's data spoil the layer, at conversion and in `fit`. Both have to widen it.
is_second = strategy.cluster_resolver.task_id == 1
def offset(scale):
    inputs, dense = keras.Input((8,)), keras.layers.Dense(1, name="dense")
    outputs = dense(inputs) - 0.5 * scale
    dense.set_weights([np.full((8, 1), 1 / 16), np.zeros(1)])
    return keras.Model(inputs, outputs)
noise = np.random.default_rng(0).normal(size=(32, 8)).astype("float32")
own = 300 + noise if is_second else 100 * noise
for examples in (own, None):
    with strategy.scope():
        model = lp.quantize_model(offset(300), example_inputs=examples)
        model.compile("adam", "mse")
    if examples is None:
        assert model.get_layer("dense").precision.activations.bits == 8
        rows = tf.data.Dataset.from_tensors((own, noise[:, :1]))
        shares = strategy.distribute_datasets_from_function(lambda _: rows)
        model.fit(shares, steps_per_epoch=1, verbose=0)
    assert model.get_layer("dense").precision.activations.bits == 16
"""


def test_two_workers_learn_and_end_on_the_same_bits():
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in (first, second)]}

    def start(index):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        env = os.environ | {"TF_CONFIG": config, "no_grpc_proxy": "127.0.0.1"}
        return subprocess.Popen([sys.executable, "-c", WORKER], env=env, stdout=subprocess.PIPE)

    workers = [start(0), start(1)]
    try:
        printed = [worker.communicate(timeout=900)[0].split() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert len(printed[0]) == 4 and printed[0] == printed[1]
