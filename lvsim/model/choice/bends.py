"""Finding curves: the squares, products and splines that explain what a fit leaves over."""

from collections.abc import Iterator

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice import thresholds as limit
from lvsim.model.curves import Names, new_curve
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.parallel import cached_property
from lvsim.model.sample import Covariates, group_sums


def simplified(curves: list[Names]) -> list[Names]:
    """Without repeats, and without the curves that a richer one of the same covariate replaces."""
    poorer = {names[:1] * 2 for names in curves if len(names) != 2}
    poorer |= {names[:1] for names in curves if len(names) == 3}
    return [names for names in dict.fromkeys(curves) if names not in poorer]


class CurveFinder:
    """Forward selection by BIC, with a further charge for the number of curves that compete."""

    def __init__(self, covariates: Covariates, cluster: Array | None) -> None:
        self._cluster = cluster
        self.covariates, values = covariates, covariates.values
        spread = values.std(axis=1, keepdims=True)
        self._z = (values - values.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
        self._known: dict[Names, Array] = {}
        self._distinct = np.count_nonzero(np.diff(np.sort(values)), axis=1) + 1

    @cached_property
    def _splines(self) -> dict[Names, Array]:
        """An orthonormal basis for each."""
        pairs = zip(self.covariates.names, self._distinct, strict=True)
        wanted = [(name,) for name, count in pairs if count >= limit.SPLINE_VALUES]
        return {names: _orthonormal(self._terms(names)) for names in wanted}

    @cached_property
    def _weights(self) -> Array:
        """For each pair of covariates that may get a product, one over that product's squares."""
        high, binary, squares = (self._z > 0) * 1.0, self._distinct <= 2, self._z**2
        cells = np.min([a @ b.T for a in (high, 1 - high) for b in (high, 1 - high)], axis=0)
        allowed = ~np.outer(binary, binary) | (cells >= limit.LEAST_CELL * high.shape[1])
        return np.triu(allowed / (squares @ squares.T + 1e-9))

    def _terms(self, names: Names) -> Array:
        if names not in self._known:
            self._known[names] = new_curve(names, self.covariates).terms(self.covariates)
        return self._known[names]

    def _shortlist(self, left: Array, curved: list[str]) -> Iterator[Names]:
        """The products and splines that follow `left`, which is 0 in rows that do not count."""
        z, names = self._z, self.covariates.names
        scores = ((z * left) @ z.T) ** 2 * self._weights
        for place in np.argsort(-scores, axis=None, kind="stable")[: limit.SHORTLIST]:
            if scores.flat[place] > 0:
                yield names[place // len(z)], names[place % len(z)]
        fits = {names: np.sum((basis @ left) ** 2) for names, basis in self._splines.items()}
        yield from (likeliest := sorted(fits, key=lambda names: -fits[names])[: limit.SHORTLIST])
        for (name,) in dict.fromkeys([*likeliest, *((n,) for n in curved if (n,) in fits)]):
            if self._distinct[names.index(name)] >= limit.FINE_VALUES:
                yield (name,) * 3

    def more(self, fit: ArmFit, present: list[Names]) -> list[Names]:
        """The curves worth adding to a fit of these rows, judged by its scores without a refit."""
        arm = fit.arm
        if fit.status == "failed" or not len(self._z):
            return []
        slopes = arm.likelihood.slopes(fit.residual, fit.parts.shape)[0]
        basis = _whitening(arm.design.gram, arm.rows) @ arm.design.values
        left, found = _less(np.sum(fit.resp * slopes, axis=0), basis), list[Names]()
        cluster = None if self._cluster is None else fit.inside(self._cluster)
        charge = 2 * np.log(len(self._z) * (len(self._z) + 3) / 2)
        while len(found) < limit.MOST_CURVES:
            best, most = None, charge
            curved = [names[0] for names in (*present, *found)]
            for names in self._shortlist(fit.outside(left[None], 0.0)[0], curved):
                terms = fit.inside(self._terms(names))
                if _most_gain(left, terms, basis) < most:  # As is usual.
                    continue
                if cluster is not None and not _enough_clusters(terms, basis, cluster):
                    continue
                terms = _orthonormal(_less(terms, basis))
                if len(terms) and limit.ROWS_PER_TERM * (len(basis) + len(terms)) <= arm.rows:
                    gain = _statistic(left, terms, basis, cluster) - len(terms) * np.log(arm.rows)
                    best, most = ((names, terms), gain) if gain > most else (best, most)
            if best is None:
                break
            found.append(best[0])
            left, basis = _less(left, best[1]), np.vstack((basis, best[1]))
        return found


def _enough_clusters(terms: Array, basis: Array, cluster: Array) -> bool:
    """Whether a curve varies within the clusters, or else they are enough for all such terms."""

    def between(orthonormal: Array) -> int:
        sums = group_sums(orthonormal, cluster) / np.sqrt(np.maximum(np.bincount(cluster), 1))
        return int(np.sum(np.linalg.eigvalsh(sums @ sums.T) > 1 - limit.LEAST_WITHIN))

    before, after = between(basis), between(np.vstack((basis, _orthonormal(_less(terms, basis)))))
    return after == before or limit.ROWS_PER_TERM * after <= len(np.unique(cluster))


def _whitening(gram: Array, rows: int) -> Array:
    """The map from terms to a basis of their span, less the directions in which they vanish."""
    lengths, axes = np.linalg.eigh(gram)
    kept = lengths > 1e-8 * rows
    return (axes[:, kept] / np.sqrt(lengths[kept])).T


def _orthonormal(terms: Array) -> Array:
    return _whitening(terms @ terms.T, terms.shape[1]) @ terms


def _most_gain(left: Array, terms: Array, basis: Array) -> float:
    """A quick bound on what the terms gain, from the classical statistic and some slack."""
    shared, rows = terms @ basis.T, len(left)
    coef = _whitening(terms @ terms.T - shared @ shared.T, rows) @ (terms @ left)
    explained = 1.01 * (coef @ coef)
    variance = (left @ left - explained) / rows
    return explained / variance - len(coef) * np.log(rows) if variance > 0 else np.inf


def _less(values: Array, basis: Array) -> Array:
    return values - values @ basis.T @ basis


def _statistic(left: Array, terms: Array, basis: Array, cluster: Array | None) -> float:
    """Wald's, under the larger of the classical variance and a jackknife's, by cluster if any."""
    coef, rest = terms @ left, _less(left, terms)
    own, other = (np.einsum("ji,ji->i", each, each) for each in (terms, basis))
    parts, variance = terms * (rest / np.maximum(1 - own - other, 1e-3)), rest @ rest / len(rest)
    if cluster is not None:
        own = np.array([np.bincount(cluster, row * row) for row in terms]).max(axis=0)
        parts = np.array([np.bincount(cluster, row) for row in parts]) / np.maximum(1 - own, 1e-3)
    if own.max() > limit.MOST_LEVERAGE:
        return 0.0
    robust = parts @ parts.T + (1e-12 * variance + 1e-200) * np.eye(len(terms))
    return float(min(coef @ np.linalg.solve(robust, coef), coef @ coef / (variance + 1e-200)))
