"""Checks that a model's blocks compute what its description will make other runtimes compute.

A class's name does not prove that: a layer may have been changed, or keras-hub itself.
"""

import keras
import numpy as np
import tensorflow as tf

from tf_lowprec.export import trial
from tf_lowprec.export.language.architectures import Description
from tf_lowprec.measure import progress
from tf_lowprec.weights import weight_scope

_TOKENS = 16
# Of a block's relative error, in float32 and with a narrower compute type.
_TOLERANCE, _NARROW_TOLERANCE = 1e-3, 0.05


def check_blocks(model: Description) -> None:
    """Raises unless each block answers a made-up input as its description does."""
    shape = _TOKENS, model.backbone.hidden_dim
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    for i, block in enumerate(model.backbone.transformer_layers):
        progress.say(f"checking block {i + 1}")
        with keras.StatelessScope(), weight_scope.Scope(weight_scope.ON_GRID):
            wanted = block(tf.constant(x[None]), training=False)[0]
        error = trial.error({"y": _Block(model, i)(x)}, {"y": tf.cast(wanted, "float32").numpy()})
        if error > (_TOLERANCE if wanted.dtype == tf.float32 else _NARROW_TOLERANCE):
            raise ValueError(
                f"Layer {block.name!r} does not compute what a {model.kind} block does: the "
                f"relative error is {error:.2g}. The export would answer differently, and is not "
                f"published."
            )


class _Block:
    """A block in NumPy, which knows only the config and the exported tensors."""

    def __init__(self, model: Description, index: int) -> None:
        self.model, self.config, self.index = model, model.config, index
        prefix = f"blk.{index}."
        own = (name for name in model.tensors if name.startswith(prefix))
        self.tensors = {name.removeprefix(prefix): model.tensors[name] for name in own}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = x + self.norm("post_attention_norm", self.attention(self.norm("attn_norm", x)))
        return x + self.norm("post_ffw_norm", self.feed_forward(self.norm("ffn_norm", x)))

    def biased(self, name: str, x: np.ndarray) -> np.ndarray:
        return x + self.tensors[f"{name}.bias"].floats() if f"{name}.bias" in self.tensors else x

    def dense(self, name: str, x: np.ndarray) -> np.ndarray:
        pieces = self.tensors[f"{name}.weight"].pieces()
        return self.biased(name, np.hstack([np.float32(x) @ rows.floats().T for rows in pieces]))

    def norm(self, name: str, x: np.ndarray) -> np.ndarray:
        if f"{name}.weight" not in self.tensors:
            return x
        if self.model.kind == "gpt2":
            x = x - x.mean(-1, keepdims=True)
        epsilon = self.config.get("layer_norm_epsilon") or self.config["rms_norm_eps"]
        scale = self.tensors[f"{name}.weight"].floats() + self.model.kind.startswith("gemma")
        return self.biased(name, x / np.sqrt((x * x).mean(-1, keepdims=True) + epsilon) * scale)

    def feed_forward(self, x: np.ndarray) -> np.ndarray:
        is_gated = "ffn_gate.weight" in self.tensors
        y = self.dense("ffn_gate" if is_gated else "ffn_up", x)
        is_silu = self.config.get("hidden_act") == "silu"
        y = (tf.nn.silu(y) if is_silu else tf.nn.gelu(y, approximate=True)).numpy()
        return self.dense("ffn_down", y * self.dense("ffn_up", x) if is_gated else y)

    def attention(self, x: np.ndarray) -> np.ndarray:
        if self.model.kind == "gpt2":
            parts = np.hsplit(self.dense("attn_qkv", x), 3)
        else:
            parts = [self.dense(f"attn_{name}", x) for name in "qkv"]
        size = parts[0].shape[1] // self.model.heads
        q, k, v = (y.reshape(_TOKENS, -1, size).swapaxes(0, 1) for y in parts)
        k, v = (y.repeat(self.model.heads // len(y), 0) for y in (k, v))
        scores = self.rotated(q) @ self.rotated(k).swapaxes(1, 2)
        scores /= np.sqrt(self.config.get("query_pre_attn_scalar", size))
        if cap := self.config.get("attn_logit_softcapping"):
            scores = cap * np.tanh(scores / cap)
        is_global = self.model.kind == "gemma2" and self.index % 2
        window = not is_global and self.config.get("sliding_window") or _TOKENS
        back = np.subtract.outer(np.arange(_TOKENS), np.arange(_TOKENS))
        shares = tf.nn.softmax(np.where((back >= 0) & (back < window), scores, -np.inf)).numpy()
        return self.dense("attn_output", (shares @ v).swapaxes(0, 1).reshape(_TOKENS, -1))

    def rotated(self, x: np.ndarray) -> np.ndarray:
        """Applies the rope, in which the two halves of a head are real and imaginary parts."""
        if "rope_theta" not in self.config:
            return x
        frequencies = self.model.rope_frequencies() / self.model.rope_divisors()
        real, imaginary = np.split(x, 2, -1)
        turned = (real + 1j * imaginary) * np.exp(1j * np.outer(np.arange(_TOKENS), frequencies))
        return np.concatenate([turned.real, turned.imag], -1)
