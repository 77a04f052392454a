"""Where EM begins. A start is a (K, n) array of responsibilities."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels.groups import fill_groups
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.assignment import indicators
from lvsim.model.mixture.problem import Problem, as_responsibilities, name_of
from lvsim.model.mixture.solvers import screen
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.seeds import Rng

# The share of a grouped start that is spread evenly, so that the first gate cannot separate.
SOFTNESS = 0.02
SHORT_RUNS, SHORT_ITERATIONS = 20, 10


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


def _random(work: Workspace, index: int) -> Array:
    drawn, leader = (
        work.start_rng.dirichlet(np.ones(work.versions), work.rows),
        work.model.rows.leader,
    )
    return (drawn[leader] if len(leader) else drawn).T


def _quantile(work: Workspace, index: int) -> Array:
    tilt = next(random_tilts(work.arm, work.start_rng)) if index else 0.0
    score = residuals(work.arm) + tilt / 2
    return groups_of(work.arm.assignment.site_means(score[None])[0], work.versions)


def _kmeans(work: Workspace, index: int) -> Array:
    from scipy.cluster.vq import ClusterError, kmeans2

    covariates = work.arm.design.values[1:]
    # The covariates together weigh as much as the residual; otherwise they would drown it.
    points = np.vstack((covariates / np.sqrt(max(len(covariates), 1)), residuals(work.arm))).T
    rng = work.start_rng
    try:
        _, groups = kmeans2(points, work.versions, minit="points", missing="raise", rng=rng)
    except ClusterError:
        return _random(work, index)
    return soften(indicators(groups, work.versions))


def _short(work: Workspace, index: int) -> Array:
    starts = (_random(work, index) for _ in range(SHORT_RUNS))
    return work.resp_at(screen(work, starts, SHORT_ITERATIONS)[0].theta)


# Each takes the workspace and the number of the start.
STARTS: dict[str, Callable[[Workspace, int], Array]] = {
    "random": _random,
    "quantile": _quantile,
    "kmeans": _kmeans,
    "short": _short,
}


def draw_start(init: str | Callable[..., Any], work: Workspace, index: int) -> Array:
    """Start number `index` of a built-in kind, or from the user's function."""
    if isinstance(init, str):
        return STARTS[init](work, index)
    given = init(problem := Problem(work, for_start=True))
    work.python_seconds += problem.python_seconds
    try:
        shape = np.shape(given)
        if len(shape) == 2:
            return as_responsibilities(given, work.rows, work.versions)
        if shape == (problem.size,):  # One that is not finite gives a failed fit.
            return problem.e_step(given).T
        found = f"It has shape {shape}." if shape else f"It is of type {type(given).__name__}."
    except (TypeError, ValueError) as error:
        found = str(error)
    raise InputError(
        f"The start {name_of(init)!r} must give responsibilities of shape "
        f"{(work.rows, work.versions)}, or a theta of length {problem.size}. {found}"
    )
