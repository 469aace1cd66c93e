"""Sets `choose_precision` beside one width for all layers, on a pretrained network."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

import keras
import numpy as np

import tf_lowprec as lp
from benchmarks import fine_tuning, minilm
from tf_lowprec.diagnostics.table import render
from tf_lowprec.weights.variables import Weight

SEEN, UNSEEN = 32, 256


def weight_bits(model: keras.Model) -> float:
    """The mean width of the weights that are rounded."""
    weights = [w for w in model.weights if isinstance(w, Weight) and w.format]
    sizes = [math.prod(weight.shape) for weight in weights]
    return float(np.average([weight.format.width for weight in weights], weights=sizes))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.choosing", description=__doc__)
    parser.add_argument("network", choices=fine_tuning.TASKS)
    parser.add_argument("--tolerance", type=float, default=0.1)
    parser.add_argument("--data_dir", type=Path, default=Path("data"), help="holds cifar10.npz")
    options = parser.parse_args(namespace=argparse.Namespace(batch_statistics=False))
    task = fine_tuning.TASKS[options.network](options)
    model = minilm.encoder(24) if options.network == "minilm" else task.build()
    classifier = None if options.network == "minilm" else "auto"
    seen, unseen = task.train[0][:SEEN], task.test[0][:UNSEEN]
    wanted = [model.predict(x, verbose=0) for x in (seen, unseen)]

    def row(name: str, overrides: dict[str, lp.Precision]) -> dict[str, Any]:
        converted = lp.quantize_model(model, overrides=overrides, classifier=classifier)
        errors = [
            float(np.linalg.norm(converted.predict(x, verbose=0) - y) / np.linalg.norm(y))
            for x, y in zip((seen, unseen), wanted, strict=True)
        ]
        return {
            "widths": name,
            "bits": weight_bits(converted),
            "seen": errors[0],
            "unseen": errors[1],
        }

    chosen = lp.choose_precision(model, seen, tolerance=options.tolerance)
    rows = [row("chosen", chosen)]
    for bits in range(math.floor(rows[0]["bits"]), 17):  # With the same activations.
        weights = lp.DynamicFixedPoint(bits, per="channel")
        uniform = {name: dataclasses.replace(p, weights=weights) for name, p in chosen.items()}
        rows.append(row("uniform", uniform))
        if rows[-1]["seen"] <= options.tolerance:
            break
    print(render([{k: v if k == "widths" else f"{v:.3f}" for k, v in r.items()} for r in rows]))


if __name__ == "__main__":
    main()
