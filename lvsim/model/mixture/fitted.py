"""One arm's fitted mixture: from starts to ordered versions on the caller's scale."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.solvers import monitor
from lvsim.model.design import Arm
from lvsim.model.mixture.curvature import Curvature, effective_parameters, measure_curvature
from lvsim.model.mixture.problem import Parameters, Prior, Problem, reorder, split
from lvsim.model.mixture.solvers import Run, solve
from lvsim.model.options import Options
from lvsim.model.search import Search, search
from lvsim.model.seeds import Seed

MESSAGES = {
    "failed": "a version lost all its rows, or the likelihood ceased to be finite",
    "max_iter": "stopped at max_iter before converging",
    "collapsed": "an expert fits its rows exactly, so its σ is held at a floor",
    "singular": "a version's rows do not determine all its coefficients",
    "separated": "the gate separates the versions, so its coefficients have no finite maximum",
}


class Standardized(NamedTuple):
    """The fit as the kernels see it, for the estimators and their standard errors."""

    arm: Arm
    theta: Array
    prior: Prior
    residual: Array  # (K, n)
    prob: Array  # (K, n) the gate's probabilities
    observed: bool  # whether the responsibilities are known versions
    curvature: Curvature | None


@dataclass(frozen=True)
class Mixture:
    """A mixture of K normal linear experts under a multinomial logit gate."""

    coef: Array  # (K, 1 + p), intercept first; 0 for a covariate that the arm cannot identify
    gate: Array  # (K, 1 + q), version 0's row zero
    sigma: Array  # (K,)
    responsibilities: Array = field(repr=False)  # (n, K)
    loglik: float  # plain, without penalties
    objective: float  # what the solver maximised
    parameters: float  # their number; under penalties, the effective number
    status: str
    message: str
    iterations: int  # of the winning start
    passes: int  # over the covariates, all starts together
    seconds: float  # CPU time, all starts together
    starts: int  # how many were run to the end
    starts_agreed: int
    trace: Array | None = field(repr=False)  # iteration, passes, seconds, objective
    standardized: Standardized = field(repr=False)

    @property
    def versions(self) -> int:
        return len(self.sigma)

    @property
    def collapsed(self) -> bool:
        return MESSAGES["collapsed"] in self.message

    @property
    def residuals(self) -> Array:
        """(n, K): the outcome less each version's mean."""
        return self.standardized.arm.scale * self.standardized.residual.T

    @property
    def entropy(self) -> float:
        """The responsibilities' entropy, summed over rows: 0 if every row's version is certain."""
        resp = self.responsibilities
        return abs(float(np.sum(resp * np.log(np.maximum(resp, 1e-300)))))


def _one_m_step(problem: Problem, labels: Array) -> Search:
    """Where the versions are known, or there is only one, a single M-step is the whole fit."""
    problem.restart(labels)
    run = solve(problem, Options("oracle", max_iter=1))
    if run.status == monitor.MAX_ITER:
        run = run._replace(status=monitor.CONVERGED)
    return Search(run, starts=1, agreed=1)


def _order(
    theta: Array, parameters: Parameters, options: Options, arm: Arm, centre: Array | None
) -> list[int]:
    coef, _, sigma = parameters
    if options.base == "stable":
        # By ψ, which unlike the intercept does not depend on the covariates' origin.
        inner = split(theta, arm, len(sigma))[0]
        keys = (inner[:, 0] if centre is None else inner @ centre).tolist()
    else:
        keys = list(zip(coef.tolist(), sigma.tolist(), strict=True))
    return sorted(range(len(keys)), key=keys.__getitem__)


def _verdict(run: Run) -> tuple[str, str]:
    if run.status == monitor.FAILED:
        return "failed", MESSAGES["failed"]
    events = (("max_iter",) if run.status == monitor.MAX_ITER else ()) + run.guards
    return (*events, "converged")[0], "; ".join(MESSAGES[event] for event in events)


def fit_arm(
    arm: Arm,
    versions: int,
    options: Options,
    seed: Seed,
    start: Array | None = None,
    centre: Array | None = None,
) -> Mixture:
    """Fit one arm, from the (K, n) `start` if there is one.

    `centre` is the target population's mean of the arm's design, if that is not the arm itself.
    """
    began = time.process_time()
    problem = Problem(arm, versions, seed=seed)
    known = np.ones((1, arm.rows)) if versions == 1 else start if options.base == "oracle" else None
    found = search(problem, options, start) if known is None else _one_m_step(problem, known)
    run, model = found.run, problem.model
    seconds, passes = time.process_time() - began, problem.passes
    status, message = _verdict(run)
    theta = run.theta + np.nan if status == "failed" else run.theta
    parameters = problem.unpack(theta)
    if known is None:
        order = _order(theta, parameters, options, arm, centre)
        if order != sorted(order):
            theta = reorder(theta, arm, np.array(order))
            parameters = problem.unpack(theta)
    objective = problem.objective(theta)
    if known is not None and status != "failed":
        problem.set_responsibilities(known)
    with_errors = options.se and options.base != "published" and status != "failed"
    return Mixture(
        *parameters,
        responsibilities=model.resp[:, : arm.rows].T,
        loglik=float(model.loglik[0]) + arm.loglik_offset,
        objective=objective,
        parameters=effective_parameters(problem) if status != "failed" else np.nan,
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
            model.experts.residual[:, : arm.rows],
            model.gate.prob[:, : arm.rows],
            known is not None,
            measure_curvature(problem, known is not None) if with_errors else None,
        ),
    )
