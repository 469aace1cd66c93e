"""Says which formats let a product run on mantissas."""

from tf_lowprec.formats.fixed_point import DynamicFixedPoint
from tf_lowprec.formats.precision import Precision
from tf_lowprec.layers.reasons import Reason


def obstacle(precision: Precision) -> Reason | None:
    """Says why no product with a weight can run on mantissas in these formats."""
    weights, *others = precision.formats
    if not (isinstance(weights, DynamicFixedPoint) and all(map(is_fixed, others))):
        return Reason.OPERAND_FORMATS
    return Reason.SUMMED_EXPONENTS if weights.per == "row" or per(precision) == "channel" else None


def is_wanted(engine: str, precision: Precision) -> bool:
    """Whether an engine multiplies mantissas.

    The simulated one has to where exponents are finer than a tensor's. The gradient is then rounded
    once for each backward product, which Keras's own gradient cannot do.
    """
    return engine == "integer" or any(format and format.is_fine for format in precision.formats)


def is_fixed(format: object) -> bool:
    return isinstance(format, DynamicFixedPoint) and not format.stochastic


def per(precision: Precision) -> str | None:
    """Names what shares an exponent in the activations."""
    return getattr(precision.activations, "per", None)
