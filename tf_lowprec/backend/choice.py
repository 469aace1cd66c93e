"""Decides which backend runs. Nothing else does."""

import contextlib
import contextvars

import keras

from tf_lowprec import _internals, _scopes
from tf_lowprec.backend import native, portable, tracing
from tf_lowprec.backend.interface import Backend
from tf_lowprec.backend.native import library

_is_portable = contextvars.ContextVar("is_portable", default=False)


def use_native_ops() -> bool:
    """Whether a native op would work here. XLA cannot compile one, and a server has none."""
    is_barred = _is_portable.get() or _internals.in_xla() or _internals.is_saving()
    return not (is_barred or library.core().obstacle)


def current() -> Backend:
    """The backend for a layer's call. A trace that only infers may be exported, so is portable."""
    return portable if tracing.may_be_exported() else for_updates()


def for_updates() -> Backend:
    """The backend for an optimizer, whose trace is never exported by accident."""
    return native if use_native_ops() else portable


def for_gradient(forward: Backend) -> Backend:
    """The backend for the gradient of what `forward` has computed.

    That may be traced later and elsewhere, such as while the function is being saved.
    """
    return forward if forward is portable else for_updates()


def for_model(model: keras.Layer) -> Backend:
    """The backend on which the training steps of a Keras model or layer will run."""
    return portable if obstacle_in(model) else native


def as_in_steps_of(model: keras.Layer) -> contextlib.AbstractContextManager[object]:
    """Keeps eager work in the block to the backend of the model's training steps."""
    return _scopes.holding(_is_portable, bool(obstacle_in(model)))


def obstacle_in(model: keras.Layer | None) -> str:
    """Says why the steps of a Keras model or layer are portable. Empty if they are native."""
    if not library.core().obstacle and getattr(model, "jit_compile", False):
        return "XLA compiles the model's steps; pass `jit_compile=False` to `compile`"
    return library.core().obstacle
