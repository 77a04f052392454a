"""Fitting one arm: from its starts to ordered versions on the caller's scale."""

import numpy as np

from lvsim.kernels.estimators import Fitted
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.parameters import Theta
from lvsim.kernels.solvers import monitor
from lvsim.machine import process_seconds, thread_seconds
from lvsim.model.design import Population
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.curvature import (
    effective_coefficients,
    effective_parameters,
    measure_curvature,
)
from lvsim.model.mixture.fitted import MESSAGES, Mixture, Standardized
from lvsim.model.mixture.means import expert_means, predictors
from lvsim.model.mixture.problem import Problem, to_caller
from lvsim.model.mixture.solvers import Run, solve
from lvsim.model.options import Options
from lvsim.model.search import Search, search
from lvsim.model.seeds import Seed

_ONE_ITERATION = Options("oracle", max_iter=1)


def _one_m_step(problem: Problem, labels: Array) -> Search:
    """Where the versions are known, or there is only one, a single M-step is the whole fit."""
    problem.restart(labels)
    run = solve(problem, _ONE_ITERATION)
    # Least squares weighs a shared curve's rows by the last σ, so it takes a few turns to settle.
    for _ in range(4 if problem.arm.tied and len(labels) > 1 else 0):
        problem.set_responsibilities(labels)
        run = solve(problem, _ONE_ITERATION)
    if run.status == monitor.MAX_ITER:
        run = run._replace(status=monitor.CONVERGED)
    return Search(run, starts=1, agreed=1)


def _order(
    parts: Theta, options: Options, arm: Arm, centre: Array | Population | None
) -> list[int]:
    """`stable` orders by ψ, which unlike the intercept is free of the covariates' origin."""
    coef, shape, _ = parts
    if not options.method.penalised:
        keys = list(zip(coef.dot(arm.design.to_caller).tolist(), shape.tolist(), strict=True))
    elif isinstance(centre, Population):
        with np.errstate(all="ignore"):
            means = expert_means(arm, predictors(arm, coef, centre), shape, centre.size)
        keys = means.mean(axis=1).tolist()
    else:
        keys = (coef[:, 0] if centre is None else coef @ centre).tolist()
    return sorted(range(len(keys)), key=keys.__getitem__)


def _ending(run: Run) -> tuple[str, str]:
    if run.status == monitor.FAILED:
        return "failed", MESSAGES["failed"]
    events = (("max_iter",) if run.status == monitor.MAX_ITER else ()) + run.guards
    status = (*events, "converged")[0].replace("diverged", "separated")
    return status, "; ".join(MESSAGES[event] for event in events)


def _padded(problem: Problem, observed: bool) -> Fitted:
    arm, model = problem.arm, problem.model
    experts, gate = model.experts, model.gate
    own = experts.coef, gate.coef, arm.pooled, arm.scale, problem.layout.predictors, observed
    by_row = model.resp, gate.prob, model.joint, gate.scores, experts.residual
    return Fitted(*own, experts.design, gate.design, *by_row)


def fit_arm(
    arm: Arm,
    versions: int,
    options: Options,
    seed: Seed,
    start: Array | None = None,
    centre: Array | Population | None = None,
) -> Mixture:
    """Fit one arm, from the (K, n) `start` if there is one.

    `centre` is the target population's mean of the arm's design, if that is not the arm itself.
    Where ψ is not linear in the coefficients, it is that population.
    """
    clock = process_seconds if options.trace else thread_seconds
    began = clock()
    problem = Problem(arm, versions, seed=seed)
    known = (
        np.ones((1, arm.rows)) if versions == 1 else start if options.method.sees_versions else None
    )
    found = search(problem, options, start) if known is None else _one_m_step(problem, known)
    run, model = found.run, problem.model
    seconds, passes = clock() - began, problem.passes
    status, message = _ending(run)
    theta = run.theta + np.nan if status == "failed" else run.theta
    if known is None:
        order = _order(problem.layout.split(theta), options, arm, centre)
        if order != sorted(order):
            theta = problem.layout.reorder(theta, order)
    objective, experts, gate = problem.objective(theta), model.experts, model.gate
    parameters = to_caller(arm, experts.coef, experts.shape.reshape(versions, -1), gate.coef)
    if known is not None and status != "failed":
        problem.set_responsibilities(known)
    with_errors = options.se and not options.method.early_stopped and status != "failed"
    curvature = coefficients = None
    if with_errors:
        coefficients = effective_coefficients(problem)
        curvature = measure_curvature(problem, known is not None, coefficients)
    return Mixture(
        parameters.coef[:, : arm.design.straight],
        parameters.gate[:, : arm.gate.straight],
        parameters.sigma,
        responsibilities=model.resp[:, : arm.rows].T,
        loglik=model.loglik.item() + arm.loglik_offset,
        objective=objective,
        parameters=effective_parameters(problem, coefficients) if status != "failed" else np.nan,
        status=status,
        message=message,
        iterations=run.iterations,
        passes=passes,
        seconds=seconds,
        starts=found.starts,
        starts_agreed=found.agreed,
        trace=None if run.trace is None else run.trace - (0, 0, began, 0),
        standardized=Standardized(
            arm,
            theta,
            problem.prior,
            _padded(problem, known is not None),
            curvature,
            found.lead,
            rivals=found.rivals,
            seed=seed,
        ),
    )
