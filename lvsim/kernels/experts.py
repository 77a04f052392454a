"""The experts: one weighted least-squares regression per version, and their log densities."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, entry, fma, fold, load, load_wide, store
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.cholesky import factorize, solve
from lvsim.kernels.linalg.dense import (
    STRIP,
    TILE,
    add_moments,
    clear,
    collect,
    fetch_ahead,
    predict,
    tile,
)
from lvsim.kernels.linalg.gram import add_gram
from lvsim.kernels.shrinkage import add_spread_hessian, common_variance, subtract_spread_gradient

# The outcome arrives with unit spread, and the covariates standardised.
SIGMA_FLOOR = 1e-5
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
    """K normal linear regressions with d terms each."""

    design: Array  # (d, n)
    outcome: Array  # (1, n)
    coef: Array  # (K, d)
    log_sigma: Array  # (K,)
    precision: Array  # (d,) of each version's deviation from the versions' mean coefficient
    step: Array  # (K, d)
    flat_step: Array  # the same memory
    sums: Array  # (K, 2): each version's weight, and its weighted sum of squares
    shapes: Array  # (2, K): see `fill_shapes`
    state: Array
    residual: Array  # (K, n)
    grams: Array  # (K + 1, d, d): each version's weighted Gram matrix, then the unweighted one
    factor: Array  # Cholesky factors of the last M-step: one per version, or one joint if shrunk
    pull: Array  # (3 K - 1, STRIP) work: one strip's weights, and sums kept lane by lane
    lane_sums: Array  # work for `add_moments`


def new_experts(
    design: Array, gram: Array, outcome: Array, coef: Array, log_sigma: Array
) -> Experts:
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
    experts = Experts(design, outcome, coef, log_sigma, *small, np.zeros(1, _STATE), *work)
    experts.grams[versions, :, :terms] = gram
    return experts


@inline
def update_strip(experts: Experts, i: int) -> None:
    """Bring the residuals of the strip at `i` up to date with `coef`."""
    residual = experts.residual
    predict(experts.coef, experts.design, i, residual)
    for k in range(residual.shape[0]):
        store(residual, k, i, load_wide(experts.outcome, 0, i) - load_wide(residual, k, i))


@kernel
def update_residuals(experts: Experts, resp: Array) -> None:
    """Bring all residuals up to date, and fill `sums` under the weights `resp`."""
    versions = len(resp)
    lane_sums = experts.pull[versions : 2 * versions]
    for i in range(0, resp.shape[1], STRIP):
        fetch_ahead((experts.design, experts.outcome, experts.residual, resp), i)
        update_strip(experts, i)
        real = load_wide(experts.design, 0, i)
        for k in range(versions):
            weight, value = load_wide(resp, k, i), load_wide(experts.residual, k, i)
            store(lane_sums, k, 0, fold(weight, real, load(lane_sums, k, 0)))
            store(lane_sums, k, LANES, fold(weight * value, value, load(lane_sums, k, LANES)))
    collect(lane_sums, variable(2), experts.sums)
    experts.state[0].passes += 1


@kernel
def normal_equations(experts: Experts, resp: Array) -> None:
    """Fill `grams`, and `step` with the design's products with the weighted residuals."""
    design, grams, pull = experts.design, experts.grams, experts.pull[: len(resp)]
    versions, terms = experts.coef.shape
    clear(grams[1:versions])
    for start in range(0, design.shape[1], TILE):
        span = tile(start, design)
        for i in range(span[0], span[1], STRIP):
            fetch_ahead((design, experts.residual, resp), i)
            for k in range(versions):
                store(pull, k, 0, load_wide(resp, k, i) * load_wide(experts.residual, k, i))
            add_moments(pull, variable(0), design, i, experts.lane_sums)
        for k in range(1, versions):
            add_gram(design, design, resp[k:], span, grams[k], (variable(0), variable(0)))
    collect(experts.lane_sums, terms, experts.step)
    # The responsibilities sum to one, so the first matrix comes by subtraction. Its rounding error
    # is far below the pivot floor, and touches only the step, never the point converged to.
    first, whole = grams[0], grams[versions]
    for row in range(terms):
        for j in range(0, terms, LANES):
            rest = load(whole, row, j)
            for k in range(1, versions):
                rest -= load(grams[k], row, j)
            store(first, row, j, rest)
    experts.state[0].passes += 1


@inner
def _solve_apart(experts: Experts, floor: float) -> float:
    versions, terms = experts.coef.shape
    smallest = math.inf
    for k in range(versions):
        factor = experts.factor[k * terms :]
        smallest = min(smallest, factorize(experts.grams[k], terms, floor, factor))
        solve(factor, experts.step[k])
    return smallest


@inner
def _solve_together(experts: Experts, floor: float) -> float:
    versions, terms = experts.coef.shape
    system = experts.factor
    clear(system)
    for k in range(versions):
        weight = math.exp(-2 * experts.log_sigma[k])
        for a in range(terms):
            experts.step[k, a] *= weight
            for b in range(a, terms):
                system[k * terms + a, k * terms + b] = weight * experts.grams[k, a, b]
    add_spread_hessian(experts.coef, experts.precision, versions, system, variable(0))
    subtract_spread_gradient(experts.coef, experts.precision, versions, experts.flat_step)
    smallest = factorize(system, versions * terms, floor, system)
    solve(system, experts.flat_step)
    return smallest


@inner
def _update_sigma(experts: Experts) -> bool:
    state, counts, squares = experts.state[0], experts.sums[:, 0], experts.sums[:, 1]
    for k in range(counts.size):
        squares[k] += state.prior_squares
    rows = state.prior_rows
    prior = rows * common_variance(counts, squares, rows) if rows > 0 else 0.0
    state.collapsed = False
    for k in range(counts.size):
        if not counts[k] + rows > EMPTY:
            return False
        variance = (squares[k] + prior) / (counts[k] + rows)
        if variance < SIGMA_FLOOR**2:
            variance, state.collapsed = SIGMA_FLOOR**2, True
        experts.log_sigma[k] = math.log(variance) / 2
    return True


@kernel
def update_experts(experts: Experts, resp: Array) -> bool:
    """The experts' M-step under the (K, n) weights `resp`. False if a version is empty.

    It solves for the change in the coefficients, so one that the weights leave undetermined
    keeps its value.
    """
    design, state = experts.design, experts.state[0]
    normal_equations(experts, resp)
    floor = PIVOT_FLOOR * design.shape[1]
    pivot = _solve_together(experts, floor) if state.shrunk else _solve_apart(experts, floor)
    state.singular = pivot <= floor
    for j in range(experts.flat_step.size):
        experts.coef.flat[j] += experts.flat_step[j]
    update_residuals(experts, resp)
    return _update_sigma(experts)


@inner
def precondition(experts: Experts, vector: Array) -> None:
    """Divide a gradient in the coefficients and log σ by the last M-step's information."""
    versions, terms = experts.coef.shape
    state, size = experts.state[0], experts.coef.size
    if state.shrunk:
        solve(experts.factor, vector[:size])
    else:
        for k in range(versions):
            solve(experts.factor[k * terms :], vector[k * terms : (k + 1) * terms])
            variance = math.exp(2 * experts.log_sigma[k])
            for j in range(k * terms, (k + 1) * terms):
                vector[j] *= variance
    # The prior holds the log σ together, but does not resist a shift of them all.
    above = below = 0.0
    for k in range(versions):
        rows = experts.sums[k, 0] + state.prior_rows
        above += vector[size + k] / rows
        below += experts.sums[k, 0] / rows
    for k in range(versions):
        rows = experts.sums[k, 0] + state.prior_rows
        vector[size + k] = (vector[size + k] + state.prior_rows * above / below) / (2 * rows)


@inner
def fill_shapes(experts: Experts) -> None:
    """Make each version's log density `shapes[0] + shapes[1] * residual²`."""
    for k in range(experts.log_sigma.size):
        experts.shapes[0, k] = -experts.log_sigma[k] - math.log(2 * math.pi) / 2
        experts.shapes[1, k] = -math.exp(-2 * experts.log_sigma[k]) / 2


@inline
def add_log_densities(experts: Experts, scores: Array, i: int, out: Array) -> None:
    """out = scores + each version's log density of the outcome, in the strip at `i`."""
    for k in range(out.shape[0]):
        value = load_wide(experts.residual, k, i)
        rest = load_wide(scores, k, i) + entry(experts.shapes, 0, k)
        store(out, k, i, fma(entry(experts.shapes, 1, k) * value, value, rest))
