"""Single TensorFlow ops: hearing of each as it runs or is traced, and running one again."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context
from tensorflow.python.framework import op_callbacks, op_def_registry

Listener = Callable[[str, Sequence[Any], Callable[[str], Any], Sequence[tf.Tensor]], Any]


@contextlib.contextmanager
def on_each_op(listener: Listener) -> Iterator[None]:
    """Calls `listener(type, inputs, attribute, outputs)` after each op that has any.

    Ops in other graphs than the present one are left out. `attribute(name)` is the op's attribute,
    or `None` for the default. Eagerly, an input may be a Python value. In a graph, the listener
    may return tensors to take the place of the outputs.
    """
    own = None if tf.executing_eagerly() else tf.compat.v1.get_default_graph()

    def callback(
        type: Any, inputs: Any, attrs: Any, outputs: Any, op_name: Any = None, graph: Any = None
    ) -> Any:
        if graph is own and inputs:
            op = own and own.get_operation_by_name(op_name)
            attribute = op.get_attr if op else _attributes(attrs or ()).get
            if results := outputs or (op and op.outputs):
                outputs = listener(tf.compat.as_str(type), inputs, attribute, results) or outputs
        # In a graph, each callback is given what the one before it has returned, even `None`.
        return None if graph is None or outputs is None else list(outputs)

    op_callbacks.add_op_callback(callback)
    try:
        yield
    finally:
        op_callbacks.remove_op_callback(callback)


def forget_kernels() -> None:
    """Frees the kernels that eager ops have cached: about 50 kB for each variable that was made."""
    context.context().clear_kernel_cache()


def _attributes(flat: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def is_repeatable(type: str) -> bool:
    """Whether `run_op` takes this kind of op: a stock one without state and without functions."""
    definition = op_def_registry.get(type)
    if definition is None or definition.is_stateful or not hasattr(tf.raw_ops, type):
        return False
    is_plain = not any(arg.type_list_attr for arg in definition.input_arg)
    return is_plain and not any("func" in attribute.type for attribute in definition.attr)


def has_state(type: str) -> bool:
    """Whether an op may give other results on the same inputs. An eager function's is not known."""
    return getattr(op_def_registry.get(type), "is_stateful", True)


def run_op(type: str, inputs: Sequence[Any], attribute: Callable[[str], Any]) -> list[tf.Tensor]:
    """Runs or traces an op that `on_each_op` has described, on these inputs."""
    function, definition, rest = getattr(tf.raw_ops, type), op_def_registry.get(type), list(inputs)
    values = []
    for arg in definition.input_arg:
        count = attribute(arg.number_attr) if arg.number_attr else 1
        values.append(rest[:count] if arg.number_attr else rest[0])
        del rest[:count]
    names = list(inspect.signature(function).parameters)
    known = {each.name for each in definition.attr}
    options = {name: attribute(name) for name in names[len(values) :] if name in known}
    return tf.nest.flatten(function(**dict(zip(names, values, strict=False)), **options))
