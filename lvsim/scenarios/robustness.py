"""Scenarios unlike the paper's. Each changes one thing in a plain two-arm, two-version design.

The plain design has five standard normal covariates, moderate logits with intercepts, slopes
that differ a little in every covariate, and ψ = 1, 2.5 in one arm and 3, 4.5 in the other. The last
scenario, `families`, lets one study cross some of these with the families of outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lvsim.errors import check_choice, check_count, check_number
from lvsim.families import FAMILIES
from lvsim.scenarios.data import Data
from lvsim.scenarios.paper import paper
from lvsim.scenarios.sampling import MAX_ROWS, Array, normal_nodes

Rng = np.random.Generator
COVARIATES = 5
PSI = np.array([[1.0, 2.5], [3.0, 4.5]])
_COMMON = np.array([0.6, -0.4, 0.5, 0.3, -0.2])
_APART = np.array([0.10, 0.15, -0.10, 0.05, -0.15])
_BINOMIAL_TRIALS = 200


def _logistic(score: Array) -> Array:
    return (1 + np.tanh(score / 2)) / 2


@dataclass(frozen=True)
class World:
    """A design. Its functions take covariates centred at their exact means, as (5, n)."""

    covariates: Callable[[Array], Array] = lambda normal: normal
    origin: tuple[float, ...] = (0.0,) * COVARIATES  # the covariates' means
    treatment: Callable[[Array], Array] = lambda x: 0.2 + 0.8 * x[0] - 0.6 * x[1]
    gate: Callable[[Array], Array] = lambda x: -0.3 + 0.9 * x[1] + 0.7 * x[2]
    apart: tuple[float, ...] = tuple(_APART)  # version 1's slopes less version 0's
    curve: Callable[[Array], Array] = lambda x: 0 * x[0]  # of mean zero, added to every expert
    noise: Callable[[Rng, int], Array] = lambda rng, n: rng.standard_normal(n)  # mean 0, variance 1
    spread: tuple[float, float] = (1.0, 1.0)  # each version's share of the noise's scale
    versions: int = 2
    family: str = "normal"  # the family and the curves that suit the outcome best
    curves: tuple[Any, ...] | None = None

    def _share(self, x: Array) -> Array:
        return _logistic(self.gate(x)) * (self.versions - 1)

    @cached_property
    def _means(self) -> dict[tuple[str, Any], float]:
        points, weights = normal_nodes(COVARIATES)
        x = self.covariates(points.T)
        mass = weights * self._share(x)
        selection = float(mass @ (self.apart @ x))
        means = {}
        for arm, (low, high) in enumerate(PSI):
            means["share_weighted_mean", arm] = weighted = float(low + (high - low) * mass.sum())
            means["as_delivered_mean", arm] = weighted + selection
        return means

    def draw(self, rng: Rng, n: int, snr: float) -> Data:
        n, snr = check_count("n", n, 2, MAX_ROWS), check_number("snr", snr, positive=True)
        x = self.covariates(rng.standard_normal((COVARIATES, n)))
        treatment = (rng.random(n) < _logistic(self.treatment(x))).astype(np.int64)
        version = (rng.random(n) < self._share(x)).astype(np.int64)
        signal = PSI[treatment, version] + _COMMON @ x + version * (self.apart @ x) + self.curve(x)
        noise = signal.std() / snr * np.array(self.spread)[version] * self.noise(rng, n)
        psi = {(t, v): float(PSI[t, v]) for t in range(2) for v in range(self.versions)}
        arrays = x.T + self.origin, treatment, signal + noise, version
        return Data(*arrays, psi, dict(self._means), family=self.family, curves=self.curves)


def _scenario(description: str, **changes: Any) -> Callable[..., Data]:
    world = World(**changes)

    def scenario(rng: Rng, *, n: int = 2000, snr: float = 5) -> Data:
        return world.draw(rng, n, snr)

    scenario.__doc__ = description
    return scenario


def _mixed(normal: Array) -> Array:
    """Correlation 0.5 throughout, then one covariate cut to 0/1 and one made log-normal."""
    x = np.linalg.cholesky((np.eye(COVARIATES) + 1) / 2) @ normal
    x[2] = (x[2] > 0.5244005127080407) - 0.3  # the normal's 70% point
    x[3] = np.exp(0.7 * x[3]) - np.exp(0.7**2 / 2)
    return x


crossing = _scenario(
    "Model right: the versions' regression lines cross well inside the data.",
    apart=(-1.6, 1.2, -1.0, 0.0, 0.8),
)
unequal_variances = _scenario(
    "Model right: one version is three times as noisy as the other.", spread=(0.5, 1.5)
)
rare_version = _scenario(
    "Model right: one version goes to under a tenth of the units.",
    gate=lambda x: -2.7 + 0.6 * x[1] + 0.5 * x[2],
)
mixed_covariates = _scenario(
    "Model right: correlated, binary and skewed covariates with non-zero means.",
    covariates=_mixed,
    origin=(40.0, -3.0, 0.3, float(np.exp(0.7**2 / 2)), 10.0),
)
no_versions = _scenario("Model right: each treatment has a single version.", versions=1)
nonlinear_treatment = _scenario(
    "Model wrong: the treatment's logit has a square and an interaction.",
    treatment=lambda x: -0.4 + 0.5 * x[0] + 0.6 * x[0] ** 2 - 0.8 * x[0] * x[1],
)
nonlinear_gate = _scenario(
    "Model wrong: the gate's logit has a square and an interaction.",
    gate=lambda x: -0.9 + 0.5 * x[1] + 0.8 * x[1] ** 2 + 0.8 * x[1] * x[2],
)
nonlinear_outcome = _scenario(
    "Model wrong: the outcome has a square and an interaction.",
    curve=lambda x: 0.4 * (x[1] ** 2 - 1) + 0.4 * x[0] * x[2],
    curves=("x2", ("x1", "x3")),
)
heavy_tails = _scenario(
    "Model wrong: the noise is Student's t with 3 degrees of freedom.",
    noise=lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    family="student",
)
skewed_noise = _scenario(
    "Model wrong: the noise is exponential.",
    noise=lambda rng, n: rng.exponential(size=n) - 1,
    family="skewed",
)


def families(
    rng: np.random.Generator, *, n: int = 2000, outcome: str = "student", snr: float | None = None
) -> Data:
    """The paper's design under any family, or a design that needs a family or curves.

    `outcome` is a family, or one of "heavy_tails", "skewed_noise" and "nonlinear_outcome". Without
    an `snr`, each design keeps its own.
    """
    noise: dict[str, Any] = {} if snr is None else {"snr": snr}
    designs = {
        "heavy_tails": heavy_tails,
        "skewed_noise": skewed_noise,
        "nonlinear_outcome": nonlinear_outcome,
    }
    if check_choice("outcome", outcome, [*FAMILIES, *designs]) in designs:
        return designs[outcome](rng, n=n, **noise)
    trials = _BINOMIAL_TRIALS if outcome == "binomial" else 1
    return paper(rng, n=n, p=5, logit_strength=1.0, family=outcome, trials=trials, **noise)
