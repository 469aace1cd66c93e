"""How far generated images are from real ones, measured without a pretrained network."""

import math

import numpy as np
import tensorflow as tf

THUMBNAIL_SIDE = 16


def thumbnails(images: np.ndarray) -> np.ndarray:
    """Images in 0..1, averaged down to 16 x 16 and flattened."""
    small = tf.image.resize(images, (THUMBNAIL_SIDE, THUMBNAIL_SIDE), method="area")
    return small.numpy().reshape(len(images), -1).astype(np.float64)


def frechet_distance(a: np.ndarray, b: np.ndarray) -> float:
    """The squared Fréchet distance between Gaussians fitted to the rows of `a` and of `b`.

    That is |mean_a - mean_b|^2 + trace(C_a + C_b - 2 sqrt(C_a C_b)). With C = X^T X, the trace
    of the root is the sum of the singular values of X_a X_b^T, which is stable at any rank.
    """
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return math.nan
    x, y = ((rows - rows.mean(axis=0)) / math.sqrt(len(rows) - 1) for rows in (a, b))
    means = np.sum((a.mean(axis=0) - b.mean(axis=0)) ** 2)
    return float(means + np.sum(x**2) + np.sum(y**2) - 2 * np.linalg.norm(x @ y.T, "nuc"))
