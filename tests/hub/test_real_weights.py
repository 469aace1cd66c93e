"""Pretrained models from the Hugging Face Hub, which these tests download."""

import warnings

import keras
import keras_hub
import numpy as np
import pytest
import tensorflow as tf
from sklearn.datasets import load_sample_images
from support import assert_same, ops_run

import tf_lowprec as lp
from benchmarks import errors, hub
from tf_lowprec.reports.multiply_adds import integer_share

pytestmark = pytest.mark.slow

RECIPE = lp.Precision.with_outliers()
LOGITS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
TEXTS = [
    "The river had risen overnight, and by morning the lower fields were under water. The farmer "
    "walked down to the gate, looked at the sky, and decided that the cows would have to be moved.",
    "A good map leaves out almost everything. It shows the roads and the towns, but not the trees "
    "or the people, because a traveller who wants to get somewhere has no use for them.",
    "She opened the letter at the kitchen table and read it twice before she said anything. Her "
    "brother was coming home in the spring, and he wanted to know if his room was still free.",
    "Bread needs only flour, water, salt and time. The longer the dough is left to rise in a cool "
    "place, the more flavour it will have when it finally comes out of the oven.",
]


def tokens(name, texts):
    ids = np.int32([hub.token_ids(name, text)[:32] for text in texts])
    return {"token_ids": ids, "padding_mask": np.ones_like(ids)}


def warnings_of(model, x, y):
    """What one step of `fit` says of rounding."""
    model.compile(optimizer=lp.LazyAdam(1e-5), loss=LOGITS, run_eagerly=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(x, y, verbose=0)
    return [str(w.message) for w in caught if "more bits in `overrides`" in str(w.message)]


@pytest.mark.parametrize("name, most", [("smollm2", 0.02), ("distilgpt2", 0.005)])
def test_a_language_model_keeps_its_predictions_and_comes_back(name, most, tmp_path):
    source, x = hub.language_model(name), tokens(name, TEXTS[2:])
    model = lp.quantize_model(source)
    assert errors.divergence(model, tf.nn.log_softmax(source(x)), x) < most
    assert integer_share(model) > 0.999
    model.save(tmp_path / "m.keras")
    assert_same(keras.saving.load_model(tmp_path / "m.keras")(x), model(x))
    with ops_run() as ran:
        assert not warnings_of(model, x, np.roll(x["token_ids"], -1, 1))
    curved = "LowprecGate" if name == "smollm2" else "LowprecActivation"
    assert ran >= {"LowprecAttentionGradient", "LowprecLayerNormGradient", f"{curved}Gradient"}


def test_resnet50_keeps_its_logits_and_an_older_recipe_warns():
    photographs = np.float32(load_sample_images().images)
    crops = [photographs[:, y : y + 200, x : x + 200] for y in (0, 200) for x in (0, 200, 400)]
    source, x = hub.image_model("resnet50"), hub.photographs(np.concatenate(crops), 224)
    model = lp.quantize_model(source)
    for training, most in [(False, 0.12), (True, 0.3)]:
        found, right = (errors.centred_logits(m, x[4:], training) for m in (model, source))
        assert np.linalg.norm(found - right) < most * np.linalg.norm(right)
    measured = lp.quantize_model(source, RECIPE, example_inputs=x[:4])
    assert 0 < errors.widened(measured, x[:1])[1] <= 0.15
    assert not warnings_of(model, x[4:], np.arange(8))
    older = lp.quantize_model(source, lp.Precision.per_channel(), engine="integer")
    (message,) = warnings_of(older, x[4:], np.arange(8))
    assert "stack0_block0" in message and "changes the model's outputs" in message


def test_a_task_generates_adapts_and_saves_with_its_preprocessor(tmp_path):
    source = keras_hub.models.CausalLM.from_preset("hf://distilbert/distilgpt2")
    source.preprocessor.sequence_length = 16
    source.compile(sampler="greedy", jit_compile=False)
    prompt = "The United States of"
    text = source.generate(prompt, max_length=7)
    model = lp.quantize_model(source, RECIPE, engine="integer")
    with ops_run() as ran:
        assert model.generate(prompt, max_length=7) == text and "America" in text
    assert "LowprecOutput" in ran

    model.backbone.enable_lora(4)
    assert {w.name for w in model.trainable_weights} >= {"lora_kernel_a", "lora_kernel_b"}
    base = model.backbone.token_embedding.embeddings.numpy()
    model.compile(optimizer=lp.LazyAdam(3e-3), loss=LOGITS, sampler="greedy")
    losses = model.fit(TEXTS, batch_size=4, epochs=12, verbose=0).history["loss"]
    assert losses[-1] < 0.8 * losses[0]
    assert_same(model.backbone.token_embedding.embeddings.numpy(), base)

    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert len(loaded.trainable_weights) == len(model.trainable_weights)
    assert_same(*(each(each.preprocessor(TEXTS)[0]) for each in (loaded, model)))
    assert int(loaded.optimizer.iterations) == 12
