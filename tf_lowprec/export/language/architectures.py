"""Describes a keras-hub language model in the terms of `transformers` and of llama.cpp."""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from tf_lowprec.export import adapters
from tf_lowprec.export.language.tensors import Matrix, Tensor
from tf_lowprec.export.weights import variables
from tf_lowprec.inspection.kinds import original_class

Config = dict[str, Any]
# For each layer's name in GGUF: its name in `transformers`, the axes of its kernel that a product
# sums over, and the paths of the Keras layers that make it up. `{}` is a block's number.
Layers = dict[str, tuple[str, tuple[int, ...], list[str]]]


@dataclasses.dataclass(frozen=True)
class Description:
    """A backbone, its `config.json`, and its tensors by their names in GGUF."""

    backbone: keras.Model
    config: Config
    tensors: dict[str, Tensor]

    @property
    def kind(self) -> str:
        return self.config["model_type"]

    @property
    def heads(self) -> int:
        return self.config.get("n_head") or self.config["num_attention_heads"]

    def rope_divisors(self) -> np.ndarray:
        """Computes by how much the rope's scaling divides each of its frequencies."""
        scaling = self.config.get("rope_scaling", {"factor": 1.0})
        if scaling.get("rope_type") != "llama3":
            return np.full_like(self.rope_frequencies(), scaling["factor"])
        # Slow frequencies are divided by the factor, fast ones stay, and those between are blended.
        turns = scaling["original_max_position_embeddings"] * self.rope_frequencies() / (2 * np.pi)
        bounds = scaling["low_freq_factor"], scaling["high_freq_factor"]
        return 1 / np.interp(turns, bounds, (1 / scaling["factor"], 1))

    def rope_frequencies(self) -> np.ndarray:
        size = self.config["head_dim"]
        return self.config["rope_theta"] ** (-np.arange(0, size, 2) / size)


def is_known(model: keras.Model) -> bool:
    """Whether the model is, or is a task on, one of the backbones here. A subclass is not."""
    cls = original_class(getattr(model, "backbone", model))
    return cls.__module__.startswith("keras_hub.") and cls.__name__ in _BACKBONES


def describe(model: keras.Model) -> Description:
    """Describes a model that `is_known`. Raises if one of its weights has no place."""
    backbone = getattr(model, "backbone", model)
    found = variables(backbone)
    config = _BACKBONES[original_class(backbone).__name__](backbone)
    adapted = {id(each.kernel): each for each in adapters.adapted_in(model)}
    tensors: dict[str, Tensor] = {}
    for name, (hub_name, inputs, paths) in _LAYERS[config["model_type"]].items():
        for i in range(backbone.num_layers if "{}" in name else 1):
            for own, suffix in _SUFFIXES[name if name in _SUFFIXES else None].items():
                names = [f"{path.format(i)}/{own}" for path in paths]
                if names[0] in found:
                    axes = inputs if suffix == "weight" else ()
                    parts = (Matrix(x, found[x], axes, adapted.get(id(found[x]))) for x in names)
                    tensor = Tensor(f"{hub_name.format(i)}.{suffix}", tuple(parts))
                    tensors[f"{name.format(i)}.{suffix}"] = tensor
    placed = {id(part.variable) for tensor in tensors.values() for part in tensor.parts}
    placed |= {id(weight) for each in adapted.values() for weight in each.weights[1:]}
    for name, variable in variables(model).items():
        if id(variable) not in placed and keras.backend.is_float_dtype(variable.dtype):
            raise ValueError(
                f"Weight {name!r} has no place in a {original_class(backbone).__name__} as other "
                f"runtimes know it, so {model.name!r} cannot be exported."
            )
    config["tie_word_embeddings"] = "output.weight" not in tensors
    return Description(backbone, config, tensors)


def _decoder(backbone: Any, kind: str, title: str) -> Config:
    heads = backbone.num_query_heads
    return {
        "model_type": kind,
        "architectures": [f"{title}ForCausalLM"],
        "vocab_size": backbone.vocabulary_size,
        "hidden_size": backbone.hidden_dim,
        "intermediate_size": backbone.intermediate_dim,
        "num_hidden_layers": backbone.num_layers,
        "num_attention_heads": heads,
        "num_key_value_heads": backbone.num_key_value_heads,
        "head_dim": getattr(backbone, "head_dim", None) or backbone.hidden_dim // heads,
        "hidden_act": "silu",
        "rms_norm_eps": backbone.layer_norm_epsilon,
        "rope_theta": float(getattr(backbone, "rope_max_wavelength", 10_000)),
    }


def _linear_rope(backbone: Any) -> Config:
    factor = float(backbone.rope_scaling_factor)
    return {} if factor == 1 else {"rope_scaling": {"rope_type": "linear", "factor": factor}}


def _llama(backbone: Any) -> Config:
    # keras-hub takes a `rope_position_scaling_factor` too, which changes nothing.
    config = _decoder(backbone, "llama", "Llama")
    if backbone.rope_frequency_adjustment_factor is not None:
        config["rope_scaling"] = {
            "rope_type": "llama3",
            "factor": float(backbone.rope_frequency_adjustment_factor),
            "low_freq_factor": float(backbone.rope_low_freq_factor),
            "high_freq_factor": float(backbone.rope_high_freq_factor),
            "original_max_position_embeddings": backbone.rope_pretraining_sequence_length,
        }
    return config


def _mistral(backbone: Any) -> Config:
    config = _decoder(backbone, "mistral", "Mistral") | _linear_rope(backbone)
    return config | {"sliding_window": backbone.sliding_window}


def _qwen(backbone: Any) -> Config:
    config = _decoder(backbone, "qwen2", "Qwen2") | _linear_rope(backbone)
    if backbone.use_sliding_window_attention:
        config |= {"use_sliding_window": True, "sliding_window": backbone.sliding_window_size}
        config["max_window_layers"] = 0  # The number of blocks without a window.
    return config


def _gemma(backbone: Any) -> Config:
    caps = backbone.attention_logit_soft_cap, backbone.final_logit_soft_cap
    news = [backbone.use_post_attention_norm, backbone.use_post_ffw_norm, *caps]
    news.append(backbone.use_sliding_window_attention)
    scalar = backbone.hidden_dim // backbone.num_query_heads
    scalar = backbone.head_dim if backbone.query_head_dim_normalize else scalar
    if all(news):
        config = _decoder(backbone, "gemma2", "Gemma2")
        config |= {"query_pre_attn_scalar": scalar, "sliding_window": backbone.sliding_window_size}
        config["attn_logit_softcapping"], config["final_logit_softcapping"] = map(float, caps)
    elif not any(news) and scalar == backbone.head_dim:
        config = _decoder(backbone, "gemma", "Gemma")
    else:
        raise ValueError(
            "This GemmaBackbone is neither Gemma nor Gemma 2, so no other runtime has it. Gemma 2 "
            "has both post norms, both soft caps and a sliding window. Gemma has none of them, and "
            "scales its queries by `head_dim`."
        )
    gelu = dict.fromkeys(["hidden_act", "hidden_activation"], "gelu_pytorch_tanh")
    return config | gelu | {"intermediate_size": backbone.intermediate_dim // 2}


def _gpt2(backbone: Any) -> Config:
    return {
        "model_type": "gpt2",
        "architectures": ["GPT2LMHeadModel"],
        "vocab_size": backbone.vocabulary_size,
        "n_embd": backbone.hidden_dim,
        "n_inner": backbone.intermediate_dim,
        "n_layer": backbone.num_layers,
        "n_head": backbone.num_heads,
        "n_positions": backbone.max_sequence_length,
        "activation_function": "gelu_new",
        "layer_norm_epsilon": 1e-5,
    } | dict.fromkeys(["attn_pdrop", "embd_pdrop", "resid_pdrop"], backbone.dropout)


def _blocks(hub: str, own: str, layers: dict[str, tuple[str, tuple[int, ...], str]]) -> Layers:
    """Puts the block's prefix before each name. Spaces separate the Keras layers of one tensor."""
    return {
        f"blk.{{}}.{name}": (f"{hub}.{hub_name}", inputs, [f"{own}/{x}" for x in paths.split()])
        for name, (hub_name, inputs, paths) in layers.items()
    }


_LLAMA: Layers = {
    "token_embd": ("model.embed_tokens", (1,), ["token_embedding"]),
    "output": ("lm_head", (0,), ["token_embedding"]),
    "output_norm": ("model.norm", (), ["sequence_output_layernorm"]),
} | _blocks(
    "model.layers.{}",
    "transformer_layer_{}",
    {
        "attn_norm": ("input_layernorm", (), "self_attention_layernorm"),
        "attn_q": ("self_attn.q_proj", (0,), "self_attention/query"),
        "attn_k": ("self_attn.k_proj", (0,), "self_attention/key"),
        "attn_v": ("self_attn.v_proj", (0,), "self_attention/value"),
        "attn_output": ("self_attn.o_proj", (0, 1), "self_attention/attention_output"),
        "ffn_norm": ("post_attention_layernorm", (), "feedforward_layernorm"),
        "ffn_gate": ("mlp.gate_proj", (0,), "feedforward_gate_dense"),
        "ffn_up": ("mlp.up_proj", (0,), "feedforward_intermediate_dense"),
        "ffn_down": ("mlp.down_proj", (0,), "feedforward_output_dense"),
    },
)
_GEMMA: Layers = {
    "token_embd": ("model.embed_tokens", (1,), ["token_embedding"]),
    "output_norm": ("model.norm", (), ["final_normalization"]),
} | _blocks(
    "model.layers.{}",
    "decoder_block_{}",
    {
        "attn_norm": ("input_layernorm", (), "pre_attention_norm"),
        "attn_q": ("self_attn.q_proj", (1,), "attention/query"),
        "attn_k": ("self_attn.k_proj", (1,), "attention/key"),
        "attn_v": ("self_attn.v_proj", (1,), "attention/value"),
        "attn_output": ("self_attn.o_proj", (0, 1), "attention/attention_output"),
        "ffn_norm": ("post_attention_layernorm", (), "pre_ffw_norm"),
        "ffn_gate": ("mlp.gate_proj", (0,), "ffw_gating"),
        "ffn_up": ("mlp.up_proj", (0,), "ffw_gating_2"),
        "ffn_down": ("mlp.down_proj", (0,), "ffw_linear"),
    },
)
# With post norms, `transformers` has another name for the norm before the feed-forward layers.
_GEMMA2 = _GEMMA | _blocks(
    "model.layers.{}",
    "decoder_block_{}",
    {
        "post_attention_norm": ("post_attention_layernorm", (), "post_attention_norm"),
        "ffn_norm": ("pre_feedforward_layernorm", (), "pre_ffw_norm"),
        "post_ffw_norm": ("post_feedforward_layernorm", (), "post_ffw_norm"),
    },
)
_GPT2: Layers = {
    "token_embd": ("transformer.wte", (1,), ["token_embedding"]),
    "position_embd": ("transformer.wpe", (1,), ["position_embedding"]),
    "output_norm": ("transformer.ln_f", (), ["layer_norm"]),
} | _blocks(
    "transformer.h.{}",
    "transformer_layer_{}",
    {
        "attn_norm": ("ln_1", (), "self_attention_layer_norm"),
        "attn_qkv": (
            "attn.c_attn",
            (0,),
            "self_attention/query self_attention/key self_attention/value",
        ),
        "attn_output": ("attn.c_proj", (0, 1), "self_attention/attention_output"),
        "ffn_norm": ("ln_2", (), "feedforward_layer_norm"),
        "ffn_up": ("mlp.c_fc", (0,), "feedforward_intermediate_dense"),
        "ffn_down": ("mlp.c_proj", (0,), "feedforward_output_dense"),
    },
)
# What each variable of a layer is called in the files. An untied head is in the table's layer.
_SUFFIXES = {
    None: dict.fromkeys(["kernel", "embeddings", "scale", "gamma"], "weight")
    | dict.fromkeys(["bias", "beta"], "bias"),
    "output": {"reverse_embeddings": "weight"},
}
_LAYERS = dict.fromkeys(["llama", "mistral", "qwen2"], _LLAMA)
_LAYERS |= {"gemma": _GEMMA, "gemma2": _GEMMA2, "gpt2": _GPT2}
_BACKBONES: dict[str, Callable[[Any], Config]] = {
    "LlamaBackbone": _llama,
    "Llama3Backbone": _llama,
    "MistralBackbone": _mistral,
    "QwenBackbone": _qwen,
    "GemmaBackbone": _gemma,
    "GPT2Backbone": _gpt2,
}
