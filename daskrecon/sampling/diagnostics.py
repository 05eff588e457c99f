"""Whether chains have mixed, from traces of shape (chains, draws, quantities). Serial.

Both statistics are those of Vehtari et al. (2021): each chain is split in two, so that a drift
shows as a disagreement, and values are replaced by normal scores, so that long tails do no harm.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def r_hat(traces: np.ndarray) -> np.ndarray:
    """For each quantity, its spread over all half chains against that within one; 1 is mixed."""
    within, overall = _variances(_split_scores(traces))
    return np.sqrt(np.divide(overall, within, out=np.full(within.shape, np.inf), where=within > 0))


def effective_samples(traces: np.ndarray) -> np.ndarray:
    """For each quantity, how many independent draws would give as good a mean; at most all."""
    scores = _split_scores(traces)
    halves, draws, _ = scores.shape
    within, overall = _variances(scores)
    spectra = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * draws, axis=1))
    covariance = np.fft.irfft(spectra**2, axis=1)[:, :draws].mean(axis=0) / (draws - 1)
    correlation = 1 - (within - covariance) / np.where(overall > 0, overall, 1)
    # Geyer: sums of neighbouring lags are positive and falling, so what is not is noise.
    pairs = correlation[: draws // 2 * 2].reshape(draws // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return halves * draws / np.maximum(time, 1)


def _split_scores(traces: np.ndarray) -> np.ndarray:
    half = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :half], traces[:, -half:]])
    ranks = rankdata(halves.reshape(-1, halves.shape[2]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    draws = scores.shape[1]
    # Taken from the first draw, a chain that never moved has a variance of exactly 0.
    within = (scores - scores[:, :1]).var(axis=1, ddof=1).mean(axis=0)
    return within, within * (draws - 1) / draws + scores.mean(axis=1).var(axis=0, ddof=1)
