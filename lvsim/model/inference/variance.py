"""From the influence of each unit on some estimates to their covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.assignment import assignment_of
from lvsim.model.sample import Sample, group_sums, recoded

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

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a variance."""
        return np.inf if self.cluster is None else self.cluster.max()

    def quantile(self, level: float) -> float:
        """How many standard errors an interval reaches."""
        tail = (1 + level) / 2
        return special.ndtri(tail) if self.cluster is None else special.stdtrit(self.freedom, tail)

    def take(self, rows: Array) -> "Sampling":
        cluster, scale = (None if each is None else each[rows] for each in self)
        return Sampling(None if cluster is None else recoded(cluster), scale)

    def covariance(self, parts: Sequence[Influence]) -> Array:
        """The joint covariance of all the parts' estimates; NaN for those that are unknown."""
        blocks, unknowns, shrinkages = zip(*parts, strict=True)
        if self.scale is not None:
            blocks = tuple(block * self.scale for block in blocks)
        if self.cluster is not None:
            correction = np.sqrt(1 + 1 / self.freedom) if self.freedom else np.nan
            blocks = tuple(correction * group_sums(block, self.cluster) for block in blocks)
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
