"""One arm's fit: as the rest of the model uses it, and as the user sees it."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from lvsim.families.censored import Censored
from lvsim.families.contract import offset_of
from lvsim.kernels.estimators import Fitted
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.parameters import Theta, ThetaLayout
from lvsim.model.design import Population
from lvsim.model.logits import Spike
from lvsim.model.mixture.arm import Arm, Parameters, expert_means, log_gate, predictors, to_caller
from lvsim.model.mixture.curvature import Curvature
from lvsim.model.mixture.workspace import Prior
from lvsim.model.parallel import cached_property
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed

MESSAGES = {
    "failed": "a version lost all its rows, or the likelihood ceased to be finite",
    "runaway": "the solver {!r} diverged: its parameters or its objective ran off, or a version "
    "lost all its rows. Shorten its steps, or fall back on EM's when the objective drops",
    "max_iter": "stopped at max_iter before converging",
    "collapsed": "an expert fits its rows exactly, so its σ is held at a floor",
    "singular": "a version's rows do not determine all its coefficients",
    "diverged": "an expert separates its outcomes, or has too few of them, so that some of its "
    "coefficients have no finite maximum",
    "separated": "the gate separates the versions, so its coefficients have no finite maximum",
}
# These leave the status as it is.
REMARKS = {
    "plateau": "it stopped on a plateau, with two experts alike: a smaller tol or another start "
    "may end far higher, unless the data hold fewer versions",
    "unsettled": "the solver ended of itself, where the EM map still moves θ by tol or more",
}


@dataclass(eq=False)
class ArmFit:
    """A mixture at its fit, on the standardised scale. `Mixture` explains the fields that it shows.

    With a spike, the arm and its (K, m) arrays hold only the rows that are not at the spike.
    """

    arm: Arm
    versions: int
    layout: ThetaLayout
    theta: Array
    prior: Prior
    padded: Fitted
    resp: Array
    prob: Array  # the gate's
    residual: Array  # of the working outcome
    responsibilities: Array  # (n, K) for all the arm's rows
    observed: bool  # whether every row's version is known
    curvature: Curvature | None
    loglik: float
    objective: float
    parameters: float
    status: str
    message: str
    iterations: int
    passes: int
    seconds: float
    trace: Array | None  # see `Run`
    seed: Seed
    starts: int
    starts_agreed: int
    rivals: tuple[Array, ...]  # see `Search` for these two
    lead: float
    maps: int
    objectives: int
    python_seconds: float
    spike: Spike | None = None
    calibrated: bool = False  # see `inference/calibration.py`

    @property
    def parts(self) -> Theta:
        return self.layout.split(self.theta)

    @cached_property
    def unpacked(self) -> Parameters:
        """On the caller's scale, without the terms of any curves."""
        coef, gate, sigma = to_caller(self.arm, *self.parts)
        design, gate_design = self.arm.design, self.arm.gate
        return Parameters(coef[:, : design.straight], gate[:, : gate_design.straight], sigma)

    @property
    def collapsed(self) -> bool:
        return MESSAGES["collapsed"] in self.message

    @property
    def censored(self) -> Censored | None:
        return self.arm.family if isinstance(self.arm.family, Censored) else None

    @property
    def is_of_times(self) -> bool:
        return self.censored is not None and self.censored.horizon is not None

    @property
    def linear(self) -> bool:
        """Whether ψ is simply the population's mean of each linear predictor."""
        return self.spike is None and not self.calibrated and self.arm.family.linear

    @property
    def evidence(self) -> float:
        """How many independent rows or sites the arm is worth."""
        by_rows = self.spike is not None and self.arm.assignment.site is None
        return (self.spike.design if by_rows and self.spike else self.arm.gate).total

    @cached_property
    def entropy(self) -> float:
        resp = self.responsibilities.T
        return abs(float(np.vdot(resp, np.log(np.maximum(resp, 1e-300)))))

    @property
    def residuals(self) -> Array:
        """(K, m): the outcome less each expert's mean."""
        arm, residuals, (y, size, _) = self.arm, self.arm.scale * self.residual, self.arm.response
        if arm.family.linear:
            return residuals
        eta = arm.response.working(arm.family) + offset_of(arm.family, size) - residuals
        return y - expert_means(arm, eta, self.parts.shape, size)

    def means(self, units: Population, theta: Array | None = None) -> Array:
        """Each version's (K, n) mean outcome for any units, with the spike included."""
        coef, shape, _ = self.parts if theta is None else self.layout.split(theta)
        mean = expert_means(self.arm, predictors(self.arm, coef, units), shape, units.size)
        if self.spike is None:
            return mean
        return mean + self.spike.probability(units) * (self.spike.value - mean)

    def log_gate(self, units: Population, theta: Array | None = None) -> Array:
        """The versions' (K, n) log probabilities for any units."""
        gate = self.layout.whole_gate(self.theta if theta is None else theta)
        return log_gate(self.arm, gate, units)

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


def _shown(path: str, text: str) -> Any:
    return property(attrgetter(f"_fit.{path}"), doc=text)


class Mixture:
    """A fitted mixture of K experts under a multinomial logit gate, on the caller's scale.

    `lvsim.fit_mixture` returns one, and `Fit.arms` holds one for each treatment.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=500)
    >>> mixture = lvsim.fit(data.X, data.treatment, data.outcome, 2).arms[0]
    >>> mixture.status, mixture.coef.shape
    ('converged', (2, 11))
    """

    def __init__(self, fit: ArmFit, sample: Sample | None = None) -> None:
        self._fit, self._sample = fit, sample

    versions: int = _shown("versions", "Their number, K.")
    coef: Array = _shown(
        "unpacked.coef",
        "(K, 1 + p), the intercept first, on the scale of the link and without the terms of any "
        "curves. A covariate that the arm cannot identify has 0.",
    )
    gate: Array = _shown("unpacked.gate", "(K, 1 + q), the intercept first and the first row 0.")
    sigma: Array = _shown("unpacked.sigma", "Each version's shape of that name, or else NaN.")
    family: str = _shown("arm.family.name", "The family's name.")
    link: str = _shown("arm.family.link", "The family's link.")
    loglik: float = _shown("loglik", "The log-likelihood, without penalties.")
    objective: float = _shown("objective", "What the solver maximised.")
    parameters: float = _shown("parameters", "Their number; under penalties, the effective one.")
    entropy: float = _shown("entropy", "That of the responsibilities, summed over the rows.")
    status: str = _shown("status", "How the fit ended.")
    message: str = _shown("message", "Every numerical guard that acted, and any plateau.")
    collapsed: bool = _shown("collapsed", "Whether an expert fits its rows exactly.")
    iterations: int = _shown("iterations", "Those of the winning start.")
    passes: int = _shown("passes", "Sweeps over the covariates, of all starts together.")
    maps: int = _shown("maps", "Evaluations of the EM map, exact or generalised, likewise.")
    objectives: int = _shown("objectives", "Those of the objective, of which each map has one.")
    seconds: float = _shown("seconds", "The CPU time of all starts together.")
    python_seconds: float = _shown(
        "python_seconds", "The part of it that a solver or a start of your own spent in Python."
    )
    starts: int = _shown("starts", "How many were run to the end.")
    starts_agreed: int = _shown("starts_agreed", "How many of those ended at this fit.")

    @property
    def trace(self) -> Array | None:
        """By iteration: its number, passes, seconds, objective."""
        return None if self._fit.trace is None else self._fit.trace[:, :4]

    @property
    def trace_costs(self) -> Array | None:
        """By iteration: the `maps`, `objectives` and `python_seconds` so far."""
        return None if self._fit.trace is None else self._fit.trace[:, 4:]

    @property
    def responsibilities(self) -> Array:
        """(n, K): each row's probability of each version, given its covariates and its outcome."""
        return self._for_caller(self._fit.responsibilities)

    @property
    def residuals(self) -> Array:
        """(n, K): the outcome less each expert's mean. NaN at a spike or a censored time."""
        residuals, (y, _, side) = self._fit.residuals, self._fit.arm.response
        if horizon := self.horizon:
            beyond = np.maximum(y - horizon, 0)
            residuals = np.where((side == 0) | (y >= horizon), residuals - beyond, np.nan)
        return self._for_caller(self._fit.outside(residuals, np.nan).T)

    @property
    def shape(self) -> dict[str, Array]:
        """The family's other parameters by name, with a value for each version."""
        return self._fit.arm.likelihood.named(self._fit.parts.shape)

    @property
    def spike(self) -> float | None:
        """The value at which outcomes pile up, if there is one."""
        return self._fit.spike.value if self._fit.spike else None

    @property
    def spike_share(self) -> float:
        """The share of the rows that have that value."""
        return self._fit.spike.share if self._fit.spike else 0.0

    @property
    def floor(self) -> float | None:
        """The value below which each version's outcome is cut off, if there is one."""
        return getattr(self._fit.censored, "floor", None)

    @property
    def ceiling(self) -> float | None:
        """The value above which it is cut off, likewise."""
        return getattr(self._fit.censored, "ceiling", None)

    @property
    def horizon(self) -> float | None:
        """With `event`, the time up to which all means are taken."""
        return getattr(self._fit.censored, "horizon", None)

    def _for_caller(self, values: Array) -> Array:
        return values if self._sample is None else self._sample.for_caller(values)

    def __repr__(self) -> str:
        return (
            f"<Mixture of {self.versions} {self.family} expert(s) on "
            f"{len(self._fit.responsibilities):,} rows: {self.status}, loglik {self.loglik:.2f}>"
        )
