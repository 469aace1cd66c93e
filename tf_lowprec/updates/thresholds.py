"""Rounding thresholds that make optimizer state right on average, with no random numbers.

Rounded to nearest, a decaying average sticks: 0.9 * 4 rounds back to 4, and 0.999 * 400 to 400. The
multiples of an irrational number cover [0, 1) evenly. With those as thresholds, a stored value
follows the float recurrence on average.
"""

import tensorflow as tf

_PERIOD = 2**24
# Each use of `moving_thresholds` has its own pair. Divided by the period, the first factors are the
# fractional parts of irrational numbers. The second ones turn the golden ratio into others, so that
# no two tensors of one variable round up on the same steps.
_PER_VALUE = 6949351, 12281775, 10368889, 9560335
_PER_TURN = 1, 13505631, 2639463, 11874653


def state_threshold(iteration: tf.Tensor) -> tf.Tensor:
    """Returns a step's threshold: `frac(1/2 + iteration * golden ratio)`."""
    turns = (tf.cast(iteration, tf.int64) * 10368889 + _PERIOD // 2) % _PERIOD
    return tf.cast(turns, tf.float32) / _PERIOD


def moving_thresholds(use: int, of_step: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Gives each value of `like` a threshold of its own, from the step's.

    `use` is 0 for the accumulator, and counts on through the slots. The products wrap around, which
    leaves their low bits as they are.
    """
    places = tf.reshape(tf.range(tf.size(like)), tf.shape(like))
    turns = tf.cast(of_step * _PERIOD, tf.int32)
    whole = (places * _PER_VALUE[use] + turns * _PER_TURN[use]) & (_PERIOD - 1)
    return tf.cast(whole, tf.float32) / _PERIOD
