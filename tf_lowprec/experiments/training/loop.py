"""The epoch loop. It checkpoints after each epoch, and a resumed run ends on the same bits."""

import contextlib
import functools
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from tf_lowprec.experiments.data.archive import read_numpy
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.output import replacing
from tf_lowprec.experiments.stored import is_history
from tf_lowprec.experiments.training.progress import Progress
from tf_lowprec.experiments.training.trainer import Trainer
from tf_lowprec.measure.progress import shown
from tf_lowprec.weights.integer import stored_variables

History = list[dict[str, float | None]]


def train(trainer: Trainer, label: str, checkpoint: Path | None = None) -> dict[str, Any]:
    """Runs the epochs that are left. Returns the last epoch's figures and those of all."""
    epochs = trainer.config.train.epochs
    history = _restore(trainer, checkpoint) if checkpoint and checkpoint.exists() else []
    if history:
        print(f"{label}  resuming after epoch {len(history)}", flush=True)
    progress = Progress(label, epochs, trainer.steps)
    for epoch in range(len(history) + 1, epochs + 1):
        with shown(label):
            loss = trainer.train_epoch(epoch, functools.partial(progress.step, epoch))
            metrics = {"loss": loss, **trainer.evaluate()}
        history.append({name: x if math.isfinite(x) else None for name, x in metrics.items()})
        if checkpoint:
            values = [variable.numpy() for variable in stored_variables(trainer.variables)]
            with replacing(checkpoint) as file:
                np.savez(file, *values, history=json.dumps(history))
        progress.epoch(epoch, history[-1])
    digest = hashlib.sha256()
    for weight in stored_variables(trainer.model.weights):
        digest.update(np.asarray(weight.numpy()).tobytes())
    return {**history[-1], "weights_sha256": digest.hexdigest(), "history": history}


def _restore(trainer: Trainer, checkpoint: Path) -> History:
    advice = "delete it to train this arm from its start"
    try:
        arrays = read_numpy(checkpoint)
    except UserError as error:
        raise UserError(f"{error}: {advice}") from None
    history: Any = None
    if isinstance(arrays, dict):
        with contextlib.suppress(KeyError, TypeError, ValueError, RecursionError):
            history = json.loads(arrays.pop("history").item())
    if not isinstance(arrays, dict) or not is_history(history, trainer.config):
        raise UserError(f"{checkpoint} does not hold the figures of its epochs: {advice}")
    stored = [(value.shape, value.dtype.name) for value in arrays.values()]
    if stored != [(tuple(v.shape), v.dtype) for v in stored_variables(trainer.variables)]:
        raise UserError(f"{checkpoint} does not fit this version's model: {advice}")
    for variable, value in zip(stored_variables(trainer.variables), arrays.values(), strict=True):
        variable.assign(value)
    return history
