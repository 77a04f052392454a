"""Informed starts: guesses from the pooled residuals, screened by short penalised runs.

Every guess is a function of the rows' values, so none depends on their order or their units.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg.lapack import dsygv

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.solvers import screen
from lvsim.model.mixture.starts import groups_of, random_tilts, residuals
from lvsim.model.seeds import Rng
from lvsim.model.stable.penalties import prior_with

# Stacked guesses are screened with slopes and variances all but shared: the likelihood's spurious
# maxima need that freedom. The others are screened with little sharing.
STRONG, WEAK = prior_with(300.0, 1000.0), prior_with(3.0, 10.0)
SCREENING_ITERATIONS = 12
RARE = 0.1


def _stacked(arm: Arm, versions: int, tilts: Iterator[Array], rng: Rng) -> Iterator[Array]:
    """Guesses for versions that lie one above the other."""
    residual = residuals(arm)
    yield groups_of(residual, versions)
    rare_lowest = RARE + np.arange(versions - 1) * ((1 - RARE) / (versions - 1))
    yield groups_of(residual, versions, rare_lowest)
    yield groups_of(residual, versions, 1 - rare_lowest[::-1])
    while True:
        # The gate passes part of the versions' gap to the pooled slopes; a tilt may undo that.
        tilt = next(tilts) / 2
        yield groups_of(residual + tilt, versions)
        yield groups_of(residual - tilt, versions)


def _unlike(arm: Arm, versions: int, tilts: Iterator[Array], rng: Rng) -> Iterator[Array]:
    """Guesses for versions that differ in their slopes or their noise."""
    residual, design = residuals(arm), arm.design.values
    # Where lines cross, the residuals grow along the direction in which their slopes differ.
    axes = dsygv((design * residual**2) @ design.T, arm.design.gram / arm.rows)[1]

    def by_slope(along: Array) -> Array:
        return groups_of(residual * along / (along**2 + 0.3), versions)

    for rank, axis in enumerate(axes.T[::-1][:versions]):
        along = axis @ design
        yield by_slope(along * np.copysign(1, (along * along + 1) @ along))
        if rank == 0:
            middle = np.sort(residual)[(arm.rows - 1) // 2 : arm.rows // 2 + 1]
            yield groups_of(np.abs(residual - (middle[0] + middle[-1]) / 2), versions)
    while True:
        yield by_slope(next(tilts) + rng.normal() / 2)
        yield groups_of(next(tilts) + residual / 2, versions)


def informed_starts(problem: Problem, count: int, rng: Rng) -> list[Array]:
    """The most promising of `count` guesses: up to three, and of both kinds."""
    arm, versions, prior = problem.arm, problem.versions, problem.prior
    families = (_stacked, count - count // 2, STRONG, 2), (_unlike, count // 2, WEAK, 1)
    starts, tilts = [], random_tilts(arm, rng)
    for guesses, tries, screening_prior, keep in families:
        problem.set_prior(screening_prior)
        some = islice(guesses(arm, versions, tilts, rng), tries)
        runs = screen(problem, some, SCREENING_ITERATIONS)
        starts += [problem.e_step(run.theta).T for run in runs[:keep]]
    problem.set_prior(prior)
    return starts
