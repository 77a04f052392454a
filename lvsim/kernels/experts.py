"""The experts' parameters and work arrays, which are of one type for every outcome family.

In every family an expert has a linear predictor, which is kept as a residual: the working outcome
less the predictor. For the normal family the working outcome is the outcome itself.
"""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inline, variable
from lvsim.kernels.compiler.simd import LANES, load_wide, store
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import STRIP, predict

PIVOT_FLOOR = 1e-12  # per observation
EMPTY = 1e-8  # observations

_STATE = np.dtype(
    [
        ("prior_rows", "f8"),
        ("prior_squares", "f8"),
        ("pace", "f8"),  # the next M-step's expected move, as a multiple of the last one's
        ("passes", "i8"),
        ("maps", "i8"),  # evaluations of the EM map
        ("objectives", "i8"),  # E-steps, of which one ends each map
        ("shrunk", "?"),
        ("equations_ready", "?"),  # whether the next M-step finds its normal equations in place
        ("singular", "?"),
        ("collapsed", "?"),
    ],
    align=True,
)


# Rows of `Scoring.bounds`, and of `Scoring.vectors`.
LOWER, UPPER, COLLAPSES, PRECISION = map(variable, range(4))
GRADIENT, STEP, ORIGIN, START, MOVE = map(variable, range(5))


@bundle
class Scoring(NamedTuple):
    """What the experts need beside, where their M-step has no closed form: see `scoring/`."""

    theta: Array  # the experts' part of θ
    shape: Array  # (K, S) a view of it
    bounds: Array  # (4, S): a shape's limits, 1 if the lower is a collapse, its sharing's precision
    settings: Array  # (2,): the M-step's tolerance, and the ridge on all of `theta`
    columns: Array  # (c, n) all that the density needs of the data
    scale: float  # of the working outcome
    terms_at: int  # the address of the loop that fills `terms`
    measure_at: int
    terms: Array  # one version's log density and its derivatives over one tile, a row for each
    sums: Array  # (K, rows of terms) their weighted sums
    moments: Array  # (K (1 + S), d) their weighted products with the design
    lane_sums: Array
    curvature: Array  # (1, n) work for `add_gram`
    vectors: Array
    matrix: Array  # the penalised information, in its upper triangle
    factor: Array


_VECTOR, _MATRIX = np.zeros(0), np.zeros((0, 0))
NO_SCORING = Scoring(_VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, 1.0, 0, 0, *[_MATRIX] * 8)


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
    grams: Array  # (K + 1, d, d): each version's weighted Gram matrix, then that of all rows
    factor: Array  # Cholesky factors of the last M-step: one per version, or one joint if shrunk
    strip_slopes: Array  # (K, STRIP) work: one strip's derivatives by the linear predictors
    strip_sums: Array  # (K, STRIP) work: sums that are kept lane by lane
    strip_surprise: Array  # (K - 1, STRIP) work: one strip's responsibilities less the gate's
    lane_sums: Array  # work for `add_moments`
    scoring: Scoring = NO_SCORING

    @property
    def guards(self) -> tuple[bool, bool]:
        """Whether a spread collapsed in the last M-step, and whether that step was singular."""
        return self.state["collapsed"].item(), self.state["singular"].item()


def new_experts(design: Array, gram: Array, outcome: Array, coef: Array, shape: Array) -> Experts:
    """Work arrays around `coef`. Fill `residual` before anything else."""
    versions, terms = coef.shape
    step, state = np.zeros(coef.shape), np.zeros(1, _STATE)
    small = np.zeros(terms), step, step.ravel(), np.zeros((versions, 2)), np.zeros((2, versions))
    work = padded_arrays(
        (versions, design.shape[1]),
        (versions + 1, terms, terms),
        (coef.size, coef.size),
        (versions, STRIP),
        (versions, STRIP),
        (versions - 1, STRIP),
        (versions, terms * LANES),
    )
    experts = Experts._make((design, outcome, coef, shape, *small, state, *work, NO_SCORING))
    experts.grams[versions, :, :terms] = gram
    return experts


@inline
def update_strip(experts: Experts, i: int) -> None:
    """Bring the residuals of the strip at `i` up to date with `coef`."""
    residual = experts.residual
    predict(experts.coef, experts.design, i, residual, i)
    for k in range(residual.shape[0]):
        store(residual, k, i, load_wide(experts.outcome, 0, i) - load_wide(residual, k, i))
