"""The scenario and the method with which `lvsim.plan` measures the verdict's power."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from lvsim.errors import InputError
from lvsim.fits.arrays import fit as fit_arrays
from lvsim.fits.result import Fit
from lvsim.harness.contract import Draw
from lvsim.model.choice.thresholds import SHORT_SCALE
from lvsim.model.options import rows_needed
from lvsim.scenarios import Data
from lvsim.scenarios.fitted import FittedWorld

_MOST_UNITS = 20_000  # of an arm's rows that stand for its covariates
_WIDEST = 50.0  # residual SDs
# An outcome is a scale if it has at most so many values, with so many rows at each on average.
_MOST_POINTS, _ROWS_PER_POINT = 20, 4
_AT_THE_TOP = 0.02  # of the rows


class Splits(ABC):
    """A scenario with two versions, whose gap is in residual SDs or in the outcome's units."""

    least_rows: int
    scale: np.ndarray | None

    @abstractmethod
    def in_units(self, gap_sd: float) -> float:
        """The difference between the two versions' ψ."""

    def in_sds(self, gap: float) -> float:
        if not gap < (widest := self.in_units(_WIDEST)):
            raise InputError(
                f"A gap of {gap:g} is too wide for this outcome. Stay below {widest:.3g}."
            )
        return round(brentq(lambda sds: self.in_units(sds) - gap, 0, _WIDEST), 6)


@dataclass(frozen=True, eq=False)
class SplitArm(Splits):
    """One arm of a fit, whose single version is split in two that lie `gap` residual SDs apart.

    If its outcome is a `scale` of a few values, each drawn outcome is moved to the nearest.
    """

    world: FittedWorld
    least_rows: int
    scale: np.ndarray | None = None

    __name__ = "split_arm"

    def __call__(self, rng: np.random.Generator, *, n: int, gap: float) -> Draw:
        data = self.world(rng, n=n, gap=gap)
        if self.scale is not None:
            middles = (self.scale[1:] + self.scale[:-1]) / 2
            data = replace(data, outcome=self.scale[middles.searchsorted(data.outcome)])
        # Without its truth, since the study is of the verdict and not of ψ.
        return Draw(data)

    def in_units(self, gap_sd: float) -> float:
        if not np.isfinite(gap_sd):
            return float(gap_sd)
        size = self.world.exposure if self.world.trials is None else self.world.trials
        return float(np.ptp(self.world.arms[0].split(gap_sd).means(size).mean(axis=1)))


@dataclass(frozen=True, eq=False)
class VerdictFinds:
    """Whether the verdict is "versions", under the options of the user's own fit."""

    experts: int  # how many of the first columns are the experts'
    gate: list[int] | None
    options: dict[str, Any]

    __name__ = "verdict"

    def __call__(self, data: Data) -> dict[str, float]:
        fit = fit_arrays(
            data.X[:, : self.experts],
            data.treatment,
            data.outcome,
            gate_covariates=None if self.gate is None else data.X[:, self.gate],
            trials=data.trials,
            exposure=data.exposure,
            event=data.event,
            se=False,
            **self.options,
        )
        return {"found": float(fit.verdict()["verdict"][0] == "versions")}


def split_arm(fit: Fit, label: Any) -> tuple[SplitArm, VerdictFinds]:
    """If the arm has versions, its commonest one stands for it."""
    whole, sample, mixture = fit.scenario, fit.model.sample, fit.arms[label]
    rows = np.random.default_rng(0).permutation(fit.model.rows[label])[:_MOST_UNITS]
    arm, main = whole.arms[fit.labels.index(label)], mixture.responsibilities.sum(axis=0).argmax()
    inner = fit.model.arms[label]
    spread = np.sqrt(np.average(inner.residual[main] ** 2, weights=inner.resp[main])) * arm.spread
    single = arm._replace(
        eta=arm.eta[[main]][:, rows],
        shape=arm.shape[:, [main]],
        log_prob=np.zeros((1, len(rows))),
        spread=arm.spread if mixture.versions == 1 else float(spread),
        spike_prob=arm.spike_prob[rows],
    )
    trials, exposure = (
        None if size is None else size[rows] for size in (whole.trials, whole.exposure)
    )
    world = replace(
        whole,
        X=whole.X[rows],
        labels=(0,),
        log_propensity=np.zeros((1, len(rows))),
        arms=(single,),
        trials=trials,
        exposure=exposure,
        weights=None,  # The verdict counts every row alike.
    )

    kept = ["family", "spike", "floor", "ceiling", "share_curves", "max_versions"]
    kept += ["starts", "max_iter"] if fit.options.method.penalised else []
    options = {name: getattr(fit.options, name) for name in kept}
    curves = fit.curves if isinstance(fit.options.curves, tuple) else fit.options.curves
    options |= {"curves": curves, "covariate_names": sample.covariates.names}
    gate = None
    if sample.gate is not sample.covariates:
        gate = [int(np.argmax((column == whole.X.T).all(axis=1))) for column in sample.gate.values]
        options["gate_names"] = sample.gate.names
    count = len(sample.covariates.names)
    least = int(max(20, rows_needed(4, count)) / (1 - mixture.spike_share))
    values, ties = np.unique(sample.outcome[rows], return_counts=True)
    most = max(SHORT_SCALE, min(_MOST_POINTS, len(rows) / _ROWS_PER_POINT))
    if arm.family.discrete:
        # Wider gaps give counts more values. But a scale may only have been taken for counts,
        # which thin out towards their largest value.
        guessed = fit.options.family in (None, "auto") and trials is None and exposure is None
        has_top = ties[-1] >= max(_ROWS_PER_POINT, _AT_THE_TOP * len(rows))
        most = 0 if not guessed else most if has_top else SHORT_SCALE
    scale = values if len(values) <= most and sample.event is None else None
    return SplitArm(world, least, scale), VerdictFinds(count, gate, options)
