"""Whole models, to limited precision and back."""

import dataclasses
import functools
import gc
from collections.abc import Callable, Sequence
from typing import Any

import keras

from tf_lowprec import _internals
from tf_lowprec.convert import checks, class_count, classes, compiled, parking, sensitive, survey
from tf_lowprec.convert import dither as dithering
from tf_lowprec.convert import overrides as override_rules
from tf_lowprec.convert.copier import Copier, with_layer_in_errors
from tf_lowprec.convert.heads import Head, heads
from tf_lowprec.convert.starved import warn_of_starved_channels
from tf_lowprec.formats.precision import DEFAULT, FLOAT32, Precision, checked_precision
from tf_lowprec.inspection import kinds, normalization, tree
from tf_lowprec.inspection.batches import batches_of, preprocessed
from tf_lowprec.layers.plan import ITSELF, Plan, checked_engine
from tf_lowprec.layers.recompute import check_blocks
from tf_lowprec.layers.wrapper import display_name, refuse_converted, wrap
from tf_lowprec.measure import progress
from tf_lowprec.measure.made_up import MadeUp
from tf_lowprec.weights.variables import Weight

_NO_DITHER = (
    "`dither='auto'` cannot find the layers that need it. Give dithered gradients in `overrides` "
    "to those that feed batch normalization or a sigmoid, and pass `dither=None`."
)


def quantize_model(
    model: keras.Model | Callable[[], keras.Model],
    precision: Precision = DEFAULT,
    *,
    overrides: override_rules.Overrides | None = None,
    classifier: str | Sequence[str] | None = "auto",
    alpha: float = 0.5,
    engine: str = "auto",
    dither: str | None = "auto",
    example_inputs: Any = None,
    recompute: bool = False,
) -> keras.Model:
    """Returns a copy of `model` that runs and trains in limited precision.

    The original is untouched. If it was compiled, as a keras-hub task is, so is the copy: with the
    same loss and metrics, and with `LazyAdam.compact` in place of Adam or AdamW.

    >>> layers = [keras.Input((64,)), keras.layers.Dense(32), keras.layers.Dense(100)]
    >>> model = keras.Sequential(layers)
    >>> model.compile("adam", "mse")
    >>> model = lp.quantize_model(model)
    >>> model.layers[0].kernel.mantissa.dtype, type(model.optimizer).__name__
    ('int8', 'LazyAdam')

    Args:
        model: A built Sequential, Functional or subclassed model, or a function without arguments
            that returns one. The result is the same. With a function the float weights wait on
            disk as they arrive, so the float model never has to fit into memory.
        precision: The formats of every layer that `overrides` does not match. The default recipe
            has those of `Precision.with_outliers()`, and widens the layers that need it: those that
            made-up inputs show to be sensitive, and those that `fit`'s first batch shows to be
            spoiled. A recipe that you name is widened only with `example_inputs`.
        overrides: Maps a layer name, glob or class to a `Precision`, or to `None` for float32. It
            covers the layers inside a match too. A key that matches nothing is an error.
            Normalization layers round nothing unless a key picks them out.
        classifier: The layers that the class-count rule widens if they need it: `"auto"` for every
            product that feeds an output, tied ones included, layer names, or `None`.
        alpha: The rule's tolerance. See `classifier_bits`.
        engine: `"auto"`, `"integer"` or `"simulated"`. See `QuantizeWrapper`.
        dither: `"auto"` dithers the gradients that nearest rounding would bias: those of layers
            that feed batch, group or instance normalization, and of a head that is sigmoid or has
            at most two units. `None` leaves them as given.
        example_inputs: A few typical samples to measure on, in place of made-up ones: what the
            model takes, or what a task's preprocessor does. A layer whose rounding alone changes
            the outputs by over 4% gets 16-bit weights and activations, unless `overrides` covers
            it. `summary` names those layers.
        recompute: Whether the model's repeated blocks keep only their inputs for the backward pass,
            which runs them again. That takes about a third more time, and gives the same gradients.

    Raises:
        ValueError: If the copy would fail where the model runs, or rounding would turn finite
            outputs into NaN.
    """
    engine = checked_engine(engine, checked_precision(precision))
    class_count.checked_alpha(alpha)
    if not isinstance(recompute, bool):
        raise ValueError(f"`recompute` must be True or False. Received: recompute={recompute!r}")
    options = overrides, classifier, alpha, engine, dithering.checked_dither(dither), example_inputs
    with progress.shown("Converting"):
        if isinstance(model, keras.Layer) or not callable(model):
            return _converted(model, precision, *options, recompute)
        converted = parking.parked(
            lambda: _converted(_built(model), precision, *options, recompute)
        )
    gc.collect()  # This frees the float model's files.
    return converted


def _built(build: Callable[[], keras.Model]) -> keras.Model:
    if not isinstance(model := build(), keras.Model):
        raise ValueError(f"The function must return a Keras model. It returned {model!r}")
    return model


def _converted(
    model: keras.Model,
    precision: Precision,
    overrides: override_rules.Overrides | None,
    classifier: str | Sequence[str] | None,
    alpha: float,
    engine: str,
    dither: bool,
    example_inputs: Any,
    recompute: bool,
) -> keras.Model:
    _check_built(model)
    refuse_converted(model)
    if recompute:
        check_blocks(model)

    examples = []
    if example_inputs is not None:
        given = batches_of(example_inputs, "example_inputs", sensitive.BATCH_SIZE)
        examples = [preprocessed(model, batch) for batch in given]
    is_measured = precision is DEFAULT or bool(examples)

    # The layers that no override covers are those that get this very object.
    default = dataclasses.replace(precision)
    precisions, named = override_rules.resolve(model, default, overrides)
    free = {key for key, found in precisions.items() if found is default}
    is_auto = isinstance(classifier, str) and classifier == "auto"
    chosen = [] if is_auto else _named_heads(model, classifier)
    found, biased, made_up = _survey(model, is_auto, dither)
    heads_found = found if is_auto else chosen
    tied = class_count.widen_heads(heads_found, precisions, alpha, engine)
    tables = sensitive.widen_tables(heads_found, precisions, free - tied)
    reasons = dict.fromkeys(map(id, tables), sensitive.TIED_TABLE)
    for layer in biased:
        if id(layer) in named or not normalization.is_normalization(layer):
            precisions[id(layer)] = dithering.dithered(precisions[id(layer)])

    def plan(layer: keras.Layer) -> Plan:
        inside = list(tree.paths(layer))
        keys = [(ITSELF, layer), *((key, child) for key, _, child in inside)]
        return Plan(
            precisions[id(layer)],
            engine,
            {
                key: precisions[id(child)]
                for key, parent, child in inside
                if id(child) in named or precisions[id(child)] != precisions[id(parent)]
            },
            named=frozenset(key for key, x in keys if id(x) in named),
            tied=frozenset(key for key, x in keys if id(x) in tied),
            reasons={key: reasons[id(x)] for key, x in keys if id(x) in reasons},
            adaptive=frozenset(key for key, x in keys if precision is DEFAULT and id(x) in free),
            is_measured=is_measured,
            recomputes=recompute,
        )

    def wrapped(old: keras.Layer, new: keras.Layer) -> keras.Layer:
        is_float = all(precisions[id(inner)] == FLOAT32 for inner in tree.layers_in(old))
        if is_float or not (id(old) in named or kinds.needs_wrapper(old)):
            return new
        return wrap(new, plan(old), old.name)

    def convert() -> Copier:
        """Converts a copy. The copier that it returns leads from each part to its copy."""
        copier = Copier(model, wrapped if _internals.saves_as_graph(model) else None)
        if _internals.saves_as_graph(model):
            classes.mark_graph(copier(model))
        else:
            with_layer_in_errors(model, classes.convert_in_place, copier(model), plan(model))
        return copier

    copier = convert()
    if made_up is not None:
        checks.check_rounding(model, copier(model))
    choices = ([x] for x in made_up.batches(model)) if made_up else ()
    inputs = sensitive.Inputs([examples] if examples else choices, bool(examples))
    open_to_change = {x: precisions[id(x)] for x in tree.layers_in(model) if id(x) in free}
    revised = []
    if is_measured:
        revised = list(sensitive.revised(model, copier, inputs, open_to_change, tables))
    else:
        sensitive.check_finite(model, copier, inputs)
    for layer, own, reason in revised:
        precisions[id(layer)], reasons[id(layer)] = own, reason
    # Running the user's code may have changed what it ran on.
    if revised or not all(map(kinds.is_from_keras, tree.layers_in(model))):
        del copier
        gc.collect()  # Layers are in cycles, which would keep both copies in memory.
        copier = convert()
    if is_measured:
        _keep_remainders(copier)
    compiled.carry_over(model, copier)
    warn_of_starved_channels(
        {
            display_name(ancestors, layer): (layer, precisions[id(layer)].weights)
            for ancestors, layer in tree.walk(model)
            if kinds.computes(layer) and not normalization.is_normalization(layer)
        }
    )
    return copier(model)


def _keep_remainders(copier: Copier) -> None:
    """Gives each weight what rounding has taken off it. Beside parked floats that goes on disk."""
    progress.say("rounding the weights", at_once=True)
    if shelf := parking.present_shelf():
        shelf.start_file()
    for variable, floats in copier.variables:
        if isinstance(variable, Weight):
            variable.keep_remainder(floats, shelf)


def dequantize_model(model: keras.Model) -> keras.Model:
    """Returns a plain, uncompiled float32 copy of a converted model, with the trained values.

    >>> model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3)])
    >>> plain = lp.dequantize_model(lp.quantize_model(model))
    >>> type(plain.layers[0]).__name__
    'Dense'

    Args:
        model: A result of `quantize_model`, or a model with layers that were wrapped by hand.
    """
    _check_built(model)
    return Copier(model)(model)


def _check_built(model: Any) -> None:
    if not isinstance(model, keras.Model):
        raise ValueError(
            f"`model` must be a Keras model; QuantizeWrapper takes a single layer. "
            f"Received: model={model!r}"
        )
    # A model with no `call`, such as a GAN, is never built although its parts are.
    if not model.built and (kinds.has_call(model) or not model.weights):
        raise ValueError(
            f"Model {model.name!r} is not built, so it has no weights to convert. Start it with "
            f"`keras.Input`, or call it on one batch first."
        )


def _survey(
    model: keras.Model, classifier: bool, dither: bool
) -> tuple[list[Head], list[keras.Layer], MadeUp | None]:
    """Finds the model's heads, the layers to dither and, if the model traces, its inputs."""
    copier = Copier(model)  # Tracing runs the user's code, which may change what it runs on.
    copy = copier(model)
    original = {id(copier(layer)): layer for layer in tree.layers_in(model)}

    def originals(layers: Any) -> tuple[keras.Layer, ...]:
        return tuple(original[id(x)] for x in layers if id(x) in original)

    advice = [survey.NO_CLASSIFIER] * classifier + [_NO_DITHER] * dither
    found: list[Head] = []
    biased: list[keras.Layer] = []
    traces = survey.traces(copy, " ".join(advice), functools.partial(checks.check_copy, model))
    for traced in traces if advice else ():
        own = heads(traced)
        found += [dataclasses.replace(head, layers=originals(head.layers)) for head in own]
        biased += originals(dithering.biased_layers(traced, own)) if dither else ()
    return found, biased, next((MadeUp(each) for each in traces if each.model is copy), None)


def _named_heads(model: keras.Model, classifier: Any) -> list[Head]:
    if classifier is None:
        return []
    names = [classifier] if isinstance(classifier, str) else classifier
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise ValueError(
            f"`classifier` must be 'auto', None, a layer name or a list of names. "
            f"Received: classifier={classifier!r}"
        )
    chosen: list[Head] = []
    for name in names:
        found = [
            x for above, x in tree.walk(model) if override_rules.rank(name, above, x) is not None
        ]
        if not found:
            raise ValueError(
                f"`classifier` {name!r} matches no layer. {override_rules.layer_names(model)}"
            )
        chosen += map(survey.named_head, found)
    return chosen
