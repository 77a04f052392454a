"""The posterior's prior for one arm, and the coordinates in which the sampler moves.

All is on the standardised scale, so the prior is free of units. `docs/intervals.md` states it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from lvsim.families.contract import Shape, shape_bounds
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.parameters import ThetaLayout
from lvsim.kernels.sampler.hierarchy import Hierarchy
from lvsim.model.mixture.arm import Arm


class Levels(NamedTuple):
    """The SDs that a version's deviation from the versions' mean may have, and their Dirichlet."""

    sds: tuple[float, float, float]
    concentrations: tuple[float, float, float]


GROUPS = {
    "intercept": Levels((1.5, 2.5, 6.0), (7.0, 2.0, 1.0)),
    "slope": Levels((0.03, 0.2, 1.0), (2.0, 1.0, 0.5)),
    "shape": Levels((0.05, 0.2, 0.7), (2.0, 1.0, 1.0)),
    "gate intercept": Levels((0.7, 1.2, 2.5), (2.0, 2.0, 1.0)),
    "gate slope": Levels((0.07, 0.4, 1.5), (2.0, 1.0, 1.0)),
}
# The SDs of the versions' mean: of a coefficient about the pooled one, and of a shape about its
# family's typical value.
MEAN_COEFFICIENT, MEAN_SHAPE = 3.0, 1.5
# A difference in slope moves a contrast by the distance from the arm's covariate mean to the
# population's. To shrink it away would bring back confounding, so this multiple of that distance
# is added to each of its SDs, in squares.
IMBALANCE = 0.7


class Coordinates(NamedTuple):
    """θ as a linear function of the F deviations and then the means; see `Hierarchy`."""

    sources: Array  # (size of θ, K): the coordinates that each entry depends on
    weights: Array  # (size of θ, K)
    matrix: Array  # (size of θ, D): the same map
    back: Array  # (D, size of θ): its inverse, by least squares
    bounds: Array  # (2, size of θ)
    deviations: int

    def to_theta(self, points: Array) -> Array:
        return np.clip(points @ self.matrix.T, *self.bounds)

    def from_theta(self, theta: Array) -> Array:
        return self.back @ theta


def new_coordinates(arm: Arm, versions: int) -> Coordinates:
    return _coordinates(arm.layout(versions), arm.tied, arm.family.shapes)


@lru_cache(maxsize=8)
def _coordinates(layout: ThetaLayout, tied: int, shapes: tuple[Shape, ...]) -> Coordinates:
    versions, free = layout.versions, layout.versions - 1
    coef, shape, gate = layout.split(np.arange(layout.size))
    # The tied terms are the same in all versions, so they have a mean and no deviations.
    varying = np.hstack((coef[:, : layout.terms - tied], shape))
    experts, split = np.hstack((coef, shape)), varying.shape[1]
    columns = split + layout.gate_terms
    deviations = np.arange(columns * free).reshape(columns, free)
    sources, weights = np.zeros((layout.size, versions), np.intp), np.zeros((layout.size, versions))
    axes = helmert(versions).T
    sources[experts, 0], weights[experts, 0] = deviations.size + np.arange(experts.shape[1]), 1
    sources[varying, 1:], weights[varying, 1:] = deviations[:split], axes[:, None]
    sources[gate, 1:], weights[gate, 1:] = deviations[split:], (axes[1:] - axes[0])[:, None]
    matrix = np.zeros((layout.size, deviations.size + experts.shape[1]))
    np.add.at(matrix, (np.arange(layout.size)[:, None], sources), weights)
    bounds = np.full((2, layout.size), [[-np.inf], [np.inf]])
    bounds[:, shape] = shape_bounds(shapes)[:2, None]
    back = np.linalg.solve(matrix.T @ matrix, matrix.T)
    return Coordinates(sources, weights, matrix, back, bounds, deviations.size)


def new_hierarchy(arm: Arm, versions: int) -> Hierarchy:
    """The prior, with every column at its narrowest level."""
    layout, free = arm.layout(versions), versions - 1
    slopes = layout.terms - arm.tied - 1
    group = np.repeat(np.arange(len(GROUPS)), (1, slopes, layout.shapes, 1, layout.gate_terms - 1))
    sds, concentrations = map(np.array, zip(*GROUPS.values(), strict=True))
    variances = sds[group] ** 2
    variances[1 : 1 + slopes] += (IMBALANCE * arm.design.to_parent[1 : 1 + slopes, :1]) ** 2
    of_means = np.repeat((MEAN_COEFFICIENT, MEAN_SHAPE), (layout.terms, layout.shapes))
    start = np.concatenate((np.repeat(1 / variances[:, 0], free), of_means**-2))
    centre, precision = padded_arrays((1, start.size), (1, start.size))
    precision[0, : start.size] = start
    centre[0, start.size - layout.shapes : start.size] = arm.shape_bounds[2]
    return Hierarchy(
        centre,
        precision,
        free,
        group,
        np.zeros_like(group),
        1 / variances,
        variances ** (-free / 2),
        concentrations,
        np.ones_like(concentrations),
        np.zeros(sds.shape[1]),
    )
