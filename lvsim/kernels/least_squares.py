"""The normal experts' M-step: one weighted least-squares regression for each version.

`resp` is what each row counts for in each version, and `experts.shape` holds each version's log σ.
The plain twin is `weighted_least_squares` in `studies/benchmark/twin.py`.
"""

import math

from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, add_to, entry, fold, load, load_wide, store
from lvsim.kernels.experts import EMPTY, PIVOT_FLOOR, Experts, update_strip
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.cholesky import factorize, solve
from lvsim.kernels.linalg.dense import STRIP, TILE, add_moments, clear, collect, fetch_ahead, tile
from lvsim.kernels.linalg.gram import add_gram
from lvsim.kernels.shrinkage import add_spread_hessian, common_variance, subtract_spread_gradient

SIGMA_FLOOR = 1e-5  # The outcome arrives with unit spread.


@kernel
def update_residuals(experts: Experts, resp: Array) -> None:
    """Bring all residuals up to date, and fill `sums` under the weights `resp`."""
    versions, lane_sums = len(resp), experts.strip_sums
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
    design, grams, slopes = experts.design, experts.grams, experts.strip_slopes
    versions, terms = experts.coef.shape
    clear(grams[1:versions])
    for start in range(0, design.shape[1], TILE):
        span = tile(start, design)
        for i in range(span[0], span[1], STRIP):
            fetch_ahead((design, experts.residual, resp), i)
            for k in range(versions):
                store(slopes, k, 0, load_wide(resp, k, i) * load_wide(experts.residual, k, i))
            add_moments(slopes, variable(0), design, i, experts.lane_sums)
        for k in range(1, versions):
            add_gram(design, design, resp[k:], span, grams[k], (variable(0), variable(0)))
    collect(experts.lane_sums, terms, experts.step)
    # The versions share out each row's weight, so the first matrix comes by subtraction. Its error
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
def fill_joint_information(experts: Experts, out: Array) -> None:
    """Fill the upper triangle of `out`, from zeros, for all coefficients under their penalty."""
    versions, terms = experts.coef.shape
    for k in range(versions):
        weight, gram = math.exp(-2 * experts.shape[k]), experts.grams[k]
        for a in range(terms):
            whole = terms - (terms - a) % LANES
            for b in range(a, whole, LANES):
                store(out, k * terms + a, k * terms + b, weight * load(gram, a, b))
            for b in range(whole, terms):
                add_to(out, k * terms + a, k * terms + b, weight * entry(gram, a, b))
    add_spread_hessian(experts.coef, experts.precision, versions, out, variable(0))


@kernel
def fill_shared_information(experts: Experts, resp: Array, out: Array) -> None:
    """The same under the weights `resp`."""
    normal_equations(experts, resp)
    fill_joint_information(experts, out)


@inner
def _solve_together(experts: Experts, floor: float) -> float:
    versions, terms = experts.coef.shape
    system = experts.factor
    clear(system)
    fill_joint_information(experts, system)
    for k in range(versions):
        weight = math.exp(-2 * experts.shape[k])
        for a in range(terms):
            experts.step[k, a] *= weight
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
        experts.shape[k] = math.log(variance) / 2
    return True


@kernel
def update_experts(experts: Experts, resp: Array) -> bool:
    """The experts' M-step under the (K, n) weights `resp`. False if a version is empty.

    It solves for the change in the coefficients, so one that the weights leave undetermined
    keeps its value.
    """
    design, state = experts.design, experts.state[0]
    if not state.equations_ready:
        normal_equations(experts, resp)
    state.equations_ready = False
    floor = PIVOT_FLOOR * design.shape[1]
    pivot = _solve_together(experts, floor) if state.shrunk else _solve_apart(experts, floor)
    state.singular = pivot <= floor
    for j in range(experts.flat_step.size):
        experts.coef.flat[j] += experts.flat_step[j]
    update_residuals(experts, resp)
    return _update_sigma(experts)


@kernel
def precondition(experts: Experts, vector: Array) -> None:
    """Divide a gradient in the coefficients and log σ by the last M-step's information."""
    versions, terms = experts.coef.shape
    state, size = experts.state[0], experts.coef.size
    if state.shrunk:
        solve(experts.factor, vector[:size])
    else:
        for k in range(versions):
            solve(experts.factor[k * terms :], vector[k * terms : (k + 1) * terms])
            variance = math.exp(2 * experts.shape[k])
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
