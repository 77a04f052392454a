"""Multinomial logit with soft labels. It fits both the gate and the treatment model.

A step under a fresh Hessian is one of IRLS, which for a logit is Newton's method. Between two fresh
Hessians the old one is kept and corrected by BFGS updates, which saves most passes over the data.
The plain twin, which is IRLS throughout, is `logit` in `studies/benchmark/twin.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import address_of, call_at, inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, add_to, entry, load, store
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import (
    STRIP,
    TILE,
    add_moments,
    clear,
    collect,
    copy,
    fetch_ahead,
    fill_moments,
    predict,
    tile,
)
from lvsim.kernels.linalg.gram import add_gram
from lvsim.kernels.linalg.inverse import combine, dot, invert, multiply, update
from lvsim.kernels.shrinkage import add_spread_hessian, spread_penalty, subtract_spread_gradient
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of, weighted_log_sum

# Newton has converged when twice the gain that it predicts, in log-likelihood units, is below
# this: the coefficients are then within 1e-5 standard errors of the maximum.
TOLERANCE = 1e-10
# For a fit whose own stop rule asks for more than that.
PRECISE = 1e-16
# Separated labels have no maximum to converge to, so the search ends when little is left to gain.
SEPARATED_TOLERANCE = 1e-4
MAX_STEPS = 50
MAX_HALVINGS = 40
# Under a new Hessian a step shrinks the predicted gain about this much. An old one, with BFGS
# updates, is kept until the steps lost against that pace have cost as much as a new one would.
CONTRACTION = 3e-4
MOST_LOST = 5.0
# Per observation: what is added to the Hessian's diagonal, which shortens a step along a flat
# direction without moving the maximum, and the curvature below which a direction counts as flat.
JITTER = 1e-11
FLAT = 1e-8
# Rows of `Logit.vectors`.
GRADIENT, STEP, CHANGE, WORK = map(variable, range(4))

_STATE = np.dtype(
    [
        ("log_norm", "f8"),
        ("lost", "f8"),  # the extra steps that a stale Hessian has cost
        ("passes", "i8"),
        ("current", "?"),  # whether the moments of `prob` are
        ("factored", "?"),
        ("separated", "?"),
        ("precise", "?"),  # whether an M-step is to reach `PRECISE`
    ],
    align=True,
)


@bundle
class Logit(NamedTuple):
    """A logit with K classes and g terms. Class 0 is the reference and has no coefficients."""

    design: Array  # (g, n)
    counted: Array  # the design times each row's weight
    weighted: bool  # whether the two differ
    gram: Array  # counted @ design.T, or an array without rows
    coef: Array  # (K - 1, g)
    ridge: Array  # (g,) precision of each class's deviation from the mean of all K classes
    moments: Array  # (2, K - 1, g): the design's products with the labels, and with `prob`
    state: Array
    scores: Array  # (K, n) linear predictors
    prob: Array  # (K, n)
    curvature: Array  # (1, n) work for `add_gram`
    lane_sums: Array  # work for `add_moments`
    vectors: Array  # (4, (K - 1) g)
    inverse: Array  # of the last Hessian's negative, corrected by the steps since
    triangle: Array  # work for `invert`
    evaluate_at: int = 0  # addresses for `call_at`
    add_information_at: int = 0

    @property
    def separated(self) -> bool:
        """Whether the last Hessian had a direction without curvature."""
        return bool(self.state["separated"].item())


NO_GRAM = np.zeros((0, 0))
_linked: list[int] = []


def new_logit(
    design: Array, coef: Array, gram: Array = NO_GRAM, counted: Array | None = None
) -> Logit:
    """Work arrays around `coef`. Call `evaluate` before anything else."""
    (free, terms), size, rows = coef.shape, coef.size, design.shape[1]
    by_class, square = (free + 1, rows), (size, size)
    work = padded_arrays(
        by_class, by_class, (1, rows), (free, terms * LANES), (4, size), square, square
    )
    counted = design if counted is None else counted
    small = np.zeros(terms), np.zeros((2, free, terms)), np.zeros(1, _STATE)
    parts = design, counted, counted is not design, gram, coef, *small
    if not _linked:
        example = Logit._make((*parts, *work, 0, 0))
        _linked[:] = address_of(evaluate, example), address_of(add_information, example, gram, 0)
    return Logit._make((*parts, *work, *_linked))


@kernel
def evaluate(logit: Logit) -> None:
    """Bring scores, probabilities and their moments up to date with `coef`, in one pass."""
    design, scores, prob, state = logit.design, logit.scores, logit.prob, logit.state[0]
    free_scores, free_prob = scores[1:], prob[1:]
    state.log_norm = 0.0
    for start in range(0, design.shape[1], TILE):
        log_sum, stop = new_log_sum(scores), tile(start, design)[1]
        # Each stage is one long chain. On neighbouring strips, the CPU can overlap all three.
        for i in range(start - STRIP, stop + STRIP, STRIP):
            if start <= i < stop:
                log_sum = softmax_strip(scores, design, i, prob, log_sum)
            if i + STRIP < stop:
                fetch_ahead((design, scores, prob), i + STRIP)
                predict(logit.coef, design, i + STRIP, free_scores, i + STRIP)
            if i > start:
                add_moments(free_prob, i - STRIP, logit.counted, i - STRIP, logit.lane_sums)
        state.log_norm += value_of(log_sum, scores)
    if logit.weighted:
        state.log_norm = weighted_log_sum(scores, prob, logit.counted)
    collect(logit.lane_sums, design.shape[0], logit.moments[1])
    state.current = True
    state.passes += 1


@inner
def _objective(logit: Logit) -> float:
    free, terms = logit.coef.shape
    result = -logit.state[0].log_norm - spread_penalty(logit.coef, logit.ridge, free + 1)
    for k in range(free):
        for j in range(terms):
            result += logit.coef[k, j] * logit.moments[0, k, j]
    return result


@inner
def _fill_gradient(logit: Logit) -> None:
    gradient, labelled, fitted = logit.vectors[GRADIENT], logit.moments[0], logit.moments[1]
    for j in range(labelled.size):
        gradient[j] = labelled.flat[j] - fitted.flat[j]
    subtract_spread_gradient(logit.coef, logit.ridge, len(logit.prob), gradient)


@inner
def _newton_step(logit: Logit) -> float:
    """Work out the step under the stored Hessian; return twice its predicted gain."""
    multiply(logit.inverse, logit.vectors, GRADIENT, STEP)
    return dot(logit.vectors, GRADIENT, STEP)


@inner
def precondition_logit(logit: Logit, vector: Array) -> None:
    """Divide a gradient by the information as of the last update."""
    copy(vector, logit.vectors[GRADIENT])
    multiply(logit.inverse, logit.vectors, GRADIENT, STEP)
    copy(logit.vectors[STEP, : vector.size], vector)


@kernel
def add_information(logit: Logit, out: Array, at: int) -> None:
    """Add the upper blocks of the penalised Hessian's negative to `out`, from row `at` on."""
    design, prob, curvature = logit.design, logit.prob, logit.curvature
    free, terms = logit.coef.shape
    for start in range(0, design.shape[1], TILE):
        span = tile(start, design)
        for a in range(free):
            for b in range(a, free):
                same = 1.0 if a == b else 0.0
                for i in range(span[0], span[1], LANES):
                    value = load(prob, a + 1, i) * (same - load(prob, b + 1, i))
                    store(curvature, 0, i, value * load(logit.counted, 0, i))
                add_gram(design, design, curvature, span, out, (at + a * terms, at + b * terms))
    add_spread_hessian(logit.coef, logit.ridge, free + 1, out, at)
    logit.state[0].passes += 1


@inline
def add_information_of(logit: Logit, out: Array, at: int) -> None:
    """`add_information`, as other kernels call it."""
    call_at(logit.add_information_at, (logit, out, at), None)


@inner
def _add_even_information(logit: Logit, out: Array) -> bool:
    """The same from the Gram matrix, without a pass, if all classes are equally likely.

    A gate without a ridge may separate. It would then magnify the change in rounding, and its fit
    would not be the one that the tests pin.
    """
    (free, terms), even = logit.coef.shape, len(logit.gram) > 0 and logit.ridge[0] > 0
    for a in range(free):
        for j in range(terms):
            even = even and entry(logit.coef, a, j) == 0
    if even:
        for a in range(free):
            for b in range(a, free):
                weight = ((a == b) - 1 / (free + 1)) / (free + 1)
                for j in range(terms):
                    for k in range(terms):
                        add_to(out, a * terms + j, b * terms + k, weight * entry(logit.gram, j, k))
        add_spread_hessian(logit.coef, logit.ridge, free + 1, out, variable(0))
    return even


@inner
def _refactor(logit: Logit) -> None:
    state, matrix, rows = logit.state[0], logit.inverse, logit.design.shape[1]
    clear(matrix)
    if not _add_even_information(logit, matrix):
        add_information_of(logit, matrix, variable(0))
    for j in range(len(matrix)):
        matrix[j, j] += JITTER * rows
    state.separated = invert(matrix, logit.triangle) < FLAT * rows
    state.factored, state.lost = True, 0.0


@inner
def _worn_out(logit: Logit, previous: float, gain: float, tolerance: float) -> bool:
    """Whether to replace the Hessian, after a step that took the gain from `previous` to `gain`."""
    state, ratio = logit.state[0], gain / previous
    if ratio > CONTRACTION:
        state.lost += 1 - math.log(ratio) / math.log(CONTRACTION)
    price = min(len(logit.prob) * len(logit.design) / 16, MOST_LOST)  # in steps
    return state.lost > price and gain * ratio > tolerance


@inner
def _climb(logit: Logit, before: float) -> tuple[float, float]:
    """Move along the step, halving it until the objective is not below `before`.

    Return the share of the step that was taken, and the objective there.
    """
    rounding = 1e-14 * (abs(logit.state[0].log_norm) + logit.design.shape[1])
    coef = logit.coef.flat
    taken, reached = 0.0, before
    for halvings in range(MAX_HALVINGS + 1):
        share = 1 / (1 << halvings) if halvings < MAX_HALVINGS else 0.0
        for j in range(logit.coef.size):
            coef[j] += (share - taken) * logit.vectors[STEP, j]
        taken = share
        call_at(logit.evaluate_at, (logit,), None)
        reached = _objective(logit)
        if reached >= before - rounding:
            break
    return taken, reached


@inner
def _fill_moments(logit: Logit, labels: Array, out: Array) -> None:
    fill_moments(labels[1:], logit.counted, (variable(0), labels.shape[1]), logit.lane_sums, out)
    logit.state[0].passes += 1


@kernel
def set_labels(logit: Logit, labels: Array) -> None:
    """Take (K, n) soft labels. All that the fit needs of them is their moments."""
    _fill_moments(logit, labels, logit.moments[0])


@kernel
def update_logit(logit: Logit, steps: int, tolerance: float) -> bool:
    """Take up to `steps` quasi-Newton steps toward the labels. True if that converged.

    The coefficients and the Hessian of the previous call are the warm start.
    """
    vectors, state = logit.vectors, logit.state[0]
    if logit.coef.size == 0:
        return True
    if not state.current:
        _fill_moments(logit, logit.prob, logit.moments[1])
        state.current = True
    _fill_gradient(logit)
    previous, fresh, objective = np.inf, False, _objective(logit)
    for taken in range(steps):
        gain = _newton_step(logit) if state.factored else np.inf
        flat = state.separated and taken > 0 and gain < SEPARATED_TOLERANCE
        # Separation drains the curvature, so an old Hessian understates what is left to gain.
        if gain < tolerance or (flat and (fresh or gain < previous / 100)):
            return True
        fresh = flat or not gain < np.inf or _worn_out(logit, previous, gain, tolerance)
        if fresh:
            _refactor(logit)
            gain = _newton_step(logit)
            if not gain >= tolerance:
                return gain < tolerance
        before = objective
        share, objective = _climb(logit, before)
        if share == 0 and fresh:
            return False
        # Under the right Hessian a short step gains just what it predicts.
        if share < 1 or (gain > 1e-6 and abs(2 * (objective - before) / gain - 1) > 0.75):
            state.factored = False
        copy(vectors[GRADIENT], vectors[CHANGE])
        _fill_gradient(logit)
        if state.factored:
            combine(vectors, CHANGE, 1.0, CHANGE, -1.0, GRADIENT)
            update(logit.inverse, vectors, STEP, CHANGE, WORK)
        previous = gain
    return False
