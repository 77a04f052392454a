"""Preparing data: checking, centring and scaling, which keeps the equations well conditioned.

In NumPy these few lines would take as long as a short fit's iterations.
"""

import math

import numpy as np

from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.compiler.simd import add_to, entry, fma, load_wide, splat_wide, store, total
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.cholesky import factorize, solve
from lvsim.kernels.linalg.dense import STRIP, TILE, tile
from lvsim.kernels.linalg.gram import add_gram


@kernel
def all_below(values: Array, limit: float) -> bool:
    """Whether each of the 1-D `values` is a number, and smaller in size than `limit`."""
    index = 0
    while index < values.size and abs(values[np.uintp(index)]) < limit:
        index += 1
    return index == values.size


@kernel
def normalize_columns(weights: Array, slack: float) -> bool:
    """Make each column sum to one. False if a sum is off by `slack`, or a weight is negative."""
    for i in range(weights.shape[1]):
        column = 0.0
        for k in range(weights.shape[0]):
            column += entry(weights, k, i) if entry(weights, k, i) >= 0 else math.nan
        if not abs(column - 1) < slack:
            return False
        if column != 1:
            for k in range(weights.shape[0]):
                weights[k, i] /= column
    return True


@inner
def _product(left: Array, a: int, right: Array, b: int, weight: Array) -> float:
    """Of two rows, under the weights in the first row of `weight`."""
    result = splat_wide(left, 0)
    for i in range(0, left.shape[1], STRIP):
        weighted = load_wide(left, a, i) * load_wide(weight, 0, i)
        result = fma(weighted, load_wide(right, b, i), result)
    return total(result)


@inner
def _shift(values: Array, row: int, amount: float, design: Array, term: int, scale: float) -> None:
    """Take `amount` times a term of the design from a row of `values`, and scale what is left."""
    for i in range(0, values.shape[1], STRIP):
        rest = fma(-amount, load_wide(design, term, i), load_wide(values, row, i))
        store(values, row, i, rest * scale)


@kernel
def standardize_rows(
    covariates: Array, columns: Array, weight: Array, design: Array, back: Array
) -> float:
    """Fill `design` with an intercept and the covariates' `columns`, at mean 0 and variance 1.

    A constant covariate becomes zeros. `coef @ back` are then the coefficients on an intercept and
    the covariates as given. `design` and `back` must arrive as zeros. The first row of `weight`
    holds the weights, so `design` itself serves for equal ones. Return their sum.
    """
    rows, one = len(columns), variable(0)
    back[0, 0] = 1
    for i in range(rows):
        add_to(design, one, i, 1.0)
    count = _product(design, one, design, one, weight)
    for j in range(1, design.shape[0]):
        for i in range(rows):
            add_to(design, j, i, entry(covariates, j - 1, columns[np.uintp(i)]))
        mean = _product(design, j, design, one, weight) / count
        _shift(design, j, mean, design, one, 1.0)
        # The mean of the deviations is the first mean's rounding error.
        error = _product(design, j, design, one, weight) / count
        spread = math.sqrt(_product(design, j, design, j, weight) / count - error * error)
        inverse = 1 / spread if spread > 2e-15 * abs(mean) else 0.0
        _shift(design, j, error, design, one, inverse)
        back[j, 0], back[j, j] = -(mean + error) * inverse, inverse
    return count


@kernel
def factor_gram(design: Array, weight: Array, floor: float, gram: Array, factor: Array) -> float:
    """Add the weighted Gram matrix to `gram`, `factorize` it, and return the smallest pivot."""
    for start in range(0, design.shape[1], TILE):
        add_gram(design, design, weight, tile(start, design), gram, (variable(0), variable(0)))
    return factorize(gram, len(design), floor, factor)


@kernel
def residualize(outcome: Array, design: Array, weight: Array, factor: Array, coef: Array) -> float:
    """Regress the (1, n) `outcome` on the design, and leave its residuals, with unit variance.

    `factor` is that of the design's Gram matrix. Fill `coef`, and return the residuals' scale.
    """
    y = one = variable(0)
    count = _product(design, one, design, one, weight)
    level = _product(outcome, y, design, one, weight) / count
    _shift(outcome, y, level, design, one, 1.0)
    # This keeps rounding error from posing as noise when the regression is exact.
    least = 1e-18 * _product(outcome, y, outcome, y, weight)
    for j in range(coef.size):
        coef[j] = _product(outcome, y, design, j, weight)
    solve(factor, coef)
    for j in range(coef.size):
        _shift(outcome, y, coef[j], design, j, 1.0)
    coef[0] += level
    squares = _product(outcome, y, outcome, y, weight) + least
    scale = math.sqrt(squares / count) if squares / count > 0 else 1.0
    _shift(outcome, y, 0.0, design, one, 1 / scale)
    return scale
