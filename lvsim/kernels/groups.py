"""Responsibilities as groups of rows: making them from a score, and comparing two sets."""

import math

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.compiler.simd import entry
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import clear


@kernel
def fill_groups(score: Array, ordered: Array, cuts: Array, softness: float, out: Array) -> None:
    """Fill the (K, n) `out` with the groups between the K - 1 quantiles `cuts` of the scores.

    `ordered` holds the scores sorted. The share `softness` of each row is spread evenly. Any
    padding of `out` becomes zero.
    """
    versions, even, lower = len(out), softness / len(out), -math.inf
    for k in range(versions):
        # The margin keeps scores that differ only by rounding on one side of a cut.
        upper = ordered[int(cuts[k] * len(score))] - 1e-9 if k < len(cuts) else math.inf
        row = out[k]
        for i in range(len(score)):
            row[i] = even + (1 - softness) * ((score[i] > lower) & (score[i] <= upper))
        clear(row[len(score) :])
        lower = upper


@kernel
def distance(first: Array, second: Array) -> float:
    """How far each row of the (K, n) `first` lies from the nearest of `second`, summed."""
    result = 0.0
    for a in range(len(first)):
        nearest = math.inf
        for b in range(len(second)):
            apart = 0.0
            for i in range(first.shape[1]):
                apart += abs(entry(first, a, i) - entry(second, b, i))
            nearest = apart if apart < nearest else nearest
        result += nearest
    return result
