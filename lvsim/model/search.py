"""The one fitting routine: run each start out, and keep the best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lvsim.kernels.groups import distance
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.solvers import Run, solve
from lvsim.model.mixture.starts import STARTS
from lvsim.model.options import Options
from lvsim.model.stable.informed import informed_starts
from lvsim.model.stable.penalties import Candidate, ranked, settle
from lvsim.model.stable.regroup import regrouped

# Two runs agree when they would give all but this share of the rows to the same versions.
DISAGREEMENT = 0.05


class Search(NamedTuple):
    """The best run, among `starts` that were run out."""

    run: Run
    starts: int
    agreed: int
    rivals: tuple[Array, ...] = ()  # the θ of the other runs, best first
    lead: float = np.inf  # of its score, over the best run that ended elsewhere


def _starts(problem: Problem, options: Options, given: Array | None) -> Iterator[Array]:
    if given is not None:
        yield from [given] * options.starts
        return
    if options.init == "informed":
        yield from informed_starts(problem, options.starts, problem.start_rng)
    else:
        for index in range(options.starts):
            yield STARTS[options.init](problem, index)


def agree(first: Array, second: Array) -> bool:
    """Whether two (n, K) arrays of responsibilities are alike, up to the order of the versions."""
    first, second = np.ascontiguousarray(first.T), np.ascontiguousarray(second.T)
    most = 2 * DISAGREEMENT * first.shape[1]
    return distance(first, second) < most and distance(second, first) < most


def _run_out(problem: Problem, start: Array, options: Options, keep: bool) -> Candidate:
    if options.method.penalised:
        return settle(problem, start, keep)
    problem.restart(start)
    run = solve(problem, options)
    return Candidate(run, run.objective, problem.prior)


def _resp_of(problem: Problem, candidate: Candidate) -> Array:
    return problem.e_step(candidate.run.theta) if candidate.resp is None else candidate.resp


def search(problem: Problem, options: Options, given: Array | None) -> Search:
    """Fit from the options' starts, or from the `given` one, and leave the winner's prior set."""
    informed = options.init == "informed" and given is None  # Then few starts are run out.
    starts = _starts(problem, options, given)
    candidates = [_run_out(problem, start, options, informed) for start in starts]
    if options.method.penalised and informed:
        candidates += regrouped(problem, ranked(candidates)[0])
    best, *others = ranked(candidates)
    run, agreed, lead = best.run, 1, np.inf
    if others:
        winner = _resp_of(problem, best)
        apart = [each for each in others if not agree(winner, _resp_of(problem, each))]
        agreed, lead = len(candidates) - len(apart), best.score - apart[0].score if apart else lead
    if options.method.penalised and run.objective > -np.inf:
        problem.set_prior(best.prior)
        problem.move_to(run.theta)
        run = solve(problem, options)
    rivals = tuple(other.run.theta for other in others if other.score > -np.inf)
    return Search(run, len(candidates), agreed, rivals, lead)
