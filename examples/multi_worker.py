"""Trains with MultiWorkerMirroredStrategy.

With `TF_CONFIG` set, this is one worker of that cluster. Without, it starts two on this machine.
"""

import hashlib
import json
import os
import socket
import subprocess
import sys


def work():
    import keras
    import numpy as np
    import tensorflow as tf
    from sklearn.datasets import load_digits

    import tf_lowprec as lp

    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    keras.utils.set_random_seed(0)
    x, y = load_digits(return_X_y=True)
    x = x.astype("float32") / 16
    data = tf.data.Dataset.from_tensor_slices((x[:1400], y[:1400])).shuffle(1400, seed=0).batch(50)

    with strategy.scope():
        layers = [keras.Input((64,)), keras.layers.Dense(64, "relu"), keras.layers.Dense(10)]
        model = lp.quantize_model(
            keras.Sequential(layers), engine=os.environ.get("ENGINE", "integer")
        )
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        model.compile(lp.LazySGD(0.05, momentum=0.9), loss, metrics=["accuracy"])
    model.fit(data, epochs=12, shuffle=False, validation_data=data, validation_freq=6, verbose=0)

    state = b"".join(v.numpy().tobytes() for v in model.weights + model.optimizer.variables)
    accuracy = np.mean(np.argmax(model(x[1400:]), axis=1) == y[1400:])
    # One write, because `print` may send the line end apart, after the other worker's line.
    sys.stdout.write(f"state: {hashlib.sha256(state).hexdigest()[:16]} accuracy: {accuracy:.3f}\n")


def launch():
    with socket.socket() as first, socket.socket() as second:
        for reserved in (first, second):
            reserved.bind(("127.0.0.1", 0))
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in (first, second)]}
    configs = [{"cluster": cluster, "task": {"type": "worker", "index": i}} for i in range(2)]
    local = {**os.environ, "no_grpc_proxy": "127.0.0.1"}
    workers = [
        subprocess.Popen([sys.executable, __file__], env={**local, "TF_CONFIG": json.dumps(config)})
        for config in configs
    ]
    try:
        sys.exit(any(worker.wait(timeout=900) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    work() if "TF_CONFIG" in os.environ else launch()
