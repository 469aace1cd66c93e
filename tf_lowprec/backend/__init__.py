"""The primitives that do the heavy arithmetic, and the choice between their two implementations.

`native` runs the compiled ops, and `portable` stock TensorFlow. Code outside this package takes a
`Backend` from `current` or one of its kin, and never asks which it has got.
"""

# ruff: noqa: F401

from tf_lowprec.backend.choice import (
    as_in_steps_of,
    current,
    for_gradient,
    for_model,
    for_updates,
    obstacle_in,
)
from tf_lowprec.backend.interface import Activation, Backend, Product, Window
from tf_lowprec.backend.portable.xla import guarding_exports
from tf_lowprec.backend.scoring import Scoring
from tf_lowprec.backend.side_list import Operand
from tf_lowprec.backend.tracing import after, after_reading, never_exported, updates_at_once
from tf_lowprec.backend.updates import State, Update
from tf_lowprec.backend.work import multiply_adds
