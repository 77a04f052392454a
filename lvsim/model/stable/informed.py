"""Informed starts: guesses from the pooled residuals, screened by short penalised runs.

Every guess is a function of the rows' values, so none depends on their order or their units.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, repeat

import numpy as np
from scipy.linalg.lapack import dsygv

from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.solvers.stable import Race, run_race
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.starts import SOFTNESS, even_cuts, random_tilts, residuals
from lvsim.model.seeds import Rng
from lvsim.model.stable.penalties import prior_with

# Stacked guesses are screened with slopes and variances all but shared: the likelihood's spurious
# maxima need that freedom. The others are screened with little sharing.
STRONG, WEAK = prior_with(300.0, 1000.0), prior_with(3.0, 10.0)
SCREENING_ITERATIONS = 12
PACES = 0.75, 0.5  # see `Race`
RARE = 0.1
_BATCH = 8  # guesses that are held at once

# A score for each row, and the quantiles at which it is cut into the versions' groups
Guess = tuple[Array, Array]


@lru_cache(maxsize=64)
def _uneven_cuts(versions: int) -> tuple[Array, Array]:
    """For a rare lowest version, and for a rare highest one."""
    rare_lowest = RARE + np.arange(versions - 1) * ((1 - RARE) / (versions - 1))
    return rare_lowest, 1 - rare_lowest[::-1]


def _stacked(arm: Arm, versions: int, tilts: Iterator[Array], rng: Rng) -> Iterator[Guess]:
    """Guesses for versions that lie one above the other."""
    residual, even = residuals(arm), even_cuts(versions)
    for cuts in (even, *_uneven_cuts(versions)):
        yield residual, cuts
    while True:
        # The gate passes part of the versions' gap to the pooled slopes; a tilt may undo that.
        tilt = next(tilts) / 2
        yield residual + tilt, even
        yield residual - tilt, even


def _unlike(arm: Arm, versions: int, tilts: Iterator[Array], rng: Rng) -> Iterator[Guess]:
    """Guesses for versions that differ in their slopes or their noise."""
    residual, design, even = residuals(arm), arm.design.values, even_cuts(versions)

    def by_slope(along: Array) -> Array:
        return residual * along / (along * along + 0.3)

    # Where lines cross, the residuals grow along the direction in which their slopes differ.
    axes = dsygv((design * residual**2) @ design.T, arm.design.gram)[1]
    along = (axes.T[: -versions - 1 : -1] * math.sqrt(arm.rows)) @ design
    first, *others = by_slope(along * np.copysign(1, np.vecdot(along * along + 1, along))[:, None])
    yield first, even
    middle = np.sort(residual)[(arm.rows - 1) // 2 : arm.rows // 2 + 1].tolist()
    yield np.abs(residual - (middle[0] + middle[-1]) / 2), even
    yield from zip(others, repeat(even))
    while True:
        yield by_slope(next(tilts) + rng.normal() / 2), even
        yield next(tilts) + residual / 2, even


def _screen(problem: Problem, guesses: Iterator[Guess], keep: int) -> list[Array]:
    """The θ of the `keep` brief runs that end highest."""
    runs: list[tuple[float, Array]] = []
    even = even_cuts(problem.versions).tolist()
    problem.set_exact(False)
    while batch := list(islice(guesses, _BATCH)):
        # Rare versions are the less likely, and a run is given up sooner after stronger ones.
        batch.sort(key=lambda guess: guess[1].tolist() != even)
        scores, cuts = map(np.array, zip(*batch, strict=True))
        reached = np.empty((len(batch), problem.layout.size))
        paths = np.full((len(batch), SCREENING_ITERATIONS), -np.inf)
        race = Race(scores, np.sort(scores), cuts, SOFTNESS, keep, *PACES, reached, paths)
        run_race(problem.model, race)
        problem.raise_error()
        runs += zip(paths[:, -1].tolist(), reached, strict=True)
    problem.set_exact(True)
    return [theta for _, theta in sorted(runs, key=lambda run: -run[0])[:keep]]


def informed_starts(problem: Problem, count: int, rng: Rng) -> list[Array]:
    """The most promising of `count` guesses: up to three, and of both kinds."""
    arm, versions = problem.arm, problem.versions
    families = (_stacked, count - count // 2, STRONG, 2), (_unlike, count // 2, WEAK, 1)
    starts, tilts, prior = [], random_tilts(arm, rng), problem.prior
    for guesses, tries, screening_prior, keep in families:
        problem.set_prior(screening_prior)
        reached = _screen(problem, islice(guesses(arm, versions, tilts, rng), tries), keep)
        starts += [problem.e_step(theta).T for theta in reached]
    problem.set_prior(prior)
    return starts
