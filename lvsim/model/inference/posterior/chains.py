"""Several chains on one arm: their starts, their warm-up, and the jumps that join their modes."""

from collections.abc import Callable, Iterable
from itertools import combinations, cycle, islice
from typing import Any, NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.posterior.canonical import canonical
from lvsim.model.inference.posterior.prior import Coordinates, new_coordinates, new_hierarchy
from lvsim.model.inference.posterior.sampler import Sampler, metric_at
from lvsim.model.mixture.fitted import Standardized
from lvsim.model.mixture.problem import Problem
from lvsim.model.seeds import Seed, generator

BLOCK = 50  # iterations between two reports of progress, and in each mean that marks a mode


class Effort(NamedTuple):
    """The iterations of each chain. Without `scouting` the chains try no jumps."""

    chains: int
    draws: int
    warmup: tuple[int, ...]  # windows, between which the metric is renewed
    scouting: int = 0  # blocks after the warm-up, whose means mark the modes


class Workers(NamedTuple):
    """How the chains are run. Each has its own random stream, so the draws do not depend on it."""

    map: Callable[..., Iterable[Any]] = map
    done: Callable[[int], object] = int  # is told of each block of iterations


def _aligned(fit: Standardized, thetas: Iterable[Array]) -> list[Array]:
    """Each θ with its versions in the order whose rows agree best with the fit's."""
    problem, result = Problem(fit.arm, len(fit.resp)), []
    for theta in thetas:
        overlap, order = fit.resp @ problem.e_step(theta), np.arange(problem.versions)
        for _ in range(problem.versions):
            own, other = np.unravel_index(overlap.argmax(), overlap.shape)
            order[own], overlap[own], overlap[:, other] = other, -1, -1
        result.append(fit.layout.reorder(theta, order))
    return result


def _starts(fit: Standardized, coordinates: Coordinates, effort: Effort) -> list[Array]:
    """The fit, then its search's other candidates. A thorough run adds one with no differences."""
    starts = [fit.theta, *_aligned(fit, fit.rivals)]
    if effort.scouting:
        merged = coordinates.from_theta(fit.theta)
        merged[: coordinates.deviations] = 0
        starts.insert(3, coordinates.to_theta(merged))
    return list(islice(cycle(starts), effort.chains))


def run_chains(fit: Standardized, effort: Effort, seed: Seed, workers: Workers) -> Array:
    """The (chains, draws, size) values of θ, with the versions in no particular order."""
    versions = len(fit.resp)
    arm, signs = form = canonical(fit.arm, versions)
    coordinates = new_coordinates(arm, versions)
    starts = list(map(form.start, _starts(fit, coordinates, effort)))
    narrowest = new_hierarchy(arm, versions).precision[0]
    metric = metric_at(Problem(arm, versions), coordinates, starts[0][None], narrowest)

    def warm(index: int, start: Array) -> tuple[Sampler, Array]:
        rng = generator(seed, index)
        sampler = Sampler(Problem(arm, versions), coordinates, metric, start, rng)
        return sampler, sampler.warm_up(effort.warmup)

    warmed = list(workers.map(warm, range(effort.chains), starts))
    # No mode is wide enough to make up for so poor a fit, and a chain might never leave it.
    best = max((sampler for sampler, _ in warmed), key=lambda sampler: sampler.loglik)
    least = best.loglik - 10 - fit.theta.size / 2
    for index, (sampler, _) in enumerate(warmed):
        if not sampler.loglik > least:
            warmed[index] = warm(effort.chains + index, best.theta)
    samplers, marks = map(list, zip(*warmed, strict=True))

    shifts = None
    if effort.scouting and versions > 1:
        for _ in range(effort.scouting):
            marks += workers.map(lambda sampler: sampler.run(BLOCK).mean(axis=0), samplers)
        shifts = np.array([first - second for first, second in combinations(marks, 2)])

    def draw(sampler: Sampler) -> Array:
        blocks = []
        for done in range(0, effort.draws, BLOCK):
            blocks.append(sampler.run(min(BLOCK, effort.draws - done), shifts))
            workers.done(len(blocks[-1]))
        return np.concatenate(blocks)

    return signs * coordinates.to_theta(np.array(list(workers.map(draw, samplers))))
