"""keras-hub's models with weights from the Hugging Face Hub, and data for them.

They need the packages that `make hub` installs. The weights are under their publishers' licences.
"""

from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks import fortunes, minilm

LANGUAGE_MODELS = {
    "smollm2": "HuggingFaceTB/SmolLM2-135M",
    **{f"smollm2-{n}": f"HuggingFaceTB/SmolLM2-{n}" for n in ("135M", "360M", "1.7B")},
    "distilgpt2": "distilbert/distilgpt2",
    "gpt2": "openai-community/gpt2",
}
IMAGE_MODELS = {"resnet50": "timm/resnet50.a1_in1k", "vit": "google/vit-base-patch16-224"}
_MEAN, _DEVIATION = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])


def language_model(name: str) -> keras.Model:
    """Loads a task that gives next-token logits."""
    from keras_hub import models

    task = models.GPT2CausalLM if "gpt2" in name else models.Llama3CausalLM
    return task(models.Backbone.from_preset(f"hf://{LANGUAGE_MODELS[name]}"), preprocessor=None)


def tokenizer_of(name: str) -> Any:
    from huggingface_hub import hf_hub_download

    return minilm.tokenizer_in(hf_hub_download(LANGUAGE_MODELS[name], "tokenizer.json"))


def token_ids(name: str, text: str) -> list[int]:
    """Splits a text into a language model's tokens."""
    return tokenizer_of(name).encode(text).ids


def passages(name: str, topics: list[str], count: int, length: int) -> tuple[Any, np.ndarray]:
    """Cuts the topics' sayings into runs of the model's tokens. Returns inputs and next tokens."""
    text = "\n".join(" ".join(s.split()) for topic in topics for s in fortunes.sayings(topic))
    ids = np.array(token_ids(name, text)[: count * (length + 1)], "int32")
    ids = ids.reshape(count, length + 1)
    return {"token_ids": ids[:, :-1], "padding_mask": np.ones((count, length), "int32")}, ids[:, 1:]


def distilbert(classes: int, length: int) -> keras.Model:
    """Loads DistilBERT with a new head. It takes the ids of `minilm.token_ids`."""
    from keras_hub import models

    preset, ids = "hf://distilbert/distilbert-base-uncased", keras.Input((length,), dtype="int32")
    task = models.TextClassifier.from_preset(preset, num_classes=classes, preprocessor=None)
    return keras.Model(ids, task({"token_ids": ids, "padding_mask": keras.ops.not_equal(ids, 0)}))


def image_model(name: str, classes: int | None = None) -> keras.Model:
    """Loads a classifier of ImageNet's classes, or one with a new head."""
    from keras_hub import models

    task = models.ImageClassifier.from_preset(f"hf://{IMAGE_MODELS[name]}", preprocessor=None)
    return task if classes is None else type(task)(task.backbone, classes, preprocessor=None)


def photographs(images: np.ndarray, size: int) -> np.ndarray:
    """Resizes images of bytes, and normalizes them as ImageNet's models expect."""
    return (
        np.asarray(keras.ops.image.resize(np.float32(images), (size, size))) / 255 - _MEAN
    ) / _DEVIATION


def cifar10(folder: Path, split: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Reads the first images and labels of a split."""
    path = folder / "cifar10.npz"
    if not path.exists():
        raise SystemExit(f"{path} does not exist. See docs/experiments.md for its layout.")
    with np.load(path) as data:
        return np.float32(data[f"x_{split}"][:count]), data[f"y_{split}"][:count].ravel()


def model_and_batch(name: str, count: int = 4, length: int = 128) -> tuple[keras.Model, Any]:
    """Loads a model with the batch that its steps are timed on.

    The inputs are real ones, because the number of outliers depends on them.
    """
    from sklearn.datasets import load_sample_images

    if name in LANGUAGE_MODELS:
        return language_model(name), passages(name, ["science"], count, length)
    if name in IMAGE_MODELS:
        both, count = np.float32(load_sample_images().images), 8 if name == "resnet50" else 4
        squares = [both[:, y : y + 224, x : x + 224] for y in (0, 200) for x in (0, 400)]
        images = photographs(np.concatenate(squares)[:count], 224)
        return image_model(name), (images, np.arange(count))
    ids = minilm.token_ids(fortunes.sayings("science")[:16], 64)
    return distilbert(5, 64), (ids, np.arange(16) % 5)
