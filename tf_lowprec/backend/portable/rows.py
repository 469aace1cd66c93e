"""Updates the rows that a sparse gradient names, and leaves the others alone.

The rows are gathered, updated as a variable of their own, and written back. An exponent that they
share with other rows may only rise, and if it does, the whole table is rounded anew.
"""

from typing import Any

import tensorflow as tf

from tf_lowprec.backend.portable import in_place
from tf_lowprec.backend.sparse import Rows
from tf_lowprec.backend.updates import ACCUMULATOR, WEIGHT, State, Update
from tf_lowprec.formats.base import Encoded
from tf_lowprec.formats.bits import NON_FINITE
from tf_lowprec.formats.fixed_point import MIN_EXPONENT

Exponents = dict[str, tf.Tensor]


def update(update: Update, state: State, g: Rows, coefficients: tf.Tensor, seed: Any) -> tf.Tensor:
    found = in_place.run(_new_rows, update, state, g, coefficients, seed)
    rows, ids, finite, exponents, changed = found
    if changed:
        operands = exponents, changed, coefficients, seed
        is_due = tf.reduce_any(list(changed.values()))
        tf.cond(is_due, lambda: in_place.run(_coarsened, update, state, *operands), lambda: None)
    in_place.run(_written, update, state, rows, ids)
    return finite


def _new_rows(update: Update, table: State, g: Rows, *operands: Any) -> tuple[None, Any]:
    """Computes the new rows, and the ids to write them at, which are all padding if none is due.

    It also returns whether they are finite, their shared exponents, and which of those changed.
    """
    count = table.weight.values.shape[0]
    is_named = g.ids < count
    # The padding repeats the first row, and so has no say in an exponent.
    places = tf.where(is_named, tf.range(tf.size(g.ids)), 0)
    ids = tf.minimum(tf.gather(g.ids, places), count - 1)

    def gathered(part: Encoded) -> Encoded:
        has_rows = part.exponent is not None and not _is_shared(part.exponent.shape)
        exponent = tf.gather(part.exponent, ids) if has_rows else part.exponent
        return Encoded(tf.gather(part.values, ids), exponent)

    old = State.of({name: gathered(part) for name, part in table.parts().items()})
    before = _shared_exponents(update, table)
    is_whole = tf.reduce_sum(tf.cast(is_named, tf.int32)) == count
    bounds = {name: (tf.where(is_whole, MIN_EXPONENT, e), NON_FINITE) for name, e in before.items()}
    new = update.apply(update, old, tf.gather(g.values, places), *operands, bounds)
    finite = in_place.is_finite(new)
    writes = finite & is_named[0]
    after = {name: new.parts()[name].exponent for name in before}
    changed = {name: writes & tf.reduce_any(after[name] != before[name]) for name in before}
    ids = tf.where(writes, g.ids, count)
    return None, (in_place.as_stored(new, old), ids, finite | ~is_named[0], after, changed)


def _coarsened(
    update: Update, table: State, exponents: Exponents, changed: Exponents, k: tf.Tensor, seed: Any
) -> tuple[State, None]:
    """Rounds the parts whose exponents have `changed` anew, the accumulator with its weight."""
    bounds = {name: (exponent, exponent) for name, exponent in exponents.items()}
    without_decay = tf.concat([tf.zeros_like(k[:1]), k[1:]], 0)
    zeros = tf.zeros(table.weight.values.shape, k.dtype)
    new = in_place.as_stored(update.keep(update, table, zeros, without_decay, seed, bounds), table)
    moves = changed.get(WEIGHT, False) | changed.get(ACCUMULATOR, False)
    changed = changed | dict.fromkeys((WEIGHT, ACCUMULATOR), moves)

    def chosen(name: str, old: Encoded) -> Encoded:
        is_new = changed.get(name, False)
        return in_place.mapped(lambda a, b: tf.where(is_new, a, b), new.parts()[name], old)

    return State.of({name: chosen(name, part) for name, part in table.parts().items()}), None


def _written(_: Update, table: State, rows: State, ids: tf.Tensor) -> tuple[State, None]:
    """Puts the rows into the table. XLA drops those whose ids lie beyond it."""

    def scattered(whole: tf.Tensor, part: tf.Tensor) -> tf.Tensor:
        return tf.tensor_scatter_nd_update(whole, ids[:, None], part)

    def written(whole: Encoded, part: Encoded) -> Encoded:
        exponent = whole.exponent
        if exponent is not None and not _is_shared(exponent.shape):
            exponent = scattered(exponent, part.exponent)
        return Encoded(scattered(whole.values, part.values), exponent)

    return State.of({n: written(part, rows.parts()[n]) for n, part in table.parts().items()}), None


def _shared_exponents(update: Update, table: State) -> Exponents:
    """Lists the exponents that are not a row's own. Those of float weights have to be found."""
    found = {name: part.exponent for name, part in table.parts().items()}
    if found[WEIGHT] is None and update.weights is not None:
        found[WEIGHT] = update.weights.exponent(table.weight.values, update.layout)
    return {name: e for name, e in found.items() if e is not None and _is_shared(e.shape)}


def _is_shared(exponents: tf.TensorShape) -> bool:
    return not exponents.rank or exponents[0] == 1
