"""The layer that stands for a converted one in a graph and in a config. It rounds nothing."""

import functools
import itertools
import warnings
from typing import Any

import keras
import tensorflow as tf

from tf_lowprec import _internals
from tf_lowprec.backend import devices
from tf_lowprec.compat import configs
from tf_lowprec.formats.precision import DEFAULT, Precision, checked_precision
from tf_lowprec.inspection import tree
from tf_lowprec.layers import parts, tuning
from tf_lowprec.layers.attach import attach
from tf_lowprec.layers.plan import ITSELF, Plan, checked_engine
from tf_lowprec.layers.quantizer import FOR_CLASSES, quantizer_of, quantizers_in
from tf_lowprec.weights import weight_scope

# The widest fixed-point mantissa, sign included, that each 16-bit float carries.
_HALF_BITS = {"float16": 12, "bfloat16": 9}
# Every Keras layer has these. The wrapper's are those of its layer.
_SETTINGS = frozenset(
    ["trainable", "supports_masking", "activity_regularizer", "input_spec"]
    + ["autocast", "dtype_policy", "lora_enabled", "quantization_config", "path"]
)


@keras.saving.register_keras_serializable("tf_lowprec")
class QuantizeWrapper(_internals.StandsForLayer, keras.Layer):
    """Runs any Keras layer, with all the layers inside it, at a given precision.

    The wrapper takes the layer over: its weights go on the grid and it computes in float32. The
    wrapper has the layer's name, takes the same arguments, and reads and writes its attributes.
    A normalization layer is rounded if it is `layer` itself, and not if it lies inside.

    >>> wrapper = lp.QuantizeWrapper(keras.layers.Dense(2))
    >>> _ = wrapper(tf.ones((1, 3)))
    >>> wrapper.kernel.dtype, wrapper.kernel.mantissa.dtype
    ('float32', 'int8')

    Args:
        layer: The layer, built or not.
        precision: Its formats. The default is those of `Precision.with_outliers()`.
        engine: `"integer"` stores and multiplies integers where it has a kernel, and simulates
            elsewhere. `"simulated"` keeps float32 variables that hold on-grid values. `"auto"` is
            the first, unless the weights' format is not fixed point.
        **kwargs: `name` and `trainable`.
    """

    def __init__(
        self,
        layer: keras.Layer,
        precision: Precision = DEFAULT,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        if not isinstance(layer, keras.Layer):
            raise ValueError(f"`layer` must be a Keras layer. Received: layer={layer!r}")
        plan = kwargs.pop("_plan", None)
        if plan is None:
            engine = checked_engine(engine, checked_precision(precision))
            inside = [ITSELF, *(key for key, _, _ in tree.paths(layer))]
            adaptive = frozenset(inside if precision is DEFAULT else ())
            plan = Plan(precision, engine, by_hand=True, adaptive=adaptive)
            refuse_converted(layer)
        trainable = kwargs.pop("trainable", None)
        super().__init__(**{"name": layer.name, **kwargs, "dtype": "float32", "autocast": False})
        self._quantizer = quantizer_of(layer) or attach(layer, plan)
        self.built, self.layer = layer.built, layer
        if trainable is not None:
            self.trainable = trainable

    @property
    def precision(self) -> Precision:
        return self._quantizer.precision

    @property
    def engine(self) -> str:
        return self._quantizer.plan.engine

    @property
    def supports_jit(self) -> bool:
        """Whether XLA can compile a whole step. It cannot reach variables on two devices."""
        return self.layer.supports_jit and not devices.spans_devices(self.layer)

    @supports_jit.setter
    def supports_jit(self, value: bool) -> None:
        if "layer" in vars(self):
            self.layer.supports_jit = value

    def _passes_on(self, name: str) -> bool:
        """Whether an attribute is the layer's: a setting, or anything that a wrapper lacks."""
        if "layer" not in vars(self) or name in _internals.TRACKING:
            return False
        is_own = name in vars(self) or hasattr(type(self), name)
        return name in _SETTINGS or not (is_own or name.endswith(("__", "_assets")))

    def __getattribute__(self, name: str) -> Any:
        if name in _SETTINGS and self._passes_on(name):
            return getattr(self.layer, name)
        return super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        if not self._passes_on(name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.layer, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._passes_on(name):
            setattr(self.layer, name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if self._passes_on(name):
            delattr(self.layer, name)
        else:
            super().__delattr__(name)

    def build(self, *args: Any, **kwargs: Any) -> None:
        if not self.layer.built:
            self.layer.build(*args, **kwargs)

    def get_build_config(self) -> None:
        """Returns nothing, because the layer's config carries its own build config."""

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # The layer's own `__call__` builds it and sees to masks and `training`.
        inputs = keras.tree.flatten([args, kwargs])
        self._warn_of_narrow_inputs(inputs)
        symbolic = any(isinstance(x, keras.KerasTensor) for x in inputs)
        run = functools.partial(keras.Operation.symbolic_call, self) if symbolic else self.call
        outputs = run(*args, **kwargs)
        self.built = True
        return outputs

    def call(self, *args: Any, **kwargs: Any) -> Any:
        with weight_scope.Scope():  # Outside any scope, a layer wrapped by hand runs in float.
            return self.layer(*args, **kwargs)

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        with weight_scope.Scope(weight_scope.FLOAT):
            return self.layer(*args, **kwargs)

    def compute_output_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self.layer.compute_output_shape(*args, **kwargs)

    def compute_mask(self, inputs: Any, previous_mask: Any = None) -> Any:
        return self.layer.compute_mask(inputs, previous_mask)

    def _warn_of_narrow_inputs(self, inputs: list[Any]) -> None:
        bits = getattr(self.precision.activations, "bits", 0)
        for x in inputs:
            dtype = getattr(x, "dtype", None)
            name = str(getattr(dtype, "name", dtype))
            if bits > _HALF_BITS.get(name, bits):
                warnings.warn(
                    f"Layer {self.name!r} has {bits}-bit activations, but its input is already "
                    f"rounded to {name}. Run the layer before it in float32.",
                    stacklevel=3,
                )

    def save_own_variables(self, store: Any) -> None:
        parts.mark(self.layer, as_floats=False)

    def load_own_variables(self, store: Any) -> None:
        for i, precision in configs.widened_in(store):
            quantizers_in(self.layer)[i].reformat(precision, FOR_CLASSES)

    def get_config(self) -> dict[str, Any]:
        # Keras marks a shared layer afterwards, which does not reach a config nested in this one.
        layer = {
            **keras.saving.serialize_keras_object(self.layer),
            "shared_object_id": id(self.layer),
        }
        parts.mark(self.layer, as_floats=False)
        settings = self._quantizer.current_plan().get_config() | tuning.get_config(self.layer)
        return {"name": self.name, "layer": layer, **settings}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "QuantizeWrapper":
        plan = Plan.from_config(config, "QuantizeWrapper")
        layer = keras.saving.deserialize_keras_object(config["layer"])
        tuning.restore(layer, config, "QuantizeWrapper")
        return wrap(layer, plan, config["name"])


def wrap(layer: keras.Layer, plan: Plan, name: str) -> QuantizeWrapper:
    """Wraps a layer whose sublayers have their own precisions, or belong to other wrappers too."""
    return QuantizeWrapper(layer, name=name, _plan=plan)


def refuse_converted(model: keras.Layer) -> None:
    for layer in tree.layers_in(model):
        if isinstance(layer, QuantizeWrapper) or quantizer_of(layer) is not None:
            raise ValueError(
                f"Layer {layer.name!r} is already quantized, and cannot be wrapped twice. "
                f"Use it as it is, or start from the float model from `dequantize_model`."
            )


def display_name(ancestors: tuple[keras.Layer, ...], layer: keras.Layer) -> str:
    """Joins the names of a layer and of those around it, but for the model and wrappers."""
    chain = (*ancestors, layer)
    names = [
        x.name for above, x in itertools.pairwise(chain) if not isinstance(above, QuantizeWrapper)
    ]
    return "/".join(names) or layer.name
