"""Recognizes the einsum equations that are one matrix product."""

import dataclasses
import math
import string
from collections.abc import Callable

import tensorflow as tf

from tf_lowprec.kernels.lowering import Matrix, transposed


@dataclasses.dataclass(frozen=True)
class Contraction:
    """An einsum as `rows @ matrix`, with the transposes on either side."""

    matrix: Matrix
    input_order: tuple[int, ...]
    free_inputs: int
    free_shape: tuple[int, ...]
    output_order: tuple[int, ...]

    @property
    def inner(self) -> int:
        return math.prod(self.matrix.kernel_shape) // self.matrix.columns

    def is_per_column(self, bias_shape: tuple[int, ...]) -> bool:
        """Whether a bias of this shape has one value for each column of the product."""
        return bias_shape == self.free_shape and list(self.output_order) == sorted(
            self.output_order
        )

    def apply(self, multiply: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
        x = transposed(x, self.input_order)
        if x.shape.rank == 2 and self.free_inputs == len(self.free_shape) == 1:
            return transposed(multiply(x), self.output_order)
        rows = [x.shape[i] or tf.shape(x)[i] for i in range(self.free_inputs)]
        y = tf.reshape(multiply(tf.reshape(x, [-1, self.inner])), [*rows, *self.free_shape])
        y.set_shape([*x.shape[: self.free_inputs], *self.free_shape])
        return transposed(y, self.output_order)


def letters(equation: str, rank: int = 0, of_output: bool = False) -> tuple[str, str, str]:
    """A letter for each axis of the input, the kernel and the output, given one's `rank`."""
    operands, output = equation.replace(" ", "").split("->")
    inputs, kernel = operands.split(",")
    unused = [letter for letter in string.ascii_letters if letter not in equation]
    missing = rank - len((output if of_output else inputs).replace("...", ""))
    elided = "".join(unused[: max(missing, 0)])
    return inputs.replace("...", elided), kernel, output.replace("...", elided)


def contraction(equation: str, rank: int, kernel_shape: tuple[int, ...]) -> Contraction | None:
    """`None` if an axis is shared by all three tensors, repeated, or summed in only one."""
    inputs, kernel, output = letters(equation, rank)
    summed = [a for a in inputs if a in kernel and a not in output]
    rows = [a for a in output if a in inputs and a not in kernel]
    columns = [a for a in output if a in kernel and a not in inputs]
    if sorted(set(rows + summed)) != sorted(inputs) or sorted(set(summed + columns)) != sorted(
        kernel
    ):
        return None
    free_shape = tuple(kernel_shape[kernel.index(a)] for a in columns)
    return Contraction(
        Matrix(kernel_shape, tuple(map(kernel.index, summed + columns)), math.prod(free_shape)),
        input_order=tuple(map(inputs.index, rows + summed)),
        free_inputs=len(rows),
        free_shape=free_shape,
        output_order=tuple(map((rows + columns).index, output)),
    )
