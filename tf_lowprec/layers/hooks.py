"""The two ways into a layer. Neither changes its class, its identity or any other layer.

`replace` puts a function in place of a method of one object. A `twin` overrides what the layer's
own `call` reaches through `self`, for that one call.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras

# The attributes that conversion adds to a layer have names that start with this.
PREFIX = "_lowprec_"


def added_by_conversion(layer: keras.Layer) -> list[Any]:
    """Lists what conversion has given the layer: its quantizer, and what holds its seed."""
    return [value for name, value in vars(layer).items() if name.startswith(PREFIX)]


def replace(layer: keras.Layer, name: str, hook: Callable[..., Any]) -> Callable[[], None]:
    """Makes `layer.<name>(...)` run `hook(own_method, ...)`. Returns what undoes that."""
    own, before = getattr(layer, name), vars(layer).get(name)

    @functools.wraps(own)
    def method(*args: Any, **kwargs: Any) -> Any:
        return hook(own, *args, **kwargs)

    def undo() -> None:
        del vars(layer)[name]
        vars(layer).update({} if before is None else {name: before})

    vars(method)["replacement"] = vars(layer)[name] = method
    return undo


@contextlib.contextmanager
def around_calls(layers: Iterable[keras.Layer], hook: Callable[..., Any]) -> Iterator[None]:
    """Makes each layer's `call` run `hook(layer, own_call, ...)` until the block ends."""
    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.callback(replace(layer, "call", functools.partial(hook, layer)))
        yield


def original(method: Any) -> Any:
    """Returns what `method` was before `replace`. Anything else comes back as it is."""
    while getattr(method, "__dict__", {}).get("replacement") is method is not None:
        method = method.__wrapped__
    return method


def is_patched(layer: keras.Layer, names: tuple[str, ...]) -> bool:
    """Whether the user has put something in place of one of these methods."""
    given = (original(vars(layer).get(name)) for name in names)
    return any(callable(m) and getattr(m, "__self__", None) is not layer for m in given)


def twin(layer: keras.Layer, cls: type) -> Any:
    """Makes an object that shares the layer's attributes and differs only in its class."""
    other: Any = object.__new__(cls)
    object.__setattr__(other, "__dict__", vars(layer))
    return other


@functools.cache
def mixed(mixin: type, cls: type) -> type:
    return type(cls.__name__, (mixin, cls), {"__module__": cls.__module__})
