"""Reads einsum equations."""

import string


def letters(equation: str, rank: int = 0, of_output: bool = False) -> tuple[str, str, str]:
    """Returns a letter for each axis of the input, of the kernel and of the output.

    An ellipsis gets as many letters as give the input, or else the output, this `rank`.
    """
    operands, output = equation.replace(" ", "").split("->")
    inputs, kernel = operands.split(",")
    unused = [letter for letter in string.ascii_letters if letter not in equation]
    missing = rank - len((output if of_output else inputs).replace("...", ""))
    elided = "".join(unused[: max(missing, 0)])
    return inputs.replace("...", elided), kernel, output.replace("...", elided)
