"""From an arm's fit to its estimates: ψ by four estimators, and the treatment means.

Every estimate is a function of B = 5 K + 1 *sums*. The first 3 K are weighted sums over the arm's m
rows, for ht, hajek and aipw. The others run over all n units: each version's mean μ, each version's
probability π, and Σ π μ. In every sum a unit counts by its weight in the target population.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel
from lvsim.kernels.compiler.simd import add_to, entry, fma, load_wide, splat_wide, store, total
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, predict, row_sum
from lvsim.kernels.parameters import add_mapped
from lvsim.kernels.softmax import new_log_sum, softmax_strip

ESTIMATORS = 4
# Which of the first four blocks of K sums enter ψ under ht, hajek, gformula and aipw
_BLOCKS = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 1]])
_UNDERFLOWING = 1e-200


class Quantities(NamedTuple):
    """The layout of an arm's 4 K + 5 estimates. Each may have a further axis, as a gradient."""

    psi: Array  # (4, K, ...)
    weighted: Array  # (4, ...) the share-weighted mean
    delivered: Array  # (1, ...) the mean as delivered

    @staticmethod
    def size(versions: int) -> int:
        return ESTIMATORS * (versions + 1) + 1

    @classmethod
    def of(cls, values: Array) -> Self:
        """Views of the parts of what `stacked` gave."""
        means = ESTIMATORS + 1
        psi = values[:-means].reshape(ESTIMATORS, -1, *values.shape[1:])
        return cls(psi, values[-means:-1], values[-1:])

    def stacked(self) -> Array:
        return np.concatenate((self.psi.reshape(-1, *self.psi.shape[2:]), *self[1:]))


@bundle
class Fitted(NamedTuple):
    """An arm's mixture at its fit, with padded arrays over its m rows."""

    coef: Array  # (K, d)
    gate: Array  # (K - 1, g)
    pooled: Array  # with `scale`, what takes `coef` to the outcome's units
    scale: float
    predictors: Array  # see `ThetaLayout.predictors`
    observed: bool  # whether `resp` holds known versions
    design: Array
    gate_design: Array
    weight: Array  # its first row holds each row's weight in the experts' fit
    gate_weight: Array
    resp: Array
    prob: Array
    joint: Array  # the logarithms of `resp` and of `prob`, up to a constant in each row
    scores: Array


@bundle
class Sums(NamedTuple):
    """The terms of an arm's sums, and what they are made from and into."""

    rows: Array  # (m,) the arm's places among the units
    outcome: Array  # (n,)
    propensity: Array  # (n,) of this arm
    design: Array  # (d, n) of all units
    gate_design: Array
    counted: Array  # `design` times each unit's weight in the target; those weights average 1
    gate_counted: Array
    centre: Array  # (d,) the target's mean of `design`
    to_design: Array  # from the arm's coefficients to those on `design`
    to_gate_design: Array
    values: Array  # (Q,) the estimates, as `Quantities` lays them out
    effective: Array  # (K,) Kish's effective number of rows under the weights
    weighted: Array  # (4 K, m) the terms of the weighted sums, and then the weights r / (e π)
    averaged: Array  # (2 K + 1, n) μ, π and Σ π μ
    by_sums: Array  # (Q, B) the estimates' derivatives by the sums
    mapped: Array  # (2 K, ·) work: the coefficients on the designs of all units, and zeros


@kernel
def fill_predictions(fit: Fitted, sums: Sums) -> None:
    """Fill in π, and the linear predictors in the place of μ."""
    versions, mapped = len(fit.coef), sums.mapped
    mean, prob = sums.averaged[:versions], sums.averaged[versions:-1]
    add_mapped(fit.coef, fit.scale, fit.pooled, sums.to_design, mapped)
    add_mapped(fit.gate, 1.0, mapped[-1], sums.to_gate_design, mapped[versions:])
    for i in range(0, mean.shape[1], STRIP):
        predict(mapped, sums.design, i, mean, i)
        predict(mapped[versions:], sums.gate_design, i, prob[1:], i)
        softmax_strip(prob, sums.gate_design, i, prob, new_log_sum(prob))


@inner
def _log_softmax(scores: Array, k: int, i: int) -> float:
    peak, rest = entry(scores, k, i), 0.0
    for other in range(len(scores)):
        peak = peak if entry(scores, other, i) < peak else entry(scores, other, i)
    for other in range(len(scores)):
        rest += math.exp(entry(scores, other, i) - peak)
    return entry(scores, k, i) - peak - math.log(rest)


@inner
def _ratio(fit: Fitted, k: int, i: int) -> float:
    """r / π. It equals f / Σ π f, which stays finite where the gate underflows."""
    resp, prob = entry(fit.resp, k, i), entry(fit.prob, k, i)
    if prob > _UNDERFLOWING:
        return resp / prob
    log_resp = math.log(resp) if fit.observed else _log_softmax(fit.joint, k, i)
    return math.exp(log_resp - _log_softmax(fit.scores, k, i))


@inner
def _weigh(fit: Fitted, sums: Sums, k: int) -> float:
    """Fill in the weights and the weighted terms of version `k`. Return its ψ under hajek."""
    versions, terms, squares = len(fit.coef), sums.weighted, 0.0
    for i, unit in enumerate(sums.rows):
        weight = entry(sums.counted, 0, unit) * _ratio(fit, k, i) / sums.propensity[unit]
        y = sums.outcome[unit]
        add_to(terms, k, i, weight * y)
        add_to(terms, 2 * versions + k, i, weight * (y - entry(sums.averaged, k, unit)))
        add_to(terms, 3 * versions + k, i, weight)
    scale = 1 / row_sum(terms, 3 * versions + k)
    hajek = row_sum(terms, k) * scale
    for i, unit in enumerate(sums.rows):
        share = entry(terms, 3 * versions + k, i) * scale
        add_to(terms, versions + k, i, share * (sums.outcome[unit] - hajek) * len(sums.outcome))
        squares += share * share
    sums.effective[k] = 1 / squares
    return hajek


@inner
def _over_target(sums: Sums, row: int) -> float:
    """The sum of a row of `averaged`."""
    result = splat_wide(sums.averaged, 0)
    for i in range(0, sums.averaged.shape[1], STRIP):
        result = fma(load_wide(sums.averaged, row, i), load_wide(sums.counted, 0, i), result)
    return total(result)


@kernel
def fill_estimates(fit: Fitted, sums: Sums, shift: float) -> bool:
    """Fill in the rest, with `shift` added to the g-formula. True if all estimates are finite."""
    versions, averaged, values, by_sums = len(fit.coef), sums.averaged, sums.values, sums.by_sums
    each, last = 1 / len(sums.outcome), len(values) - 1
    for i in range(0, averaged.shape[1], STRIP):
        mixed = splat_wide(averaged, 0)
        for k in range(versions):
            mixed = fma(load_wide(averaged, k, i), load_wide(averaged, versions + k, i), mixed)
        store(averaged, 2 * versions, i, mixed)
    values[last] = _over_target(sums, 2 * versions) * each + shift
    add_to(by_sums, last, 5 * versions, each)
    for k in range(versions):
        hajek, mean = _weigh(fit, sums, k), _over_target(sums, k) * each
        aipw = mean + row_sum(sums.weighted, 2 * versions + k) * each
        share = _over_target(sums, versions + k) * each
        for index, psi in enumerate((row_sum(sums.weighted, k) * each, hajek, mean + shift, aipw)):
            own, overall = index * versions + k, ESTIMATORS * versions + index
            values[own] = psi
            values[overall] += share * psi
            add_to(by_sums, overall, 4 * versions + k, psi * each)
            for block, used in enumerate(_BLOCKS[index]):
                add_to(by_sums, own, block * versions + k, used * each)
                add_to(by_sums, overall, block * versions + k, used * share * each)
    finite = True
    for value in values:
        finite &= math.isfinite(value)
    return finite
