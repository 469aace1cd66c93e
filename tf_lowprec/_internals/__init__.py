"""Every private Keras and TensorFlow name that the package uses, by topic.

Nothing else may touch one. `tests/test_internals.py` pins the behaviour of each.
"""

# ruff: noqa: E402, F403

from tf_lowprec._internals.required import check_installation

check_installation()

from tf_lowprec._internals.attention import *
from tf_lowprec._internals.checkpoints import *
from tf_lowprec._internals.graphs import *
from tf_lowprec._internals.layers import *
from tf_lowprec._internals.litert import *
from tf_lowprec._internals.loader import *
from tf_lowprec._internals.models import *
from tf_lowprec._internals.operations import *
from tf_lowprec._internals.optimizers import *
from tf_lowprec._internals.sharing import *
from tf_lowprec._internals.tapes import *
from tf_lowprec._internals.variables import *
