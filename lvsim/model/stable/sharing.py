"""Empirical Bayes: how much the versions should share, judged from the current fit.

Each covariate's slope may differ between the versions. Those differences get a spike-and-slab
prior whose scale and sparsity are averaged over, so a difference is shrunk only when it is
within noise of zero and others are too. The result is one normal precision per covariate that
shrinks as much as that prior does, which keeps the M-step a linear solve. The versions' variances
get an inverse-gamma prior whose strength is averaged over in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln

from lvsim.kernels.linalg.arrays import Array

# The slab's SD, in pooled residual SDs per SD of the covariate; the share of covariates that are
# in the slab; and the spike's SD relative to the slab's.
SLAB_SCALES = np.geomspace(0.15, 2.0, 7)[:, None]
SLAB_SHARES = np.array([0.2, 0.5, 0.999])[:, None, None]
SPIKE = 0.1
VARIANCE_ROWS = np.array([4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0])[:, None]


class Sharing(NamedTuple):
    """A prior's strength, and the log evidence less the part that the objective already holds."""

    strength: Array
    evidence: float


def _average(log_fits: Array) -> tuple[float, Array]:
    """The log of the mean fit over the candidate priors, and their posterior weights."""
    peak = log_fits.max()
    weights = np.exp(log_fits - peak)
    return peak + np.log(weights.mean()), weights / weights.sum()


def share_slopes(coef: Array, information: Array, precision: Array, shapes: int = 0) -> Sharing:
    """From the (K, d) coefficients and their information, fitted under the slopes' `precision`.

    The slopes follow the intercept. Any terms beyond them are shared already. The last `shapes` of
    them are a family's shapes, which may well be alike where the slopes all differ.
    """
    (versions, terms), learnt = coef.shape, slice(1, 1 + len(precision))
    factor, failed = lapack.dpotrf(information)
    if failed:
        return Sharing(precision, -np.inf)
    laplace = -float(np.log(factor.diagonal()).sum())
    if not len(precision):
        return Sharing(precision, laplace)
    free, slopes = versions - 1, coef[:, learnt]
    root = lapack.dtrtri(factor)[0].reshape(versions, terms, -1)[:, learnt]
    root = root - root.mean(axis=0)
    variance = np.vecdot(root, root).sum(axis=0) / free
    # Take the current prior back out: the data's own precision, and their chi-squared statistic.
    own = np.maximum(1 / variance - precision, 1e-6 / variance)
    statistic = versions * slopes.var(axis=0) / (variance**2 * own)

    def under(prior_variance: Array) -> tuple[Array, Array]:
        """Each difference's log Bayes factor against zero, and the share of it shrunk away."""
        shrunk = 1 / (1 + prior_variance * own)
        return (statistic * (1 - shrunk) + free * np.log(shrunk)) / 2, shrunk

    slab, slab_shrunk = under(SLAB_SCALES**2)
    spike, spike_shrunk = under((SPIKE * SLAB_SCALES) ** 2)
    mixed = np.logaddexp(slab + np.log(SLAB_SHARES), spike + np.log1p(-SLAB_SHARES))
    first_shape = len(precision) - shapes
    evidence, weights = _average(mixed[..., :first_shape].sum(axis=2).ravel())
    in_slab = SLAB_SHARES * np.exp(slab - mixed)
    by_prior = in_slab * slab_shrunk + (1 - in_slab) * spike_shrunk
    shrunk = weights @ by_prior.reshape(len(weights), -1)
    if shapes:  # The strengths of the variances' prior, as precisions of log σ
        fits, by_prior = (each[:, first_shape:] for each in under(1 / (2 * VARIANCE_ROWS)))
        of_shapes, weights = _average(fits.sum(axis=1))
        evidence, shrunk[first_shape:] = evidence + of_shapes, weights @ by_prior
    shrunk = np.clip(shrunk, 1e-300, 1 - 1e-9)
    # Laplace's approximation holds the current normal prior; swap that for the mixture.
    current = under(1 / precision)[0].sum() - free * np.log(precision).sum() / 2
    return Sharing(np.maximum(own * shrunk / (1 - shrunk), 1e-3), laplace + evidence - current)


def share_variances(counts: Array, squares: Array, log_sigma: Array) -> Sharing:
    """From each version's weight, weighted sum of squares and current log σ."""
    rows = VARIANCE_ROWS
    common = np.full_like(rows, squares.sum() / counts.sum())
    for _ in range(3):
        precision = (counts + rows) / (squares + rows * common)
        common = (precision @ squares / (precision @ counts))[:, None]
    prior = rows / 2 * np.log(rows * common / 2) - gammaln(rows / 2)
    shape = (counts + rows) / 2
    fits = prior + gammaln(shape) - shape * np.log((squares + rows * common) / 2)
    evidence, weights = _average(fits.sum(axis=1))
    current = -np.sum(counts * log_sigma + squares * np.exp(-2 * log_sigma) / 2)
    return Sharing(np.exp(weights @ np.log(rows[:, 0])), evidence - current)
