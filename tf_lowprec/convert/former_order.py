"""Has a converted model's optimizer read files that list the weights in their former order."""

import functools
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.compat import order
from tf_lowprec.layers import hooks
from tf_lowprec.layers.quantizer import quantizers_in


def hook(model: keras.Model) -> None:
    """Hooks the compiled optimizer, if the model's weights were ever listed otherwise."""
    optimizer = getattr(model, "optimizer", None)
    if optimizer is None or _internals.CHILD in vars(optimizer):
        return
    if order.ranks(model, model.trainable_variables) is None:
        return
    mark, reordered = _internals.CheckpointNode({}, {}), [lambda name, child: child]

    def ranks() -> list[int] | None:
        return order.ranks(model, _internals.variables_of(optimizer))

    def load(own: Any, store: Any) -> None:
        is_new = any(quantizer.has_read_record for quantizer in quantizers_in(model))
        found = None if is_new else ranks()
        own(store if found is None else order.in_store(optimizer, found, store))

    def begin_restore(own: Any, path: str) -> Any:
        if not optimizer.built:
            optimizer.build(model.trainable_variables)
        if found := ranks():
            reordered[0] = order.in_checkpoint(optimizer, found, path)
        return own(path)

    def child(own: Any, name: str, *_: Any) -> Any:
        # The restore has listed the children before `begin_restore` built them.
        return mark if name == order.MARK else reordered[0](name, own(name))

    replace = functools.partial(hooks.replace, optimizer)
    replace("load_own_variables", load)
    replace(_internals.BEGIN_RESTORE, begin_restore)
    replace(_internals.CHILD, child)
    replace(_internals.CHILDREN, lambda own, *args, **kw: own(*args, **kw) | {order.MARK: mark})
