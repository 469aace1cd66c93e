import keras
import numpy as np
import pytest
import scipy.linalg
from sklearn.metrics import top_k_accuracy_score

from tf_lowprec.experiments.config.loading import load_config
from tf_lowprec.experiments.config.schema import Arm, Model, Train
from tf_lowprec.experiments.networks.classifiers import build_classifier
from tf_lowprec.experiments.results import collect
from tf_lowprec.experiments.table import results_table
from tf_lowprec.experiments.training.arms import learning_rate, make_optimizer
from tf_lowprec.experiments.training.classification import label_ranks
from tf_lowprec.experiments.training.distance import frechet_distance


@pytest.mark.parametrize("k", [1, 5])
def test_ranks_agree_with_scikit_learn(k):
    rng = np.random.default_rng(0)
    scores, labels = rng.normal(size=(300, 12)), rng.integers(12, size=300)
    wanted = top_k_accuracy_score(labels, scores, k=k)
    assert np.mean(label_ranks(scores, labels) < k) == wanted


def test_a_collapsed_network_scores_chance_and_nan_scores_nothing():
    labels = np.arange(100)
    assert np.mean(label_ranks(np.zeros((100, 100)), labels) < 5) == 0.05
    assert not (label_ranks(np.full((100, 100), np.nan), labels) < 5).any()


def test_the_distance_equals_the_textbook_formula():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(200, 6)), 1 + rng.normal(size=(200, 6)) @ rng.normal(size=(6, 6))
    cov_a, cov_b = np.cov(a.T), np.cov(b.T)
    root = scipy.linalg.sqrtm(cov_a @ cov_b).real
    wanted = np.sum((a.mean(0) - b.mean(0)) ** 2) + np.trace(cov_a + cov_b - 2 * root)
    assert frechet_distance(a, b) == pytest.approx(wanted)
    assert frechet_distance(a, a) == pytest.approx(0, abs=1e-9)


def test_the_stepped_rate_drops_after_the_named_epochs():
    schedule = learning_rate(Train(5, 1.0, schedule="step", decay_epochs=(1, 3)), steps_per_epoch=2)
    rates = [float(schedule(step)) for step in range(8)]
    assert rates == pytest.approx([1, 1, 0.1, 0.1, 0.1, 0.1, 0.01, 0.01])


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_the_baseline_is_stock_keras_with_the_same_hyperparameters(name):
    train = Train(2, 0.3, optimizer=name, momentum=0.5, beta_2=0.7, epsilon=0.1, weight_decay=0.01)
    stock, lazy = (make_optimizer(arm, train, 10) for arm in (Arm(), Arm(weights=8, lazy=True)))
    assert type(stock) in (keras.optimizers.SGD, keras.optimizers.Adam)
    wanted = {"momentum": 0.5} if name == "momentum" else {"beta_1": 0.5, "beta_2": 0.7}
    assert wanted.items() <= stock.get_config().items()
    for key in stock.get_config().keys() & lazy.get_config().keys() - {"name"}:
        assert stock.get_config()[key] == lazy.get_config()[key], key


@pytest.mark.parametrize(
    ("name", "shape", "parameters"),
    [
        ("lenet", (28, 28, 1), 26 * 20 + 501 * 50 + 801 * 500 + 501 * 10),
        ("lstm", (30, 39), 4 * 200 * (39 + 200 + 1) + 201 * 200 + 201 * 10),
        ("resnet20", (32, 32, 3), 272_474),
    ],
)
def test_networks_have_their_known_sizes(name, shape, parameters):
    model = build_classifier(Model(name), shape, 10)
    assert sum(np.prod(weight.shape) for weight in model.trainable_weights) == parameters


def test_the_table_gives_means_gaps_divergence_and_the_stand_in(config_file):
    def runs(loss, *accuracies):
        return [
            {"seed": seed, "task": "", "loss": loss, "accuracy": accuracy, "top5": 1.0}
            for seed, accuracy in enumerate(accuracies)
        ]

    config = load_config(config_file, None, ["seeds=0,1,2", "data.stand_in_for=MNIST"])
    arms = {"fp32": runs(0.1, 0.90, 0.92, 0.94), "int8_lazy": runs(None, 0.5, 0.5, 0.8)}
    text = " ".join(results_table(collect(config, arms, [{"classes": 10}])).split())
    assert "digits.npz, a stand-in for MNIST" in text
    assert "| fp32 | 92.00 +/- 2.00 | +0.00 | 12.34 |" in text
    assert "| int8_lazy (diverged) | 60.00 +/- 17.32 | -32.00 | |" in text
