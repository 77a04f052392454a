"""How the rows of one arm count, and which versions they may have had.

`kernels/responsibilities.py` states the likelihood that follows.
"""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.sample import Sample, group_means, group_sums, recoded

_NO_CODES, _NO_NUMBERS = np.zeros(0, np.intp), np.zeros(0)


class Assignment(NamedTuple):
    """The weights add up, over the sites, to Kish's effective number of sites.

    Penalties, BIC and the posterior then see as much evidence as the weighted rows hold.
    """

    weights: Array | None = None  # (n,) in the experts' fit
    site: Array | None = None  # (n,) coded from 0 without gaps
    known: Array | None = None  # (n,) the recorded version, or -1

    @property
    def gate_weights(self) -> Array | None:
        """The rows of a site share its weight, so that the gate counts it once."""
        if self.site is None:
            return self.weights
        return (1 if self.weights is None else self.weights) / np.bincount(self.site)[self.site]

    @property
    def site_weights(self) -> Array | float:
        """For each row, the mean weight in its site."""
        return 1.0 if self.weights is None else self.site_means(self.weights[None])[0]

    @property
    def recorded_versions(self) -> list[int]:
        return [] if self.known is None else np.unique(self.known[self.known >= 0]).tolist()

    @property
    def all_known(self) -> bool:
        return self.known is not None and bool(self.known.min() >= 0)

    def for_kernels(self) -> tuple[Array, Array, Array]:
        """The last three fields of `Rows`."""
        known = _NO_CODES if self.known is None else self.known
        if self.site is None:
            return _NO_CODES, _NO_NUMBERS, known
        weights = np.ones(len(self.site)) if self.weights is None else self.weights
        leader = np.unique(self.site, return_index=True)[1][self.site]
        return leader, weights / self.site_weights, known

    def take(self, rows: Array) -> "Assignment":
        if self is PLAIN:
            return self
        weights, site, known = (None if each is None else each[rows] for each in self)
        return Assignment(weights, None if site is None else recoded(site), known)

    def site_means(self, values: Array) -> Array:
        """The (k, n) `values`, each replaced by the plain mean of its site."""
        return values if self.site is None else group_means(values, self.site)

    def per_site_weight(self, values: Array) -> Array:
        """For each row, its site's sum of the (k, n) `values`, over that site's weight."""
        sums = values if self.site is None else group_sums(values, self.site)[:, self.site]
        return sums / self.site_weights

    def conform(self, start: Array) -> Array:
        """A (K, n) start that is the same within a site, and agrees with the recorded versions."""
        start = self.site_means(start)
        if self.known is None:
            return start
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

        recorded = indicators(self.known, len(start))
        order = linear_sum_assignment(np.nan_to_num(recorded @ start.T), maximize=True)[1]
        return np.where(self.known >= 0, recorded, start[order])


PLAIN = Assignment()


def assignment_of(sample: Sample, rows: Array, with_records: bool = True) -> Assignment:
    """For these rows of one arm."""
    if sample.weights is None and sample.site is None and sample.known_version is None:
        return PLAIN
    known = sample.known_version if with_records else None
    weights, site, known = Assignment(sample.weights, sample.site, known).take(rows)
    if weights is not None and len(rows):
        weights = weights / weights.max()
        by_site = weights if site is None else np.bincount(site, weights) / np.bincount(site)
        weights = weights * by_site.sum() / (by_site @ by_site)
    return Assignment(weights, site, known if known is not None and np.any(known >= 0) else None)


def indicators(groups: Array, versions: int) -> Array:
    """(K, n)"""
    return (groups == np.arange(versions)[:, None]).astype(np.float64)
