"""Draws random arguments for the native ops.

Each op has a generator of valid arguments. Half of the calls are then damaged, once or many times.
"""

import math

import numpy as np
import tensorflow as tf

# Sizes on both sides of the widths of vectors, tiles, blocks and strips.
EDGES = [7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 129, 255, 257, 511, 513]
EDGES += [1024, 1025, 2051]
ODD_INTEGERS = [-(2**31), -127, -126, -101, -1, 0, 1, 2, 3, 24, 25, 127, 128, 129, 257, 2**31 - 1]
ODD_FLOATS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e-45, 1.2e-38, 1e-30, 1e30, 3.4e38, -3.4e38]
DTYPES = ["int8", "int16", "int32", "int64", "uint8", "float16", "float32", "float64", "bool"]
MOST_VALUES = 2**18
# The numbers of slots and of coefficients that each kernel of the update takes.
EQUATIONS = {"sgd": (0, 4), "momentum": (1, 5), "nesterov": (1, 5)}
EQUATIONS |= {"adam": (2, 7), "amsgrad": (3, 7), "compact_adam": (2, 7), "compact_amsgrad": (3, 7)}
# What each activation keeps of a block of 512 values.
KEPT_BYTES = {"relu": 64, "relu6": 64, "gelu": 512, "tanh_gelu": 512, "silu": 512}
GATES = ["gelu", "tanh_gelu", "silu", "identity"]


class Draw:
    """Random parts of a call. If it `is_tame`, values are such that every result is finite."""

    def __init__(self, rng):
        self.rng, self.is_tame = rng, rng.random() < 0.5

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def shape(self, rank, most=MOST_VALUES):
        """Mostly small. Now and then it is empty, and its other axes may then be enormous."""
        shape = [self.pick(*EDGES) if self.chance(0.3) else self.between(1, 6) for _ in range(rank)]
        while math.prod(shape) > most:
            shape[self.rng.integers(rank)] = self.between(1, 3)
        if rank and self.chance(0.08):
            shape[self.rng.integers(rank)] = self.pick(1, 2**20, 2**31 - 1, 2**40)
            shape[self.rng.integers(rank)] = 0
        return shape

    def floats(self, shape, least=-np.inf):
        x = self.rng.standard_normal(_fitting(shape), "float32")
        x = np.array(x * 2.0 ** self.between(-8, 4), "float32")
        if self.chance(0.3):  # Heavy tails give outliers.
            x *= np.float32(np.exp(self.rng.standard_normal(x.shape)))
        if self.is_tame:
            return np.array(np.maximum(x, least))
        x *= np.float32(self.pick(1, 1, 0, 1e-38, 1e-30, 1e18, 1e35))
        return self._sprinkled(x, ODD_FLOATS)

    def integers(self, shape, dtype):
        """Uniform, or bell-shaped as mantissas are, which the products take other paths for."""
        limits, shape = np.iinfo(dtype), _fitting(shape)
        if self.chance(0.5):
            x = self.rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)
        else:
            x = self.rng.standard_normal(shape, "float32") * self.pick(0, 10, 25, 40)
            x = np.clip(abs(x) if self.chance(0.3) else x, max(limits.min, -127), 127)
        return self._sprinkled(np.array(x, dtype), [limits.min, limits.max])

    def exponents(self, shape):
        x = np.array(self.rng.integers(-30, -10, _fitting(shape)), "int32")
        return x if self.is_tame else self._sprinkled(x, ODD_INTEGERS)

    def exponents_for(self, count):
        """One for all, or `count` of them."""
        return self.exponents(self.pick([], [count]))

    def outliers(self, size):
        """A side list for a tensor of `size` values. It is often empty, and now and then full."""
        count = min(self.pick(0, 0, 1, size // 32, size), size, 2**12)
        positions = np.sort(self.rng.choice(size, count, replace=False)).astype("int64")
        most = self.pick(2**9, 2**23)
        return positions << 24 | self.rng.integers(1 - most, most, count) & 0xFFFFFF

    def array(self, shape, dtype):
        if np.dtype(dtype).kind in "iu":
            return self.integers(shape, dtype)
        with np.errstate(over="ignore"):
            return self.floats(shape).astype(dtype)

    def _sprinkled(self, x, values):
        count = self.pick(0, 0, 1, 3, x.size)
        if x.size and count:
            values = self.pick(values, [self.pick(*values)])
            x.flat[self.rng.integers(x.size, size=count)] = self.rng.choice(values, count)
        return x


class TooLarge(Exception):
    """The call is dropped, because its tensors would take much time and memory by right."""


def _fitting(shape):
    if math.prod(shape) > MOST_VALUES or math.prod(filter(None, shape)) > 2**44:
        raise TooLarge
    return shape


def sizes(shape):
    if max(shape) >= 2**31:
        raise TooLarge
    return np.array(shape, "int32")


# The generators. Each has its op's name, and returns arguments that the op must accept.
GENERATORS = {}


def generator(function):
    GENERATORS[function.__name__] = function
    return function


def view(d, shape):
    """How a tensor is cut into groups that share an exponent, and the number of those."""
    first, second = sorted(d.between(0, len(shape)) for _ in range(2))
    per = d.between(0, 2)
    groups = [1, math.prod(shape[:first]), math.prod(shape[second:])][per]
    return {"per": per, "pixels_from": first, "channels_from": second}, groups


def mantissa_format(d):
    dtype = d.pick(tf.int8, tf.int16)
    flags = {"dither": d.between(0, 1), "outliers": d.pick(0, 0, 32, 128)}
    return {"T": dtype, "bits": d.between(3, 8 * dtype.size), **flags}


@generator
def lowprec_round(d):
    shape, dither = d.shape(d.between(0, 5)), d.between(0, 1)
    bits = d.between(3, 16 if dither else 24)
    format = {"bits": bits, "dither": dither, "outliers": d.pick(0, 0, 32, 128)}
    return {"x": d.floats(shape), **format, **view(d, shape)[0]}


@generator
def lowprec_split(d):
    shape = d.shape(d.between(0, 5))
    return {"x": d.floats(shape), **mantissa_format(d), **view(d, shape)[0]}


@generator
def lowprec_split_gradient(d):
    g = d.floats(d.shape(d.between(2, 5)))
    call = {"g": g, "per": d.pick(0, 0, 1, 2), "with_sums": d.between(0, 1), **mantissa_format(d)}
    rows, *_, channels = g.shape
    return call | {
        "x_exponents": d.exponents_for(rows),
        "kernel_exponents": d.exponents_for(channels),
        "input_only": d.pick(0, 0, 1),
    }


def window(d, name, size, taps, padding, dilates=True):
    """The attributes of a window along one axis, and the size of its result."""
    stride, dilation = (
        d.pick(1, 1, 2, 3, d.between(1, 40), 2 ** d.between(6, 20)) for _ in range(2)
    )
    if not dilates or (padding == 0 and (taps - 1) * dilation > size):
        dilation = 1
    if (taps - 1) * dilation > 2**30:
        raise TooLarge
    positions = size - (taps - 1) * dilation if padding == 0 else size
    return {f"stride_{name}": stride, f"dilation_{name}": dilation}, -(-positions // stride)


def product(d):
    """The attributes of a product, and its three operands with their exponents."""
    kind = d.pick("plain", "plain", "depthwise", "groups", "transposed", "batched")
    rank = d.between(2, 3 if kind == "batched" else 5)
    samples, channels, filters, groups, *rest = d.shape(2 * rank, most=2**22)
    image, taps = rest[: rank - 2], [max(count, 1) for count in rest[rank - 2 :]]
    widths = (groups + 1) * (channels + filters + 16)
    if math.prod([samples + 4, widths, *(n + 4 for n in rest)]) > 2**42:
        raise TooLarge
    fits = all(count <= size for count, size in zip(taps, image, strict=True))
    attributes, out = {"padding": d.between(0 if fits else 1, 2)}, list(image)
    attributes |= {name: int(kind == name) for name in ("batched", "depthwise", "transposed")}
    for i, name in enumerate("" if kind == "batched" else "dhw" if rank == 5 else "hw"[: rank - 2]):
        found, out[i] = window(d, name, image[i], taps[i], attributes["padding"])
        attributes |= found | {f"extra_{name}": image[i] - out[i] * found[f"stride_{name}"]}
    kernel, rows = [*taps, channels, filters], samples
    if kind == "batched":
        kernel = [samples if rank == 3 else groups, channels, filters]
        rows, samples = samples * (image or [groups])[0], samples * (1 if image else groups)
    elif kind == "depthwise":
        kernel[-1] = d.pick(1, 1, filters)
        filters = channels * kernel[-1]
    elif kind == "groups" and channels:
        channels, filters = channels * max(groups, 1), filters * max(groups, 1)
        kernel[-1] = filters
    shapes = [[samples, *image, channels], [samples, *out, filters]]
    x, g, kernel = (
        d.integers(shape, d.pick("int8", "int8", "int16"))
        for shape in [*shapes[:: -1 if kind == "transposed" else 1], kernel]
    )
    return attributes, x, kernel, g, d.exponents_for(rows), d.exponents_for(g.shape[-1])


def outliers(d, **operands):
    """The side lists of a product's operands."""
    return {f"{name}_outliers": d.outliers(x.size) for name, x in operands.items()}


@generator
def lowprec_output(d):
    call, x, kernel, g, by_sample, by_filter = product(d)
    call |= {"x": x, "x_exponents": by_sample, "kernel": kernel, "kernel_exponents": by_filter}
    return call | outliers(d, x=x) | {"bias": d.floats(d.pick([0], g.shape[-1:]))}


@generator
def lowprec_input_gradient(d):
    call, x, kernel, g, by_sample, by_filter = product(d)
    call |= {"g": g, "g_exponents": by_sample, "kernel": kernel, "kernel_exponents": by_filter}
    return call | outliers(d, g=g) | {"x_shape": sizes(x.shape)}


@generator
def lowprec_weight_gradient(d):
    call, x, kernel, g, by_sample, by_filter = product(d)
    call |= {"x": x, "x_exponents": by_sample, "g": g, "g_exponents": by_filter}
    call |= outliers(d, x=x, g=g) | {"unrounded": d.floats(g.shape)}
    return call | {"kernel_shape": sizes(kernel.shape)}


@generator
def lowprec_split_weight_gradient(d):
    call = lowprec_weight_gradient(d)
    if call["batched"]:
        raise TooLarge
    return call | mantissa_format(d) | view(d, call["kernel_shape"].tolist())[0]


def decodable(d, shape):
    """Mantissas whose exponents go by some of their last axes."""
    count = math.prod(_fitting(shape[d.between(0, len(shape)) :]))
    mantissas = d.integers(shape, d.pick("int8", "int16"))
    call = {"mantissas": mantissas, "exponents": d.exponents([count])}
    return call | {"side_list": d.outliers(mantissas.size)}


@generator
def lowprec_decode(d):
    return decodable(d, d.shape(d.between(0, 4))) | {"by_row": d.between(0, 1)}


@generator
def lowprec_activation(d):
    return {"x": d.floats(d.shape(d.between(0, 4))), "kernel": d.pick(*KEPT_BYTES)}


@generator
def lowprec_activation_gradient(d):
    dy = d.floats(d.shape(d.between(0, 4)))
    kernel = d.pick(*KEPT_BYTES)
    kept = d.integers([-(-dy.size // 512) * KEPT_BYTES[kernel]], "uint8")
    return {"dy": dy, "kept": kept, "kernel": kernel}


@generator
def lowprec_dropout(d):
    x, state = d.floats(d.shape(d.between(0, 4))), d.integers([3, 2], "int32")
    return {"x": x, "state": state, "rate": d.floats([]), "scale": d.floats([])}


def pooling(d):
    """The attributes of max pooling, and the shapes of its input and of its result."""
    x, size_h = d.shape(4), d.pick(1, 2, 3, d.between(1, 256))
    size = size_h, min(d.pick(1, 2, 3, 256), 256 // size_h)
    padding = d.between(0 if size[0] <= x[1] and size[1] <= x[2] else 1, 2)
    h, height = window(d, "h", x[1], size[0], padding, dilates=False)
    w, width = window(d, "w", x[2], size[1], padding, dilates=False)
    attributes = {"size_h": size[0], "size_w": size[1], "padding": padding, **h, **w}
    return attributes, x, [x[0], height, width, x[3]]


@generator
def lowprec_max_pool(d):
    call, x, _ = pooling(d)
    return call | {"x": d.floats(x)}


@generator
def lowprec_as_chosen(d):
    (call, x, y), backward = pooling(d), d.between(0, 1)
    call |= {"values": d.floats(y if backward else x), "choices": d.integers(y, "uint8")}
    return call | {"x_shape": sizes(_fitting(x)), "backward": backward}


@generator
def lowprec_batch_norm(d):
    x = d.floats(d.shape(d.between(1, 5)))
    d.is_tame &= x.size > 0  # The mean of no values is NaN.
    by_channel = {name: d.floats(x.shape[-1:]) for name in ("gamma", "beta")}
    return {"x": x, "epsilon": d.floats([], least=1e-5), **by_channel}


@generator
def lowprec_batch_norm_gradient(d):
    dy = d.floats(d.shape(d.between(1, 5)))
    by_channel = {name: d.floats(dy.shape[-1:], least=0) for name in ("gamma", "variance", "step")}
    kept = d.integers(dy.shape, "int16")
    return {"dy": dy, "epsilon": d.floats([], least=1e-5), "kept": kept, **by_channel}


def rows(d, rank=None):
    """The shape of a tensor whose last axis is not empty, and the number of its rows."""
    *shape, columns = d.shape(rank or d.between(1, 4))
    if columns > MOST_VALUES:
        raise TooLarge
    return [*shape, max(columns, 1)], math.prod(shape)


@generator
def lowprec_gate(d):
    shape, _ = rows(d)
    return {"x": d.floats(shape), "other": d.floats(shape), "kernel": d.pick(*GATES)}


@generator
def lowprec_gate_gradient(d):
    shape, count = rows(d)
    kept = {"codes": d.integers([2, count, shape[-1]], "int8"), "steps": d.floats([2, count, 1])}
    return {"dy": d.floats(shape), "kernel": d.pick(*GATES), **kept}


@generator
def lowprec_layer_norm(d):
    shape, _ = rows(d)
    call = {name: d.floats(shape[-1:]) for name in ("gamma", "beta")}
    call |= {"epsilon": d.floats([], least=1e-5), "centred": d.between(0, 1)}
    return call | {"x": d.floats(shape)}


@generator
def lowprec_layer_norm_gradient(d):
    shape, count = rows(d)
    call = {"codes": d.integers(shape, "int8"), "scales": d.floats([count, 2])}
    return call | {"dy": d.floats(shape), "gamma": d.floats(shape[-1:]), "centred": d.between(0, 1)}


@generator
def lowprec_rotate(d):
    (*leading, half), _ = rows(d, 4)
    tables = {
        name: d.floats([*(d.pick(1, n) for n in leading), 2 * half])
        for name in ("cosines", "sines")
    }
    return {"x": d.floats([*leading, 2 * half]), "transposed": d.between(0, 1), **tables}


@generator
def lowprec_cross_entropy(d):
    shape, count = rows(d, 2)
    return {"logits": d.floats(shape), "labels": d.rng.integers(shape[1], size=count)}


@generator
def lowprec_cross_entropy_gradient(d):
    call = lowprec_cross_entropy(d)
    scales = np.stack([call["logits"].max(1), d.floats(call["labels"].shape, least=1)], 1)
    call["labels"] += d.rng.integers(-2, 3, call["labels"].shape)  # Some lie outside the classes.
    return call | {"scales": scales, "dlosses": d.floats(call["labels"].shape)}


def attention_operand(d, name, shape):
    exponents = d.exponents_for(math.prod(_fitting(shape[:3])))
    call = {name: d.integers(shape, "int8"), f"{name}_exponents": exponents}
    return call | {f"{name}_outliers": d.outliers(call[name].size)}


def attention_format(d, prefix):
    per = d.between(0, 1)
    format = {"bits": d.between(3, 8), "per": per, "dither": d.between(0, 1)}
    return {prefix + name: x for name, x in (format | {"outliers": per * d.pick(0, 32)}).items()}


@generator
def lowprec_attention(d):
    (samples, queries, keys), group = d.shape(3, most=2**15), d.pick(1, 1, 3, 25)
    key_heads, depth, value_depth = (max(n, 1) for n in _fitting(d.shape(3, most=2**10)))
    if max(key_heads, depth, value_depth) > 2**10:
        raise TooLarge
    scores = _fitting([samples, key_heads * group, queries, keys])
    call = attention_operand(d, "q", [samples, queries, scores[1], depth])
    call |= attention_operand(d, "k", [samples, keys, key_heads, depth])
    call |= attention_operand(d, "v", [samples, keys, key_heads, value_depth])
    _fitting([*scores[:3], value_depth])

    def over_scores():
        return _fitting(d.pick([0], [*(d.pick(1, n) for n in scores[:3]), keys]))

    def mask():
        shape = over_scores()
        if d.chance(0.5) or not math.prod(shape):
            return d.rng.random(shape) < d.pick(0, 0.1, 0.9)
        return np.tril(np.ones(shape, bool))

    factors = np.float32([0.125, d.pick(0, 30), d.pick(0, -1e9), d.pick(0, 0.25), 1.5])
    call["factors"] = factors if d.is_tame or d.chance(0.5) else d.floats([5])
    call |= {"bias": d.floats(over_scores()), "mask": mask(), "keeps": mask()}
    return call | {"state": d.integers([3, 2], "int32"), **attention_format(d, "")}


@generator
def lowprec_attention_gradient(d):
    call = lowprec_attention(d)
    call |= attention_operand(d, "g", [*call["q"].shape[:3], call["v"].shape[3]])
    return call | attention_format(d, "gradient_") | {"with_bias": d.between(0, 1)}


def holding(d, bits):
    """An integer dtype that is wide enough."""
    return d.pick(*(name for name in ("int8", "int16", "int32") if np.iinfo(name).bits >= bits))


def weight_format(d, shape):
    attributes, groups = view(d, shape)
    bits = {"weight_bits": d.pick(8, d.between(3, 24)), "accumulator_bits": d.between(2, 24)}
    return attributes | bits, groups


@generator
def lowprec_spread(d):
    shape = d.shape(d.between(0, 4))
    call, groups = weight_format(d, shape)
    weight = d.array(shape, d.pick("float32", holding(d, call["weight_bits"])))
    dtype = tf.as_dtype(holding(d, call["accumulator_bits"]))
    return call | {"weight": weight, "exponents": d.exponents([groups]), "T": dtype}


@generator
def lowprec_update_copies(d, least_rank=0):
    shape, kernel = d.shape(d.between(least_rank, 4), most=2**17), d.pick(*EQUATIONS)
    slots, count = EQUATIONS[kernel]
    call, groups = weight_format(d, shape)
    if has_cycle := d.chance(0.3):
        first = call["cycle_from"] = d.between(0, call["pixels_from"])
        cycle = math.prod(shape[first : call["pixels_from"]])
        groups = [1, cycle, cycle * groups][call["per"]]
    weight = d.pick("unrounded", "float", "integer", "integer")
    lazy, state_bits = int(weight != "unrounded" and d.chance(0.7)), d.pick(0, d.between(3, 24))
    dtypes = [holding(d, call["weight_bits"]) if weight == "integer" else "float32"]
    dtypes += [holding(d, call["accumulator_bits"])] * lazy
    is_compact = kernel.startswith("compact")
    dtypes += [holding(d, state_bits) if state_bits else "float32"] * slots * (not is_compact)
    variables = []
    for dtype in dtypes:
        variables += [d.array(shape, dtype), *[d.exponents([groups])] * (dtype != "float32")]
    for _ in range(slots * is_compact):
        variables += [d.array(shape, "int8"), d.exponents([1])]
    call |= {"unbiased": d.between(0, int(weight != "unrounded"))}
    call |= {"weight_bits": 0} if weight == "unrounded" else {}
    call |= {
        "kernel": kernel,
        "lazy": lazy,
        "state_bits": 8 if is_compact else state_bits,
        "spreads": d.between(0, lazy * (not has_cycle)),
    }
    call["keeps_shares"] = d.between(0, int(weight == "integer"))
    coefficients = d.rng.uniform(0.01, 0.99, count).astype("float32")
    call["coefficients"] = coefficients if d.is_tame or d.chance(0.5) else d.floats([count])
    return call | {"gradient": d.floats(shape), "variables": variables}


@generator
def lowprec_update(d):
    return lowprec_update_copies(d)


@generator
def lowprec_update_split(d):
    call = lowprec_update_copies(d)
    shape = list(call.pop("gradient").shape)
    return call | decodable(d, shape)


@generator
def lowprec_update_rows(d):
    call = lowprec_update_copies(d, least_rank=1)
    weight = call["variables"][0]
    rows, padding = weight.shape[0], d.between(0, 2)
    if rows >= 2**31:
        raise TooLarge
    ids = np.unique(d.rng.integers(max(rows, 1), size=d.pick(1, 3, 40) * (rows > 0)))
    ids = np.arange(ids[0], min(ids[0] + 9, rows)) if rows and d.chance(0.3) else ids
    ids = np.int32([*ids, *[rows] * padding])
    only_rows = d.between(0, int(weight.dtype != "float32" or not call["weight_bits"]))
    only_rows *= "cycle_from" not in call
    gradient = d.floats([len(ids), *weight.shape[1:]])
    return call | {"gradient": gradient, "ids": ids, "only_rows": only_rows}


def damaged(d, value):
    """An argument with one thing about it changed."""
    if isinstance(value, tf.DType):
        return tf.as_dtype(d.pick(*DTYPES))
    if isinstance(value, str):
        return d.pick("", value[:-1], value * 40, "relu", *EQUATIONS)
    if isinstance(value, int):
        return d.pick(value - 1, value + 1, d.between(0, 4), d.pick(*ODD_INTEGERS, 2**62, -(2**62)))
    if isinstance(value, list):
        i, j = d.between(0, len(value) - 1), d.between(0, len(value) - 1)
        retyped, other = d.array(value[i].shape, d.pick(*DTYPES[:3])), damaged(d, value[i])
        new = d.pick([], [value[j]], [value[i], value[j]], *[[retyped], [other]] * 3)
        return value[:i] + new + value[i + 1 :] or value
    shape, how = list(value.shape), d.pick("dtype", "axis", "axis", "rank", "shape", "value")
    if how == "dtype":
        return d.array(shape, d.pick(*DTYPES[:3], *DTYPES))
    if how == "value" and value.size and value.dtype == "int32":  # It may hold sizes.
        value, i = value.copy(), d.between(0, value.size - 1)
        value.flat[i] = d.pick(int(value.flat[i]) // 2, d.between(0, 8), d.pick(*ODD_INTEGERS))
        return value
    if how == "axis" and shape:
        i = d.between(0, len(shape) - 1)
        shape[i] = d.pick(0, 1, shape[i] + 1, abs(shape[i] - 1))
    elif how == "rank":
        shape = d.pick([], [value.size], [1, *shape], [*shape, 1], shape[1:], shape[::-1])
    else:
        shape = d.shape(d.between(0, 6), most=2**10)
    return d.array(shape, value.dtype)


def check_result_size(name, call):
    """Drops a call that may ask for a large result with small arguments."""
    for key in call.keys() & {"x_shape", "kernel_shape"}:
        if MOST_VALUES < math.prod(np.nan_to_num(call[key]).flat[:5].tolist()) <= 2**44:
            raise TooLarge
    if name == "lowprec_output":
        x, kernel = call["x"].shape, call["kernel"].shape
        filters = kernel[-2:-1] if call["transposed"] else kernel[-2 if call["depthwise"] else -1 :]
        axes = "dhw" if len(x) == 5 else "hw"
        grown = [
            size * call.get(f"stride_{a}", 1) + call.get(f"extra_{a}", 0)
            for a, size in zip(axes, x[1:-1], strict=False)
        ]
        if abs(math.prod([*x[:1], *(grown if call["transposed"] else x[1:-1]), *filters])) > 2**22:
            raise TooLarge
    if name.startswith(("lowprec_split", "lowprec_spread")):
        shape = next(call[key].shape for key in ("x", "g", "weight") if key in call)
        if "kernel_shape" in call:
            shape = np.nan_to_num(call["kernel_shape"]).flat[:5].tolist()
        if (call["per"] or call.get("with_sums")) and math.prod(filter(None, shape)) > 2**22:
            raise TooLarge


def draw_call(rng, name):
    """The arguments, whether they are surely valid, and whether the results must be finite."""
    while True:
        d = Draw(rng)
        try:
            call, damages = GENERATORS[name](d), d.pick(0, 0, 0, 0, 1, 1, 2, 8)
            for _ in range(damages):
                key = d.pick(*call, *["variables"] * 8 * ("variables" in call))
                call[key] = damaged(d, call[key])
            check_result_size(name, call)
        except TooLarge:
            continue
        return call, not damages, d.is_tame and not damages
