"""The search for one arm's mixture: run each start out, and keep the best."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lvsim.kernels.groups import distance
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.solvers import monitor
from lvsim.model.mixture.solvers import Run, solve
from lvsim.model.mixture.starts import draw_start
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.options import Options, resolve
from lvsim.model.stable import Contender, first_try, informed_starts, ranked, regrouped, settle

# Two runs agree when they would give all but this share of the rows to the same versions.
DISAGREEMENT = 0.05
ALIKE_STARTS = 0.1  # Starts that differ by less than this share are run out only once.
_USUAL_STARTS = resolve("stable").starts
_ONE_ITERATION = Options("oracle", max_iter=1)


class Search(NamedTuple):
    """The best run, among `starts` that were run out."""

    run: Run
    starts: int = 1
    agreed: int = 1
    rivals: tuple[Array, ...] = ()  # the θ of the other runs, best first
    lead: float = np.inf  # of its score, over the best run that ended elsewhere


def _guesses(work: Workspace, options: Options) -> Iterable[Array]:
    if options.init == "informed":
        return informed_starts(work, options.starts, work.start_rng)
    return (draw_start(options.init, work, index) for index in range(options.starts))


def _starts(work: Workspace, options: Options) -> Iterator[Array]:
    """The guesses cannot know how recorded versions are numbered, so they are made without them."""
    arm, assignment = work.arm, work.arm.assignment
    if assignment.known is not None:
        yield np.full((work.versions, work.rows), 1 / work.versions)  # The records alone.
        unrecorded = arm._replace(assignment=assignment._replace(known=None))
        work = Workspace(unrecorded, work.versions, seed=work.seed)
    if not assignment.all_known:
        yield from _guesses(work, options)


def agree(first: Array, second: Array, share: float = DISAGREEMENT) -> bool:
    """Whether two (K, n) arrays of responsibilities are alike, up to the order of the versions."""
    first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
    most = 2 * share * first.shape[1]
    return distance(first, second) < most and distance(second, first) < most


def _run_out(work: Workspace, start: Array, options: Options, keep: bool) -> Contender:
    start = work.arm.assignment.conform(start)
    if options.method.penalised:
        return settle(work, start, keep)
    work.restart(start)
    run = solve(work, options)
    return Contender(run, run.objective, work.prior)


def _resp_of(work: Workspace, contender: Contender) -> Array:
    return work.resp_at(contender.run.theta) if contender.resp is None else contender.resp


def _stable_contenders(work: Workspace, options: Options) -> list[Contender]:
    """Asked for more starts than usual, it runs them all out, however well the first has done."""
    hasty = 1 < options.starts <= _USUAL_STARTS and work.arm.assignment.known is None
    first, plain = first_try(work) if hasty else (None, False)
    starts: Iterable[Array] = _starts(work, options)
    if first:
        starts = () if plain else informed_starts(work, options.starts, work.start_rng, tried=True)
    found = [(_resp_of(work, first), first)] if first else []
    for start in starts:
        alike = (each for place, each in found if hasty and agree(place, start, ALIKE_STARTS))
        found.append((start, next(alike, None) or _run_out(work, start, options, True)))
    contenders = [each for _, each in found]
    return [*contenders, *regrouped(work, ranked(contenders)[0])]


def search(work: Workspace, options: Options, given: Array | None) -> Search:
    """Fit from the options' starts, or from the `given` one, and leave the winner's prior set."""
    informed = options.init == "informed" and given is None  # Then few starts are run out.
    if options.method.penalised and informed:
        contenders = _stable_contenders(work, options)
    else:
        starts = _starts(work, options) if given is None else [given] * options.starts
        contenders = [_run_out(work, start, options, informed) for start in starts]
    best, *others = ranked(contenders) if len(contenders) > 1 else contenders
    run, agreed, lead, rivals = best.run, 1, np.inf, []
    if others:
        winner = _resp_of(work, best)
        apart = [each for each in others if not agree(winner, _resp_of(work, each))]
        agreed, lead = len(contenders) - len(apart), best.score - apart[0].score if apart else lead
        rivals = [other.run.theta for other in others if other.score > -np.inf]
    if options.method.penalised and run.objective > -np.inf:
        work.set_prior(best.prior)
        work.move_to(run.theta)
        run = solve(work, options)
    return Search(run, len(contenders), agreed, tuple(rivals), lead)


def fit_to_labels(work: Workspace, labels: Array) -> Search:
    """Where the versions are seen, or there is only one, a single M-step is the whole fit."""
    work.restart(labels)
    run = solve(work, _ONE_ITERATION)
    # Least squares weighs a shared curve's rows by the last σ, so it takes a few turns to settle.
    for _ in range(4 if work.arm.tied and len(labels) > 1 else 0):
        work.set_resp(labels)
        run = solve(work, _ONE_ITERATION)
    return Search(run._replace(status=monitor.CONVERGED) if run.status == monitor.MAX_ITER else run)
