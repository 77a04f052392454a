"""Empirical Bayes: how much the versions should share, judged from the current fit.

Each covariate's slope may differ between the versions. Those differences get a spike-and-slab
prior whose scale and sparsity are averaged over, so a difference is shrunk only when it is
within noise of zero and others are too. The result is one normal precision per covariate that
shrinks as much as that prior does, which keeps the M-step a linear solve. The versions' variances
get an inverse-gamma prior whose strength is averaged over in the same way.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.inverse import inverse_with_root
from lvsim.kernels.sharing import (
    COLUMNS,
    PRECISION,
    average_priors,
    average_variance_priors,
    measure_differences,
)

SPIKE = 0.1  # its SD, relative to the slab's


def _spikes_and_slabs(scales: Iterable[float], shares: tuple[float, ...]) -> Array:
    """From the slab's possible SDs, and the possible shares of covariates that are in it."""
    return np.array([(sd**2, (SPIKE * sd) ** 2, share) for sd in scales for share in shares])


# In pooled residual SDs per SD of the covariate
SLOPE_PRIORS = _spikes_and_slabs(np.geomspace(0.15, 2.0, 7), (0.2, 0.5, 0.999))
# In logits. They serve only to choose between fits.
GATE_PRIORS = _spikes_and_slabs((0.5, 1.0, 2.0), (0.15, 0.4, 0.999))
VARIANCE_ROWS = np.array([4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0])
# The same strengths, as normal priors on a log shape
SHAPE_PRIORS = np.array([(0.5 / rows, 0.5 / rows, 1.0) for rows in VARIANCE_ROWS])


class Sharing(NamedTuple):
    """A prior's strength, and the log evidence less the part that the objective already holds."""

    strength: Array
    evidence: float


def _measure(
    coef: Array, information: Array, precision: Array, versions: int
) -> tuple[Array, float]:
    """The slopes' differences, and Laplace's term of the evidence, which is -inf if it fails."""
    differences = np.zeros((len(precision), COLUMNS))
    differences[:, PRECISION] = precision
    if (found := inverse_with_root(information)) is None:
        return differences, -np.inf
    return differences, measure_differences(coef, found[1], versions, differences)


def weigh_gate(coef: Array, information: Array, ridge: Array) -> tuple[float, float]:
    """Laplace's term for the (K - 1, g) gate, and its gain if only some covariates may matter.

    Under the ridge alone, a gate that fits noise with many covariates scores as well as one that
    is steep in a few.
    """
    differences, laplace = _measure(coef, information, ridge[1:], len(coef) + 1)
    if laplace == -np.inf:
        return laplace, 0.0
    return laplace, average_priors(differences, len(coef), GATE_PRIORS)


def share_slopes(coef: Array, information: Array, precision: Array, shapes: int = 0) -> Sharing:
    """From the (K, d) coefficients and their information, fitted under the slopes' `precision`.

    The slopes follow the intercept. Any terms beyond them are shared already. The last `shapes` of
    them are a family's shapes, which may well be alike where the slopes all differ.
    """
    differences, evidence = _measure(coef, information, precision, len(coef))
    if evidence > -np.inf:
        first_shape = len(precision) - shapes
        evidence += average_priors(differences[:first_shape], len(coef) - 1, SLOPE_PRIORS)
        if shapes:
            evidence += average_priors(differences[first_shape:], len(coef) - 1, SHAPE_PRIORS)
    return Sharing(differences[:, PRECISION], evidence)


def share_variances(sums: Array, log_sigma: Array) -> tuple[float, float]:
    """Likewise, from each version's weight and weighted sum of squares, and its current log σ."""
    return average_variance_priors(sums, log_sigma, VARIANCE_ROWS)
