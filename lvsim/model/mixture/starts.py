"""Where EM begins. A start is a (K, n) array of responsibilities."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from lvsim.kernels.groups import fill_groups
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.solvers import screen
from lvsim.model.seeds import Rng

# The share of a grouped start that is spread evenly, so that the first gate cannot separate.
SOFTNESS = 0.02
SHORT_RUNS, SHORT_ITERATIONS = 20, 10


def indicators(groups: Array, versions: int) -> Array:
    return (groups == np.arange(versions)[:, None]).astype(np.float64)


def soften(resp: Array) -> Array:
    return (1 - SOFTNESS) * resp + SOFTNESS / len(resp)


def residuals(arm: Arm) -> Array:
    return arm.outcome[0, : arm.rows]


@lru_cache(maxsize=64)
def even_cuts(versions: int) -> Array:
    return np.arange(1, versions) / versions


def groups_of(score: Array, versions: int, cuts: Array | None = None) -> Array:
    """Groups between the quantiles `cuts` of `score`, by default of equal size.

    Equal scores share a group, so the order of the rows does not matter.
    """
    cuts = even_cuts(versions) if cuts is None else cuts
    groups, score = np.empty((versions, len(score))), np.ascontiguousarray(score)
    fill_groups(score, np.sort(score), cuts, SOFTNESS, groups)
    return groups


def random_tilts(arm: Arm, rng: Rng) -> Iterator[Array]:
    """Random combinations of the covariates, each of about unit variance."""
    covariates = arm.design.values[1:]
    # Orient each covariate by its skewness or, failing that, its slope: not by how it was coded.
    skews, slopes = np.vecdot(covariates * covariates, covariates).tolist(), arm.pooled.tolist()[1:]
    least, size = 1e-6 * arm.rows, 1 / math.sqrt(max(len(covariates), 1))
    leans = [s if abs(s) > least else slope for s, slope in zip(skews, slopes, strict=True)]
    sizes = np.array([math.copysign(size, lean) if lean else 0.0 for lean in leans])
    while True:
        yield rng.standard_normal(len(sizes)) * sizes @ covariates


def random_tilt(arm: Arm, rng: Rng) -> Array:
    return next(random_tilts(arm, rng))


def _random(problem: Problem, index: int) -> Array:
    return problem.start_rng.dirichlet(np.ones(problem.versions), problem.rows).T


def _quantile(problem: Problem, index: int) -> Array:
    tilt = random_tilt(problem.arm, problem.start_rng) if index else 0.0
    return groups_of(residuals(problem.arm) + tilt / 2, problem.versions)


def _kmeans(problem: Problem, index: int) -> Array:
    from scipy.cluster.vq import ClusterError, kmeans2

    covariates = problem.arm.design.values[1:]
    # The covariates together weigh as much as the residual; otherwise they would drown it.
    points = np.vstack((covariates / np.sqrt(max(len(covariates), 1)), residuals(problem.arm))).T
    rng = problem.start_rng
    try:
        _, groups = kmeans2(points, problem.versions, minit="points", missing="raise", rng=rng)
    except ClusterError:
        return _random(problem, index)
    return soften(indicators(groups, problem.versions))


def _short(problem: Problem, index: int) -> Array:
    starts = (_random(problem, index) for _ in range(SHORT_RUNS))
    return problem.e_step(screen(problem, starts, SHORT_ITERATIONS)[0].theta).T


# Each takes the problem and the number of the start.
STARTS: dict[str, Callable[[Problem, int], Array]] = {
    "random": _random,
    "quantile": _quantile,
    "kmeans": _kmeans,
    "short": _short,
}
