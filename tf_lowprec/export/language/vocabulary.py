"""Reads a keras-hub tokenizer, and says how the model's own tokenizer splits a text.

keras-hub keeps a vocabulary and its merges, but splits all byte-pair texts as GPT-2 does.
"""

import dataclasses
from typing import Any

_CONTRACTIONS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
_REST = r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
# By llama.cpp's name for each way to split: its pattern, and whether GPT-2's follows that.
_SPLITS = {
    "gpt-2": (None, True),
    "smollm": (r"\p{N}", True),
    "llama-bpe": (_CONTRACTIONS + r"\p{N}{1,3}" + _REST, False),
    "qwen2": (_CONTRACTIONS + r"\p{N}" + _REST, False),
    "tekken": (None, False),  # The tokenizer has the pattern.
}
_BY_KIND = {"gpt2": "gpt-2", "qwen2": "qwen2", "mistral": "tekken", "llama": "llama-bpe"}


@dataclasses.dataclass(frozen=True)
class BytePairs:
    """A byte-pair tokenizer. `split` is llama.cpp's name for how it splits a text into words."""

    ids: dict[str, int]
    merges: list[str]
    specials: list[str]
    split: str
    pattern: str | None
    splits_as_gpt2: bool


def _byte_pairs(tokenizer: Any, kind: str) -> BytePairs:
    ids = dict(tokenizer.vocabulary)
    merges = [merge for merge in tokenizer.merges if not merge.startswith("#version:")]
    specials = {*tokenizer.special_tokens, *(tokenizer.unsplittable_tokens or ())} & ids.keys()
    split = _BY_KIND.get(kind, "gpt-2")
    # SmolLM is a Llama 3 to keras-hub. Unlike Llama 3, it has no token of several digits.
    if kind == "llama" and not any(len(x) > 1 and x.isascii() and x.isdigit() for x in ids):
        split = "smollm"
    pattern, splits_as_gpt2 = _SPLITS[split]
    pattern = getattr(tokenizer, "split_pattern", pattern)
    ordered = sorted(specials, key=ids.__getitem__)
    return BytePairs(ids, merges, ordered, split, pattern, splits_as_gpt2)


def _sentence_pieces(tokenizer: Any) -> Any:
    """Parses the model of a SentencePiece tokenizer."""
    from sentencepiece import sentencepiece_model_pb2

    return sentencepiece_model_pb2.ModelProto.FromString(tokenizer.proto)


def read(tokenizer: Any, kind: str, size: int) -> Any:
    """Returns `BytePairs` or SentencePiece's model, after checking that it suits `size` tokens."""
    if getattr(tokenizer, "proto", None) is not None:
        found = _sentence_pieces(tokenizer)
        count = len(found.pieces)
    elif getattr(tokenizer, "merges", None) is not None:
        found = _byte_pairs(tokenizer, kind)
        count = max(found.ids.values()) + 1
    else:
        raise ValueError(
            f"The tokenizer must be a byte-pair or a SentencePiece one, with its vocabulary. "
            f"Received: a {type(tokenizer).__name__}"
        )
    if count > size:
        raise ValueError(f"The tokenizer has {count:,} tokens, and the model only {size:,}.")
    return found


def adds_start(vocabulary: Any, preprocessor: Any) -> bool:
    """Whether a text gets a start token. GPT-2, SmolLM and Qwen were pretrained without one."""
    is_usual = not isinstance(vocabulary, BytePairs) or vocabulary.split in ("llama-bpe", "tekken")
    return is_usual and getattr(preprocessor, "add_start_token", True)
