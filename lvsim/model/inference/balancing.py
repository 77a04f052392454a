"""Weights that make an arm's rows stand for a target, and what few rows or clusters do to them."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.sample import group_sums

# With more clusters than this in an arm, fitting leaves their residuals nearly whole.
MOST_CLUSTERS = 300
# The correlation within a cluster for which the corrections are exact. They hardly depend on it
# once it times a cluster's rows is over 1.
WORKING_CORRELATION = 0.1


class Precision(NamedTuple):
    """How well an arm's residuals show the variance of its mean, if their own variance is 1."""

    scale: Array | float  # for each row, what makes up for its residual being a fitted one
    variance: float
    # The variance of that variance's estimate is twice the squares of this. It has an entry for
    # each of the sample's clusters, so that two arms in the same clusters do not count them twice.
    wobble: Array


def freedom_between(first: Precision, second: Precision | None, shared: bool) -> float:
    """Satterthwaite's degrees of freedom for one arm's mean, or for its difference from another."""
    second = second or Precision(1.0, 0.0, 0 * first.wobble)
    wobble = first.wobble + second.wobble if shared else np.append(first.wobble, second.wobble)
    return max((first.variance + second.variance) ** 2 / (wobble @ wobble), 1.0)


class Balancing:
    """The regression on an arm's (d, m) `terms` under `prior` weights, read off at `centre`.

    Its `weights` are those nearest to the prior ones under which the terms average `centre`.
    """

    def __init__(self, terms: Array, prior: Array, centre: Array) -> None:
        self.terms, weighted = terms, terms * prior
        self.solver = np.linalg.pinv(weighted @ terms.T, rcond=1e-10, hermitian=True) @ weighted
        self.weights = centre @ self.solver
        self.leverage = np.einsum("ji,ji->i", terms, self.solver)

    def by_rows(self) -> Precision:
        """The correction HC2."""
        squares, spare = self.weights**2, np.maximum(1 - self.leverage, 0.01)
        return Precision(spare**-0.5, squares.sum(), np.sqrt([squares**2 @ (1 / spare)]))

    def by_clusters(self, cluster: Array, elsewhere: Array) -> Precision:
        """After Bell and McCaffrey (2002), with the working model of Imbens and Kolesár (2016).

        Each cluster's sum of weighted residuals is scaled to the variance of the same sum of
        errors. `elsewhere` says which of the sample's clusters have rows in other arms too.
        """
        present, own = np.unique(cluster, return_inverse=True)
        weights, rho, wobble = self.weights, WORKING_CORRELATION, np.zeros(len(elsewhere))
        total, squares = group_sums(np.array([weights, weights**2]), own)
        wobble[present] = wanted = (1 - rho) * squares + rho * total**2
        if len(present) > MOST_CLUSTERS:
            return Precision(self.by_rows().scale, wanted.sum(), wobble)
        pulled, moved = group_sums(self.terms * weights, own), group_sums(self.solver, own)
        of_clusters = np.diag(total) - pulled.T @ moved
        cross = pulled.T @ group_sums(self.solver * weights, own)
        of_rows = (
            np.diag(squares) - cross - cross.T + pulled.T @ (self.solver @ self.solver.T) @ pulled
        )
        seen = (1 - rho) * of_rows + rho * of_clusters @ of_clusters.T
        # The terms may fit a cluster's level exactly. If it is in other arms too, that level then
        # enters with the covariates. If not, the other clusters must speak for it.
        shown = np.sum(group_sums(self.terms, own) * moved, axis=0) < np.bincount(own) * (1 - 1e-6)
        shown &= seen.diagonal() > 1e-9 * wanted
        if not shown.any():
            return Precision(1.0 if elsewhere[present].all() else np.nan, wanted.sum(), wobble)
        spoken_for = wanted[shown | ~elsewhere[present]].sum() / wanted[shown].sum()
        scale = np.ones(len(present))
        scale[shown] = np.sqrt(spoken_for * wanted[shown] / seen.diagonal()[shown])
        seen *= np.outer(scale, scale)
        wobble[present] = seen.diagonal() * np.linalg.norm(seen) / np.linalg.norm(seen.diagonal())
        return Precision(scale[own], np.trace(seen), wobble)
