"""Real pretrained networks keep their outputs. They need `make pretrained efficientnet`."""

import keras
import numpy as np
import pytest
from sklearn.datasets import load_sample_images
from support import PAPER

import tf_lowprec as lp
from benchmarks import efficientnet, minilm

pytestmark = pytest.mark.slow


def cosine(first, second):
    return -float(np.mean(keras.losses.cosine_similarity(first, second)))


def per_channel(model):
    return lp.quantize_model(model, lp.Precision.per_channel(), engine="integer", classifier=None)


def test_minilm():
    texts = ["A kitten sleeps on the sofa.", "The cat is napping on a couch.", "Rates rose in May."]
    model, ids = minilm.encoder(12), minilm.token_ids(texts, 12)
    exact = model(ids)
    assert cosine(exact[0], exact[1]) > 0.5 > cosine(exact[0], exact[2])
    assert cosine(per_channel(model)(ids), exact) > 0.99
    with pytest.warns(UserWarning, match="'block2_down'.*default recipe"):
        lp.quantize_model(model, PAPER, classifier=None, engine="simulated")


def test_efficientnet_lite0():
    photographs = np.float32(load_sample_images().images)
    model, x = efficientnet.features(128), keras.ops.image.resize(photographs, (32, 32))
    exact = model(x)
    assert cosine(exact[0], exact[1]) < 0.8
    with pytest.warns(UserWarning, match="depthwise_conv.*default recipe"):
        default = lp.quantize_model(model, PAPER, classifier=None, engine="simulated")
    assert cosine(per_channel(model)(x), exact) > 0.92 > cosine(default(x), exact)


def test_example_inputs_bring_efficientnet_lite0_closer():
    photographs = np.float32(load_sample_images().images)
    corners = [(top, left) for top in range(0, 300, 75) for left in range(0, 512, 128)]
    crops = np.concatenate([photographs[:, y : y + 128, x : x + 128] for y, x in corners])
    model, x = efficientnet.features(128), keras.ops.image.resize(crops, (32, 32)).numpy()
    examples, others = x[:16], x[16:]
    recipe, exact = lp.Precision.per_channel(), model(others)
    guided = lp.quantize_model(
        model, recipe, engine="integer", classifier=None, example_inputs=examples
    )
    errors = [np.linalg.norm(each(others) - exact) for each in (guided, per_channel(model))]
    assert errors[0] < errors[1] / 2
