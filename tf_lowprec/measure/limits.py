"""How much rounding may change, before a layer is widened or a warning is given.

An error is a relative L2 error of the model's outputs, as `error.py` measures it.
"""

# At conversion, a layer is widened if its rounding alone gives this error.
LAYER = 0.04
# A table holds much of a model's bytes, so it has a higher limit.
TABLE = 0.06
# If the other layers together still give the error `ENOUGH`, some of them are widened too, within
# `MOST_WORK` of the multiply-adds in all. Each must cause `LEAST_SHARE` of that squared error, and
# `UNDUE` times its share of their multiply-adds.
ENOUGH, MOST_WORK, LEAST_SHARE, UNDUE = 0.02, 0.15, 0.03, 2

# In `fit`, the error that the outputs may have. Batch statistics magnify it harmlessly.
OUTPUTS, OUTPUTS_IN_BATCHES = 0.15, 0.45
# The limits of a probe's measurements when `fit` looks at a batch. The last counts only where
# over `ZEROED` of the gradient's values round to zero. A softmax's may lose a quarter by design.
IN_A_LOOK = {"channels_lost": 0.5, "rows_lost": 0.5, "gradients_lost": 0.25}
ZEROED = 0.8
# The limits for most of a monitor's samples. That of the softmax's bias is the user's `alpha`.
IN_SAMPLES = {
    "gradient_bias": 0.15,
    "update_lost": 0.5,
    "gradients_lost": 0.5,
    "activations_lost": 0.5,
}
