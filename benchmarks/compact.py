"""Fine-tunes a pretrained network with float Adam and with `LazyAdam.compact`, on equal terms."""

import argparse
import statistics

import keras
import numpy as np

import tf_lowprec as lp
from benchmarks import fine_tuning, fortunes
from tf_lowprec.diagnostics.table import render

OPTIMIZERS = {"fp32": keras.optimizers.Adam, "lazy": lp.LazyAdam, "compact": lp.LazyAdam.compact}
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M"
LENGTH, PASSAGES_PER_STEP = 64, 4


def compiled(model: keras.Model, arm: str, rate: float, recipe: str) -> keras.Model:
    if arm != "fp32":
        model = lp.quantize_model(model, getattr(lp.Precision, recipe)(), engine="integer")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(OPTIMIZERS[arm](rate), loss, jit_compile=False)
    return model


def minilm(arm: str, seed: int, options: argparse.Namespace) -> float:
    """The test accuracy in percent, on the task and the batches of `benchmarks.fine_tuning`."""
    task, size = fine_tuning.topics_task(options), fine_tuning.BATCH_SIZE
    model, rng = (
        compiled(task.build(), arm, task.learning_rate, options.recipe),
        np.random.default_rng(seed),
    )
    for _ in range(task.epochs):
        order = rng.permutation(len(task.train[1]))
        model.fit(*(part[order] for part in task.train), size, shuffle=False, verbose=0)
    return 100 * np.mean(model.predict(task.test[0], size, verbose=0).argmax(1) == task.test[1])


def passages(count: int, seed: int) -> np.ndarray:
    """Runs of SmolLM2's tokens, from sayings in an order that the seed fixes."""
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(SMOLLM2, "tokenizer.json")).compile()
    sayings = sorted({text for topic in fine_tuning.TOPICS for text in fortunes.sayings(topic)})
    order = np.random.default_rng(seed).permutation(len(sayings))
    ids = tokenizer.encode("\n".join(" ".join(sayings[i].split()) for i in order)).ids
    return np.int32(ids[: count * (LENGTH + 1)]).reshape(count, LENGTH + 1)


def smollm2(arm: str, seed: int, options: argparse.Namespace) -> float:
    """The loss on 64 held-out passages. It needs keras-hub."""
    from keras_hub import models

    def examples(ids: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return {"token_ids": ids[:, :-1], "padding_mask": np.ones_like(ids[:, :-1])}, ids[:, 1:]

    ids = passages(64 + options.steps * PASSAGES_PER_STEP, seed)
    model = models.Llama3CausalLM(models.Backbone.from_preset(f"hf://{SMOLLM2}"), preprocessor=None)
    model, held_out = compiled(model, arm, 5e-5, options.recipe), examples(ids[:64])

    def loss() -> float:
        return model.evaluate(*held_out, PASSAGES_PER_STEP, verbose=0, return_dict=True)["loss"]

    print(f"{arm}, before training: {loss():.4f}", flush=True)
    model.fit(*examples(ids[64:]), PASSAGES_PER_STEP, shuffle=False, verbose=0)
    return loss()


def main() -> None:
    networks = {"minilm": minilm, "smollm2": smollm2}
    parser = argparse.ArgumentParser("python -m benchmarks.compact", description=__doc__)
    parser.add_argument("network", choices=networks)
    parser.add_argument("--arms", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--recipe", default="per_channel", help="a method of `Precision`")
    parser.add_argument("--steps", type=int, default=200, help="of SmolLM2's training")
    options, rows = parser.parse_args(), []
    for arm in options.arms:
        results = []
        for seed in options.seeds:
            keras.backend.clear_session()
            keras.utils.set_random_seed(seed)
            results.append(float(networks[options.network](arm, seed, options)))
            print(f"{arm}, seed {seed}: {results[-1]:.4f}", flush=True)
        spread = f" ± {statistics.stdev(results):.4f}" if len(results) > 1 else ""
        rows.append({"arm": arm, "result": f"{statistics.fmean(results):.4f}{spread}"})
    print(render(rows))


if __name__ == "__main__":
    main()
