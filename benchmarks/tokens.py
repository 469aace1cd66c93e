"""Reads a model's tokenizer from its `tokenizer.json`."""

from typing import Any


def tokenizer_in(path: str) -> Any:
    """Returns one that can `encode`. keras-hub needs `tokenizers` 0.x, which has no `compile`."""
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(path)
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
