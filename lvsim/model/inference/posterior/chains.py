"""Several chains on one arm: their starts, their warm-up, and the jumps that join their modes."""

from collections.abc import Callable, Iterable
from itertools import combinations, cycle, islice
from typing import Any, NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.random import new_stream
from lvsim.model.inference.posterior.canonical import canonical
from lvsim.model.inference.posterior.prior import Coordinates, new_coordinates
from lvsim.model.inference.posterior.sampler import (
    BRISK,
    LONG,
    PATIENT,
    SHORT,
    USUAL,
    Pace,
    Sampler,
    force_of,
    new_guide,
)
from lvsim.model.mixture.clarity import overlapping
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.seeds import Seed, generator

BLOCK = 50  # iterations between two reports of progress, and in each mean that marks a mode
# The most variance between such means, beside that within a block, if there is one mode.
ALIKE = 0.1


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


def _starts(fit: ArmFit, coordinates: Coordinates, effort: Effort) -> list[Array]:
    """The fit, then its search's other contenders. A thorough run adds one with no differences."""
    starts = [fit.theta, *fit.rivals]
    if effort.scouting:
        merged = coordinates.from_theta(fit.theta)
        merged[: coordinates.deviations] = 0
        starts.insert(3, coordinates.to_theta(merged))
    return list(islice(cycle(starts), effort.chains))


def _first_pace(fit: ArmFit, effort: Effort) -> tuple[Pace, int]:
    """With how many times the effort to make. A run that does not scout goes by the fit.

    The gap between two versions that overlap has a long ridge, which short trajectories do not
    cross. With more versions they cost more, and the intervals are wide enough without them.
    """
    if effort.scouting:
        return USUAL, 1
    ridge = fit.versions == 2 and overlapping(fit.arm, fit.resp, fit.prob, 2)
    return (LONG, 2) if ridge else (SHORT, 1)


def _scout(samplers: list[Sampler], blocks: int, workers: Workers) -> Array | None:
    """Set the chains' pace from a few blocks of draws. Return the shifts between their modes."""
    runs = workers.map(lambda sampler: sampler.run(blocks * BLOCK), samplers)
    points = np.reshape(list(runs), (len(samplers) * blocks, BLOCK, -1))
    # The intercepts' deviations come first, and it is in them that modes differ.
    gaps = points[..., : samplers[0].work.versions - 1]
    alike = np.all(gaps.mean(axis=1).var(axis=0) < ALIKE * gaps.var(axis=1).mean(axis=0))
    for sampler in samplers:
        sampler.set_pace(BRISK if alike else PATIENT)
    shifts = [first - second for first, second in combinations(points.mean(axis=1), 2)]
    return np.array(shifts) if shifts and gaps.size else None


def run_chains(fit: ArmFit, effort: Effort, seed: Seed, workers: Workers) -> Array:
    """The (chains, draws, size) values of θ, with the versions in no particular order."""
    versions = len(fit.resp)
    arm, signs = form = canonical(fit.arm, versions)
    coordinates = new_coordinates(arm, versions)
    starts = list(map(form.start, _starts(fit, coordinates, effort)))
    guide = new_guide(work := Workspace(arm, versions), starts[0])
    shared, rng = (work, force_of(work, guide)), generator(seed)
    pace, every = _first_pace(fit, effort)
    streams = [new_stream(rng) for _ in range(2 * effort.chains)]

    def warm(index: int, start: Array) -> Sampler:
        own = shared if workers.map is map else (Workspace(arm, versions), force_of(work, guide))
        sampler = Sampler(*own, guide, start, streams[index])
        sampler.set_pace(pace)
        sampler.warm_up(effort.warmup * every)
        return sampler

    samplers = list(workers.map(warm, range(effort.chains), starts))
    # No mode is wide enough to make up for so poor a fit. A chain there might never leave, and one
    # that has only just left has learnt the wrong metric.
    best = max(samplers, key=lambda sampler: sampler.loglik)
    for index, sampler in enumerate(samplers):
        if not sampler.loglik > best.loglik - 10 - fit.theta.size / 2:
            samplers[index] = warm(effort.chains + index, best.theta)
    shifts = _scout(samplers, effort.scouting, workers) if effort.scouting else None

    def draw(sampler: Sampler) -> Array:
        blocks = []
        for done in range(0, effort.draws, BLOCK):
            blocks.append(
                sampler.run(every * min(BLOCK, effort.draws - done), shifts)[every - 1 :: every]
            )
            workers.done(len(blocks[-1]))
        return np.concatenate(blocks)

    return signs * coordinates.to_theta(np.array(list(workers.map(draw, samplers))))
