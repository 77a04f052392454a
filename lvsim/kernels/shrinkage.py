"""The penalties of `stable`, with their derivatives: on the spread of coefficients across
versions, and on the spread of their variances."""

import math

from lvsim.kernels.compiler.jit import inner, kernel
from lvsim.kernels.compiler.simd import add_to
from lvsim.kernels.linalg.arrays import Array


@kernel
def spread_penalty(coef: Array, precision: Array, classes: int) -> float:
    """Half the precision-weighted squared distance of the classes' rows from their mean.

    If `coef` has fewer rows than there are classes, the others are zero.
    """
    result = 0.0
    for j in range(coef.shape[1]):
        if precision[j] > 0:
            mean = column_mean(coef, j, classes)
            squares = (classes - coef.shape[0]) * mean * mean
            for k in range(coef.shape[0]):
                squares += (coef[k, j] - mean) * (coef[k, j] - mean)
            result += precision[j] * squares / 2
    return result


@inner
def column_mean(coef: Array, column: int, classes: int) -> float:
    result = 0.0
    for k in range(coef.shape[0]):
        result += coef[k, column]
    return result / classes


@inner
def subtract_spread_gradient(coef: Array, precision: Array, classes: int, out: Array) -> None:
    rows, terms = coef.shape
    for j in range(terms):
        if precision[j] > 0:
            mean = column_mean(coef, j, classes)
            for k in range(rows):
                out[k * terms + j] -= precision[j] * (coef[k, j] - mean)


@inner
def add_spread_hessian(coef: Array, precision: Array, classes: int, out: Array, at: int) -> None:
    rows, terms = coef.shape
    for j in range(terms):
        for a in range(rows):
            for b in range(rows):
                value = precision[j] * ((a == b) - 1 / classes)
                add_to(out, at + a * terms + j, at + b * terms + j, value)


@inner
def mean_precision(log_sigma: Array) -> float:
    result = 0.0
    for k in range(log_sigma.size):
        result += math.exp(-2 * log_sigma[k])
    return result / log_sigma.size


@inner
def variance_penalty(log_sigma: Array, rows: float, squares: float) -> float:
    """The cost of `rows` pseudo-observations per version at the best common variance.

    Each version's sum of squares is also raised by `squares`, which bounds the likelihood.
    """
    precision = mean_precision(log_sigma)
    result = log_sigma.size * (rows * math.log(precision) + squares * precision) / 2
    for k in range(log_sigma.size):
        result += rows * log_sigma[k]
    return result


@inner
def common_variance(counts: Array, squares: Array, rows: float) -> float:
    """The variance that the versions are drawn toward, by fixed-point iteration."""
    variance = math.inf
    for _ in range(500):
        above = below = 0.0
        for k in range(counts.size):
            weight = 1 / (1 + squares[k] / (rows * variance))
            above += weight * squares[k]
            below += weight * counts[k]
        previous, variance = variance, above / below
        if not abs(previous - variance) > 1e-13 * variance:
            break
    return variance
