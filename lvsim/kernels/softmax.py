"""Softmax and log-sum-exp over the classes, stable in the tails."""

import math

from lvsim.kernels.compiler.exponential import exp_ratio
from lvsim.kernels.compiler.jit import inline, inner, kernel
from lvsim.kernels.compiler.simd import (
    WIDE,
    Vec,
    entry,
    fold,
    fold_product,
    lane,
    lanes,
    load_wide,
    splat,
    splat_wide,
    store,
    total,
    where_less,
)
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import TILE, tile

# A sum of log-sum-exps, as the sum of one vector less the logarithm of the product of another. The
# product is of each row's largest probability, and is scaled up whenever it falls below `_SMALL`.
LogSum = tuple[Vec, Vec]
_SMALL = 2.0**-40
_LOG_SMALL = math.log(_SMALL)


@inline
def _two_classes(scores: Array, real: Vec, i: int, out: Array) -> tuple[Vec, Vec]:
    """`_any_classes` for two, with everything in registers and one division."""
    first, second = load_wide(scores, 0, i), load_wide(scores, 1, i)
    peak = where_less(second, first, first, second)
    low, high = exp_ratio(where_less(second, first, second, first) - peak)
    scale = real / (low + high)
    low, high = low * scale, high * scale
    store(out, 0, i, where_less(second, first, high, low))
    store(out, 1, i, where_less(second, first, low, high))
    return peak, high


@inline
def _three_classes(scores: Array, real: Vec, i: int, out: Array) -> tuple[Vec, Vec]:
    """Likewise for three: the winner of the first two meets the third."""
    first, second, third = load_wide(scores, 0, i), load_wide(scores, 1, i), load_wide(scores, 2, i)
    winner = where_less(second, first, first, second)
    peak = where_less(third, winner, winner, third)
    low, low_below = exp_ratio(where_less(second, first, second, first) - peak)
    other, other_below = exp_ratio(where_less(third, winner, third, winner) - peak)
    low, other, high = low * other_below, other * low_below, low_below * other_below
    scale = real / (low + other + high)
    low, other, high = low * scale, other * scale, high * scale
    of_winner = where_less(third, winner, high, other)
    store(out, 0, i, where_less(second, first, of_winner, low))
    store(out, 1, i, where_less(second, first, low, of_winner))
    store(out, 2, i, where_less(third, winner, other, high))
    return peak, high


@inline
def _any_classes(scores: Array, real: Vec, i: int, out: Array) -> tuple[Vec, Vec]:
    """Write a strip's probabilities. Return its largest scores and its largest probabilities."""
    classes = scores.shape[0]
    peak = base = seen = load_wide(scores, 0, i)
    for k in range(1, classes):
        score = load_wide(scores, k, i)
        peak = where_less(score, peak, peak, score)
        seen += score
    # A comparison can lose a NaN, and the sum of the scores keeps it.
    peak = where_less(seen, math.inf, peak, seen)
    # The largest score's exponential is 1, so class 0's is computed in its place.
    first, rest = splat_wide(scores, 1), splat_wide(scores, 0)
    for k in range(1, classes):
        score = load_wide(scores, k, i)
        above, below = exp_ratio(where_less(score, peak, score, base) - peak)
        turn = above / below
        first, value = where_less(score, peak, first, turn), where_less(score, peak, turn, 1)
        store(out, k, i, value)
        rest += value
    scale = real / (first + rest)
    store(out, 0, i, first * scale)
    for k in range(1, classes):
        store(out, k, i, load_wide(out, k, i) * scale)
    return peak, scale


@inline
def probabilities(scores: Array, weight: Vec, i: int, out: Array) -> tuple[Vec, Vec]:
    """`_any_classes` by the quickest way, with each row's probabilities summing to its `weight`."""
    if scores.shape[0] == 2:
        return _two_classes(scores, weight, i, out)
    if scores.shape[0] == 3:
        return _three_classes(scores, weight, i, out)
    return _any_classes(scores, weight, i, out)


@inline
def new_log_sum(scores: Array) -> LogSum:
    return splat(scores, 0), splat(scores, 1)


@inline
def softmax_strip(scores: Array, design: Array, i: int, out: Array, log_sum: LogSum) -> LogSum:
    """Write the class probabilities of the strip at `i`, and add its log-sum-exps to `log_sum`.

    `scores` and `out` are (K, n). Padding, as marked by `design`, gets probability 0.
    """
    real = load_wide(design, 0, i)
    peak, largest = probabilities(scores, real, i, out)
    peaks = fold(peak, real, log_sum[0])
    product = fold_product(largest + (1 - real), log_sum[1])
    peaks = where_less(product, _SMALL, peaks - _LOG_SMALL, peaks)
    return peaks, where_less(product, _SMALL, product * (1 / _SMALL), product)


@inner
def value_of(log_sum: LogSum, scores: Array) -> float:
    product = 1.0
    for index in range(lanes(scores)):
        product *= lane(log_sum[1], index)
    return total(log_sum[0]) - math.log(product)


@inner
def weighted_log_sum(scores: Array, prob: Array, weight: Array) -> float:
    """The rows' log-sum-exps under the weights in the first row of `weight`, from their softmax."""
    result = 0.0
    for i in range(scores.shape[1]):
        if entry(weight, 0, i) > 0:
            top = 0
            for k in range(1, len(scores)):
                top = k if entry(prob, k, i) > entry(prob, top, i) else top
            result += entry(weight, 0, i) * (entry(scores, top, i) - math.log(entry(prob, top, i)))
    return result


@kernel
def softmax(scores: Array, design: Array, out: Array) -> float:
    """`softmax_strip` for all observations. Return the sum of their log-sum-exps."""
    result = 0.0
    for start in range(0, design.shape[1], TILE):
        log_sum = new_log_sum(scores)
        for i in range(start, tile(start, design)[1], WIDE * lanes(scores)):
            log_sum = softmax_strip(scores, design, i, out, log_sum)
        result += value_of(log_sum, scores)
    return result
