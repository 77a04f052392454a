"""The penalties of `stable`: fixed ones to begin with, then ones learnt from the fit."""

from typing import NamedTuple

import numpy as np

from lvsim.families.normal.least_squares import normal_equations
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.curvature import expert_information, gate_information, spread_matrix
from lvsim.model.mixture.problem import Prior, Problem
from lvsim.model.mixture.solvers import Run, run_briefly, solve
from lvsim.model.options import Options
from lvsim.model.stable.sharing import share_slopes, share_variances

GATE_RIDGE = 0.3
VARIANCE_SQUARES = 0.01
ROUNDS = 2
_ROUND = Options("stable", "newton", stop="per_row", tol=2e-5, max_iter=100)


class Candidate(NamedTuple):
    """A run, the score by which it competes with other starts, and the prior to go on under."""

    run: Run
    score: float
    prior: Prior


def prior_with(slopes: Array | float, variance_rows: float) -> Prior:
    return Prior(slopes, GATE_RIDGE, variance_rows, VARIANCE_SQUARES)


def _learn(problem: Problem) -> tuple[Prior, float]:
    """The prior that the current fit suggests, and that fit's log evidence up to a constant."""
    model, versions = problem.model, problem.versions
    experts = model.experts
    normal_equations(experts, model.resp)
    penalty = spread_matrix(experts.precision, versions, versions)
    slopes = share_slopes(
        experts.coef, expert_information(problem) + penalty, experts.precision[1:]
    )
    variances = share_variances(experts.sums[:, 0], experts.sums[:, 1], experts.shape)
    coef, gate = experts.coef.ravel(), model.gate.coef.ravel()
    ridge = spread_matrix(model.gate.ridge, versions - 1, versions)
    evidence = model.loglik[0] - (coef @ penalty @ coef + gate @ ridge @ gate) / 2
    evidence += slopes.evidence + variances.evidence
    evidence -= np.linalg.slogdet(gate_information(problem))[1] / 2
    return prior_with(slopes.strength, float(variances.strength)), float(evidence)


def settle(problem: Problem, start: Array) -> Candidate:
    """From `start`, alternate between learning the prior and fitting roughly under it."""
    problem.set_prior(prior_with(10.0, 100.0))
    problem.restart(start)
    run = run_briefly(problem, 1)
    for rounds_left in range(ROUNDS, -1, -1):
        if run.objective == -np.inf:
            return Candidate(run, -np.inf, problem.prior)
        prior, evidence = _learn(problem)
        if rounds_left:
            problem.set_prior(prior)
            run = solve(problem, _ROUND)
    return Candidate(run, evidence, prior)
