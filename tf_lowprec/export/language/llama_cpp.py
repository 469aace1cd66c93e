"""Writes a GGUF file, for llama.cpp and the programs that are built on it."""

import contextlib
import importlib.util
import math
import os
from pathlib import Path
from typing import Any

import keras
import numpy as np

from tf_lowprec.export import pipeline
from tf_lowprec.export.language import architectures, blocks, vocabulary
from tf_lowprec.export.language.architectures import Description
from tf_lowprec.export.language.check import check_blocks
from tf_lowprec.export.language.origin import Origin, origin_of
from tf_lowprec.export.language.vocabulary import BytePairs
from tf_lowprec.inspection.kinds import original_class
from tf_lowprec.measure import progress
from tf_lowprec.measure.error import Error

_GEMMA2_27B_BLOCKS = 46


def export_gguf(
    model: keras.Model,
    path: str | os.PathLike[str],
    *,
    source: str | os.PathLike[str] | None = None,
    chat_template: str | None = None,
    overwrite: bool = False,
) -> None:
    """Writes a language model and its tokenizer to a GGUF file, for llama.cpp or Ollama.

    An int8 weight goes in as Q8_0, with the very mantissas and exponents that were trained. Any
    other matrix takes float16, or float32 where that would lose 0.1%. LoRA's adapters are merged.
    The file is read back, and appears at `path` whole or not at all. It needs the `gguf` extra.

    Args:
        model: A converted Llama, Mistral, Qwen, Gemma or GPT-2 `CausalLM` of keras-hub, with its
            preprocessor.
        path: The file to write.
        source: The Hub name or the folder of the pretrained model, from which the chat template and
            the context's length are read. By default it is looked up among the models that were
            downloaded from the Hub.
        chat_template: A Jinja template in place of the source's, or `""` for none.
        overwrite: Whether to replace an existing file.
    """
    if not (architectures.is_known(model) and hasattr(model, "generate")):
        backbone = getattr(model, "backbone", None)
        raise ValueError(
            f"`export_gguf` takes keras-hub's Llama, Mistral, Qwen, Gemma and GPT-2 `CausalLM` "
            f"tasks. Received: a {original_class(model).__name__}"
            + ("" if backbone is None else f" on a {original_class(backbone).__name__}")
        )
    if getattr(model.preprocessor, "tokenizer", None) is None:
        raise ValueError(
            f"A GGUF file holds the tokenizer, and {model.name!r} has none. Set "
            f"`model.preprocessor`, such as to `CausalLMPreprocessor.from_preset(name)`."
        )
    if not importlib.util.find_spec("gguf"):
        raise ImportError("GGUF needs the gguf package: pip install 'tf_lowprec[gguf]'")
    import gguf

    described = architectures.describe(model)
    architecture = "llama" if described.kind == "mistral" else described.kind
    with pipeline.publishing("to GGUF", path, overwrite) as target:
        with contextlib.closing(gguf.GGUFWriter(target, architecture)) as writer:
            origin = origin_of(described, model.preprocessor, source, chat_template)
            writer.add_name(Path(path).stem)
            _add_settings(writer, described, origin)
            _add_tokenizer(writer, described, model.preprocessor, origin)
            check_blocks(described)
            _write(writer, described)
        _read_back(target, described)


def _add_settings(writer: Any, model: Description, origin: Origin) -> None:
    config = model.config
    writer.add_vocab_size(config["vocab_size"])
    writer.add_block_count(model.backbone.num_layers)
    writer.add_embedding_length(model.backbone.hidden_dim)
    writer.add_feed_forward_length(model.tensors["blk.0.ffn_up.weight"].shape[0])
    writer.add_head_count(model.heads)
    # llama.cpp has a sliding window only for Gemma 2. Up to its size, a window changes nothing.
    window = model.kind != "gemma2" and config.get("sliding_window")
    writer.add_context_length(min(origin.context, window or origin.context))
    if model.kind == "gpt2":
        writer.add_layer_norm_eps(config["layer_norm_epsilon"])
        return
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_key_length(config["head_dim"])
    writer.add_value_length(config["head_dim"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_dimension_count(config["head_dim"])
    writer.add_rope_freq_base(config["rope_theta"])
    if config.get("rope_scaling", {}).get("rope_type") == "linear":
        import gguf

        writer.add_rope_scaling_type(gguf.RopeScalingType.LINEAR)
        writer.add_rope_scaling_factor(config["rope_scaling"]["factor"])
    if model.kind == "gemma2":
        is_largest = model.backbone.num_layers == _GEMMA2_27B_BLOCKS
        scalar = config["hidden_size"] // model.heads if is_largest else config["head_dim"]
        if scalar != config["query_pre_attn_scalar"]:
            raise ValueError(
                f"llama.cpp divides this Gemma 2's queries by the root of {scalar}, and the model "
                f"by that of {config['query_pre_attn_scalar']}. See `query_head_dim_normalize`."
            )
        writer.add_sliding_window(config["sliding_window"])
        writer.add_attn_logit_softcapping(config["attn_logit_softcapping"])
        writer.add_final_logit_softcapping(config["final_logit_softcapping"])


def _add_tokenizer(writer: Any, model: Description, preprocessor: Any, origin: Origin) -> None:
    from gguf import TokenType

    tokenizer, size = preprocessor.tokenizer, model.config["vocab_size"]
    found = vocabulary.read(tokenizer, model.kind, size)
    # A table often has more rows than the tokenizer has tokens.
    tokens = [(f"[PAD{i}]", TokenType.UNUSED) for i in range(size)]
    if isinstance(found, BytePairs):
        if tokenizer.add_prefix_space:
            raise ValueError("llama.cpp has no byte-pair tokenizer with `add_prefix_space`.")
        specials = set(found.specials)
        for token, i in found.ids.items():
            tokens[i] = token, TokenType.CONTROL if token in specials else TokenType.NORMAL
        writer.add_tokenizer_model("gpt2")
        writer.add_tokenizer_pre(found.split)
        writer.add_token_merges(found.merges)
    else:
        for i, piece in enumerate(found.pieces):
            # GGUF numbers the types as SentencePiece does. A user's piece is matched in raw text.
            is_raw = piece.type == TokenType.USER_DEFINED
            tokens[i] = piece.piece.replace("▁", " ") if is_raw else piece.piece, piece.type
        _add_sentence_piece(writer, found, size)
    writer.add_token_list([token for token, _ in tokens])
    writer.add_token_types([int(type) for _, type in tokens])
    start = tokenizer.start_token_id
    writer.add_bos_token_id(tokenizer.end_token_id if start is None else start)
    writer.add_eos_token_id(tokenizer.end_token_id)
    if len(origin.end_ids) > 1:
        writer.add_eot_token_id(origin.end_ids[-1])
    writer.add_add_bos_token(vocabulary.adds_start(found, preprocessor))
    writer.add_add_eos_token(False)
    if origin.chat_template:
        writer.add_chat_template(origin.chat_template)


def _add_sentence_piece(writer: Any, found: Any, size: int) -> None:
    trainer, normalizer = found.trainer_spec, found.normalizer_spec
    if trainer.model_type == trainer.WORD:
        raise ValueError("llama.cpp has no SentencePiece tokenizer of whole words.")
    writer.add_tokenizer_model("t5" if trainer.model_type == trainer.UNIGRAM else "llama")
    writer.add_token_scores([x.score for x in found.pieces] + [0.0] * (size - len(found.pieces)))
    writer.add_unk_token_id(trainer.unk_id)
    writer.add_add_space_prefix(normalizer.add_dummy_prefix)
    writer.add_remove_extra_whitespaces(normalizer.remove_extra_whitespaces)
    writer.add_precompiled_charsmap(normalizer.precompiled_charsmap)


def _write(writer: Any, model: Description) -> None:
    """Writes the header, which needs each tensor's type, and then the tensors piece by piece."""
    import gguf

    tensors = [blocks.Stored(model, name) for name in model.tensors]
    types = [tensor.type() for tensor in tensors]
    for tensor, name in zip(tensors, types, strict=True):
        type = gguf.GGMLQuantizationType[name]
        size = math.prod(gguf.quant_shape_to_byte_shape(tensor.shape, type))
        writer.add_tensor_info(tensor.name, tensor.shape, np.dtype("f4"), size, type)
    divisors = np.zeros(0, "<f4")  # Llama 3's rope is one more tensor.
    if model.config.get("rope_scaling", {}).get("rope_type") == "llama3":
        divisors = model.rope_divisors().astype("<f4")
        writer.add_tensor_info("rope_freqs.weight", divisors.shape, divisors.dtype, divisors.nbytes)
    writer.add_file_type(gguf.LlamaFileType["MOSTLY_Q8_0" if "Q8_0" in types else "MOSTLY_F16"])
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    (file,) = writer.fout
    writer.write_padding(file, file.tell())
    for tensor, name in zip(tensors, types, strict=True):
        progress.say(tensor.name)
        file.writelines(blocks.encoded(rows, name).data for rows in tensor.pieces())
        writer.write_padding(file, file.tell())
    file.write(divisors.data)
    writer.write_padding(file, file.tell())


def _read_back(path: Path, model: Description) -> None:
    """Raises unless the `gguf` package finds the model's weights in the file."""
    import gguf

    # The reader's own arrays map the file, which would stay in memory as it is read.
    places = {x.name: (x.data_offset, x.tensor_type) for x in gguf.GGUFReader(path).tensors}
    with path.open("rb") as file:
        for name in model.tensors:
            progress.say(f"checking {name}")
            (offset, type), error = places[name], Error()
            file.seek(offset)
            for rows in blocks.Stored(model, name).pieces():
                shape = gguf.quant_shape_to_byte_shape(rows.values.shape, type)
                data = np.frombuffer(file.read(math.prod(shape)), "u1").reshape(shape)
                error.add([rows.floats()], [blocks.decoded(data, type.name)])
            if not error.relative() < blocks.MOST_LOSS:
                raise ValueError(
                    f"The file holds {name!r} with a relative error of {error.relative():.2g}, and "
                    f"is not published."
                )
