"""One arm's fitted two-level mixture, under the names that an `ArmFit` has."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.families.contract import given_to, offset_of
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.parallel import cached_property
from lvsim.model.sites.cells import Cells
from lvsim.model.sites.likelihood import Belief, Maximum, Weighed, quadrature

_NODES, _CHANCES = quadrature(12)


class Unpacked(NamedTuple):
    """On the caller's scale, with a row or an entry for each version."""

    coef: Array
    gate: Array
    sigma: Array


def outcome_means(
    cells: Cells, shape: Array, eta: Array, variance: Array, size: Array | None
) -> Array:
    """The mean outcome, if the predictor is normal about `eta`. Both are in the arm's units."""
    family = cells.family
    eta, width = (
        cells.origin + cells.unit * eta + offset_of(family, size),
        cells.unit * variance**0.5,
    )
    if family.linear:
        return eta
    if family.link == "log":
        return family.mean(np.minimum(eta + width**2 / 2, 300), *cells.shapes(shape))
    given = given_to(family, size)
    means = (family.mean(eta + width * z, *cells.shapes(shape), **given) for z in _NODES)
    return np.sum([chance * mean for chance, mean in zip(_CHANCES, means, strict=True)], axis=0)


@dataclass(eq=False)
class SiteArm:
    """`level_sd` is the spread of the control's levels, in this arm's units, if it uses them."""

    best: Maximum
    level_sd: float = 0.0
    seconds: float = 0.0

    spike = trace = censored = None
    collapsed, passes, maps, objectives, python_seconds, starts, starts_agreed = (
        False,
        0,
        0,
        0,
        0.0,
        1,
        1,
    )

    def __post_init__(self) -> None:
        best = self.best
        self.arm, self.versions, self.iterations = (
            best.model.cells,
            best.model.versions,
            best.iterations,
        )
        self.loglik = self.objective = best.loglik
        self.parameters, self.evidence = len(best.theta), self.arm.weights.sum()
        self.status, self.message = "converged", ""
        if not np.isfinite(best.loglik):
            self.status, self.message = "failed", "the likelihood of the sites is not finite"
        elif not best.converged:
            self.status, self.message = "max_iter", "the search stopped short of the maximum"

    def by_row(self, of_sites: Array) -> Array:
        """Each site's entry for each of its rows, in the sample's order."""
        return of_sites[self.arm.code[self.arm.rows.argsort()]]

    @cached_property
    def responsibilities(self) -> Array:
        return self.by_row(self.best.found.resp)

    @property
    def entropy(self) -> float:
        return float(special.entr(self.responsibilities).sum())

    @property
    def shapes(self) -> dict[str, Array]:
        pairs = zip(self.arm.family.shapes, self.arm.shapes(self.best.parts.shape), strict=True)
        return {shape.name: np.full(self.versions, value) for shape, value in pairs}

    @property
    def site_variance(self) -> float:
        """In the arm's units: of the sites' effects if it uses levels, and else of the sites."""
        parts = self.best.parts
        return parts.spread[0] ** 2 + ((parts.loading.sum() - 1) * self.level_sd) ** 2

    def unpack(self, theta: Array) -> Unpacked:
        cells, parts = self.arm, self.best.model.split(theta)
        coef = np.column_stack((parts.means, np.tile(parts.slopes, (self.versions, 1))))
        coef = cells.unit * coef @ cells.design.to_caller[:, : cells.design.straight]
        coef[:, 0] += cells.origin
        gate = self.best.model.whole_gate(theta) @ cells.gate.to_caller[:, : cells.gate.straight]
        return Unpacked(coef, gate, self.shapes.get("sigma", np.full(self.versions, np.nan)))

    @cached_property
    def unpacked(self) -> Unpacked:
        return self.unpack(self.best.theta)

    def predictors(self, units: Population, theta: Array) -> Array:
        """(K, n), at a site without a level or a deviation of its own."""
        parts = self.best.model.split(theta)
        slopes = parts.slopes @ self.arm.design.to_parent[1:]
        return parts.means[:, None] + slopes @ units.design.values

    def log_gate(self, units: Population, theta: Array | None = None) -> Array:
        gate = self.best.model.whole_gate(self.best.theta if theta is None else theta)
        return special.log_softmax(gate @ self.arm.gate.to_parent @ units.gate.values, axis=0)

    def means(self, units: Population) -> Array:
        """Each version's (K, n) mean outcome at a new site."""
        parts = self.best.parts
        variance = parts.spread**2 + (parts.loading.sum() * self.level_sd) ** 2
        eta = self.predictors(units, self.best.theta)
        return outcome_means(self.arm, parts.shape, eta, variance, units.size)

    @cached_property
    def fitted(self) -> Array:
        """(m, K): each row's predictor in the arm's units, with its site's own deviation."""
        cells, found = self.arm, self.best.found
        sites = (found.expected + found.deviation.mean[:, None])[cells.code]
        return (sites + (cells.within @ self.best.parts.slopes)[:, None])[cells.rows.argsort()]

    @property
    def residuals(self) -> Array:
        y, size, _ = self.arm.response.take(self.arm.rows.argsort())
        return (
            y - outcome_means(self.arm, self.best.parts.shape, self.fitted.T, np.zeros(1), size)
        ).T


def levels_of(control: Maximum, theta: Array, found: Weighed, count: int) -> Belief:
    """On the link's scale, the control's level at each of the sample's `count` sites."""
    cells, seen = control.model.cells, found.deviation
    mean, variance = np.zeros(count), np.full(count, control.model.split(theta).spread[0] ** 2)
    mean[cells.sites], variance[cells.sites] = seen
    return Belief(cells.unit * mean, cells.unit**2 * variance)


def seen_by(cells: Cells, level: Belief) -> Belief:
    return Belief(level.mean[cells.sites] / cells.unit, level.variance[cells.sites] / cells.unit**2)
