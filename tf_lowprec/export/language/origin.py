"""Finds what keras-hub drops when it loads a model: the chat template, and the context's length."""

import dataclasses
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tf_lowprec.export.language.architectures import Config, Description

_SIZES = "model_type vocab_size hidden_size intermediate_size num_hidden_layers n_embd n_layer"
_CONTEXT = 2048  # If nothing says what the model was pretrained on.


@dataclasses.dataclass(frozen=True)
class Origin:
    """What the files of the pretrained model say. Generation stops at any of the `end_ids`."""

    chat_template: str | None
    context: int
    end_ids: list[int]


def origin_of(
    model: Description,
    preprocessor: Any,
    source: str | os.PathLike[str] | None,
    chat_template: str | None,
) -> Origin:
    """Reads the `source`, or else the model in the Hub's cache that this one was loaded from."""
    tokenizer = getattr(preprocessor, "tokenizer", None)
    if source is not None:
        found = [_Files.named(source)]
    else:
        found = _in_cache(model.config, tokenizer.end_token_id) if tokenizer else []
    if chat_template is None and tokenizer:
        chat_template = _template_in(found, is_named=source is not None)
    config = found[0].json("config.json") if found else {}
    scaling = model.config.get("rope_scaling", {})
    scaled = int(scaling.get("factor", 0) * scaling.get("original_max_position_embeddings", 0))
    context = config.get("max_position_embeddings") or scaled or _CONTEXT
    context = max(context, getattr(preprocessor, "sequence_length", 0))
    context = model.config.get("n_positions") or context
    end_ids = [tokenizer.end_token_id, *_ids(config, "eos_token_id")] if tokenizer else []
    return Origin(chat_template, context, [*dict.fromkeys(end_ids)])


@dataclasses.dataclass(frozen=True)
class _Files:
    """A model's files. Those that the folder lacks come from the Hub, if it has a `name` there."""

    folder: Path
    name: str | None = None

    @classmethod
    def named(cls, source: str | os.PathLike[str]) -> "_Files":
        from huggingface_hub import errors, hf_hub_download

        if Path(source).is_dir():
            return cls(Path(source))
        name = str(source).removeprefix("hf://")
        try:
            return cls(Path(hf_hub_download(name, "config.json")).parent, name)
        except (OSError, ValueError, errors.EntryNotFoundError) as error:
            raise ValueError(
                f"`source` is neither a folder nor a model that the Hub serves ({error}). "
                f"Received: source={source!r}"
            ) from None

    def text(self, file: str) -> str | None:
        """Reads a file, or returns `None` if the model has none. Raises `OSError` if offline."""
        from huggingface_hub import errors, hf_hub_download

        path = self.folder / file
        if self.name and not path.exists():
            try:
                hf_hub_download(self.name, file, revision=self.folder.name)
            except errors.EntryNotFoundError as error:
                # The same error says that the Hub is out of reach. Only a 404 is its own answer.
                response = getattr(error.__cause__ or error, "response", None)
                if getattr(response, "status_code", None) != 404:
                    raise
        return path.read_text("utf-8-sig") if path.exists() else None

    def json(self, file: str) -> Config:
        try:
            text = self.text(file)
            found = {} if text is None else json.loads(text)
        except ValueError as error:
            raise ValueError(f"{self.folder / file} is not JSON in UTF-8: {error}") from None
        return found if isinstance(found, dict) else {}

    def chat_template(self) -> str | None:
        """Reads the template from either of its places. Of several, it takes the default."""
        is_apart = (self.folder / "chat_template.jinja").exists()
        found = None if is_apart else self.json("tokenizer_config.json").get("chat_template")
        if isinstance(found, list):
            found = {each["name"]: each["template"] for each in found}.get("default")
        return found or self.text("chat_template.jinja")


def _in_cache(config: Config, end_id: int) -> list[_Files]:
    """Lists the downloaded models of this architecture, these sizes and this end token."""
    from huggingface_hub import constants

    found = []
    for path in sorted(Path(constants.HF_HUB_CACHE).glob("models--*/snapshots/*/config.json")):
        name = path.parents[2].name.removeprefix("models--").replace("--", "/")
        try:
            other = _Files(path.parent).json(path.name)
        except ValueError:  # The damaged file of another model is no reason to stop.
            continue
        is_alike = all(other.get(key) == config[key] for key in _SIZES.split() if key in config)
        # keras-hub gives every Qwen the end token that a chat model's config has as its start.
        if is_alike and end_id in _ids(other, "eos_token_id") + _ids(other, "bos_token_id"):
            found.append(_Files(path.parent, name))
    return found


def _template_in(found: list[_Files], is_named: bool) -> str | None:
    try:
        templates = {files.chat_template() for files in found}
    except OSError:
        if is_named:
            raise
        templates = set()
    if len(templates) > 1:
        raise ValueError(
            f"The model may come from any of {sorted({str(files.name) for files in found})}, whose "
            f"chat templates differ. Name one as `source`."
        )
    if not templates:
        warnings.warn(
            "The export has no chat template: keras-hub keeps none, and the files that the model "
            "came from were not found. For a chat model, pass their folder or Hub name as "
            "`source`. For another, pass `chat_template=''`.",
            stacklevel=4,
        )
    return templates.pop() if templates else None


def _ids(config: Config, key: str) -> list[int]:
    return [] if config.get(key) is None else np.ravel(config[key]).tolist()
