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
# The same for the gate, in logits. They serve only to choose between fits.
GATE_SCALES = np.array([0.5, 1.0, 2.0])[:, None]
GATE_SHARES = np.array([0.15, 0.4, 0.999])[:, None, None]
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


class _Differences(NamedTuple):
    """What the data alone say of how each covariate's coefficient differs between the versions."""

    own: Array  # their precision
    statistic: Array  # their chi-squared statistic
    free: int  # its degrees of freedom

    def under(self, prior_variance: Array) -> tuple[Array, Array]:
        """Each difference's log Bayes factor against zero, and the share of it shrunk away."""
        shrunk = 1 / (1 + prior_variance * self.own)
        return (self.statistic * (1 - shrunk) + self.free * np.log(shrunk)) / 2, shrunk

    def held_under(self, precision: Array) -> float:
        """What a normal prior adds to Laplace's evidence, so that another can take its place."""
        return float(self.under(1 / precision)[0].sum() - self.free * np.log(precision).sum() / 2)


def _differences(slopes: Array, root: Array, precision: Array) -> _Differences:
    """From (K, p) slopes fitted under `precision`, and the (K, p, ·) root of their covariance."""
    versions, root = len(slopes), root - root.mean(axis=0)
    variance = np.vecdot(root, root).sum(axis=0) / (versions - 1)
    own = np.maximum(1 / variance - precision, 1e-6 / variance)
    return _Differences(own, versions * slopes.var(axis=0) / (variance**2 * own), versions - 1)


def gate_sparsity(coef: Array, information: Array, ridge: Array) -> float:
    """What the log evidence gains if only some covariates may matter to the (K - 1, g) gate.

    Under the ridge alone, a gate that fits noise with many covariates scores as well as one that
    is steep in a few.
    """
    factor, failed = lapack.dpotrf(information)
    if failed or coef.shape[1] == 1:
        return 0.0
    slopes, root = np.zeros((len(coef) + 1, coef.shape[1] - 1)), lapack.dtrtri(factor)[0]
    roots = np.zeros((*slopes.shape, coef.size))
    slopes[1:], roots[1:] = coef[:, 1:], root.reshape(*coef.shape, -1)[:, 1:]
    differences = _differences(slopes, roots, ridge[1:])
    slab, spike = (differences.under((scale * GATE_SCALES) ** 2)[0] for scale in (1, SPIKE))
    mixed = np.logaddexp(slab + np.log(GATE_SHARES), spike + np.log1p(-GATE_SHARES))
    return _average(mixed.sum(axis=2).ravel())[0] - differences.held_under(ridge[1:])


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
    root = lapack.dtrtri(factor)[0].reshape(versions, terms, -1)[:, learnt]
    differences = _differences(coef[:, learnt], root, precision)
    under, own = differences.under, differences.own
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
    current = differences.held_under(precision)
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
