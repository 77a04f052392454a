"""The sandwich's passes over the rows: an arm's gradients, and each unit's influence.

Every estimate of an arm is a function of B = 5 K + 1 *sums*. The first 3 K are weighted sums over
the arm's m rows. The others are means over all n units: of each version's μ, of each version's π,
and of Σ π μ. The parameters are the mixture's θ and then the treatment model's ζ.
"""

from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.compiler.simd import add_to, entry, fma, load_wide, splat_wide, store, total
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, fill_moments

_START = variable(0)


@bundle
class Scores(NamedTuple):
    """Each row's score is, for each linear predictor, a number times that predictor's design."""

    design: Array  # (d, m) zero in rows at a spike
    gate_design: Array  # (g, m)
    predictors: Array  # see `ThetaLayout.predictors`
    density: Array  # by each of the experts' predictors, the derivative of its own log density
    slopes: Array  # by each predictor, the derivative of the row's log-likelihood
    lever: Array  # (Q, size of θ) what each score does to each estimate
    out: Array  # (Q, m)


@bundle
class Sums(NamedTuple):
    """The terms of an arm's sums, and what they depend on."""

    rows: Array  # (m,) the arm's places among the units
    weighted: Array  # (4 K, m) the terms of the weighted sums, and then the weights over n
    averaged: Array  # (2 K + 1, n) μ, π and Σ π μ
    units: int
    scale: float  # μ's derivative by its predictor in θ, or 0 if the caller deals with μ
    design: Array  # (d, n) of all units
    gate_design: Array
    to_design: Array  # from the arm's coefficients to those on `design`
    to_gate_design: Array
    treatment_design: Array
    treatment_residual: Array  # (J - 1, n) the indicators less the propensities
    gradient: Array  # (B, size of θ and ζ)
    lever: Array  # (Q, B + size of ζ) what each term, and each score of ζ, does to each estimate
    out: Array  # (Q, n)
    # Work
    gathered: Array  # the arm's rows of one treatment's scores
    arm_pull: Array  # (3 K, m)
    pull: Array  # (K + 1, n)
    moments: Array
    lane_sums: Array


@inner
def _predictor(scores: Scores, index: int) -> tuple[Array, int]:
    """The design of one linear predictor, and its first place in θ."""
    design = scores.design if index < len(scores.density) else scores.gate_design
    return design[: scores.predictors[index, 2]], scores.predictors[index, 1]


@inner
def _moments(sums: Sums, pull: Array, design: Array) -> None:
    fill_moments(pull, design, (_START, pull.shape[1]), sums.lane_sums, sums.moments[: len(pull)])


@inner
def _arm_moments(sums: Sums, pull: Array, design: Array, place: int) -> None:
    """Add the products of `pull` with `design` to the weighted sums' gradient, from `place` on."""
    _moments(sums, pull, design)
    for row in range(len(pull)):
        for j in range(len(design)):
            add_to(sums.gradient, row, place + j, entry(sums.moments, row, j))


@inner
def _add_mapped(sums: Sums, source: int, factor: float, back: Array, row: int, place: int) -> None:
    """Add a row of `moments`, which are on the design of all units, to a row of the gradient."""
    for j in range(len(back)):
        value = 0.0
        for column in range(back.shape[1]):
            value += entry(back, j, column) * entry(sums.moments, source, column)
        add_to(sums.gradient, row, place + j, factor * value / sums.units)


@inner
def _weights_by_theta(scores: Scores, sums: Sums, versions: int) -> None:
    """A log weight moves as the version's own density does, less the mixture's score."""
    for index in range(len(scores.predictors)):
        version = scores.predictors[index, 0] if index < len(scores.density) else -1
        for row in range(3 * versions):
            own, residual = row % versions == version, row == 2 * versions + index
            for i in range(0, sums.weighted.shape[1], STRIP):
                slope = -1 * load_wide(scores.slopes, index, i)
                if own:
                    slope += load_wide(scores.density, index, i)
                pull = slope * load_wide(sums.weighted, row, i)
                if residual:  # These terms hold Y - μ.
                    pull -= sums.scale * load_wide(sums.weighted, row + versions, i)
                store(sums.arm_pull, row, i, pull)
        design, place = _predictor(scores, index)
        _arm_moments(sums, sums.arm_pull, design, place)


@inner
def _weights_by_zeta(sums: Sums, first: int) -> None:
    """A log weight moves against the treatment model's score."""
    terms = len(sums.treatment_design)
    for other in range(len(sums.treatment_residual)):
        for i in range(len(sums.rows)):
            unit = sums.rows[i]
            slope = -entry(sums.treatment_residual, other, unit)
            for j in range(terms):
                sums.gathered[j, i] = slope * entry(sums.treatment_design, j, unit)
        weighted = sums.weighted[: len(sums.arm_pull)]
        _arm_moments(sums, weighted, sums.gathered, first + other * terms)


@inner
def _means_by_theta(scores: Scores, sums: Sums, versions: int) -> None:
    averaged, mixed = sums.averaged, 2 * versions
    _moments(sums, averaged[versions:mixed], sums.design)
    for k in range(versions):
        place = scores.predictors[k, 1]
        _add_mapped(sums, k, sums.scale, sums.to_design, 5 * versions, place)
        for j in range(len(sums.to_design)):  # The design's mean is (1, 0, ...).
            add_to(sums.gradient, 3 * versions + k, place + j, sums.scale * sums.to_design[j, 0])
    for index in range(len(scores.density), len(scores.predictors)):
        version, place = scores.predictors[index, 0], scores.predictors[index, 1]
        for i in range(0, averaged.shape[1], STRIP):
            prob = load_wide(averaged, versions + version, i)
            for k in range(versions):
                same = 1.0 * (k == version)
                store(sums.pull, k, i, prob * (same - load_wide(averaged, versions + k, i)))
            gap = load_wide(averaged, version, i) - load_wide(averaged, mixed, i)
            store(sums.pull, versions, i, prob * gap)
        _moments(sums, sums.pull, sums.gate_design)
        for k in range(versions + 1):
            _add_mapped(sums, k, 1.0, sums.to_gate_design, 4 * versions + k, place)


@kernel
def fill_gradient(scores: Scores, sums: Sums) -> None:
    """Add the derivatives of the sums to `sums.gradient`."""
    versions = len(sums.pull) - 1
    _weights_by_theta(scores, sums, versions)
    _weights_by_zeta(sums, scores.lever.shape[1])
    _means_by_theta(scores, sums, versions)


@inner
def _add_product(lever: Array, place: int, design: Array, factor: Array, out: Array) -> None:
    """Add (lever[:, place:] @ design) * factor[0] to `out`. Two rows share each load."""
    last = len(out) - 1
    for i in range(0, out.shape[1], STRIP):
        for row in range(0, len(out), 2):
            other, a, b = min(row + 1, last), splat_wide(out, 0), splat_wide(out, 0)
            for j in range(len(design)):
                x = load_wide(design, j, i)
                a = fma(entry(lever, row, place + j), x, a)
                b = fma(entry(lever, other, place + j), x, b)
            a = fma(a, load_wide(factor, 0, i), load_wide(out, row, i))
            b = fma(b, load_wide(factor, 0, i), load_wide(out, other, i))
            store(out, row, i, a)
            store(out, other, i, b)


@inner
def _centre(out: Array, design: Array) -> None:
    """Take each row's mean away, where the design's intercept marks a real unit."""
    for row in range(len(out)):
        values = count = splat_wide(out, 0)
        for i in range(0, out.shape[1], STRIP):
            values, count = values + load_wide(out, row, i), count + load_wide(design, 0, i)
        mean = total(values) / total(count)
        for i in range(0, out.shape[1], STRIP):
            store(out, row, i, fma(-mean, load_wide(design, 0, i), load_wide(out, row, i)))


@kernel
def fill_through_scores(scores: Scores) -> None:
    """Fill `scores.out`, which starts at zero, with each row's influence by way of θ."""
    for index in range(len(scores.predictors)):
        design, place = _predictor(scores, index)
        _add_product(scores.lever, place, design, scores.slopes[index:], scores.out)
    _centre(scores.out, scores.design)  # Under a penalty the scores do not sum to zero.


@kernel
def fill_influence(scores: Scores, sums: Sums) -> None:
    """Fill `sums.out` with each unit's whole influence. `scores.out` holds that by way of θ."""
    weighted, ones = sums.weighted[: len(sums.arm_pull)], sums.treatment_design
    _add_product(sums.lever, _START, weighted, ones, scores.out)
    for row in range(len(sums.out)):
        for i in range(len(sums.rows)):
            add_to(sums.out, row, sums.rows[i], entry(scores.out, row, i))
    _add_product(sums.lever, len(weighted), sums.averaged, ones, sums.out)
    for other in range(len(sums.treatment_residual)):
        place = len(sums.gradient) + other * len(sums.treatment_design)
        residual = sums.treatment_residual[other:]
        _add_product(sums.lever, place, sums.treatment_design, residual, sums.out)
    _centre(sums.out, sums.treatment_design)
