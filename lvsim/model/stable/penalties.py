"""The penalties of `stable`: fixed ones to begin with, then ones learnt from the fit."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.experts import PRECISION
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.shrinkage import spread_penalty
from lvsim.model.mixture.curvature import expert_information, gate_information, scored_information
from lvsim.model.mixture.problem import Prior, Problem
from lvsim.model.mixture.solvers import Run, solve
from lvsim.model.options import Options
from lvsim.model.stable.sharing import share_slopes, share_variances, weigh_gate

GATE_RIDGE = 0.3
VARIANCE_SQUARES = 0.01
ROUNDS = 2
# In log evidence. Runs that end at one maximum, or at ones that are about as good, differ by less.
CLEAR_LEAD = 2.5
_FIRST = Options("stable", "gem", tol=0.0, max_iter=1)
_ROUND = Options("stable", "newton", stop="per_row", tol=2e-5, max_iter=100)


class Candidate(NamedTuple):
    """A run, the score by which it competes with other starts, and the prior to go on under."""

    run: Run
    score: float
    prior: Prior
    sparsity: float = 0.0  # what the score gains if the gate may be sparse


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """By falling score, unless allowing for a sparse gate clearly puts another one first."""
    order = sorted(candidates, key=lambda each: -each.score)
    sparse = [each.score + each.sparsity for each in order]
    if max(sparse) > sparse[0] + CLEAR_LEAD:
        order.insert(0, order.pop(sparse.index(max(sparse))))
    return order


def prior_with(slopes: Array | float, variance_rows: float) -> Prior:
    return Prior(slopes, GATE_RIDGE, variance_rows, VARIANCE_SQUARES, 2 * variance_rows)


def _evidence(problem: Problem, of_sharing: float) -> tuple[float, float]:
    """The fit's log evidence up to a constant, and what it gains if the gate may be sparse."""
    model, versions = problem.model, problem.versions
    experts, gate = model.experts, model.gate
    penalty = spread_penalty(gate.coef, gate.ridge, versions)
    penalty += spread_penalty(experts.coef, experts.precision, versions)
    if not problem.arm.likelihood.least_squares:
        scoring = experts.scoring
        penalty += spread_penalty(scoring.shape, scoring.bounds[PRECISION], versions)
    laplace, sparsity = weigh_gate(gate.coef, gate_information(problem), gate.ridge)
    return float(model.loglik[0] - penalty + of_sharing + laplace), sparsity


def _learn_variances(problem: Problem) -> tuple[Prior, float]:
    """The new prior and its evidence, with a conjugate prior on σ."""
    experts = problem.model.experts
    precision = experts.precision[1 : len(experts.precision) - problem.arm.tied]
    slopes, of_slopes = share_slopes(experts.coef, expert_information(problem), precision)
    rows, of_variances = share_variances(experts.sums, experts.shape)
    return prior_with(slopes, rows), of_slopes + of_variances


def _learn_shapes(problem: Problem) -> tuple[Prior, float]:
    """Likewise for the other families, with a normal prior on the spread of each shape."""
    experts, layout = problem.model.experts, problem.layout
    information = scored_information(problem)
    free, theta = layout.terms - problem.arm.tied, experts.scoring.theta
    coef, shape, _ = layout.split(np.arange(layout.size))
    places = np.hstack((coef[:, :free], shape, coef[:, free:]))
    precision = np.concatenate((experts.precision[1:free], experts.scoring.bounds[PRECISION]))
    order = np.ix_(places.ravel(), places.ravel())
    strength, evidence = share_slopes(theta[places], information[order], precision, layout.shapes)
    prior = prior_with(strength[: free - 1], 0.0)._replace(shapes=strength[free - 1 :])
    return prior, evidence


def settle(problem: Problem, start: Array) -> Candidate:
    """From `start`, alternate between learning the prior and fitting roughly under it."""
    learn = _learn_variances if problem.arm.likelihood.least_squares else _learn_shapes
    problem.set_prior(prior_with(10.0, 100.0))
    problem.restart(start)
    run = solve(problem, _FIRST)
    for rounds_left in range(ROUNDS, -1, -1):
        if run.objective == -np.inf:
            return Candidate(run, -np.inf, problem.prior)
        prior, of_sharing = learn(problem)
        if rounds_left:
            problem.set_prior(prior)
            run = solve(problem, _ROUND)
    evidence, sparsity = _evidence(problem, of_sharing)
    return Candidate(run, evidence, prior, sparsity)
