"""The sandwich's passes over the rows: an arm's gradients, and each unit's influence.

`estimators.py` says what an arm's B sums and Q estimates are. The parameters are the mixture's θ
and the treatment model's ζ.
"""

import math
from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.compiler.simd import add_to, entry, fma, load_wide, splat_wide, store, where_less
from lvsim.kernels.estimators import Fitted, Sums
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, add_product, fill_moments, row_sum

_START = variable(0)


@bundle
class Scores(NamedTuple):
    """Each row's score is, for each linear predictor, a number times that predictor's design."""

    density: Array  # by each of the experts' predictors, the derivative of its own log density
    inverse: Array  # of the information on θ
    inflation: float
    gradient: Array  # (Q, size of θ)
    lever: Array  # the same times `inverse`: what each score does to each estimate
    out: Array  # (Q, m)
    slopes: Array  # (2, m) work for `_predictor`


@bundle
class Sandwich(NamedTuple):
    """What the influence on an arm's estimates needs beside its `Sums` and its `Scores`."""

    scale: float  # μ's derivative by its predictor in θ, or 0 if the caller deals with μ
    design: Array  # of the treatment model
    counted: Array  # the same times each unit's sampling weight
    residual: Array  # (J - 1, n) the indicators less the propensities
    inverse: Array  # of the information on ζ; it has no rows if that is singular
    by_site: Array  # (3 K, m) the weighted terms of each row's site, over that site's weight
    out: Array  # (Q, n)
    sums_by_theta: Array
    sums_by_zeta: Array  # for the 3 K weighted sums
    gradient: Array  # (Q, size of ζ)
    lever: Array
    # Work
    gathered: Array  # the arm's rows of one treatment's scores
    of_rows: Array  # (3 K, m) derivatives by one linear predictor
    of_units: Array  # (K + 1, n) likewise
    moments: Array
    lane_sums: Array


@inner
def _predictor(fit: Fitted, scores: Scores, index: int) -> tuple[Array, int]:
    """The design of one linear predictor, and its first place in θ.

    It fills `slopes` with two derivatives by that predictor: of each row's log-likelihood, and of
    the log density of the version to which the predictor belongs. Both carry the row's weight.
    """
    version, of_expert = fit.predictors[index, 0], index < len(scores.density)
    weight = fit.weight if of_expert else fit.gate_weight
    for i in range(0, fit.resp.shape[1], STRIP):
        resp, own = load_wide(fit.resp, version, i), splat_wide(fit.resp, 0)
        if of_expert:
            own = load_wide(scores.density, index, i)
            own = where_less(0 * own, math.inf, own, 0)  # An impossible outcome has no slope.
        slope = resp * own if of_expert else resp - load_wide(fit.prob, version, i)
        store(scores.slopes, 0, i, slope * load_wide(weight, 0, i))
        store(scores.slopes, 1, i, own * load_wide(weight, 0, i))
    design = fit.design if of_expert else fit.gate_design
    return design[: fit.predictors[index, 2]], fit.predictors[index, 1]


@inner
def _moments(work: Sandwich, slopes: Array, design: Array) -> None:
    fill_moments(
        slopes, design, (_START, slopes.shape[1]), work.lane_sums, work.moments[: len(slopes)]
    )


@inner
def _add_moments(work: Sandwich, slopes: Array, design: Array, out: Array, place: int) -> None:
    """Add the products of `slopes` with `design` to the columns of `out` from `place` on."""
    _moments(work, slopes, design)
    for row in range(len(slopes)):
        for j in range(len(design)):
            add_to(out, row, place + j, entry(work.moments, row, j))


@inner
def _add_mapped(
    work: Sandwich, source: int, factor: float, back: Array, row: int, place: int
) -> None:
    """Add a row of `moments`, which are on the design of all units, to a row of the gradient."""
    for j in range(len(back)):
        value = 0.0
        for column in range(back.shape[1]):
            value += entry(back, j, column) * entry(work.moments, source, column)
        add_to(work.sums_by_theta, row, place + j, factor * value)


@inner
def _weights_by_theta(fit: Fitted, sums: Sums, scores: Scores, work: Sandwich) -> None:
    """A log weight moves as the version's own density does, less the mixture's score."""
    versions = len(fit.coef)
    for index in range(len(fit.predictors)):
        design, place = _predictor(fit, scores, index)
        for row in range(3 * versions):
            own = 1.0 * (row % versions == fit.predictors[index, 0])
            residual = row == 2 * versions + index
            for i in range(0, sums.weighted.shape[1], STRIP):
                slope = own * load_wide(scores.slopes, 1, i) - load_wide(scores.slopes, 0, i)
                slope *= load_wide(work.by_site, row, i)
                if residual:  # These terms hold Y - μ.
                    slope -= work.scale * load_wide(sums.weighted, row + versions, i)
                store(work.of_rows, row, i, slope)
        _add_moments(work, work.of_rows, design, work.sums_by_theta, place)


@inner
def _weights_by_zeta(sums: Sums, work: Sandwich) -> None:
    """A log weight moves against the treatment model's score."""
    terms, weighted = len(work.design), sums.weighted[: len(work.of_rows)]
    for other in range(len(work.residual)):
        for i, unit in enumerate(sums.rows):
            slope = -entry(work.residual, other, unit)
            for j in range(terms):
                work.gathered[j, i] = slope * entry(work.design, j, unit)
        _add_moments(work, weighted, work.gathered, work.sums_by_zeta, other * terms)


@inner
def _means_by_theta(fit: Fitted, sums: Sums, work: Sandwich) -> None:
    averaged, versions, back = sums.averaged, len(fit.coef), sums.to_design
    _moments(work, averaged[versions:-1], sums.counted)
    for k in range(versions):
        place, scale = fit.predictors[k, 1], work.scale * len(sums.outcome)
        _add_mapped(work, k, work.scale, back, 5 * versions, place)
        for j in range(len(back)):
            for column, mean in enumerate(sums.centre):
                value = scale * mean * entry(back, j, column)
                add_to(work.sums_by_theta, 3 * versions + k, place + j, value)
    for version in range(1, versions):
        place = fit.predictors[version - versions, 1]
        for i in range(0, averaged.shape[1], STRIP):
            prob = load_wide(averaged, versions + version, i)
            for k in range(versions):
                same = 1.0 * (k == version)
                store(work.of_units, k, i, prob * (same - load_wide(averaged, versions + k, i)))
            gap = load_wide(averaged, version, i) - load_wide(averaged, 2 * versions, i)
            store(work.of_units, versions, i, prob * gap)
        _moments(work, work.of_units, sums.gate_counted)
        for k in range(versions + 1):
            _add_mapped(work, k, 1.0, sums.to_gate_design, 4 * versions + k, place)


@kernel
def fill_gradients(fit: Fitted, sums: Sums, scores: Scores, work: Sandwich) -> None:
    """Add the estimates' derivatives by θ to `scores.gradient`, and by ζ to `work.gradient`."""
    _weights_by_theta(fit, sums, scores, work)
    _weights_by_zeta(sums, work)
    _means_by_theta(fit, sums, work)
    add_product(sums.by_sums, _START, work.sums_by_theta, work.of_units[:0], scores.gradient)
    add_product(sums.by_sums, _START, work.sums_by_zeta, work.of_units[:0], work.gradient)


@inner
def _centre(out: Array, weight: Array, scale: float) -> None:
    """Make each row sum to zero, at each unit's expense by its weight, and scale it."""
    count = row_sum(weight, _START)
    for row in range(len(out)):
        mean = row_sum(out, row) / count
        for i in range(0, out.shape[1], STRIP):
            store(out, row, i, scale * fma(-mean, load_wide(weight, 0, i), load_wide(out, row, i)))


@kernel
def fill_through_scores(fit: Fitted, scores: Scores) -> None:
    """From the gradient, fill the lever, and `scores.out` with each row's influence by way of θ."""
    add_product(scores.gradient, _START, scores.inverse, scores.slopes[:0], scores.lever)
    for index in range(len(fit.predictors)):
        design, place = _predictor(fit, scores, index)
        add_product(scores.lever, place, design, scores.slopes, scores.out)
    # Under a penalty the scores do not sum to zero.
    _centre(scores.out, fit.weight, scores.inflation)


@kernel
def fill_influence(sums: Sums, scores: Scores, work: Sandwich) -> None:
    """Fill `work.out` with each unit's whole influence. `scores.out` holds that by way of θ."""
    weighted, plain = sums.weighted[: len(work.of_rows)], work.of_units[:0]
    add_product(sums.by_sums, _START, weighted, plain, scores.out)
    for row in range(len(work.out)):
        for i, unit in enumerate(sums.rows):
            add_to(work.out, row, unit, entry(scores.out, row, i))
    add_product(sums.by_sums, len(weighted), sums.averaged, sums.counted, work.out)
    add_product(work.gradient, _START, work.inverse, plain, work.lever)
    for other in range(len(work.residual)):
        place = other * len(work.design)
        add_product(work.lever, place, work.counted, work.residual[other:], work.out)
    _centre(work.out, sums.counted, 1.0)
