"""The mass matrix of the Hamiltonian moves, which follows the prior's levels at no cost.

The means are regressed on the deviations, so that a wider gap between the versions moves the common
slopes along with it. The deviations keep fixed correlations, and each has the mass of its
information plus its prior precision. Vectors are rows of one padded array, named by their row.
"""

import math
from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, variable
from lvsim.kernels.compiler.simd import LANES, entry, fma, load, load_wide, splat, store
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP
from lvsim.kernels.random import normal_pair

# The rows of a chain's vectors that the metric works on.
MOMENTUM, VELOCITY, SCALE, WORK = map(variable, range(4))
_START = variable(0)


@bundle
class Metric(NamedTuple):
    """For F deviations and M means. A matrix's root R has R.T @ R equal to the matrix."""

    information: Array  # (F,) on each deviation, with the means free to follow
    root: Array  # (F, F) of the correlations in the deviations' mass
    inverse: Array  # (F, F) of those correlations
    mean_root: Array  # (M, M) of the means' mass
    mean_inverse: Array  # (M, M)
    shear: Array  # (F, M) how the means follow each deviation
    shear_back: Array  # (M, F) its transpose


@inner
def _add_product(matrix: Array, vectors: Array, source: int, first: int, out: int, at: int) -> None:
    """Add row `source` from `first` on, times `matrix`, to row `out` from `at` on."""
    width = min(matrix.shape[1], vectors.shape[1] - STRIP - at)
    for j in range(0, width, STRIP):
        result = load_wide(vectors, out, at + j)
        for i in range(matrix.shape[0]):
            result = fma(entry(vectors, source, first + i), load_wide(matrix, i, j), result)
        store(vectors, out, at + j, result)


@inner
def clear_row(vectors: Array, row: int) -> None:
    for j in range(0, vectors.shape[1], LANES):
        store(vectors, row, j, splat(vectors, 0))


@inner
def copy_row(vectors: Array, source: int, out: int) -> None:
    for j in range(0, vectors.shape[1], LANES):
        store(vectors, out, j, load(vectors, source, j))


@inner
def _scale(vectors: Array, row: int) -> None:
    for j in range(0, vectors.shape[1], LANES):
        store(vectors, row, j, load(vectors, row, j) * load(vectors, SCALE, j))


@inner
def draw_momentum(metric: Metric, precision: Array, vectors: Array, stream: Array) -> float:
    """Set the masses for the prior's `precision`, and draw a momentum. Return its energy."""
    deviations, energy = len(metric.information), 0.0
    size = deviations + len(metric.mean_root)
    for j in range(0, size, 2):
        vectors[WORK, j], vectors[WORK, j + 1] = normal_pair(stream)
    for j in range(size):
        energy += vectors[WORK, j] * vectors[WORK, j] / 2
    clear_row(vectors, MOMENTUM)
    clear_row(vectors, VELOCITY)
    _add_product(metric.root, vectors, WORK, _START, MOMENTUM, _START)
    _add_product(metric.mean_root, vectors, WORK, deviations, MOMENTUM, deviations)
    _add_product(metric.shear_back, vectors, MOMENTUM, deviations, VELOCITY, _START)
    for j in range(deviations):
        root = math.sqrt(metric.information[j] + precision[0, j])
        vectors[SCALE, j] = 1 / root
        vectors[MOMENTUM, j] = root * vectors[MOMENTUM, j] - vectors[VELOCITY, j]
    return energy


@inner
def find_velocity(metric: Metric, vectors: Array) -> None:
    """Divide the momentum by the mass matrix."""
    deviations = len(metric.information)
    copy_row(vectors, MOMENTUM, WORK)
    _add_product(metric.shear_back, vectors, MOMENTUM, deviations, WORK, _START)
    _scale(vectors, WORK)
    clear_row(vectors, VELOCITY)
    _add_product(metric.inverse, vectors, WORK, _START, VELOCITY, _START)
    _scale(vectors, VELOCITY)
    _add_product(metric.shear, vectors, VELOCITY, _START, VELOCITY, deviations)
    _add_product(metric.mean_inverse, vectors, MOMENTUM, deviations, VELOCITY, deviations)
