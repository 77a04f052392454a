"""An arm's rows by site, and what each site's rows say of its own intercept u.

A row's linear predictor is u plus its covariates' distance from their site's means, times the
slopes. So u holds the part of those means, and the site's version and spread.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lvsim.families import Family
from lvsim.families.contract import Response, given_to, natural, offset_of
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.mixture.assignment import assignment_of
from lvsim.model.sample import Sample

_STEP = 1e-4  # of the differences that stand in for a family's derivatives
_KNOTS = np.linspace(-6, 6, 61)


class Evidence(NamedTuple):
    """Each site's log-likelihood: height + slope · d - bend · d² / 2 + excess, d = u - centre."""

    centre: Array
    height: Array
    slope: Array
    bend: Array
    # At (J, M) values of u, the excess and its derivative. The normal family has none.
    excess: Callable[[Array], tuple[Array, Array]] | None = None
    # From such values and their probabilities, the (J, ·) scores of the slopes and the shapes.
    scores: Callable[[Array, Array], Array] | None = None

    @property
    def own(self) -> Array:
        """Each site's u by its own rows. This one Newton step is finite even without events."""
        return self.centre + self.slope / self.bend


class Cells:
    """`sites` are the arm's, by their codes in the sample, and `code` is each row's place in them.

    `rows` are in the order of their sites. Predictors are measured from `origin`, in `unit`s.
    """

    def __init__(self, sample: Sample, population: Population, rows: Array, family: Family) -> None:
        assert sample.site is not None
        self.rows = rows = rows[sample.site[rows].argsort(kind="stable")]
        self.sites, self._first, self.code = np.unique(sample.site[rows], True, True)
        weights, _, known = assignment_of(sample, rows)
        weights = np.ones(len(rows)) if weights is None else weights
        self.counts, self.family = np.bincount(self.code), family
        self.weights = self.sums(weights) / self.counts  # of the sites
        self._ratio = weights / self.weights[self.code]
        self.known = np.full(len(self.sites), -1) if known is None else known[self._first]
        self.design = population.design.subset(rows, weights)
        self.gate = population.gate.subset(rows[self._first])
        self.between = self.means(self.design.values[1:].T)
        self.within = self.design.values[1:].T - self.between[self.code]
        self.varies = np.mean(self.within**2, axis=0)  # each term's share of variance within sites
        self.of_sites = self.varies < 1e-10
        self.within[:, self.of_sites] = 0
        self.response = Response(sample.outcome, sample.size).take(rows)
        working = self.response.working(family)
        own = self.means(working[:, None])[:, 0]
        self.first_slopes = np.linalg.lstsq(self.within, working - own[self.code], 1e-6)[0]
        left = working - own[self.code] - self.within @ self.first_slopes
        self.noise = float(np.sqrt(left @ left / max(len(rows) - len(own), 1)))
        self.origin = float(own.mean())
        self.unit = (self.noise or 1.0) if family.link == "identity" else 1.0
        self.first_slopes /= self.unit
        self.first_levels = (own - self.origin) / self.unit
        self._apart = (working - own[self.code]) / self.unit

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._first)

    def means(self, values: Array) -> Array:
        """Of (m, ·) values."""
        return self.sums(values * self._ratio[:, None]) / self.counts[:, None]

    def shapes(self, shape: Array) -> list[Array]:
        return natural(self.family.shapes, shape, self.unit)

    def _densities(self, eta: Array, shape: Array) -> Array:
        family, (y, size, _) = self.family, self.response
        size = None if size is None else size[:, None]
        eta = self.origin + self.unit * eta + offset_of(family, size)
        if family.link == "log":
            eta = eta.clip(-200, 200)
        density = family.log_density(y[:, None], eta, *self.shapes(shape), **given_to(family, size))
        return self._ratio[:, None] * density

    def evidence(self, slopes: Array, shape: Array, centre: Array) -> Evidence:
        """The parabolas touch the log-likelihoods at `centre`."""
        if self.family.name == "normal":
            return self._normal(slopes, shape[0])
        part = (self.within @ slopes)[:, None]
        near = part + centre[self.code, None] + (-0.01, 0, 0.01)
        below, height, above = self.sums(self._densities(near, shape)).T
        slope, bend = (above - below) / 0.02, np.maximum((2 * height - above - below) / 1e-4, 1e-3)
        return self.touching(Evidence(centre, height, slope, bend), slopes, shape)

    def touching(self, parabola: Evidence, slopes: Array, shape: Array) -> Evidence:
        """The evidence under these parameters, as an excess over a parabola found under others."""
        if self.family.name == "normal":
            return self._normal(slopes, shape[0])
        part, (centre, height, slope, bend, *_) = (self.within @ slopes)[:, None], parabola
        kept: list[Array] = []

        def excess(u: Array) -> tuple[Array, Array]:
            eta, d = part + u[self.code], u - centre[:, None]
            below, above = (self._densities(eta + step, shape) for step in (-_STEP, _STEP))
            kept[:] = eta, (above - below) / (2 * _STEP)
            rise = slope[:, None] - bend[:, None] * d
            value = self.sums(above + below) / 2 - height[:, None]
            return value - (slope[:, None] + rise) * d / 2, self.sums(kept[1]) - rise

        def scores(_: Array, chance: Array) -> Array:
            (eta, rise), chance = kept, chance[self.code]
            columns = [self.within * np.vecdot(rise, chance)[:, None]]
            for step in _STEP * np.eye(len(shape)):
                change = self._densities(eta, shape + step) - self._densities(eta, shape - step)
                columns.append(np.vecdot(change, chance)[:, None] / (2 * _STEP))
            return self.sums(np.hstack(columns))

        return parabola._replace(excess=excess, scores=scores)

    def _normal(self, slopes: Array, log_sigma: float) -> Evidence:
        left, precision = self._apart - self.within @ slopes, np.exp(-2 * log_sigma)
        pull = precision * self._ratio * left
        squares, bend = self.sums(pull * left), precision * self.counts
        height = -self.counts * (log_sigma + np.log(self.unit * np.sqrt(2 * np.pi))) - squares / 2

        def scores(u: Array, chance: Array) -> Array:
            off = np.vecdot((u - self.first_levels[:, None]) ** 2, chance)
            of_sigma = squares + bend * off - self.counts
            return np.column_stack((self.sums(self.within * pull[:, None]), of_sigma))

        return Evidence(self.first_levels, height, 0 * bend, bend, None, scores)

    def tabulated(
        self, parabola: Evidence, slopes: Array, shape: Array, variance: float
    ) -> Evidence:
        """As `touching`, but free of the rows, for sites whose u has about this `variance`."""
        if (excess := self.touching(parabola, slopes, shape).excess) is None:
            return parabola
        centre, width = parabola.centre[:, None], (parabola.bend[:, None] + 1 / variance) ** -0.5
        from scipy.interpolate import PchipInterpolator  # Slow to import.

        values = [excess(centre + width * part)[0] for part in np.array_split(_KNOTS, 6)]
        cubics = PchipInterpolator(_KNOTS, np.hstack(values).T.clip(-1e4)).c
        return parabola._replace(excess=partial(_from_table, cubics, centre, width))


def _from_table(cubics: Array, centre: Array, width: Array, u: Array) -> tuple[Array, Array]:
    z = (given := (u - centre) / width).clip(_KNOTS[0], _KNOTS[-1])
    piece = _KNOTS[1:-1].searchsorted(z)
    (a, b, c, d), x = cubics[:, piece, np.arange(len(u))[:, None]], z - _KNOTS[piece]
    return ((a * x + b) * x + c) * x + d, ((3 * a * x + 2 * b) * x + c) * (z == given) / width
