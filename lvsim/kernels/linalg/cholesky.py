"""Cholesky factors of small symmetric matrices, tolerant of rank deficiency."""

import math

import numpy as np

from lvsim.kernels.compiler.jit import inline, kernel
from lvsim.kernels.compiler.simd import Vec, entry, fma, load_wide, splat_wide, store
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, Span


@inline
def weighted_rows(weights: Array, column: int, matrix: Array, j: int, rows: Span) -> Vec:
    """The strip at `j` of weights[rows, column] @ matrix[rows]."""
    result = splat_wide(matrix, 0)
    for k in range(rows[0], rows[1]):
        result = fma(entry(weights, k, column), load_wide(matrix, k, j), result)
    return result


@kernel
def factorize(matrix: Array, size: int, floor: float, factor: Array) -> float:
    """Factor the leading block of `matrix` as U.T @ U, and return the smallest pivot.

    Only the upper triangle is read, and `factor` may be `matrix` itself. It receives U with the
    diagonal inverted. A pivot not above `floor` drops its variable: `solve` leaves that at zero.
    """
    smallest = math.inf
    for i in range(size):
        first = i - i % STRIP
        for j in range(first, size, STRIP):
            even = odd = splat_wide(matrix, 0)
            for k in range(0, i - 1, 2):
                even = fma(entry(factor, k, i), load_wide(factor, k, j), even)
                odd = fma(entry(factor, k + 1, i), load_wide(factor, k + 1, j), odd)
            if i % 2:
                even = fma(entry(factor, i - 1, i), load_wide(factor, i - 1, j), even)
            store(factor, i, j, load_wide(matrix, i, j) - (even + odd))
        pivot = factor[i, i]
        if not pivot >= smallest:
            smallest = pivot if math.isfinite(pivot) else -math.inf
        inverse = 1 / math.sqrt(pivot) if pivot > floor else 0.0
        for j in range(first, size, STRIP):
            store(factor, i, j, load_wide(factor, i, j) * inverse)
        factor[i, i] = inverse
    return smallest


@kernel
def solve(factor: Array, vector: Array) -> float:
    """Overwrite the 1-D `vector` b with A⁻¹b, and return bᵀA⁻¹b."""
    # Numba tests every signed index for being negative, which here would cost half as much again.
    size, one = np.uintp(vector.size), np.uintp(1)
    quadratic = 0.0
    for i in range(size):
        value = vector[i] * factor[i, i]
        vector[i] = value
        quadratic += value * value
        for j in range(i + one, size):
            vector[j] -= value * factor[i, j]
    for done in range(size):
        last = size - one - done
        value = vector[last] * factor[last, last]
        vector[last] = value
        for j in range(last):
            vector[j] -= value * factor[j, last]
    return quadratic
