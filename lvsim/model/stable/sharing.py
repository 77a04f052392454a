"""Empirical Bayes: how much the versions should share, judged from the current fit.

Each covariate's slope may differ between the versions. Those differences get a spike-and-slab
prior whose scale and sparsity are averaged over, so a difference is shrunk only when it is
within noise of zero and others are too. The result is one normal precision per covariate that
shrinks as much as that prior does, which keeps the M-step a linear solve. The versions' variances
get an inverse-gamma prior whose strength is averaged over in the same way.
"""

from collections.abc import Iterable

import numpy as np

from lvsim.kernels.learning import Priors
from lvsim.kernels.linalg.arrays import Array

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
PRIORS = Priors(SLOPE_PRIORS, SHAPE_PRIORS, GATE_PRIORS, VARIANCE_ROWS)
