"""The paper's speech features: 13 mel cepstral coefficients with two orders of differences."""

import numpy as np

WINDOW_SECONDS, SHIFT_SECONDS, FILTERS, COEFFICIENTS = 0.025, 0.010, 20, 13


def mel_filters(bins: int, rate: int) -> np.ndarray:
    """Triangles, evenly spaced on the mel scale up to half the rate; shape (bins, FILTERS)."""
    mels = 1127 * np.log1p(np.linspace(0, rate / 2, bins) / 700)
    centres, spacing = np.linspace(0, mels[-1], FILTERS + 2, retstep=True)
    return np.maximum(0, 1 - np.abs(mels[:, None] - centres[1:-1]) / spacing)


def mfcc(samples: np.ndarray, rate: int) -> np.ndarray:
    """39 features for each 25 ms frame, every 10 ms. The recording's volume does not matter."""
    window, shift = round(WINDOW_SECONDS * rate), round(SHIFT_SECONDS * rate)
    signal = samples.astype(np.float64)
    signal -= signal.mean()
    signal /= np.abs(signal).max() or 1.0
    signal = np.pad(signal, (0, max(0, window + shift - len(signal))))
    frames = np.lib.stride_tricks.sliding_window_view(signal, window)[::shift]
    power = np.abs(np.fft.rfft(frames * np.hamming(window), 1 << (window - 1).bit_length())) ** 2
    energies = np.log(power @ mel_filters(power.shape[1], rate) + 1e-6)
    angles = np.outer(np.arange(FILTERS) + 0.5, np.arange(COEFFICIENTS)) * np.pi / FILTERS
    cepstra = energies @ np.cos(angles) * np.sqrt(2 / FILTERS)
    slopes = np.gradient(cepstra, axis=0)
    return np.hstack([cepstra, slopes, np.gradient(slopes, axis=0)])


def sequences(
    recordings: list[np.ndarray], rate: int, is_train: np.ndarray, length: int
) -> np.ndarray:
    """Features of shape (recordings, length, 39), standardized on the training recordings.

    A longer recording keeps its loudest stretch. A shorter one gets zeros in front, so that
    the final state of a recurrent layer follows the speech.
    """
    features = [_loudest(mfcc(samples, rate), length) for samples in recordings]
    training = np.concatenate([features[row] for row in np.flatnonzero(is_train)])
    mean, deviation = training.mean(axis=0), training.std(axis=0) + 1e-8
    padded = np.zeros((len(features), length, 3 * COEFFICIENTS), np.float32)
    for row, frames in enumerate(features):
        padded[row, -len(frames) :] = (frames - mean) / deviation
    return padded


def _loudest(frames: np.ndarray, length: int) -> np.ndarray:
    if len(frames) <= length:
        return frames
    start = np.convolve(frames[:, 0], np.ones(length), "valid").argmax()
    return frames[start : start + length]
