"""`tf-lowprec demo`: three trainings on the digits that come with scikit-learn."""

from pathlib import Path

import keras
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from tf_lowprec.experiments import plots, results, table
from tf_lowprec.experiments.config.schema import Arm, Config, Data, Model, Train
from tf_lowprec.experiments.data.dataset import Dataset
from tf_lowprec.experiments.data.from_npz import from_arrays
from tf_lowprec.experiments.networks.classifiers import build_classifier
from tf_lowprec.experiments.training.classification import ClassifierTrainer
from tf_lowprec.experiments.training.loop import train
from tf_lowprec.weights.integer import stored_variables

CONFIG = Config(
    title="A Dense network on the integer engine",
    data=Data("scikit-learn's digits"),
    model=Model("mlp"),
    train=Train(epochs=15, learning_rate=0.01, batch_size=32, engine="integer"),
    arm={"fp32": Arm(), "int8": Arm(weights=8), "int8_lazy": Arm(weights=8, lazy=True)},
)


def digits() -> Dataset:
    """1,797 images of 8 x 8 pixels, of which 30% are held out."""
    bundled = load_digits()
    images = np.rint(bundled.images[..., None] * 255 / 16).astype(np.uint8)
    x_train, x_test, y_train, y_test = train_test_split(
        images, bundled.target, test_size=0.3, stratify=bundled.target, random_state=0
    )
    return from_arrays((x_train, y_train), (x_test, y_test))


def stored_bytes(variables: list[keras.Variable]) -> int:
    """The bytes that these variables occupy, from their real types."""
    return sum(np.asarray(variable.numpy()).nbytes for variable in variables)


def run_demo(out: Path) -> None:
    """Trains the three arms from the same weights, prints the comparison and saves a plot."""
    data, seed = digits(), CONFIG.seeds[0]
    parameters = build_classifier(CONFIG.model, data.shape, data.num_classes).count_params()
    print(
        f"Training {parameters:,} parameters on {data.train.size:,} handwritten digits, three ways:"
        "\nfloat32, plain INT8, and INT8 with the lazy update. Only the arithmetic differs.\n"
    )
    rows = [["Arm", "Test accuracy", "Bytes per parameter", "With optimizer state"]]
    runs = {}
    for name, arm in CONFIG.arm.items():
        trainer = ClassifierTrainer(CONFIG, data, arm, seed)
        record = train(trainer, name.ljust(9))
        runs[name] = [{"seed": seed, "task": "", **record}]
        weights = stored_bytes(stored_variables(trainer.model.weights))
        sizes = (weights, weights + stored_bytes(trainer.optimizer.variables))
        rows.append([name, f"{record['accuracy']:.2%}", *(f"{n / parameters:.2f}" for n in sizes)])
    plots.convergence(results.collect(CONFIG, runs, []), out / "demo.png")
    print(f"\n{table.markdown(rows)}\nOne of the {data.test.size} test digits is ", end="")
    print(f"{100 / data.test.size:.2f} points. The convergence plot is {out / 'demo.png'}")
