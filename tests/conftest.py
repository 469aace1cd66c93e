import gc
import os
import re
import zlib
from unittest import mock

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# TensorFlow turns oneDNN on for some CPUs only, and that changes the last bits of float results.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import keras  # noqa: E402
import pytest  # noqa: E402
import tensorflow as tf  # noqa: E402
from keras.src.backend.common import global_state  # noqa: E402
from support import ops_run, products_in  # noqa: E402
from tensorflow.python.util import tf_stack  # noqa: E402

from tf_lowprec.backend.native import library  # noqa: E402

# A second import would register their classes twice.
collect_ignore = ["support.py", "runtimes.py", "zoo.py", "stored.py"]

# Two virtual CPUs for MirroredStrategy. This has to precede the first op.
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)


# What stock Keras 3.10 cannot do itself, and patterns for the tests that need it.
NOT_IN_KERAS_3_10 = {
    "has no such layer": r"ReversibleEmbedding|reversible_embedding|TernaryDense|narrow_tied_head"
    r"|outputs_or_tokens.*untied|a_tied_table_takes|so_does_naming_no_classifier|a_tied_head_trains"
    r"|rows_of_a_lookup_are_added|size_of_the_logits_or|compact_adam_on_pieces"
    r"|is_computed_late|updated_where_it_lies"
    r"|(those_of_the_logits|float_gradient_does)\[.*(tied|capped)",
    "convolves only channels last on a CPU": r"near_float\[\w+-channels_first"
    r"|would_compile_with_xla|channels_first_layers",
    "does not reset its global seed generator": r"follows_the_keras_seed",
    "cannot read a config of Keras 3.16": r"format_1_open_and_go_on_training\[(simulated|integer)",
}


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="Stop at once if TensorFlow sees no GPU.")
    parser.addoption("--once", action="store_true", help="Skip tests that choose their backend.")
    parser.addoption("--thinned", action="store_true", help="Run a third of each test's cases.")


def pytest_sessionstart(session):
    if not session.config.getoption("gpu"):
        return
    if not tf.config.get_visible_devices("GPU"):
        pytest.exit("TensorFlow sees no GPU, so nothing was tested. See docs/gpus.md.", 1)
    # The float models that tests compare with, and layers that run Keras's own products, would keep
    # only 11 bits of each operand. tests/backend/test_tensor_float.py switches it on again.
    tf.config.experimental.enable_tensor_float_32_execution(False)


def pytest_collection_finish():
    # Tracing makes many objects, and each full collection would walk all of TensorFlow's modules
    # again. Leaving those out, and collecting less often, takes a tenth off the suite's time.
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def without_earlier_objects():
    """Keeps what earlier files have left, such as cached traces, out of each collection."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def without_the_stacks_of_ops():
    """TensorFlow notes the stack at each op that it traces, and pytest's is deep."""
    stack = tf_stack.extract_stack()
    with mock.patch.object(tf_stack, "extract_stack", lambda *_, **__: stack):
        yield


@pytest.fixture
def usual_allocator(monkeypatch):
    """Gives new processes the allocator that users have, whichever the Makefile has chosen."""
    for name in ("LD_PRELOAD", "PYTHONMALLOC"):
        monkeypatch.delenv(name, raising=False)


def pytest_collection_modifyitems(config, items):
    """With `--once`, leaves out the tests that run on both backends by themselves.

    With `--thinned`, a stage that repeats tests runs the first case of each, and a fixed third of
    the others.
    """
    if config.getoption("thinned"):
        first = {item.nodeid.partition("[")[0]: item for item in reversed(items)}.values()
        kept = set(first) | {item for item in items if zlib.crc32(item.name.encode()) % 3 == 0}
        items[:] = [item for item in items if item in kept]
    if config.getoption("once"):
        items[:] = [item for item in items if "backend" not in getattr(item, "fixturenames", ())]


def skip_without_native():
    """A core that is missing by accident is no reason to skip, and fails the test."""
    if os.environ.get(library.SETTING) == "stock" or tf.config.get_visible_devices("GPU"):
        pytest.skip("The native kernels are switched off")


def pytest_runtest_setup(item):
    if item.get_closest_marker("native"):
        skip_without_native()
    for reason, pattern in NOT_IN_KERAS_3_10.items():
        if keras.__version__.startswith("3.10.") and re.search(pattern, item.name):
            pytest.skip(f"Keras 3.10 {reason}")


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)
    yield
    keras.config.set_dtype_policy("float32")
    # Keras leaves a name scope open if TensorFlow refuses the name, and later paths would have it.
    global_state.set_global_attribute("name_scope_stack", [])


@pytest.fixture(params=["simulated", "integer"])
def engine(request):
    return request.param


@pytest.fixture
def portable_backend(monkeypatch):
    monkeypatch.setattr(library, "core", lambda: library.Core(obstacle="a test has chosen it"))


@pytest.fixture(params=["native", "portable"])
def backend(request):
    """Runs a test with and without the native ops, and fails it if it ran on the wrong ones."""
    if request.param == "native":
        skip_without_native()
    else:
        request.getfixturevalue("portable_backend")
    with ops_run() as ran:
        yield request.param
    assert any(op.startswith("Lowprec") for op in ran) == (request.param == "native"), ran


@pytest.fixture
def route(backend):
    """As `backend`, and it also fails a test whose products did not run on that backend."""
    with ops_run() as ran:
        yield backend
    assert {"native": "native", "portable": "float"}[backend] in products_in(ran), ran
