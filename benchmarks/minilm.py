"""all-MiniLM-L6-v2 (sentence-transformers, Apache-2.0) as a float Keras model."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import layers, ops

_VOCABULARY, _WIDTH, _BLOCKS, _HEADS = 30522, 384, 6, 12


def _download(name: str) -> str:
    try:
        from huggingface_hub import hf_hub_download
    except ImportError:
        raise SystemExit("huggingface_hub is not installed. Run `make pretrained`.") from None
    return hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", name)


def tokenizer_in(path: str) -> Any:
    """Reads a `tokenizer.json`. keras-hub needs `tokenizers` 0.x, which has no `compile`."""
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(path)
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def token_ids(texts: Sequence[str], length: int) -> np.ndarray:
    """Cut to `length`, with the closing token kept, and padded with zeros."""
    tokenizer = tokenizer_in(_download("tokenizer.json"))
    ids = np.zeros((len(texts), length), "int32")
    for i, text in enumerate(texts):
        *body, closing = filter(None, tokenizer.encode(text).ids)
        kept = [*body[: length - 1], closing]
        ids[i, : len(kept)] = kept
    return ids


def encoder(length: int) -> keras.Model:
    """From token ids to the mean of their final vectors."""
    path = _download("model.safetensors")
    from safetensors.numpy import load_file

    tensors = load_file(path)
    sources: list[tuple[keras.Layer, list[str]]] = []

    def loaded(layer: keras.Layer, *modules: str) -> keras.Layer:
        sources.append((layer, [f"{m}.{part}" for m in modules for part in ("weight", "bias")]))
        return layer

    def norm(module: str, name: str) -> Any:
        return loaded(layers.LayerNormalization(epsilon=1e-12, name=name), f"{module}.LayerNorm")

    ids = keras.Input((length,), dtype="int32", name="ids")
    is_token = ops.greater(ids, 0)
    table = layers.Embedding(_VOCABULARY, _WIDTH, name="words")
    offsets = tensors["embeddings.position_embeddings.weight"][:length]
    offsets = offsets + tensors["embeddings.token_type_embeddings.weight"][0]
    x = norm("embeddings", "norm")(table(ids) + offsets)
    for i in range(_BLOCKS):
        at, name = f"encoder.layer.{i}", f"block{i}"
        attend = loaded(
            layers.MultiHeadAttention(_HEADS, _WIDTH // _HEADS, name=f"{name}_attention"),
            *(f"{at}.attention.self.{part}" for part in ("query", "key", "value")),
            f"{at}.attention.output.dense",
        )
        up = loaded(layers.Dense(4 * _WIDTH, "gelu", name=f"{name}_up"), f"{at}.intermediate.dense")
        down = loaded(layers.Dense(_WIDTH, name=f"{name}_down"), f"{at}.output.dense")
        x += attend(x, x, attention_mask=ops.expand_dims(is_token, 1))
        x = norm(f"{at}.attention.output", f"{name}_norm1")(x)
        x = norm(f"{at}.output", f"{name}_norm2")(x + down(up(x)))
    model = keras.Model(ids, layers.GlobalAveragePooling1D()(x, mask=is_token), name="minilm")

    table.set_weights([tensors["embeddings.word_embeddings.weight"]])
    for layer, names in sources:
        for weight, source in zip(layer.weights, names, strict=True):
            weight.assign(tensors[source].T.reshape(weight.shape))  # Kernels are stored (out, in).
    return model
