"""One arm's fitted mixture."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lvsim.families.response import offset_of
from lvsim.kernels.estimators import Fitted
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.parameters import ThetaLayout
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.curvature import Curvature
from lvsim.model.mixture.means import expert_means
from lvsim.model.mixture.problem import Prior
from lvsim.model.mixture.spike import Spike
from lvsim.model.seeds import Seed

MESSAGES = {
    "failed": "a version lost all its rows, or the likelihood ceased to be finite",
    "max_iter": "stopped at max_iter before converging",
    "collapsed": "an expert fits its rows exactly, so its σ is held at a floor",
    "singular": "a version's rows do not determine all its coefficients",
    "diverged": "an expert separates its outcomes, or has too few of them, so that some of its "
    "coefficients have no finite maximum",
    "separated": "the gate separates the versions, so its coefficients have no finite maximum",
}


class Standardized(NamedTuple):
    """The fit as the kernels see it, for the estimators and their standard errors."""

    arm: Arm
    theta: Array
    prior: Prior
    padded: Fitted
    curvature: Curvature | None
    lead: float = np.inf  # see `Search`
    spike: Spike | None = None  # With one, all of the above concern the arm's other rows alone.
    calibrated: bool = False  # see `calibration.py`
    rivals: tuple[Array, ...] = ()  # the θ of the search's other candidates, best first
    seed: Seed = 0

    @property
    def resp(self) -> Array:
        """The (K, n) responsibilities."""
        return self.padded.resp[:, : self.arm.design.rows]

    @property
    def prob(self) -> Array:
        """The gate's (K, n) probabilities."""
        return self.padded.prob[:, : self.arm.design.rows]

    @property
    def residual(self) -> Array:
        """(K, n), of the working outcome."""
        return self.padded.residual[:, : self.arm.design.rows]

    @property
    def observed(self) -> bool:
        """Whether the responsibilities are known versions."""
        return self.padded.observed

    @property
    def linear(self) -> bool:
        """Whether ψ is simply the population's mean of each linear predictor."""
        return self.arm.family.linear and self.spike is None and not self.calibrated

    def inside(self, values: Array) -> Array:
        """Of values whose last axis runs over the arm's rows, those of the mixture's rows."""
        return values if self.spike is None else values[..., ~self.spike.hit]

    def outside(self, values: Array, at_spike: Array | float) -> Array:
        """The (K, ·) `values` of the mixture's rows, with `at_spike` for the arm's other rows."""
        if self.spike is None:
            return values
        whole = np.empty((len(values), len(self.spike.hit)))
        whole[:, ~self.spike.hit], whole[:, self.spike.hit] = values, at_spike
        return whole

    @property
    def layout(self) -> ThetaLayout:
        return self.arm.layout(len(self.padded.coef))


@dataclass(frozen=True)
class Mixture:
    """A fitted mixture of K experts under a multinomial logit gate, on the caller's scale.

    `lvsim.fit_mixture` returns one, and `Fit.arms` holds one for each treatment.

    Attributes
    ----------
    coef, gate
        A row of coefficients for each version, the intercept first. The gate's first row is zero.
        The experts' are on the scale of the `link`, and leave out the terms of any curves.
    family, link, shape
        The family's name, its link, and its other parameters by name, with a value per version.
    sigma
        `shape["sigma"]`, which for the normal family is the residual SD. NaN if there is none.
    spike, spike_share
        The value at which outcomes pile up, if any, and the share of the rows that have it.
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
        """(n, K): the outcome less each expert's mean. NaN for the rows at a spike."""
        fit, arm = self.standardized, self.standardized.arm
        residuals, (y, size) = arm.scale * fit.residual, arm.response
        if not arm.family.linear:
            eta = arm.response.working(arm.family) + offset_of(arm.family, size) - residuals
            residuals = y - expert_means(arm, eta, fit.layout.split(fit.theta).shape, size)
        return fit.outside(residuals, np.nan).T

    @property
    def family(self) -> str:
        return self.standardized.arm.family.name

    @property
    def link(self) -> str:
        return self.standardized.arm.family.link

    @property
    def shape(self) -> dict[str, Array]:
        fit = self.standardized
        return fit.arm.likelihood.named(fit.layout.split(fit.theta).shape)

    @property
    def spike(self) -> float | None:
        return self.standardized.spike.value if self.standardized.spike else None

    @property
    def spike_share(self) -> float:
        return float(self.standardized.spike.hit.mean()) if self.standardized.spike else 0.0

    @property
    def entropy(self) -> float:
        """The responsibilities' entropy, summed over rows: 0 if every row's version is certain."""
        resp = self.responsibilities.T
        return abs(float(np.vdot(resp, np.log(np.maximum(resp, 1e-300)))))
