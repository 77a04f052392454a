"""Curves: a spline of one covariate, or the product of two, as further terms of a design."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import InputError, check_choice
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Design, Population, standardize
from lvsim.model.sample import Covariates, Sample, group_means

# One covariate for a spline, and two for a product, which may be a square. The same one three times
# stands for a fine spline, which only the automatic choice asks for.
Names = tuple[str, ...]
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # quantiles, after Harrell (2015)
_ROWS_PER_KNOT, _FINE_KNOTS = 15, 13


class Curve(NamedTuple):
    """Its terms are functions of the covariates' z-scores.

    A spline is a natural cubic one, with the square beside it so that a parabola is exact. Its
    terms are freed of their linear trend, which leaves the covariate's own slope its meaning.
    """

    key: Names
    centre: Array
    spread: Array
    knots: Array
    trend: Array  # (terms, 2)

    @property
    def names(self) -> Names:
        return _covariates_of(self.key)

    def terms(self, covariates: Covariates) -> Array:
        z = (_values(covariates, self.names) - self.centre) / self.spread
        if len(z) == 2:
            return z[:1] * z[1:]
        return _spline(z[0], self.knots) - self.trend[:, :1] - self.trend[:, 1:] * z


def _covariates_of(key: Names) -> Names:
    return key[:1] if len(key) == 3 else key


def _values(covariates: Covariates, names: Names) -> Array:
    return covariates.values[[covariates.names.index(name) for name in names]]


def _spline(z: Array, knots: Array) -> Array:
    if len(knots) < 3:
        return z[None] ** 2
    beyond = np.maximum(z - knots[:, None], 0)
    cubes = beyond * beyond * beyond
    slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    return np.vstack((z**2, slopes[:-1] - slopes[-1]))


def _knots(z: Array, fine: bool) -> Array:
    count = min(_FINE_KNOTS if fine else len(_KNOTS), len(z) // _ROWS_PER_KNOT)
    if count <= len(_KNOTS):
        return np.quantile(z, _KNOTS if count == len(_KNOTS) else np.linspace(0.1, 0.9, count))
    # Halfway between even shares and even steps, so that the tails get knots too.
    edge = max(3 / len(z), 0.003)
    by_share = np.quantile(z, np.linspace(edge, 1 - edge, count))
    return (by_share + np.linspace(by_share[0], by_share[-1], count)) / 2


def new_curve(names: Names, covariates: Covariates) -> Curve:
    values = _values(covariates, _covariates_of(names))
    centre, spread = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True)
    spread[spread == 0] = 1
    if len(names) == 2:
        return Curve(names, centre, spread, np.zeros(0), np.zeros((1, 2)))
    z = ((values - centre) / spread)[0]
    knots = _knots(z, fine=len(names) == 3)
    if np.any(np.diff(knots) == 0):  # Many rows share a value, so each value counts only once.
        knots = np.quantile(
            distinct := np.unique(z), np.linspace(0.02, 0.95, min(len(knots), len(distinct)))
        )
    terms = _spline(z, knots)
    return Curve(names, centre, spread, knots, np.array([terms.mean(axis=1), terms @ z / len(z)]).T)


def look_up(entries: Iterable[Any], known: Sequence[str]) -> list[Names]:
    """The option `curves` by name. An entry is a name, a column's number, a pair, or "a*b"."""

    def name_of(part: Any) -> str:
        if isinstance(part, str) or str(part) in known:
            return check_choice("covariate in curves:", str(part), known)
        if not 0 <= part < len(known):
            raise InputError(f"curves names column {part}, but there are {len(known)}, from 0.")
        return known[part]

    found = []
    for entry in entries:
        if isinstance(entry, str) and entry not in known:
            entry = tuple(re.split(r"\s*[*:]\s*", entry, maxsplit=1))
        found.append(tuple(map(name_of, entry if isinstance(entry, tuple) else (entry,))))
    return list(dict.fromkeys(found))


def _own(covariates: Covariates, curves: Iterable[Curve]) -> list[Curve]:
    """The curves whose covariates are all among these."""
    return [curve for curve in curves if set(curve.names) <= set(covariates.names)]


def with_curves(covariates: Covariates, curves: Iterable[Curve]) -> Array:
    """The covariates' values, followed by the terms of their curves."""
    blocks = [curve.terms(covariates) for curve in _own(covariates, curves)]
    return np.vstack((covariates.values, *blocks)) if blocks else covariates.values


def term_names(covariates: Covariates, curves: Iterable[Curve]) -> Names:
    return tuple(describe(curve.names) for curve in _own(covariates, curves) for _ in curve.trend)


def curved_design(
    covariates: Covariates,
    curves: Sequence[Curve],
    weights: Array | None = None,
    site: Array | None = None,
) -> Design:
    """With `site`, each term is its mean over the row's site."""
    terms = with_curves(covariates, curves) if curves else covariates.values
    design = standardize(terms if site is None else _of_sites(terms, site, weights), None, weights)
    return design._replace(curved=len(terms) - len(covariates.values)) if curves else design


def _of_sites(terms: Array, site: Array, weights: Array | None) -> Array:
    means = group_means(terms, site, weights)
    # A term that was centred in each site, such as a visit's number, has means of rounding error.
    means[np.ptp(means, axis=1) < 1e-9 * np.ptp(terms, axis=1)] = 0
    return means


def population_of(sample: Sample, curves: Sequence[Curve]) -> Population:
    """Where versions belong to sites, the gate sees what describes a site."""
    gate = design = curved_design(sample.covariates, curves, sample.weights)
    if sample.gate is not sample.covariates or sample.site is not None:
        gate = curved_design(sample.gate, curves, sample.weights, sample.site)
    return Population(design, gate, sample.size)


def describe(names: Names) -> str:
    if len(names) != 2:
        return f"a spline of {names[0]}"
    return f"the square of {names[0]}" if names[0] == names[1] else " × ".join(names)
