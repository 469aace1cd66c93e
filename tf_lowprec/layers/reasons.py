"""Why a layer is not all integers."""

import enum


class Reason(enum.Enum):
    """Code goes by the names. The values are for `summary`, which fills in their fields."""

    # The layer rounds nothing itself.
    PREPROCESSING = "preprocessing is left in float"
    OVERRIDDEN = "left in float: overridden with None, or not wrapped"
    NORMALIZATION = "normalization runs in float: the next product rounds its input"
    UNBUILT = "not built yet"
    LOOP = "its cell is rounded at every time step"
    FLOAT_LOOP = "left in float with its cell"
    NOT_TRAINABLE = "left in float: its weights were created as not trainable"
    CONTAINER = "ops between its layers run in float{unless}"
    NO_WEIGHTS = "no weights: runs in float between rounded layers"

    # Its weights are stored as floats.
    SIMULATED = "the simulated engine stores float32; pass `engine='integer'`"
    FLOAT_PARAMETERS = "normalization keeps float parameters and statistics"
    VECTORS = "its weights are only vectors, which stay floats on the grid"
    FLOAT_VARIABLES = "no integer kernel is stored: floats on the grid are multiplied as mantissas"
    WEIGHT_FORMAT = "integer storage needs fixed-point weights of at most 16 bits"
    TIED_ADAPTERS = "no integer kernel for LoRA in a tied head"
    MERGED_ADAPTERS = "LoRA's adapters are merged into a float kernel"

    # It multiplies in float32.
    OPERAND_FORMATS = (
        "integer products need fixed-point activations and gradients that are not stochastic"
    )
    SUMMED_EXPONENTS = "integer products need exponents that do not vary along the summed axis"
    CAUSAL = "a convolution that may be causal has exponents by step, so it multiplies in float"
    NO_KERNEL = "no integer kernel for {type}"
    UNUSUAL_PRODUCT = "multiplies in float: no kernel for this einsum or this kind of convolution"
    UNKNOWN_BLOCKS = "its products are not known: blocks run along the channels in all of them"
    SECOND_ADAPTER = "LoRA's second adapter is multiplied in float"
    WIDE_HEAD = "a tied head multiplies in float, unless it has outliers and at most 16 bits"
    PATCHED = "multiplies in float: one of its methods was replaced"
    CUSTOM_ATTENTION = "custom attention: its probabilities stay in float{unless}"
    FLOAT_ATTENTION = "attention multiplies in float with these formats or arguments"

    # Only some of its calls do.
    NOT_DENSE = "multiplies in float: its input is sparse or ragged"
    SHARED_KERNEL = "multiplies in float: its kernel belongs to another layer"
    IN_LOOP = "a table or a layer with adapters runs in float inside a loop or a condition"
    HIDDEN = "a product before a custom gradient or `tf.identity` runs in float, unrounded"
    PADDING = "multiplies in float: padding needs activations per row, as in the default recipe"
