"""One data set: all that is known of each row, and the one way to cut and to resample it."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array


class Covariates(NamedTuple):
    """Named covariates, one to an array row."""

    values: Array  # (p, n)
    names: tuple[str, ...]

    def take(self, rows: Array) -> "Covariates":
        return Covariates(self.values.take(rows, axis=1), self.names)


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked arrays, without the caller's rows of weight 0. Labels are coded from 0.

    `gate` is `covariates` itself unless the gate has its own.
    """

    covariates: Covariates
    gate: Covariates
    labels: tuple[Any, ...]  # of the arms
    outcome: Array
    arm: Array
    cluster: Array | None = None
    true_version: Array | None = None
    trials: Array | None = None
    exposure: Array | None = None
    weights: Array | None = None  # positive, with a mean of 1
    known_version: Array | None = None  # -1 where it was not recorded
    site: Array | None = None
    origin: Array | None = None  # each row's number among the caller's, if some were left out
    rows_given: int = 0  # the caller's, in that case
    strata: Array | None = None  # each cluster lies within one
    target_weights: Array | None = None  # with a largest of 1
    event: Array | None = None  # 1 where the outcome is a time that was seen, 0 where censored
    horizon: float | None = None  # with `event`, once a plan has settled it
    row_names: Array | None = None  # in the table that the rows came from
    site_labels: tuple[Any, ...] = ()
    notices: tuple[tuple[str, str], ...] = ()  # about the caller's objects: a code and a sentence

    @property
    def size(self) -> Array | None:
        """The trials or the exposure, of which there is at most one."""
        return self.exposure if self.trials is None else self.trials

    def all_covariates(self) -> Covariates:
        """The experts' covariates, followed by the gate's if it has its own."""
        if self.gate is self.covariates:
            return self.covariates
        values = np.vstack((self.covariates.values, self.gate.values))
        return Covariates(values, self.covariates.names + self.gate.names)

    def take(self, rows: Array) -> "Sample":
        """These rows. Their clusters and sites keep their codes, so some may now be unused."""
        covariates = self.covariates.take(rows)
        gate = covariates if self.gate is self.covariates else self.gate.take(rows)
        arrays = ((each.name, getattr(self, each.name)) for each in fields(self))
        taken: Any = {name: array[rows] for name, array in arrays if isinstance(array, np.ndarray)}
        if self.weights is not None:
            taken["weights"] /= taken["weights"].mean()
        return replace(self, covariates=covariates, gate=gate, **taken)

    def resample(self, rng: np.random.Generator) -> tuple["Sample", Array]:
        """A draw of whole clusters with replacement, and its rows' numbers in this sample.

        A stratum of h clusters gives h - 1, whose weights make up for that (Rao and Wu, 1988).
        """
        each, source = np.arange(len(self.arm)), self
        cluster = each if self.cluster is None else self.cluster
        count = cluster.max() + 1
        if self.strata is None:
            picks = rng.integers(count, size=count)
        else:
            sizes = np.bincount(stratum := self.stratum_of_clusters())
            of_pick = np.repeat(np.arange(len(sizes)), sizes - 1)
            places = (sizes.cumsum() - sizes)[of_pick] + rng.integers(sizes[of_pick])
            picks, more = stratum.argsort(kind="stable")[places], (sizes / (sizes - 1))[self.strata]
            source = replace(self, weights=more * (1 if self.weights is None else self.weights))
        times = np.bincount(picks, minlength=count)[cluster]
        drawn = source.take(rows := np.repeat(each, times))
        # A site that is drawn twice stands for two sites, which need not share a version.
        copy = np.arange(len(rows)) - np.repeat(times.cumsum() - times, times)
        site = None if drawn.site is None else recoded(drawn.site * times.max() + copy)
        return replace(drawn, cluster=None, strata=None, site=site), rows

    def stratum_of_clusters(self) -> Array:
        """For a sample with strata. Without clusters, each row is one."""
        assert self.strata is not None
        if self.cluster is None:
            return self.strata
        return self.strata[np.unique(self.cluster, return_index=True)[1]]

    def name_of(self, row: int) -> str:
        """How the caller knows a row."""
        if self.row_names is not None:
            return str(self.row_names[row])
        return f"{row if self.origin is None else self.origin[row]} (counted from 0)"

    def for_caller(self, values: Array) -> Array:
        """`values` with a row for each of the caller's, and NaN in those of weight 0."""
        if self.origin is None:
            return values
        whole = np.full((self.rows_given, *values.shape[1:]), np.nan)
        whole[self.origin] = values
        return whole


def recoded(codes: Array) -> Array:
    """The same groups, numbered from 0 without gaps."""
    return np.unique(codes, return_inverse=True)[1]


def group_sums(values: Array, codes: Array, least: int = 0) -> Array:
    """For (k, n) values, the sums under each code from 0 to the largest, or `least` of them."""
    count = max(codes.max() + 1, least)
    return np.array([np.bincount(codes, row, count) for row in values]).reshape(-1, count)


def group_means(values: Array, codes: Array, weights: Array | None = None) -> Array:
    """The (k, n) `values`, each replaced by the mean of its group."""
    weights = np.ones(len(codes)) if weights is None else weights
    return group_sums(values * weights, codes).take(codes, 1) / np.bincount(codes, weights)[codes]
