"""What `Fit.posterior` returns."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from lvsim.errors import InputError, check_count
from lvsim.kernels.linalg.arrays import Array
from lvsim.machine import default_workers
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimands import Tables, check_level
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.ordinary import WeightedMeans
from lvsim.model.inference.posterior.chains import Effort, Workers
from lvsim.model.inference.posterior.convergence import effective_draws, r_hat
from lvsim.model.inference.posterior.joint import Drawn, Joint
from lvsim.model.mixture.curvature import effective_coefficients, measure_curvature
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.plan import CausalModel
from lvsim.model.seeds import check_seed

if TYPE_CHECKING:
    from arviz import InferenceData

WARMUP, SCOUTING = (20, 50, 60), 3
MOST_R_HAT, LEAST_EFFECTIVE = 1.05, 100
CONFLICT = 0.02  # the share of the draws that should lie on each side of an estimate, at least
LONG_WORK = 2.0  # seconds, after which the progress bar appears unasked


def _summary(estimate: Array, drawn: Drawn, level: float) -> dict[str, Array]:
    values, (lower, upper) = drawn.values(), drawn.limits(level)
    with np.errstate(all="ignore"):
        columns = {"estimate": estimate, "se": values.std(axis=0, ddof=1)}
        columns |= {"lower": lower, "upper": upper, "mean": values.mean(axis=0)}
        return columns | {"median": np.median(values, axis=0) if values.size else estimate}


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Tables):
    """The fit's estimates with the posterior's SD (`se`), equal-tailed interval, mean and median.

    `Fit.posterior` returns one. It has the fit's `psi`, `contrasts`, `effects`, `treatment_means`
    and `coefficients`, and also `shares`. Read its `warnings` first.

    Attributes
    ----------
    chains, draws
        The number of chains, and of draws in each.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=1000)
    >>> posterior = lvsim.fit(data.X, data.treatment, data.outcome, 2).posterior()
    >>> posterior.psi()["median"].round().tolist(), posterior.warnings
    ([1.0, 2.0, 3.0, 4.0], [])
    """

    model: CausalModel
    joint: Joint
    chains: int
    draws: int

    def _columns(
        self, plus: Array, minus: Array, level: float, ratio: bool = False
    ) -> dict[str, Array]:
        estimate = self.joint.estimation.estimate(plus, minus, ratio)
        return _summary(estimate, self.joint.estimands(plus, minus, ratio), level)

    def _ordinary(
        self, estimator: str | None, plus: Array, minus: Array, level: float, ratio: bool
    ) -> dict[str, Array] | None:
        """The posterior is the model's. Weighting draws on no mixture, and keeps its sandwich."""
        if estimator is None:
            return None
        columns = WeightedMeans(self.joint.estimation, estimator).sandwich(
            plus, minus, level, ratio
        )
        return columns | dict.fromkeys(("mean", "median"), columns["estimate"])

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The experts' coefficients, and the gate's for versions 1 and up."""
        estimate = coefficients.estimates(self.model)
        columns = _summary(estimate, self.joint.coefficients(), check_level(level))
        return coefficients.describe(self.model).assign(**columns)

    def shares(self, level: float = 0.95) -> pd.DataFrame:
        """The share of all units that would get each version, if all got its treatment."""
        terms, weights = self.joint.estimation.terms.values(), self.joint.estimation.target.weights
        estimate = np.concatenate([np.average(each.prob, 1, weights) for each in terms])
        columns = _summary(estimate, self.joint.shares(), check_level(level))
        columns |= {name: np.clip(columns[name], 0, 1) for name in ("lower", "upper")}
        return pd.DataFrame(self._versions, columns=["treatment", "version"]).assign(**columns)

    @property
    def _versions(self) -> list[tuple[Any, int]]:
        return [(label, k) for label, fit in self.model.arms.items() for k in range(fit.versions)]

    @cached_property
    def _traces(self) -> dict[tuple[Any, str, int | None], Array]:
        """The chains' own (chains, draws) values, by treatment, quantity and version."""
        traces: dict[tuple[Any, str, int | None], Array] = {}
        for label, arm in self.joint.arms.items():
            traces |= {(label, "psi", k): each for k, each in enumerate(arm.psi.T)}
            steps = np.diff(arm.psi).T
            traces |= {(label, "contrast", k): each for k, each in enumerate(steps, start=1)}
            if len(steps):
                traces |= {(label, "share", k): each for k, each in enumerate(arm.shares.T)}
            traces[label, "as_delivered_mean", None] = arm.delivered
        return {key: each.reshape(self.chains, self.draws) for key, each in traces.items()}

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective number of draws `ess`, for each arm's main quantities.

        A contrast is that of a version with the one before it.
        """
        rows = [(*key, r_hat(each), effective_draws(each)) for key, each in self._traces.items()]
        frame = pd.DataFrame(rows, columns=["treatment", "quantity", "version", "r_hat", "ess"])
        return frame.astype({"version": "Int64"})

    @cached_property
    def warnings(self) -> list[str]:
        """In plain words, where the chains are too short or the prior too strong."""
        notes = []
        for label in self.joint.arms:
            traces = [each for key, each in self._traces.items() if key[0] == label]
            worst = np.max([r_hat(each) for each in traces])
            fewest = np.min([effective_draws(each) for each in traces])
            if not worst <= MOST_R_HAT:
                notes.append(
                    f"Arm {label!r}: the chains disagree (R-hat is {worst:.2f}). Either they are "
                    "too short, or the data allow several different accounts of the versions. The "
                    "intervals span what the chains found, but may weigh it wrongly. Take more "
                    "draws, or fit fewer versions."
                )
            elif not fewest >= LEAST_EFFECTIVE:
                notes.append(
                    f"Arm {label!r}: the chains are worth only {fewest:.0f} independent draws, so "
                    "the ends of the intervals are rough. Take more draws."
                )
            drawn, fitted = self.joint.arms[label].delivered, self.joint.estimation.terms[label]
            if not CONFLICT <= np.mean(drawn < fitted.sums.values[-1]) <= 1 - CONFLICT:
                notes.append(
                    f"Arm {label!r}: nearly all draws of its mean lie on one side of the estimate. "
                    "The prior weighs heavily here, as it does where events are rare, so do not "
                    "rely on the posterior."
                )
        return notes

    def to_arviz(self) -> InferenceData:
        """The chains for ArviZ, which the extra `lvsim[arviz]` installs.

        They are the sampler's own draws, given the sample's covariates and ignoring any clusters.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ. Install it: pip install arviz") from None
        values: dict[str, list[Array]] = {}
        coords: dict[str, list[str]] = {}
        for (label, quantity, version), trace in self._traces.items():
            name = str(label) if version is None else f"{label}, {version}"
            values.setdefault(quantity, []).append(trace)
            coords.setdefault(f"{quantity}_of", []).append(name)
        values["coefficient"] = list(self.joint.coefficients().draws.T.reshape(-1, *trace.shape))
        described = coefficients.describe(self.model).astype(str)
        coords["coefficient_of"] = [", ".join(row) for row in described.to_numpy()]
        return arviz.from_dict(
            posterior={name: np.stack(each, axis=-1) for name, each in values.items()},
            coords=coords,
            dims={name: [f"{name}_of"] for name in values},
        )

    def __repr__(self) -> str:
        warned = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<Posterior: {self.chains} chains of {self.draws} draws{warned}>"


def _with_curvature(fit: ArmFit) -> ArmFit:
    """The fit as it would be had it been made with `se=True`."""
    if fit.curvature is not None:
        return fit
    work = Workspace(fit.arm, fit.versions, fit.prior)
    work.move_to(fit.theta)
    return replace(
        fit, curvature=measure_curvature(work, fit.observed, effective_coefficients(work))
    )


def posterior(
    model: CausalModel,
    draws: int,
    chains: int,
    seed: int,
    workers: int | None,
    progress: bool | None,
) -> Posterior:
    """Sample every arm. The kernels release Python's lock, so the chains run on threads."""
    draws = check_count("draws", draws, least=8, most=1_000_000)
    chains = check_count("chains", chains, most=64)
    threads = default_workers() if workers is None else check_count("workers", workers)
    if not model.options.method.penalised:
        raise InputError(
            f"The posterior is that of the method 'stable', and this fit is by "
            f"{model.options.base!r}. Fit with method='stable', or use the bootstrap."
        )
    model.refuse_failed("to start from")
    model = replace(model, arms={label: _with_curvature(fit) for label, fit in model.arms.items()})
    effort, stream = Effort(chains, draws, WARMUP, SCOUTING), check_seed(seed)
    bar = tqdm(
        total=len(model.arms) * chains * draws,
        desc="posterior",
        disable=None if progress is None else not progress,  # None: only on a terminal
        delay=LONG_WORK if progress is None else 0,
        leave=False,
    )
    with bar, ThreadPoolExecutor(min(threads, chains)) as pool:
        joint = Joint(Estimation(model), model.arms, effort, stream, Workers(pool.map, bar.update))
    return Posterior(model, joint, chains, draws)
