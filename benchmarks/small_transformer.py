"""A small causal transformer with a tied head, and the words of the fortune files for it."""

import collections
import re

import keras
import numpy as np
from keras import layers

from benchmarks import fortunes

VOCABULARY, CONTEXT, WIDTH, BLOCKS, BATCH_SIZE = 4000, 32, 128, 2, 32


def transformer() -> keras.Model:
    ids = keras.Input((CONTEXT,), dtype="int32", name="ids")
    tokens = layers.ReversibleEmbedding(VOCABULARY, WIDTH, name="tokens")
    places = keras.ops.cumsum(keras.ops.ones_like(ids), axis=1) - 1
    x = tokens(ids) + layers.Embedding(CONTEXT, WIDTH, name="places")(places)
    for _ in range(BLOCKS):
        h = layers.LayerNormalization()(x)
        x += layers.MultiHeadAttention(4, WIDTH // 4)(h, h, use_causal_mask=True)
        x += layers.Dense(WIDTH)(layers.Dense(4 * WIDTH, "gelu")(layers.LayerNormalization()(x)))
    return keras.Model(ids, tokens(layers.LayerNormalization()(x), reverse=True))


def corpus() -> tuple[np.ndarray, np.ndarray]:
    """Runs of words and marks, for training and validation. Every tenth saying is held out."""
    texts = sorted({text for topic in fortunes.topics() for text in fortunes.sayings(topic)})
    order = np.random.default_rng(0).permutation(len(texts))
    sayings = [[*re.findall(r"\w+|[^\w\s]", texts[i].lower()), "<end>"] for i in order]
    cut = len(sayings) // 10
    train, held_out = ([w for s in part for w in s] for part in (sayings[cut:], sayings[:cut]))
    common = collections.Counter(train).most_common(VOCABULARY - 1)
    index = {word: i for i, (word, _) in enumerate(common, 1)}  # 0 is any other word.

    def runs(words: list[str]) -> np.ndarray:
        length = len(words) - len(words) % ((CONTEXT + 1) * BATCH_SIZE)
        return np.int32([index.get(word, 0) for word in words[:length]]).reshape(-1, CONTEXT + 1)

    return runs(train), runs(held_out)
