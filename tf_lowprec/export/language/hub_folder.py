"""Writes a folder for `transformers`, in place of keras-hub's `export_to_transformers`."""

import contextlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from tf_lowprec.export import pipeline
from tf_lowprec.export.atomic import staged
from tf_lowprec.export.language import architectures, vocabulary
from tf_lowprec.export.language.architectures import Config, Description
from tf_lowprec.export.language.check import check_blocks
from tf_lowprec.export.language.origin import Origin, origin_of
from tf_lowprec.export.language.vocabulary import BytePairs
from tf_lowprec.layers import exports
from tf_lowprec.measure import progress


def export_to_transformers(
    model: keras.Model,
    own: Callable[[Any], None],
    path: str | os.PathLike[str],
    *,
    source: str | os.PathLike[str] | None = None,
    chat_template: str | None = None,
) -> None:
    """Writes the weights in float32, the config and the tokenizer. The folder's other files stay.

    The keywords are those of `export_gguf`. Other architectures go to the model's `own` method.
    """
    if not architectures.is_known(model):
        if source is not None or chat_template is not None:
            raise ValueError(f"keras-hub exports {model.name!r}, and writes no chat template.")
        return own(path)
    described = architectures.describe(model)
    preprocessor = getattr(model, "preprocessor", None)
    origin = origin_of(described, preprocessor, source, chat_template)
    files = _small_files(described, preprocessor, origin)
    weights = os.path.join(path, "model.safetensors")
    with contextlib.ExitStack() as stack:
        target = stack.enter_context(pipeline.publishing("for transformers", weights, True))
        check_blocks(described)
        _write_weights(described, target)
        for name, content in files.items():
            stack.enter_context(staged(Path(path, name).absolute(), True)).write_bytes(content)


exports.METHODS["export_to_transformers"] = export_to_transformers


def _write_weights(model: Description, path: Path) -> None:
    """Writes a safetensors file piece by piece. Its own library wants all tensors at once."""

    def is_flipped(name: str) -> bool:  # GPT-2's blocks have a column for each output.
        return model.kind == "gpt2" and name.startswith("blk.")

    header: Config = {"__metadata__": {"format": "pt"}}
    end = 0
    for name, tensor in model.tensors.items():
        start, end = end, end + 4 * math.prod(tensor.shape)
        shape = tensor.shape[::-1] if is_flipped(name) else tensor.shape
        header[tensor.hub_name] = {"dtype": "F32", "shape": shape, "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for name, tensor in model.tensors.items():
            progress.say(tensor.hub_name)
            pieces = (rows.floats() for rows in tensor.pieces())
            for piece in [tensor.floats().T] if is_flipped(name) else pieces:
                file.write(np.ascontiguousarray(piece, "<f4").data)


def _small_files(model: Description, preprocessor: Any, origin: Origin) -> dict[str, bytes]:
    config = model.config | {"torch_dtype": "float32"}
    if "n_positions" not in config:
        config["max_position_embeddings"] = origin.context
    # Without these, `transformers` would take the ids of the architecture's best-known model.
    ids: Config = dict.fromkeys(["bos_token_id", "eos_token_id", "pad_token_id"])
    files: dict[str, Any] = {}
    if preprocessor is not None:
        tokenizer = preprocessor.tokenizer
        ends = origin.end_ids if len(origin.end_ids) > 1 else origin.end_ids[0]
        ids |= {"bos_token_id": tokenizer.start_token_id, "eos_token_id": ends}
        files = _tokenizer_files(model, preprocessor, origin) | {"generation_config.json": ids}
    files["config.json"] = config | ids
    return {name: _encoded(content) for name, content in files.items()}


def _encoded(content: Config | str | bytes) -> bytes:
    text = json.dumps(content, indent=2) if isinstance(content, dict) else content
    return text.encode() if isinstance(text, str) else text


def _tokenizer_files(model: Description, preprocessor: Any, origin: Origin) -> dict[str, Any]:
    tokenizer = preprocessor.tokenizer
    found = vocabulary.read(tokenizer, model.kind, model.config["vocab_size"])
    adds_start = vocabulary.adds_start(found, preprocessor)
    config: Config = {
        "bos_token": tokenizer.start_token,
        "eos_token": tokenizer.end_token,
        "pad_token": getattr(tokenizer, "pad_token", tokenizer.end_token),
        "model_max_length": origin.context,
        "clean_up_tokenization_spaces": False,
    }
    files: dict[str, Any] = {"tokenizer_config.json": config}
    if origin.chat_template:
        # Older releases of `transformers` read the first place, and newer ones prefer the second.
        config["chat_template"] = files["chat_template.jinja"] = origin.chat_template
    if isinstance(found, BytePairs):
        config["tokenizer_class"] = "PreTrainedTokenizerFast"
        files["tokenizer.json"] = _byte_pair_file(found, tokenizer, adds_start)
        merges = "".join(f"{merge}\n" for merge in ["#version: 0.2", *found.merges])
        return files | {"vocab.json": found.ids, "merges.txt": merges}
    config["tokenizer_class"] = "GemmaTokenizer" if "gemma" in model.kind else "LlamaTokenizer"
    config["add_prefix_space"] = found.normalizer_spec.add_dummy_prefix
    config |= {"add_bos_token": adds_start, "add_eos_token": False}
    return files | {"tokenizer.model": tokenizer.proto}


def _byte_pair_file(found: BytePairs, tokenizer: Any, adds_start: bool) -> str:
    import tokenizers
    from tokenizers import pre_tokenizers

    merges = [tuple(merge.split(" ")) for merge in found.merges]
    # These two take a word that is in the vocabulary whole, whatever the merges say.
    whole_words = found.split in ("llama-bpe", "tekken")
    made = tokenizers.Tokenizer(tokenizers.models.BPE(found.ids, merges, ignore_merges=whole_words))
    steps = [pre_tokenizers.ByteLevel(tokenizer.add_prefix_space, use_regex=found.splits_as_gpt2)]
    if found.pattern:
        steps.insert(0, pre_tokenizers.Split(tokenizers.Regex(found.pattern), "isolated"))
    made.pre_tokenizer = pre_tokenizers.Sequence(steps)
    made.decoder = tokenizers.decoders.ByteLevel()
    made.add_special_tokens(found.specials)
    if adds_start:
        start = tokenizer.start_token
        made.post_processor = tokenizers.processors.TemplateProcessing(
            [start, "$A"], [start, "$A", start, "$B"], [(start, tokenizer.start_token_id)]
        )
    return made.to_str()
