"""The nonparametric bootstrap, by row or by cluster, with percentile intervals."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_count
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.algorithm import Plan, fit_sample
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimands import Layout, Tables, check_level, check_ratio
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.estimators import reorder_quantities
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import Options
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed, check_seed, child, generator

MAX_RESAMPLES = 1_000_000


class Draw(NamedTuple):
    """One resample's estimates, in the main fit's order of versions."""

    quantities: Array
    coefficients: Array
    converged: bool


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

    options: Options
    fit: Estimation
    draws: list[Draw]
    failures: Counter[str]  # by message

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

    @property
    def control(self) -> Any:
        return self.fit.control

    def _layout(self, which: str) -> Layout:
        return self.fit._layout(which)

    def _columns(
        self, plus: Array, minus: Array, level: float, ratio: bool = False
    ) -> dict[str, Array]:
        rows = [np.concatenate(self.fit.quantities), *(draw.quantities for draw in self.draws)]
        values = np.pad(rows, ((0, 0), (0, 1)))
        if ratio:
            check_ratio(values[0, np.concatenate((plus, minus))])
        estimands = (np.divide if ratio else np.subtract)(values[:, plus], values[:, minus])
        return _percentiles(estimands[0], estimands[1:], level)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.coefficients`. A resample that lacks a category adds nothing to its interval."""
        estimate = np.concatenate([coefficients.values(arm) for arm in self.fit.arms.values()])
        draws = np.array([draw.coefficients for draw in self.draws])
        columns = _percentiles(estimate, draws, check_level(level))
        return coefficients.describe(self.fit.sample, self.fit.arms).assign(**columns)

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.attempted} resamples, {self.failed} failed>"


def draw_rows(sample: Sample, rng: np.random.Generator) -> Array:
    """The row numbers of one resample: whole clusters if there are any."""
    rows = len(sample.outcome)
    cluster = np.arange(rows) if sample.cluster is None else sample.cluster
    count = cluster.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)
    return np.repeat(np.arange(rows), times[cluster])


def match_versions(reference: Array, mixture: Mixture) -> Array:
    """The order of `mixture`'s versions that best agrees with (n, K) responsibilities."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    distance = [((reference.T - own) ** 2).sum(axis=1) for own in mixture.responsibilities.T]
    return linear_sum_assignment(np.transpose(distance))[1]


def _resample(
    sample: Sample,
    references: list[Array],
    options: Options,
    plan: Plan,
    seed: Seed,
    index: int,
) -> Draw | str:
    """A resample's estimates, or why it failed. `references`: the main responsibilities."""
    rows = draw_rows(sample, generator(seed, index, 0))
    versions = [reference.shape[1] for reference in references]
    try:
        models = fit_sample(sample.take(rows), versions, options, child(seed, index, 1), plan=plan)
    except InputError as error:
        return str(error)
    fit, values, coefs = Estimation(**vars(models)), [], []
    for arm, (label, mixture) in enumerate(fit.arms.items()):
        if not np.isfinite(fit.quantities[arm]).all():
            return f"Arm {label!r}: {mixture.message or 'a weight is infinite'}."
        within = np.searchsorted(np.flatnonzero(sample.arm == arm), rows[fit.rows[label]])
        order = match_versions(references[arm][within], mixture)
        values.append(reorder_quantities(fit.quantities[arm], order))
        coefs.append(coefficients.values(mixture, order))
    converged = all(mixture.status != "max_iter" for mixture in fit.arms.values())
    return Draw(np.concatenate(values), np.concatenate(coefs), converged)


def bootstrap(
    fit: Estimation, resamples: int, seed: int, workers: int | None, progress: bool
) -> Bootstrap:
    """Each resample is fitted from fresh starts, with the main fit's versions and forms."""
    from lvsim.model.inference.parallel import repeat

    count = check_count("The number of resamples", resamples, least=2, most=MAX_RESAMPLES)
    for label, mixture in fit.arms.items():
        if mixture.status == "failed":
            raise InputError(f"Arm {label!r} has no fit to bootstrap: {mixture.message}.")
    references = [mixture.responsibilities for mixture in fit.arms.values()]
    options = replace(fit.options, se=False, trace=False)
    job = partial(_resample, fit.sample, references, options, fit.plan, check_seed(seed))
    outcomes = repeat(job, count, workers, "bootstrap" if progress else None)
    draws = [outcome for outcome in outcomes if isinstance(outcome, Draw)]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    return Bootstrap(fit.options, fit, draws, failures)
