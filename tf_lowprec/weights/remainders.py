"""What conversion has rounded off a weight, kept in a byte until training starts.

It serves twice. If `fit`'s first batch shows that a layer needs 16 bits, these are the other eight.
And the accumulator starts from it. One that started anywhere within half a step would be a second
rounding error, and with the first that triples the variance of a trained weight's error.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tf_lowprec.formats.base import Encoded
from tf_lowprec.weights.shelf import Shelf, sweep

_PARTS = 256
_ALIGNMENT = 64  # TensorFlow needs a tensor to start at a multiple of so many bytes.
# So many values are worked on at once, which keeps the floats of a large table out of memory.
_CHUNK = 2**16


class Remainder(NamedTuple):
    """How far each float lay above its rounded value, in 256ths of a step, as int8."""

    parts: np.ndarray

    def added_to(self, rounded: Encoded) -> tf.Tensor:
        """Returns the floats again, to eight more bits than `rounded` has."""
        if not tf.executing_eagerly():  # A layer may read its weight in a `tf.function`.
            steps = tf.cast(self.parts, tf.float32) / _PARTS + tf.cast(rounded.values, tf.float32)
            return steps * rounded.step()
        # NumPy works in place, where each of TensorFlow's ops would take another copy.
        room = np.empty(self.parts.size + _ALIGNMENT // 4, np.float32)
        floats = room[-room.ctypes.data % _ALIGNMENT // 4 :][: self.parts.size]
        floats = np.divide(self.parts, np.float32(_PARTS), out=floats.reshape(self.parts.shape))
        floats += np.asarray(memoryview(rounded.values))
        floats *= np.asarray(rounded.step())
        sweep()
        # TensorFlow's allocator would keep the pages of a copy for good.
        return tf.experimental.dlpack.from_dlpack(floats.__dlpack__())

    def arrange(self, spread: Encoded, bits: int) -> Encoded:
        """Rearranges an accumulator that is spread evenly, so that it follows the remainders.

        Each value gets its rank among the remainders, and `spread` orders equal ones. The
        remainders themselves would not do: many weights that were saved in bfloat16 lie exactly on
        a tie, and the least update would move them all by a whole step.
        """
        parts, given = self.parts.ravel(), np.ravel(spread.values)
        chunks = [slice(start, start + _CHUNK) for start in range(0, parts.size, _CHUNK)]

        # These tables go by a part's byte. An accumulator holds how far its weight lies above the
        # exact value, so the largest part comes first.
        codes, order = parts.view(np.uint8), np.arange(127, -129, -1) % _PARTS
        shares = np.sum([np.bincount(codes[c], minlength=_PARTS) for c in chunks], 0) / parts.size
        below, values = np.empty(_PARTS), np.empty_like(given)
        below[order] = np.cumsum(shares[order]) - shares[order]
        least = 1 - 2 ** (bits - 2)
        count = max(int(given.max()), -least) - least + 1

        def arranged(code: np.ndarray, start: np.ndarray) -> np.ndarray:
            rank = below[code] + shares[code] * (start + (0.5 - least)) / count
            # `spread` has a zero where the least pull on a weight would lower the exponent.
            return np.where((start == 0) & (code == 0), 0, least + np.floor(rank * count))

        # Two bytes have few pairs, and to look each up is several times as quick.
        pairs = np.arange(_PARTS**2)
        table = arranged(pairs >> 8, pairs.astype(np.int8)).astype(np.int16)
        for chunk in chunks:
            if given.dtype == np.int8:
                pair = codes[chunk].astype(np.uint16) << 8 | given[chunk].view(np.uint8)
                values[chunk] = table.take(pair)
            else:
                values[chunk] = arranged(codes[chunk], given[chunk])
        sweep()
        return Encoded(tf.constant(values.reshape(self.parts.shape)), spread.exponent)


def remainder_of(floats: Any, rounded: Encoded, shelf: Shelf | None = None) -> Remainder | None:
    """Finds where `floats` lie beside their rounded form. `None` if they all lie on it."""
    with np.errstate(invalid="ignore"):  # An infinite weight has no remainder.
        steps = np.asarray(memoryview(floats)) / np.asarray(rounded.step())
        steps -= np.asarray(memoryview(rounded.values))
        steps *= _PARTS
        np.clip(np.rint(steps, out=steps), -_PARTS // 2, _PARTS // 2 - 1, out=steps)
        parts = steps.astype(np.int8)
    if not parts.any():
        return None
    return Remainder(np.asarray(memoryview(shelf.keep(tf.constant(parts)))) if shelf else parts)
