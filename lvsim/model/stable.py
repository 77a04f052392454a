"""What the method `stable` adds to EM: a learnt prior, informed starts, and regrouping.

The prior is empirical Bayes. Each covariate's slope may differ between the versions. Those
differences get a spike-and-slab prior whose scale and sparsity are averaged over, so a difference
is shrunk only when it is within noise of zero and others are too. The result is one normal
precision per covariate that shrinks as much as that prior does, which keeps the M-step a linear
solve. The versions' variances get an inverse-gamma prior whose strength is averaged over likewise.

The starts are guesses from the pooled residuals, screened by short penalised runs. Every guess is a
function of the rows' values, so none depends on their order or their units. Where the first guess
leads to a fit that is plainly right, the others are not made.

Regrouping leaves the maxima at which one expert covers two versions while two others share one. EM
cannot, and every guess may lead there if the versions' shares are uneven.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsygv

from lvsim.kernels.compiler.jit import address_of
from lvsim.kernels.learning import Priors
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.solvers.newton import run_newton
from lvsim.kernels.solvers.stable import Race, run_race, run_rounds
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.clarity import least_rows, pooled_loglik, weakness
from lvsim.model.mixture.solvers import Run, ended, new_monitor, screen
from lvsim.model.mixture.starts import (
    SOFTNESS,
    even_cuts,
    groups_of,
    random_tilts,
    residuals,
    soften,
)
from lvsim.model.mixture.workspace import Prior, Workspace
from lvsim.model.options import Options
from lvsim.model.seeds import Rng

SPIKE = 0.1  # its SD, relative to the slab's


def _spikes_and_slabs(scales: Iterable[float], shares: tuple[float, ...]) -> Array:
    """From the slab's possible SDs, and the possible shares of covariates that are in it."""
    return np.array([(sd**2, (SPIKE * sd) ** 2, share) for sd in scales for share in shares])


# In pooled residual SDs per SD of the covariate
SLOPE_PRIORS = _spikes_and_slabs(np.geomspace(0.15, 2.0, 7), (0.2, 0.5, 0.999))
# In logits. They serve only to choose between fits.
GATE_PRIORS = _spikes_and_slabs((0.5, 1.0, 2.0), (0.15, 0.4, 0.999))
VARIANCE_ROWS = np.array([4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0])
# The same strengths, as normal priors on a log shape
SHAPE_PRIORS = np.array([(0.5 / rows, 0.5 / rows, 1.0) for rows in VARIANCE_ROWS])
PRIORS = Priors(SLOPE_PRIORS, SHAPE_PRIORS, GATE_PRIORS, VARIANCE_ROWS)

GATE_RIDGE = 0.3
VARIANCE_SQUARES = 0.01
# In log evidence. Runs that end at one maximum, or at ones that are about as good, differ by less.
CLEAR_LEAD = 2.5
_ROUND = Options("stable", "newton", stop="per_row", tol=2e-5, max_iter=100)


class Contender(NamedTuple):
    """A run, the score by which it competes with other starts, and the prior to go on under."""

    run: Run
    score: float
    prior: Prior
    sparsity: float = 0.0  # what the score gains if the gate may be sparse
    resp: Array | None = None  # (K, n) at the run's end, if they were kept


def ranked(contenders: list[Contender]) -> list[Contender]:
    """By falling score, unless allowing for a sparse gate clearly puts another one first."""
    order = sorted(contenders, key=lambda each: -each.score)
    sparse = [each.score + each.sparsity for each in order]
    if max(sparse) > sparse[0] + CLEAR_LEAD:
        order.insert(0, order.pop(sparse.index(max(sparse))))
    return order


def prior_with(slopes: Array | float, variance_rows: float) -> Prior:
    return Prior(slopes, GATE_RIDGE, variance_rows, VARIANCE_SQUARES, 2 * variance_rows)


_FIRST = prior_with(10.0, 100.0)


def settle(work: Workspace, start: Array, keep: bool = True) -> Contender:
    """From `start`, alternate between learning the prior and fitting roughly under it.

    With `keep`, the contender holds its responsibilities.
    """
    work.set_prior(_FIRST)
    work.restart(start)
    work.set_exact(False)
    monitor = new_monitor(work, _ROUND)
    solving = work.model, monitor, work.memory
    newton_at = address_of(run_newton, *solving)
    evidence, sparsity = run_rounds(*solving, newton_at, work.learning, PRIORS)
    run = ended(work, monitor)
    work.adopt_prior()
    kept = keep and run.objective > -math.inf
    resp = work.model.resp[:, : work.rows].copy() if kept else None
    return Contender(run, evidence, work.prior, sparsity, resp)


# Stacked guesses are screened with slopes and variances all but shared: the likelihood's spurious
# maxima need that freedom. The others are screened with little sharing.
STRONG, WEAK = prior_with(300.0, 1000.0), prior_with(3.0, 10.0)
SCREENING_ITERATIONS = 12
# See `Race`. A small arm has many maxima, among which it keeps to EM's own path.
EM_STEPS, STRIDES = np.zeros(SCREENING_ITERATIONS), np.array([0, 1.5, 1.8, 1.8, 0, 1.8, 1.8, 1.8])
PACES = 0.75, 0.5
RARE = 0.1
_BATCH = 8  # guesses that are held at once

# A score for each row, and the quantiles at which it is cut into the versions' groups
Guess = tuple[Array, Array]


@lru_cache(maxsize=64)
def _uneven_cuts(versions: int) -> tuple[Array, Array]:
    """For a rare lowest version, and for a rare highest one."""
    rare_lowest = RARE + np.arange(versions - 1) * ((1 - RARE) / (versions - 1))
    return rare_lowest, 1 - rare_lowest[::-1]


def _stacked(arm: Arm, versions: int, tilts: Iterator[Array]) -> Iterator[Guess]:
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
    axes = dsygv((arm.design.counted[:, : arm.rows] * residual**2) @ design.T, arm.design.gram)[1]
    along = (axes.T[: -versions - 1 : -1] * math.sqrt(arm.design.total)) @ design
    first, *others = by_slope(along * np.copysign(1, np.vecdot(along * along + 1, along))[:, None])
    yield first, even
    middle = np.sort(residual)[(arm.rows - 1) // 2 : arm.rows // 2 + 1].tolist()
    yield np.abs(residual - (middle[0] + middle[-1]) / 2), even
    yield from zip(others, repeat(even))
    while True:
        yield by_slope(next(tilts) + rng.normal() / 2), even
        yield next(tilts) + residual / 2, even


def _screen(work: Workspace, guesses: Iterator[Guess], keep: int, strides: Array) -> list[Array]:
    """The θ of the `keep` brief runs that end highest."""
    runs: list[tuple[float, Array]] = []
    even = even_cuts(work.versions).tolist()
    work.set_exact(False)
    while batch := list(islice(guesses, _BATCH)):
        # Rare versions are the less likely, and a run is given up sooner after stronger ones.
        batch.sort(key=lambda guess: guess[1].tolist() != even)
        scores, cuts = map(np.array, zip(*batch, strict=True))
        scores = work.arm.assignment.site_means(scores)
        reached = np.empty((len(batch), work.layout.size))
        paths = np.full((len(batch), len(strides)), -np.inf)
        steps = strides, work.memory.vectors[0]
        race = Race(scores, np.sort(scores), cuts, SOFTNESS, keep, *PACES, *steps, reached, paths)
        run_race(work.model, race)
        work.raise_error()
        runs += zip(paths[:, -1].tolist(), reached, strict=True)
    work.set_exact(True)
    return [theta for _, theta in sorted(runs, key=lambda run: -run[0])[:keep]]


def first_try(work: Workspace) -> tuple[Contender | None, bool]:
    """The fit from the first guess, if it has a chance to be plainly right, and whether it is."""
    arm, versions, model = work.arm, work.versions, work.model
    if not arm.likelihood.least_squares or arm.gate.total < versions * least_rows(arm):
        return None, False
    first = settle(work, groups_of(arm.assignment.site_means(residuals(arm)[None])[0], versions))
    if first.resp is None:
        return None, False
    order, gain = model.experts.coef[:, 0].argsort(), model.loglik[0] + arm.loglik_offset
    resp, prob = first.resp[order], model.gate.prob[order, : arm.rows]
    return first, not weakness(arm, resp, prob, lambda: gain - pooled_loglik(arm))


def informed_starts(work: Workspace, count: int, rng: Rng, tried: bool = False) -> list[Array]:
    """The most promising of `count` guesses: up to three, and of both kinds.

    If the first guess has been `tried`, it counts as one of them and is left out.
    """
    arm, versions = work.arm, work.versions
    starts, tilts, prior = [], random_tilts(arm, rng), work.prior
    stacked = islice(_stacked(arm, versions, tilts), tried, count - count // 2)
    unlike = islice(_unlike(arm, versions, tilts, rng), count // 2)
    for guesses, screening_prior, keep in (stacked, STRONG, 2 - tried), (unlike, WEAK, 1):
        work.set_prior(screening_prior)
        reached = _screen(work, guesses, keep, STRIDES if tried else EM_STEPS)
        starts += [work.resp_at(theta) for theta in reached]
    work.set_prior(prior)
    return starts


def _merges_and_splits(resp: Array, residual: Array) -> Iterator[Array]:
    """Merge the two versions that overlap most, and cut each other one in turn along its mean."""
    overlap = resp @ resp.T / (resp.sum(axis=1) + 1e-9)
    np.fill_diagonal(overlap, -1)
    kept, freed = divmod(int(overlap.argmax()), len(resp))
    for cut in sorted(set(range(len(resp))) - {kept, freed}):
        guess = resp.copy()
        guess[kept] += resp[freed]
        guess[freed] = resp[cut] * (residual[cut] > 0)
        guess[cut] -= guess[freed]
        yield soften(guess)


def regrouped(work: Workspace, best: Contender) -> Iterator[Contender]:
    """Ever better contenders than `best`, each one merge and one split from the last.

    A guess goes on only if a short run already beats the fit, which spurious maxima seldom do.
    """
    if work.versions < 3 or best.score == -np.inf:
        return
    for _ in range(work.versions - 1):
        work.set_prior(best.prior)
        resp = work.resp_at(best.run.theta)
        residual = work.model.experts.residual[:, : work.rows].copy()
        run = screen(work, _merges_and_splits(resp, residual), SCREENING_ITERATIONS)[0]
        if not run.objective > best.run.objective:
            return
        contender = settle(work, work.resp_at(run.theta))
        if not contender.score > best.score + 1:
            return
        yield (best := contender)
