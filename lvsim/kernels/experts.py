"""The experts' parameters and work arrays, which are of one type for every outcome family.

In every family an expert has a linear predictor, which is kept as a residual: the working outcome
less the predictor. For the normal family the working outcome is the outcome itself.
"""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inline
from lvsim.kernels.compiler.simd import LANES, load_wide, store
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import (
    STRIP,
    predict,
)

PIVOT_FLOOR = 1e-12  # per observation
EMPTY = 1e-8  # observations

_STATE = np.dtype(
    [
        ("prior_rows", "f8"),
        ("prior_squares", "f8"),
        ("passes", "i8"),
        ("shrunk", "?"),
        ("singular", "?"),
        ("collapsed", "?"),
    ],
    align=True,
)


@bundle
class Experts(NamedTuple):
    """K regressions, each with d terms and S parameters of shape."""

    design: Array  # (d, n)
    outcome: Array  # (1, n) the working outcome
    coef: Array  # (K, d)
    shape: Array  # (K S,) version by version
    precision: Array  # (d,) of each version's deviation from the versions' mean coefficient
    step: Array  # (K, d)
    flat_step: Array  # the same memory
    sums: Array  # (K, 2): each version's weight, and its weighted sum of squares
    constants: Array  # (2, K) of each version's log density
    state: Array
    residual: Array  # (K, n)
    grams: Array  # (K + 1, d, d): each version's weighted Gram matrix, then the unweighted one
    factor: Array  # Cholesky factors of the last M-step: one per version, or one joint if shrunk
    pull: Array  # (3 K - 1, STRIP) work: one strip's weights, and sums kept lane by lane
    lane_sums: Array  # work for `add_moments`

    @property
    def log_sigma(self) -> Array:
        """The shape of a family whose only one is log σ."""
        return self.shape


def new_experts(design: Array, gram: Array, outcome: Array, coef: Array, shape: Array) -> Experts:
    """Work arrays around `coef`. Fill `residual` before anything else."""
    versions, terms = coef.shape
    step = np.zeros(coef.shape)
    small = np.zeros(terms), step, step.ravel(), np.zeros((versions, 2)), np.zeros((2, versions))
    work = padded_arrays(
        (versions, design.shape[1]),
        (versions + 1, terms, terms),
        (coef.size, coef.size),
        (3 * versions - 1, STRIP),
        (versions, terms * LANES),
    )
    experts = Experts(design, outcome, coef, shape, *small, np.zeros(1, _STATE), *work)
    experts.grams[versions, :, :terms] = gram
    return experts


@inline
def update_strip(experts: Experts, i: int) -> None:
    """Bring the residuals of the strip at `i` up to date with `coef`."""
    residual = experts.residual
    predict(experts.coef, experts.design, i, residual)
    for k in range(residual.shape[0]):
        store(residual, k, i, load_wide(experts.outcome, 0, i) - load_wide(residual, k, i))
