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
# The share of an input's channels, or of a table's rows, that may lose most of their magnitude.
CHANNELS = 0.5
# The share of a gradient's magnitude that may be lost, where over `ZEROED` of its values round to
# zero. A softmax's gradient loses a quarter at the class-count rule's default `alpha`.
LOST, ZEROED = 0.25, 0.8
