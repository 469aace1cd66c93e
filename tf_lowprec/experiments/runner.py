"""`tf-lowprec train`: every arm of a config, on each task and with each seed."""

import itertools
from pathlib import Path

import numpy as np

from tf_lowprec.experiments import plots, results, table
from tf_lowprec.experiments.config.schema import Config, Pretrain, Task
from tf_lowprec.experiments.data.dataset import Dataset
from tf_lowprec.experiments.data.sources import load_source, streaming_errors
from tf_lowprec.experiments.errors import UserError
from tf_lowprec.experiments.networks.classifiers import build_classifier
from tf_lowprec.experiments.networks.gans import check_image_shape
from tf_lowprec.experiments.output import claim_folder, replacing, write_json
from tf_lowprec.experiments.results import Record
from tf_lowprec.experiments.stored import read_result
from tf_lowprec.experiments.training.adversarial import GanTrainer
from tf_lowprec.experiments.training.classification import ClassifierTrainer
from tf_lowprec.experiments.training.loop import train
from tf_lowprec.experiments.training.pretraining import imagenet_body, pretrained_body
from tf_lowprec.experiments.training.progress import describe
from tf_lowprec.experiments.training.trainer import Trainer


def run_experiment(config: Config, data_dir: Path | None, out: Path) -> Record:
    """Trains whatever `out` does not hold yet, writes the reports and returns the results."""
    with streaming_errors():
        tasks = config.task or {"": Task()}
        datasets = {name: _load(config, task, data_dir) for name, task in tasks.items()}
        fingerprints = [data.fingerprint for data in datasets.values()]
        pretrain, base, body = config.pretrain, None, None
        if pretrain and pretrain.weights:
            body = imagenet_body()
        elif pretrain:
            base = _load(config, pretrain, data_dir)
            fingerprints.append(base.fingerprint)
            if any(data.shape != base.shape for data in datasets.values()):
                raise UserError(
                    "pretraining and fine-tuning need inputs of one shape: set data.size"
                )

        with claim_folder(out, {"config": results.settings(config), "fingerprints": fingerprints}):
            if pretrain and base:
                body = pretrained_body(config, pretrain, base, out)
            runs: dict[str, list[Record]] = {arm: [] for arm in config.arms}
            for arm, task, seed in itertools.product(config.arms, datasets, config.seeds):
                runs[arm].append(_run(config, datasets[task], body, out, arm, task, seed))
            return _report(config, runs, datasets, out)


def _load(config: Config, user: Task | Pretrain, data_dir: Path | None) -> Dataset:
    """The data of a task or of the pretraining, checked before anything is written."""
    source = user.source or config.data.source
    data = load_source(source, data_dir, config.data.size, user.classes)
    section = "pretrain" if isinstance(user, Pretrain) else "train"
    if data.train.size < getattr(config, section).batch_size:
        raise UserError(
            f"{source} has {data.train.size} training examples: lower {section}.batch_size"
        )
    if len(data.shape) != 3 and (config.data.shift or config.data.flip):
        raise UserError(f"data.shift and data.flip are for images, and {source} holds recordings")
    if config.is_gan:
        check_image_shape(data.shape)
        if data.train.size < 4:
            raise UserError(f"a GAN needs at least 4 training images, and {source} has fewer")
    elif data.num_classes < 2:
        raise UserError(f"a classifier needs at least two classes, and {source} has one")
    else:
        build_classifier(config.model, data.shape, data.num_classes)
        next(iter(data.test.read(1, None)), None)  # Withheld labels show now, not after an epoch.
    return data


def _run(
    config: Config,
    data: Dataset,
    body: list[np.ndarray] | None,
    out: Path,
    arm: str,
    task: str,
    seed: int,
) -> Record:
    label = "/".join(filter(None, (arm, task, f"seed{seed}")))
    finished, checkpoint = out / label / "result.json", out / label / "checkpoint.npz"
    identity = {"seed": seed, "task": task, "folder": label}
    if finished.exists():
        record = read_result(finished, config, identity)
        print(f"{label}  already trained  {describe(record)}", flush=True)
        return record
    trainer: Trainer
    if config.is_gan:
        trainer = GanTrainer(config, data, config.arm[arm], seed)
    else:
        trainer = ClassifierTrainer(config, data, config.arm[arm], seed, body)
    record = identity | train(trainer, label, checkpoint)
    trainer.save(out / label)
    write_json(finished, record)
    checkpoint.unlink()
    return record


def _report(
    config: Config, runs: dict[str, list[Record]], datasets: dict[str, Dataset], out: Path
) -> Record:
    sizes = [
        {
            "task": task,
            "train": data.train.size,
            "test": data.test.size,
            "classes": data.num_classes,
        }
        for task, data in datasets.items()
    ]
    collected = results.collect(config, runs, sizes)
    write_json(out / "results.json", collected)
    with replacing(out / "table.md") as file:
        file.write(table.results_table(collected).encode())
    plots.convergence(collected, out / "convergence.png")
    if config.is_gan:
        plots.samples(collected, out, out / "samples.png")
    print(f"\n{table.results_table(collected, str)}\nResults, plots and models are in {out}")
    return collected
