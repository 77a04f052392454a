"""The experts' M-step, by damped Newton steps on their coefficients and shapes together."""

import math

from lvsim.kernels.compiler.jit import inner, kernel
from lvsim.kernels.compiler.simd import LANES, fma, load, splat, total
from lvsim.kernels.experts import (
    COLLAPSES,
    EMPTY,
    GRADIENT,
    LOWER,
    MOVE,
    ORIGIN,
    PIVOT_FLOOR,
    START,
    STEP,
    Experts,
    update_strip,
)
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.cholesky import factorize, solve
from lvsim.kernels.linalg.dense import STRIP, copy
from lvsim.kernels.logit import FLAT, TOLERANCE
from lvsim.kernels.scoring.terms import (
    CURVATURES,
    SLOPES,
    call_measure,
    clamp_shapes,
)

MAX_STEPS, MAX_CUTS = 200, 25
SURE_GAIN = 1e-4  # A step that promises less is too short to overshoot.


@kernel
def factor_damped(experts: Experts) -> float:
    """Make `matrix` positive definite and factor it. Return its coefficients' smallest pivot."""
    work, matrix, rows = experts.scoring, experts.scoring.matrix, experts.design.shape[1]
    size, floor = len(matrix), PIVOT_FLOOR * rows
    for j in range(experts.coef.size, size):
        slope = abs(work.vectors[GRADIENT, j])
        if slope == 0:  # Held at a limit.
            for other in range(size):
                matrix[j, other] = matrix[other, j] = 0
        # This keeps a step in a shape short where the likelihood is flat, and is 0 at a maximum.
        matrix[j, j] += slope / 2 if slope else rows
    damping = 1e-3
    while factorize(matrix, size, floor, work.factor) < -floor and damping < 1e9:
        for j in range(size):
            matrix[j, j] += damping * (abs(matrix[j, j]) + 1)
        damping *= 3
    largest = 0.0
    for j in range(experts.coef.size):
        largest = max(largest, work.factor[j, j] if work.factor[j, j] > 0 else math.inf)
    return 1 / (largest * largest)


@inner
def _climb(experts: Experts, resp: Array, before: float, order: int) -> tuple[float, float]:
    """Move along the step, cutting it until the objective is not below `before`.

    Return the share of the step that was taken, and the objective there.
    """
    work, share, reached = experts.scoring, 1.0, before
    rounding = 1e-13 * (abs(before) + resp.shape[1])
    copy(work.theta, work.vectors[ORIGIN])
    for cuts in range(MAX_CUTS + 1):
        share = share if cuts < MAX_CUTS else 0.0
        for j in range(work.theta.size):
            work.theta[j] = work.vectors[ORIGIN, j] + share * work.vectors[STEP, j]
        clamp_shapes(work)
        reached = call_measure(experts, resp, order)
        if reached >= before - rounding:
            break
        share *= 0.3
    return share, reached


@inner
def _step_unchecked(experts: Experts) -> None:
    work = experts.scoring
    for j in range(work.theta.size):
        work.theta[j] += work.vectors[STEP, j]
    clamp_shapes(work)
    for i in range(0, experts.design.shape[1], STRIP):
        update_strip(experts, i)
    experts.state[0].passes += 1


@inner
def _count_rows(experts: Experts, resp: Array) -> float:
    """Note each version's weight in `experts.sums`, and return the smallest."""
    least = math.inf
    for k in range(len(resp)):
        count = splat(resp, 0)
        for i in range(0, resp.shape[1], LANES):
            count = fma(load(resp, k, i), load(experts.design, 0, i), count)
        experts.sums[k, 0] = total(count)
        least = min(least, experts.sums[k, 0])
    return least


@inner
def _anticipate(experts: Experts) -> None:
    """Start where the last moves lead. EM's moves are much alike, so this saves Newton steps."""
    work, pace = experts.scoring, experts.state[0].pace
    copy(work.theta, work.vectors[START])
    if pace > 0:
        for j in range(work.theta.size):
            work.theta[j] += pace * work.vectors[MOVE, j]
        clamp_shapes(work)


@inner
def _note_move(experts: Experts) -> None:
    work, state = experts.scoring, experts.state[0]
    old = new = both = 0.0
    for j in range(work.theta.size):
        last, move = work.vectors[MOVE, j], work.theta[j] - work.vectors[START, j]
        old, new, both = old + last * last, new + move * move, both + last * move
        work.vectors[MOVE, j] = move
    # A rough M-step does not run to the maximum, so its result would depend on its start.
    exact, steady = work.settings[0] <= TOLERANCE, both > 0.9 * math.sqrt(old * new)
    state.pace = min(both / old, 1.5) if exact and steady and not state.singular else 0.0


@kernel
def update_experts(experts: Experts, resp: Array) -> bool:
    """The M-step: Newton steps until little is left to gain. False if a version is empty."""
    work, state = experts.scoring, experts.state[0]
    if not _count_rows(experts, resp) + work.settings[1] > EMPTY:
        return False
    step, order, previous = work.vectors[STEP, : work.theta.size], CURVATURES, math.inf
    _anticipate(experts)
    objective = call_measure(experts, resp, order)
    for taken in range(MAX_STEPS):
        if order == CURVATURES:
            state.singular = factor_damped(experts) < FLAT * resp.shape[1]
        copy(work.vectors[GRADIENT, : step.size], step)
        gain = solve(work.factor, step)  # twice what the step is expected to gain
        if not gain >= (work.settings[0] if taken else min(TOLERANCE, work.settings[0])):
            break
        # At the pace of the last step, this one leaves too little to be worth measuring.
        if taken and gain < SURE_GAIN and 4 * gain * gain < previous * work.settings[0]:
            _step_unchecked(experts)
            break
        # Near the maximum the last Hessian will do, for as long as the steps shrink fast.
        order = SLOPES if gain < min(previous / 100, 4.0) or gain < work.settings[0] else CURVATURES
        share, objective = _climb(experts, resp, objective, order)
        if share == 0 or (share < 1 and gain < 1e-7):  # Only rounding is left.
            break
        previous = gain
    _note_move(experts)
    state.collapsed = False
    for j in range(experts.shape.size):
        limits = work.bounds[:, j % work.shape.shape[1]]
        state.collapsed |= limits[COLLAPSES] > 0 and experts.shape[j] <= limits[LOWER]
    return math.isfinite(objective)
