import numpy as np
import pytest
import tensorflow as tf

from tf_lowprec.experiments.data.sources import load_source
from tf_lowprec.experiments.data.speech import mfcc, sequences
from tf_lowprec.experiments.errors import UserError


def noise(length, seed=0):
    samples = np.random.default_rng(seed).normal(size=length)
    samples -= samples.mean()
    return samples / np.abs(samples).max()


def test_mfcc_equals_tensorflows_signal_chain():
    samples = noise(2000)
    spectra = tf.signal.stft(
        samples, 200, 80, 256, lambda n, dtype: tf.signal.hamming_window(n, False, dtype)
    )
    filters = tf.signal.linear_to_mel_weight_matrix(20, 129, 8000, 0.0, 4000.0, tf.float64)
    energies = tf.math.log(tf.abs(spectra) ** 2 @ filters + 1e-6)
    wanted = tf.signal.mfccs_from_log_mel_spectrograms(energies).numpy()[:, :13]
    features = mfcc(samples * 3000, 8000)
    assert features.shape == (23, 39)
    np.testing.assert_allclose(features[:, :13], wanted, atol=1e-5)
    np.testing.assert_allclose(features[1:-1, 13:26], (wanted[2:] - wanted[:-2]) / 2, atol=1e-5)
    curvature = (wanted[4:] - 2 * wanted[2:-2] + wanted[:-4]) / 4
    np.testing.assert_allclose(features[2:-2, 26:], curvature, atol=1e-5)


def test_silence_and_a_click_give_finite_features():
    assert np.isfinite(mfcc(np.zeros(900), 8000)).all()
    assert np.isfinite(mfcc(np.array([5, -5], np.int16), 8000)).all()


def test_short_recordings_end_the_sequence_and_test_data_does_not_leak():
    is_train = np.array([True, False])
    one, two = (sequences([noise(1000), noise(2000, s)], 8000, is_train, 30) for s in (1, 2))
    assert not one[0, :19].any()
    np.testing.assert_allclose(one[0, 19:].mean(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(one[0, 19:].std(axis=0), 1, atol=1e-5)
    np.testing.assert_array_equal(one[0], two[0])


def test_a_long_recording_keeps_its_loud_part():
    samples = np.concatenate([noise(4000) * 1e-3, noise(1000), noise(2000) * 1e-3])
    (kept,) = sequences([samples], 8000, np.array([True]), 10)
    loudness = mfcc(samples, 8000)[:, 0]
    options = [loudness[start : start + 10] for start in range(49, 53)]
    assert max(np.corrcoef(kept[:, 0], option)[0, 1] for option in options) > 0.9999


def test_an_archive_of_recordings_is_split_by_index_or_is_test(tmp_path):
    arrays = {
        "audio": noise(8000),
        "offsets": np.arange(9) * 1000,
        "label": np.arange(8) % 2,
        "sample_rate": 8000,
    }
    np.savez(tmp_path / "index.npz", **arrays, index=np.arange(8))
    np.savez(tmp_path / "flag.npz", **arrays, is_test=np.arange(8) < 5)
    by_index, by_flag = (load_source(name, tmp_path, 12) for name in ("index.npz", "flag.npz"))
    assert (by_index.train.size, by_index.test.size, by_index.shape) == (3, 5, (12, 39))
    assert by_index.fingerprint == by_flag.fingerprint
    np.savez(tmp_path / "cut.npz", **arrays | {"audio": noise(7000)}, index=np.arange(8))
    with pytest.raises(UserError, match="offsets must rise from 0 to the length of audio, 7000"):
        load_source("cut.npz", tmp_path)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("offsets", [0, 0.5, 2000], "offsets must be whole numbers"),
        ("sample_rate", 2**40, "sample_rate must be one number in Hz"),
        ("audio", noise(2000) * 1e308, "audio holds values beyond float32"),
    ],
)
def test_recordings_that_would_be_misread_are_refused(tmp_path, key, value, message):
    arrays = {"audio": noise(2000), "offsets": [0, 1000, 2000], "sample_rate": 8000}
    np.savez(tmp_path / "data.npz", label=[0, 0], is_test=[0, 1], **arrays | {key: value})
    with pytest.raises(UserError, match=message):
        load_source("data.npz", tmp_path)
