"""Whether chains agree, and how many independent draws they are worth (Vehtari et al., 2021).

Both work on the normal scores of the draws' ranks, with each chain cut in two.
"""

import numpy as np
from scipy.special import ndtri

from lvsim.kernels.linalg.arrays import Array


def _scores(draws: Array) -> Array:
    """The (2 chains, draws // 2) halves, as normal scores. Equal draws share their mean rank."""
    half = draws.shape[1] // 2
    halves = np.vstack((draws[:, :half], draws[:, -half:]))
    ordered = np.sort(halves, axis=None)
    ranks = (ordered.searchsorted(halves) + ordered.searchsorted(halves, "right") + 1) / 2
    return ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))


def _variances(scores: Array) -> tuple[float, float]:
    """The variance within a chain, and the estimate of the whole posterior's."""
    within = scores.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / scores.shape[1]) + scores.mean(axis=1).var(ddof=1)


def r_hat(draws: Array) -> float:
    """For (chains, draws) values: 1 if the chains agree in both location and spread."""
    both = (_variances(_scores(each)) for each in (draws, np.abs(draws - np.median(draws))))
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.max([whole / within for within, whole in both])))


def effective_draws(draws: Array) -> float:
    """The bulk effective sample size, with Geyer's (1992) monotone sum of autocorrelations."""
    scores = _scores(draws)
    length, (within, whole) = scores.shape[1], _variances(scores)
    if not whole > 0:
        return np.nan
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2).mean(axis=0)[:length] / length
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1
    pairs = correlations[: length - length % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))
