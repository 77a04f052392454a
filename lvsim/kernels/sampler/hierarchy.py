"""The posterior's prior, in coordinates in which it is a product of normals.

A *column* is one term's coefficients in the K versions, or their K values of one shape. The
sampler's coordinates are each column's K - 1 orthonormal deviations from its mean, and after them
the columns' means. The SD of a column's deviations takes one of a few *levels*. The columns of a
group share the levels' probabilities, which have a Dirichlet prior.
"""

import math
from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.random import gamma, uniform


@bundle
class Hierarchy(NamedTuple):
    """The prior of D coordinates, with C columns that vary, in G groups of L levels."""

    centre: Array  # (1, D)
    precision: Array  # (1, D) at the current levels
    free: int  # K - 1
    group: Array  # (C,)
    level: Array  # (C,)
    precisions: Array  # (C, L) falling
    heights: Array  # (C, L) of the deviations' density at zero
    concentrations: Array  # (G, L) the Dirichlet's parameters
    chances: Array  # (G, L) the levels' probabilities, up to a factor in each group
    odds: Array  # (L,) work


@inner
def draw_chances(prior: Hierarchy, stream: Array) -> None:
    """Draw the levels' probabilities, given each column's level."""
    chances = prior.chances
    for group in range(chances.shape[0]):
        for level in range(chances.shape[1]):
            chances[group, level] = prior.concentrations[group, level]
    for column in range(len(prior.group)):
        chances[prior.group[column], prior.level[column]] += 1
    for group in range(chances.shape[0]):
        for level in range(chances.shape[1]):
            chances[group, level] = gamma(stream, chances[group, level])


@inner
def _weigh_levels(prior: Hierarchy, point: Array, column: int) -> float:
    """Cumulate the levels' densities in `odds`, less a log factor that is returned."""
    last, squares, total = len(prior.odds) - 1, 0.0, 0.0
    for j in range(column * prior.free, (column + 1) * prior.free):
        squares += point[j] * point[j]
    for level in range(last + 1):
        fall = (prior.precisions[column, level] - prior.precisions[column, last]) * squares / 2
        if fall < 100:
            height = prior.chances[prior.group[column], level] * prior.heights[column, level]
            total += height * math.exp(-fall) if fall > 0 else height
        prior.odds[level] = total
    return -prior.precisions[column, last] * squares / 2


@inner
def draw_levels(prior: Hierarchy, point: Array, stream: Array) -> None:
    """Draw each column's level, given the coordinates `point` and the levels' probabilities."""
    last = len(prior.odds) - 1
    for column in range(len(prior.group)):
        _weigh_levels(prior, point, column)
        chosen, target = 0, uniform(stream) * prior.odds[last]
        while chosen < last and prior.odds[chosen] <= target:
            chosen += 1
        prior.level[column] = chosen
        for j in range(column * prior.free, (column + 1) * prior.free):
            prior.precision[0, j] = prior.precisions[column, chosen]


@inner
def log_prior_over_levels(prior: Hierarchy, point: Array) -> float:
    """The log density of `point` up to a constant, with the levels summed out."""
    result = 0.0
    for column in range(len(prior.group)):
        result += _weigh_levels(prior, point, column)
        result += math.log(prior.odds[len(prior.odds) - 1])
    for j in range(len(prior.group) * prior.free, prior.centre.shape[1]):
        off = point[j] - prior.centre[0, j]
        result -= prior.precision[0, j] * off * off / 2
    return result
