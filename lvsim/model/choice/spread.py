"""One normal version whose spread changes with the covariates, as a rival to versions.

Outcomes that fan out can be fitted by two or three lines that cross, and among a few hundred rows
those can pass for clumps.
"""

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.candidates import Candidate

STEPS = 8


def _loglik(y: Array, design: Array, of_spread: Array) -> float:
    """The highest that Fisher scoring reaches, with the log variance linear in `of_spread`."""
    log_variance, best = np.zeros(len(y)), -np.inf
    regress = np.linalg.pinv(of_spread @ of_spread.T) @ of_spread
    for _ in range(STEPS):
        weights = np.exp(-log_variance)
        weighted = design * weights
        squares = weights * (y - np.linalg.solve(weighted @ design.T, weighted @ y) @ design) ** 2
        level = squares.mean() + 1e-300
        best = max(best, -np.sum(log_variance + np.log(2 * np.pi * np.e * level)) / 2)
        step = regress @ (np.minimum(squares / level, 9) - 1) @ of_spread
        log_variance = np.clip(log_variance + step, -8, 8)
    return float(best)


def widening_bic(single: Candidate) -> float:
    """Its BIC, with the design and spike of `single`. The spread follows one covariate or all."""
    fit, view = single.mixture.standardized, single.view
    arm, linear = fit.arm, fit.arm.design.values[fit.arm.design.kept < fit.arm.design.straight]
    if len(linear) < 2 or arm.family.link != "identity" or arm.family.discrete:
        return np.inf
    y = arm.outcome[0, : arm.rows]
    likeliest = 1 + np.abs(linear[1:] @ np.abs(y)).argmax()
    rest = view.outcome_for(arm.family)[1] - arm.rows * np.log(arm.scale)
    rest += fit.spike.loglik if fit.spike else 0.0
    others = len(arm.design.kept) + (len(fit.spike.coef) if fit.spike else 0)
    return min(
        (others + len(terms)) * np.log(len(view.place))
        - 2 * (_loglik(y, arm.design.values, terms) + rest)
        for terms in (linear[[0, likeliest]], linear)
    )
