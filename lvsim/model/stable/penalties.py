"""The penalties of `stable`: fixed ones to begin with, then ones learnt from the fit."""

import math
from typing import NamedTuple

from lvsim.kernels.compiler.jit import address_of
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.solvers.newton import run_newton
from lvsim.kernels.solvers.stable import run_rounds
from lvsim.model.mixture.problem import Prior, Problem
from lvsim.model.mixture.solvers import Run, ended, new_monitor
from lvsim.model.options import Options
from lvsim.model.stable.sharing import PRIORS

GATE_RIDGE = 0.3
VARIANCE_SQUARES = 0.01
# In log evidence. Runs that end at one maximum, or at ones that are about as good, differ by less.
CLEAR_LEAD = 2.5
_ROUND = Options("stable", "newton", stop="per_row", tol=2e-5, max_iter=100)


class Candidate(NamedTuple):
    """A run, the score by which it competes with other starts, and the prior to go on under."""

    run: Run
    score: float
    prior: Prior
    sparsity: float = 0.0  # what the score gains if the gate may be sparse
    resp: Array | None = None  # (n, K) at the run's end, if they were kept


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """By falling score, unless allowing for a sparse gate clearly puts another one first."""
    order = sorted(candidates, key=lambda each: -each.score)
    sparse = [each.score + each.sparsity for each in order]
    if max(sparse) > sparse[0] + CLEAR_LEAD:
        order.insert(0, order.pop(sparse.index(max(sparse))))
    return order


def prior_with(slopes: Array | float, variance_rows: float) -> Prior:
    return Prior(slopes, GATE_RIDGE, variance_rows, VARIANCE_SQUARES, 2 * variance_rows)


_FIRST = prior_with(10.0, 100.0)


def settle(problem: Problem, start: Array, keep: bool = True) -> Candidate:
    """From `start`, alternate between learning the prior and fitting roughly under it.

    With `keep`, the candidate holds its responsibilities.
    """
    problem.set_prior(_FIRST)
    problem.restart(start)
    problem.set_exact(False)
    monitor = new_monitor(problem, _ROUND)
    solving = problem.model, monitor, problem.memory
    newton_at = address_of(run_newton, *solving)
    evidence, sparsity = run_rounds(*solving, newton_at, problem.learning, PRIORS)
    run = ended(problem, monitor)
    problem.adopt_prior()
    kept = keep and run.objective > -math.inf
    resp = problem.model.resp[:, : problem.rows].copy().T if kept else None
    return Candidate(run, evidence, problem.prior, sparsity, resp)
