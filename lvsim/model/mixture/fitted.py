"""One arm's fitted mixture."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.parameters import ThetaLayout
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.curvature import Curvature
from lvsim.model.mixture.problem import Prior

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

    @property
    def layout(self) -> ThetaLayout:
        return self.arm.layout(len(self.prob))


@dataclass(frozen=True)
class Mixture:
    """A fitted mixture of K experts under a multinomial logit gate, on the caller's scale.

    `lvsim.fit_mixture` returns one, and `Fit.arms` holds one for each treatment.

    Attributes
    ----------
    coef, gate
        A row of coefficients for each version, the intercept first. The gate's first row is zero.
    sigma
        Each version's residual SD.
    responsibilities
        (n, K): each row's probability of each version, given its covariates and its outcome.
    loglik, objective
        The log-likelihood, and the same less the method's penalties.
    status, message
        How the fit ended, and every numerical guard that acted.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=500)
    >>> mixture = lvsim.fit(data.X, data.treatment, data.outcome, 2).arms[0]
    >>> mixture.status, mixture.coef.shape
    ('converged', (2, 11))
    """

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
