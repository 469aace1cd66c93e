"""Gives the examples in docstrings the imports that docs/reference.md tells its readers to make."""

import doctest

import pytest


@pytest.fixture(autouse=True)
def imports_of_examples(request):
    if not isinstance(getattr(request.node, "dtest", None), doctest.DocTest):
        return
    # TensorFlow is imported late, because tests/conftest.py has to configure it first.
    import keras
    import numpy as np
    import tensorflow as tf

    import tf_lowprec as lp

    keras.utils.set_random_seed(0)
    request.getfixturevalue("doctest_namespace").update(keras=keras, np=np, tf=tf, lp=lp)
