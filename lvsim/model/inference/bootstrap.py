"""The nonparametric bootstrap, by row or by cluster, with percentile intervals."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimands import Tables, check_level
from lvsim.model.inference.estimated import Estimated
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.estimators import reorder_quantities
from lvsim.model.inference.forecast import Choice, forecast_of
from lvsim.model.inference.ordinary import RobustMeans, WeightedMeans
from lvsim.model.plan import CausalModel, Plan
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed, child, generator

MAX_RESAMPLES = 1_000_000
_WEIGHTING = ("ht", "hajek", "aipw")


class Resample(NamedTuple):
    """One resample's estimates, in the main fit's order of versions."""

    quantities: Array
    coefficients: Array
    converged: bool
    means: dict[str | None, Array]  # the arms' as delivered, by estimator; None is the default


Resampler = Callable[[int], Resample | str]  # from its number to a resample, or to why it failed


def _percentiles(estimate: Array, draws: Array, level: float) -> dict[str, Array]:
    with warnings.catch_warnings():
        # A coefficient that no resample identifies has no interval, and NaN says so.
        warnings.simplefilter("ignore", RuntimeWarning)
        if len(draws) < 2 or not estimate.size:
            draws = np.full((2, max(len(estimate), 1)), np.nan)
        lower, upper = np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        se, mean = np.nanstd(draws, axis=0, ddof=1), np.nanmean(draws, axis=0)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "mean": mean}
    return {name: column[: len(estimate)] for name, column in columns.items()}


def _of_estimands(
    main: Estimated, draws: list[Array], plus: Array, minus: Array, level: float, ratio: bool
) -> dict[str, Array]:
    """No resample of an arm without events has any, so its limits come from elsewhere."""
    values = np.reshape(draws, (-1, len(main.values)))
    with np.errstate(all="ignore"):
        estimands = (np.divide if ratio else np.subtract)(values[:, plus], values[:, minus])
    columns = _percentiles(main.estimate(plus, minus, ratio), estimands, level)
    return main.with_unseen_events(columns, plus, minus, level, ratio)


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Tables):
    """The main fit's estimates with the resamples' SD, percentile interval and mean.

    `Fit.bootstrap` returns one. It has the fit's `psi`, `contrasts`, `treatment_means` and
    `coefficients`. `failed` counts the resamples that gave no estimate, out of `attempted`.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=1000)
    >>> resampled = lvsim.fit(data.X, data.treatment, data.outcome, 2).bootstrap(10, workers=1)
    >>> resampled.attempted, len(resampled.psi())
    (10, 4)
    """

    model: CausalModel
    _main: Estimation
    draws: list[Resample]
    failures: Counter[str]  # by message
    _robust: RobustMeans | None = None

    @property
    def failed(self) -> int:
        return self.failures.total()

    @property
    def attempted(self) -> int:
        return len(self.draws) + self.failed

    @property
    def warnings(self) -> list[str]:
        notes = []
        if self.failed:
            notes.append(
                f"{self.failed} of {self.attempted} resamples failed and are left out of the "
                f"intervals. Most often: {self.failures.most_common(1)[0][0]}"
            )
        if slow := sum(not draw.converged for draw in self.draws):
            notes.append(
                f"{slow} of {self.attempted} resamples stopped at max_iter; they are used."
            )
        return notes

    def _columns(
        self, plus: Array, minus: Array, level: float, ratio: bool = False
    ) -> dict[str, Array]:
        draws = [draw.quantities for draw in self.draws]
        return _of_estimands(self._main, draws, plus, minus, level, ratio)

    def _ordinary(
        self, estimator: str | None, plus: Array, minus: Array, level: float, ratio: bool
    ) -> dict[str, Array]:
        main = WeightedMeans(self._main, estimator) if estimator else self._robust
        assert main is not None
        draws = [draw.means[estimator] for draw in self.draws]
        return _of_estimands(main, draws, plus, minus, level, ratio)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.coefficients`. A resample that lacks a category adds nothing to its interval."""
        estimate = coefficients.estimates(self.model)
        draws = np.array([draw.coefficients for draw in self.draws])
        columns = _percentiles(estimate, draws, check_level(level))
        return coefficients.describe(self.model).assign(**columns)

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.attempted} resamples, {self.failed} failed>"


def match_versions(reference: Array, resp: Array) -> Array:
    """The order of the versions in `resp` that best agrees with `reference`. Both are (n, K)."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    distance = [((reference.T - own) ** 2).sum(axis=1) for own in resp.T]
    return linear_sum_assignment(np.transpose(distance))[1]


def weighted_means(estimation: Estimation) -> dict[str | None, Array]:
    return {each: WeightedMeans(estimation, each).values for each in _WEIGHTING}


def _resample(
    sample: Sample,
    references: list[Array],
    plan: Plan,
    choice: Choice | None,
    seed: Seed,
    index: int,
) -> Resample | str:
    """A resample's estimates, or why it failed. `references` are the main responsibilities."""
    drawn, rows = sample.resample(generator(seed, index, 0))
    try:
        model = plan.fit(drawn, child(seed, index, 1))
    except InputError as error:
        return str(error)
    if drawn.target_weights is not None and not np.bincount(drawn.arm, drawn.target_weights).all():
        return "The target has no weight in some arm."
    estimation = Estimation(model)
    quantities, values, coefs = estimation.quantities, [], []
    for arm, (label, fit) in enumerate(model.arms.items()):
        if not np.isfinite(quantities[arm]).all():
            return f"Arm {label!r}: {fit.message or 'a weight is infinite'}."
        within = np.searchsorted(np.flatnonzero(sample.arm == arm), rows[model.rows[label]])
        order = match_versions(references[arm][within], fit.responsibilities)
        values.append(reorder_quantities(quantities[arm], order))
        coefs.append(coefficients.values(fit, order))
    converged = all(fit.status != "max_iter" for fit in model.arms.values())
    means = weighted_means(estimation)
    if choice:
        copies = rows if sample.cluster is None else sample.cluster[rows]
        means[None] = RobustMeans(estimation, forecast_of(estimation, choice, copies)).values
    return Resample(np.concatenate((*values, [0.0])), np.concatenate(coefs), converged, means)


def resampler(model: CausalModel, robust: RobustMeans | None, seed: Seed) -> Resampler:
    """Each resample is fitted from fresh starts, with the main fit's versions and structure."""
    fits, options = model.arms.values(), replace(model.options, se=False, trace=False)
    plan = Plan(model.sample.labels, [fit.versions for fit in fits], options, model.structure)
    references, choice = (
        [fit.responsibilities for fit in fits],
        robust.forecast.choice if robust else None,
    )
    return partial(_resample, model.sample, references, plan, choice, seed)
