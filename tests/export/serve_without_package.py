"""Answers requests through the session loader, as TF-Serving does, without Keras or tf_lowprec.

Each argument is a version directory. `<directory>.npz` holds a request; the answer goes to
`<directory>.answer.npz`.
"""

import sys

sys.modules["tf_lowprec"] = None  # Importing it now fails.

import numpy as np  # noqa: E402
import tensorflow as tf  # noqa: E402

for directory in sys.argv[1:]:
    with tf.Graph().as_default(), tf.compat.v1.Session() as session:
        signature = tf.compat.v1.saved_model.load(session, ["serve"], directory).signature_def[
            "serving_default"
        ]
        feeds = {signature.inputs[k].name: v for k, v in np.load(f"{directory}.npz").items()}
        answer = session.run({k: v.name for k, v in signature.outputs.items()}, feeds)
    np.savez(f"{directory}.answer.npz", **answer)
