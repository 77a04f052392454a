"""A pass over a family's log density: the experts' objective, its gradient and its Hessian.

A family supplies one loop, which fills `Scoring.terms` for a version and a tile of rows. With S
shapes, and x for the linear predictor, the rows of `terms` are

    order 0:  the log density
    order 1:  its derivatives by each shape, and by x
    order 2:  its second derivatives by x and each shape, by x twice, and by each pair of shapes

and a call fills them up to the order that it asks for.
"""

import numpy as np

from lvsim.kernels.compiler.formula import run_formula
from lvsim.kernels.compiler.jit import address_of, call_at, inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, load, splat, store, total
from lvsim.kernels.experts import (
    GRADIENT,
    LOWER,
    PRECISION,
    UPPER,
    Experts,
    Scoring,
    update_strip,
)
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import STRIP, TILE, Span, add_moments, clear, collect, copy, tile
from lvsim.kernels.linalg.gram import add_gram
from lvsim.kernels.logit import TOLERANCE
from lvsim.kernels.shrinkage import add_spread_hessian, spread_penalty, subtract_spread_gradient

VALUE, SLOPES, CURVATURES = map(variable, range(3))


def term_counts(shapes: int) -> tuple[int, int, int]:
    """How many rows of `terms` each order fills."""
    return 1, 2 + shapes, 2 + shapes + (1 + shapes) * (2 + shapes) // 2


def new_scoring(
    experts: Experts, theta: Array, bounds: Array, columns: Array, scale: float
) -> Scoring:
    """Work arrays around the experts' `theta`. `terms_at` is left for the caller to set."""
    (versions, terms), size, shapes = experts.coef.shape, theta.size, bounds.shape[1]
    rows, predictors = term_counts(shapes)[-1], versions * (1 + shapes)
    work = padded_arrays(
        (rows, TILE),
        (versions, rows),
        (predictors, terms),
        (predictors, terms * LANES),
        (1, experts.design.shape[1]),
        (5, size),
        (size, size),
        (size, size),
    )
    shape, settings = experts.shape.reshape(versions, shapes), np.array([TOLERANCE, 0.0])
    measure_at = address_of(measure, experts, experts.residual, SLOPES)
    return Scoring(theta, shape, bounds, settings, columns, scale, 0, measure_at, *work)


@kernel
def formula_loop(experts: Experts, k: int, span: Span, order: int, formula: None) -> None:
    """The loop of a compiled family."""
    work = experts.scoring
    arrays = work.columns, experts.residual, work.shape, work.terms
    run_formula(formula, arrays, work.scale, k, span, order)


@inline
def fill_terms(experts: Experts, k: int, span: Span, order: int) -> None:
    call_at(experts.scoring.terms_at, (experts, k, span, order, None), None)


@inner
def clamp_shapes(work: Scoring) -> None:
    for k in range(len(work.shape)):
        for j in range(work.shape.shape[1]):
            if work.shape[k, j] < work.bounds[LOWER, j]:
                work.shape[k, j] = work.bounds[LOWER, j]
            if work.shape[k, j] > work.bounds[UPPER, j]:
                work.shape[k, j] = work.bounds[UPPER, j]


@inner
def penalty(experts: Experts) -> float:
    work, versions = experts.scoring, len(experts.coef)
    result = spread_penalty(experts.coef, experts.precision, versions)
    result += spread_penalty(work.shape, work.bounds[PRECISION], versions)
    for value in work.theta:
        result += work.settings[1] * value * value / 2
    return result


@inner
def _sum_terms(experts: Experts, resp: Array, order: int) -> None:
    """One pass at the current θ: the residuals, and the terms' sums under the weights `resp`."""
    work, design, terms = experts.scoring, experts.design, experts.scoring.terms
    versions, shapes = work.shape.shape
    filled, crossed = (2 + shapes, 1) if order == SLOPES else (len(terms), 1 + shapes)
    clear(work.sums)
    if order == CURVATURES:
        clear(experts.grams[:versions])
    for start in range(0, design.shape[1], TILE):
        span = tile(start, design)
        for i in range(span[0], span[1], STRIP):
            update_strip(experts, i)
        for k in range(versions):
            fill_terms(experts, k, span, order)
            for row in range(filled):
                result = splat(resp, 0)
                for i in range(span[0], span[1], LANES):
                    value = load(resp, k, i) * load(terms, row, i - start)
                    store(terms, row, i - start, value)
                    result += value
                work.sums[k, row] += total(result)
            by_x, lane_sums = terms[1 + shapes :][:crossed], work.lane_sums[k * (1 + shapes) :]
            for i in range(span[0], span[1], STRIP):
                add_moments(by_x, i - start, design, i, lane_sums)
            if order == CURVATURES:
                for i in range(span[0], span[1], LANES):
                    store(work.curvature, 0, i, -1 * load(terms, 2 + 2 * shapes, i - start))
                corner = variable(0), variable(0)
                add_gram(design, design, work.curvature, span, experts.grams[k], corner)
    collect(work.lane_sums, len(design), work.moments)
    experts.state[0].passes += 1


@inner
def _fill_matrix(experts: Experts) -> None:
    work, matrix, first_shape = experts.scoring, experts.scoring.matrix, experts.coef.size
    (versions, terms), shapes = experts.coef.shape, work.shape.shape[1]
    clear(matrix)
    for k in range(versions):
        at, row = first_shape + k * shapes, 3 + 2 * shapes
        for a in range(terms):
            for b in range(a, terms):
                matrix[k * terms + a, k * terms + b] = experts.grams[k, a, b]
            for j in range(shapes):
                matrix[k * terms + a, at + j] = -work.moments[k * (1 + shapes) + 1 + j, a]
        for a in range(shapes):
            for b in range(a, shapes):
                matrix[at + a, at + b] = -work.sums[k, row]
                row += 1
    add_spread_hessian(experts.coef, experts.precision, versions, matrix, variable(0))
    add_spread_hessian(work.shape, work.bounds[PRECISION], versions, matrix, first_shape)
    for j in range(len(matrix)):
        matrix[j, j] += work.settings[1]


@kernel
def measure(experts: Experts, resp: Array, order: int) -> float:
    """The experts' expected log-likelihood less the penalties, with its gradient.

    Order 2 also fills `matrix`. A shape that presses against one of its limits gets no gradient.
    """
    work, (versions, terms) = experts.scoring, experts.coef.shape
    shapes, gradient = work.shape.shape[1], work.vectors[GRADIENT]
    by_shape, result = gradient[experts.coef.size :], -penalty(experts)
    _sum_terms(experts, resp, order)
    for k in range(versions):
        result += work.sums[k, 0]
        copy(work.moments[k * (1 + shapes), :terms], gradient[k * terms :])
        copy(work.sums[k, 1 : 1 + shapes], by_shape[k * shapes :])
    subtract_spread_gradient(experts.coef, experts.precision, versions, gradient)
    subtract_spread_gradient(work.shape, work.bounds[PRECISION], versions, by_shape)
    for j in range(work.theta.size):
        gradient[j] -= work.settings[1] * work.theta[j]
    for j in range(experts.shape.size):
        side = UPPER if by_shape[j] > 0 else LOWER
        if experts.shape[j] == work.bounds[side, j % shapes]:
            by_shape[j] = 0
    if order == CURVATURES:
        _fill_matrix(experts)
    return result


@inline
def call_measure(experts: Experts, resp: Array, order: int) -> float:
    return call_at(experts.scoring.measure_at, (experts, resp, order), np.float64)
