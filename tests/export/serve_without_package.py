"""Answers requests through the session loader, as TF-Serving does, without tf_lowprec.

Each argument is a version directory. `<directory>.npz` holds a request; the answer goes to
`<directory>.answer.npz`.
"""

import sys

import numpy as np
import tensorflow as tf


def answer(directory):
    with tf.Graph().as_default(), tf.compat.v1.Session() as session:
        loaded = tf.compat.v1.saved_model.load(session, ["serve"], directory)
        signature = loaded.signature_def["serving_default"]
        feeds = {signature.inputs[k].name: v for k, v in np.load(f"{directory}.npz").items()}
        return session.run({k: v.name for k, v in signature.outputs.items()}, feeds)


if __name__ == "__main__":
    sys.modules["tf_lowprec"] = None  # Importing it now fails.
    for directory in sys.argv[1:]:
        np.savez(f"{directory}.answer.npz", **answer(directory))
