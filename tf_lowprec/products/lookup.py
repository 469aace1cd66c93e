"""Looks rows up in an embedding's table of mantissas."""

from typing import Any, cast

import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend.rounding import straight_through
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.formats.bits import decode
from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.weights.variables import Weight


def look_up(ids: tf.Tensor, table: Weight, format: DynamicFixedPoint) -> tf.Tensor:
    """Gathers an embedding's rows as mantissas, and decodes only those. The gradient is sparse."""
    source, (mantissa, exponent) = cast(Any, table.operands())
    ids = ids if ids.dtype in (tf.int32, tf.int64) else tf.cast(ids, tf.int32)
    ids = tf.where(ids < 0, ids + table.shape[0], ids)

    def gradient(dy: tf.Tensor) -> tf.IndexedSlices:
        shape, rounding = tf.TensorShape(table.shape), format.for_weight_gradient()
        distinct, sums = Rows.summed(ids, tf.convert_to_tensor(dy), shape)
        return Rows(distinct, straight_through(sums, rounding, None, None, table.layout)).slices(
            shape
        )

    def rows(_: tf.Tensor) -> Any:
        exponents = tf.gather(exponent, ids) if exponent.shape.rank else exponent
        return decode(tf.gather(mantissa, ids), exponents), gradient

    return _internals.custom_gradient(rows)(source)
