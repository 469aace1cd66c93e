"""Frees a loaded export's buffers once no function that reads them is left.

The loaded object cannot free them, because its signature, or a function that was traced with it,
may outlive it. What all of those keep is the tensors that they capture. So each captures one more
constant, and the buffers are freed when that is dropped.

Only a loaded function can free them, and it is garbage at the same moment. If Python finalizes it
first, it is gone from the runtime. So there are two ways, and either is enough:

- A load that has lived through a full garbage collection has its constant finalized first, and
  `free` is called.
- In a younger one, the oldest objects go first. But the trace of `arm_or_free` that loading makes
  is younger than the constant, and its kernel is cached with all that it calls.

Where both fail, the buffers stay until the process ends. A dataset's finalizer would always run,
but making such a dataset changes how glibc trims the heap, which slows every later request.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.export.decoded import Buffer

# A function that calls another copies a constant of up to 128 numbers instead of capturing it.
_CONSTANT = np.arange(129, dtype=np.uint8)


class Lease(tf.Module):
    """Has a loaded export call `free` at the end of its life. `hand_over` completes the file."""

    def __init__(self, free: Callable[[], None]) -> None:
        super().__init__()
        self._constant, self.armed = tf.constant(_CONSTANT), Buffer(tf.bool, [])

        def end() -> None:
            free()
            self.armed.free()

        def arm_or_free() -> None:
            tf.cond(self.armed.is_filled(), end, lambda: self.armed.write(tf.constant(True)))

        self.arm_or_free = _without_result(arm_or_free)
        self.free = _without_result(end).get_concrete_function()
        self.nothing = _without_result(lambda: None).get_concrete_function()

    def hold(self) -> None:
        """Makes the function that is being traced keep the buffers."""
        tf.identity(self._constant, name="lease")


def hand_over(meta: tf.compat.v1.MetaGraphDef, name: str) -> None:
    """Gives the lease that was saved as the root's attribute `name` to its constant.

    The root loses it. A second export would copy what frees the buffers, but not what keeps them.
    """
    objects, ops = meta.object_graph_def.nodes, {op.name: op for op in meta.graph_def.node}
    (lease,) = (child for child in objects[0].children if child.local_name == name)
    parts = {child.local_name: child.node_id for child in objects[lease.node_id].children}
    # The lease comes before the buffers, whose initializers are traced after its own. That ages its
    # trace, and Python would finalize its very youngest objects first.
    _internals.add_hooks(objects[lease.node_id], parts["arm_or_free"], parts["arm_or_free"])
    _internals.add_hooks(objects.add(), parts["nothing"], parts["free"])
    value = tf.make_tensor_proto(_CONSTANT)
    for node in objects:
        if node.HasField("constant") and ops[node.constant.operation].attr["value"].tensor == value:
            # The loader sets a node's children as its attributes.
            node.children.add(local_name="young", node_id=lease.node_id)
            node.children.add(local_name="old", node_id=len(objects) - 1)
    objects[0].children.remove(lease)


def _without_result(function: Callable[[], None]) -> Any:
    """Makes a `tf.function` that returns no tensor, so that a graph's initializer never runs it."""

    def call() -> list[tf.Tensor]:
        function()
        return []

    return tf.function(call, [], autograph=False)
