"""From the influence of each unit on some estimates to their covariance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.assignment import assignment_of
from lvsim.model.sample import Sample, group_means, group_sums, recoded

_CHUNK = 4096  # units whose influences on all arms are held side by side


class Influence(NamedTuple):
    """How Q estimates depend on the units."""

    of_units: Array  # (Q, n)
    unknown: Array  # (Q,) True where a singular information matrix is involved
    shrinkage: Array | None = None  # (Q, Q) expected square of the penalties' bias


class Sampling(NamedTuple):
    """How the units were drawn."""

    cluster: Array | None = None  # coded from 0 without gaps
    scale: Array | None = None  # of each unit's influence
    stratum: Array | None = None  # of each cluster, in a survey

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance: the clusters less the strata."""
        if self.stratum is not None:
            return len(self.stratum) - self.stratum.max() - 1
        return np.inf if self.cluster is None else self.cluster.max()

    def quantile(self, level: float, freedom: Any = None) -> Any:
        """How many standard errors an interval reaches, under this `freedom` or the design's."""
        tail, freedom = (1 + level) / 2, self.freedom if freedom is None else freedom
        return special.ndtri(tail) if freedom is np.inf else special.stdtrit(freedom, tail)

    def take(self, rows: Array) -> "Sampling":
        """A survey keeps all its clusters, since how many of these rows each holds is chance."""
        cluster, scale = (None if each is None else each[rows] for each in self[:2])
        if cluster is not None and self.stratum is None:
            cluster = recoded(cluster)
        return Sampling(cluster, scale, self.stratum)

    def _by_cluster(self, block: Array, cluster: Array) -> Array:
        if self.stratum is None:
            correction = np.sqrt(1 + 1 / self.freedom) if self.freedom else np.nan
            return correction * group_sums(block, cluster)
        sums, sizes = group_sums(block, cluster, len(self.stratum)), np.bincount(self.stratum)
        return (sums - group_means(sums, self.stratum)) * np.sqrt(sizes / (sizes - 1))[self.stratum]

    def covariance(self, parts: Sequence[Influence]) -> Array:
        """The joint covariance of all the parts' estimates; NaN for those that are unknown."""
        blocks, unknowns, shrinkages = zip(*parts, strict=True)
        if self.scale is not None:
            blocks = tuple(block * self.scale for block in blocks)
        if self.cluster is not None:
            blocks = tuple(self._by_cluster(block, self.cluster) for block in blocks)
        unknown, first = np.concatenate(unknowns), 0
        result = np.zeros((len(unknown), len(unknown)))
        for start in range(0, blocks[0].shape[1], _CHUNK):
            chunk = np.concatenate([block[:, start : start + _CHUNK] for block in blocks])
            result += chunk.dot(chunk.T)
        for block, shrinkage in zip(blocks, shrinkages, strict=True):
            own, first = slice(first, first + len(block)), first + len(block)
            if shrinkage is not None:
                result[own, own] += shrinkage
        if True in unknown:
            result[unknown] = result[:, unknown] = np.nan
        return result


def sampling_of(sample: Sample) -> Sampling:
    if sample.strata is None:
        return Sampling(sample.cluster)
    cluster = np.arange(len(sample.arm)) if sample.cluster is None else sample.cluster
    return Sampling(cluster, None, sample.stratum_of_clusters())


def assumed_by_likelihood(sample: Sample) -> Sampling:
    """What the likelihood takes for granted: independent sites, and weights that count repeats.

    A row that stands for w repeats adds w times its squared score to the variance, and not w².
    """
    sites = None if sample.site is None or sample.cluster is None else sample.site
    if sample.weights is None:
        return Sampling(sites)
    scale = np.ones(len(sample.arm))
    for index in range(len(sample.labels)):
        own = assignment_of(sample, rows := np.flatnonzero(sample.arm == index))
        scale[rows] = np.power(own.site_weights, -0.5)
    return Sampling(sites, scale)
