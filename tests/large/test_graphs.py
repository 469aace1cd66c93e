"""A step's graph is small, and memory that a step has freed goes back to the system."""

import os
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import assert_same, mlp, normal

import tf_lowprec as lp
from tf_lowprec import _internals


def test_equal_sizes_are_traced_once_and_floats_stay_apart():
    @tf.function(input_signature=[tf.TensorSpec([None, 6])])
    def function(x):
        with _internals.sharing_sizes():
            a, b = (tf.reshape(x, [tf.shape(x)[0] * 2, 3]) for _ in range(2))
            assert a is not b and a.op.inputs[1] is b.op.inputs[1]
            assert tf.constant([2, 3]) is not tf.constant([2, 3], tf.int64)
            watched, other = tf.constant(2.0), tf.constant(2.0)
            with tf.GradientTape() as tape:
                tape.watch(watched)
                y = watched * other
        assert tf.constant(3) is not tf.constant(3)
        return a, tape.gradient(y, watched)

    x = normal(4, 6)
    assert_same(function(x), [x.reshape(8, 3), np.float32(2)])


def test_a_shared_size_neither_loses_nor_passes_on_a_control_dependency():
    @tf.function
    def function(x):
        with _internals.sharing_sizes():
            earlier, shape = x + 1, tf.constant([3, 2])
            with tf.control_dependencies([earlier]):
                y, inside = tf.reshape(x, [3, 2]), tf.constant(7)
            assert y.op.inputs[1] is shape and y.op.control_inputs == [earlier.op]
            assert inside.op.control_inputs and not tf.constant(7).op.control_inputs

    function(tf.zeros(6))


@pytest.mark.native
@pytest.mark.parametrize("options", [{}, {"clipvalue": 1e9}], ids=str)
def test_an_update_reads_the_gradient_s_mantissas_unless_something_changes_them(options):
    """Clipping that changes nothing makes the update take floats, and ends on the same bits."""

    def trained(**more):
        keras.utils.set_random_seed(0)
        model = lp.quantize_model(mlp(40, 3), lp.Precision.with_outliers())
        model.compile(lp.LazyAdam.compact(0.01, **more), "mse")
        step = tf.function(model.train_step).get_concrete_function((normal(8, 6), normal(8, 3)))
        step((normal(8, 6), normal(8, 3)))
        return model.get_weights(), [op.type for op in step.graph.get_operations()]

    found, ops = trained(**options)
    assert ops.count("LowprecUpdateSplit") == (0 if options else 2)
    assert_same(found, trained(clipvalue=1e8)[0])


DRAINING = """
import pathlib, tensorflow as tf
from tf_lowprec import _heap

def resident():
    status = pathlib.Path("/proc/self/status").read_text()
    return int(status.split("RssAnon:")[1].split()[0]) >> 10

tensors = [tf.fill([2**20], float(i)) for i in range(100)]
del tensors[::2]
before = resident()
_heap.drain()
assert before - resident() > 150, (before, resident())
assert all(tf.reduce_all(x == 2 * i + 1) for i, x in enumerate(tensors))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It asks Linux for the memory")
def test_draining_frees_the_gaps_of_the_pool_and_keeps_its_tensors(usual_allocator):
    env = os.environ | {"TF_ENABLE_ONEDNN_OPTS": "1"}
    subprocess.run([sys.executable, "-c", DRAINING], env=env, check=True)
