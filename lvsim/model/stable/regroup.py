"""A way out of the maxima at which one expert covers two versions while two others share one.

EM cannot leave such a maximum, and every guess may lead there if the versions' shares are uneven.
"""

from collections.abc import Iterator

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.solvers import screen
from lvsim.model.mixture.starts import soften
from lvsim.model.stable.informed import SCREENING_ITERATIONS
from lvsim.model.stable.penalties import Candidate, settle


def _guesses(resp: Array, residual: Array) -> Iterator[Array]:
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


def regrouped(problem: Problem, best: Candidate) -> Iterator[Candidate]:
    """Ever better candidates than `best`, each one merge and one split from the last.

    A guess goes on only if a short run already beats the fit, which spurious maxima seldom do.
    """
    if problem.versions < 3 or best.score == -np.inf:
        return
    for _ in range(problem.versions - 1):
        problem.set_prior(best.prior)
        resp = problem.e_step(best.run.theta).T
        residual = problem.model.experts.residual[:, : problem.rows].copy()
        run = screen(problem, _guesses(resp, residual), SCREENING_ITERATIONS)[0]
        if not run.objective > best.run.objective:
            return
        candidate = settle(problem, problem.e_step(run.theta).T)
        if not candidate.score > best.score + 1:
            return
        yield (best := candidate)
