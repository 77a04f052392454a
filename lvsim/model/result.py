"""A fitted data set: its estimates with their intervals, and the ways to examine it."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.algorithm import fit_sample
from lvsim.model.cached import cached_property
from lvsim.model.choice import criteria as selection
from lvsim.model.choice.kinds import verdicts_of
from lvsim.model.choice.plan import Choices, judge_arm
from lvsim.model.choice.verdict import Judgement
from lvsim.model.inference import coefficients, diagnostics, prediction
from lvsim.model.inference.bootstrap import Bootstrap, bootstrap
from lvsim.model.inference.estimands import check_level
from lvsim.model.inference.likelihood_ratio import compare_versions
from lvsim.model.inference.posterior.default import DefaultIntervals
from lvsim.model.inference.posterior.result import Posterior, posterior
from lvsim.model.seeds import check_seed, generator
from lvsim.scenarios import Data
from lvsim.scenarios.fitted import FittedWorld

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The model knows nothing of figures and pages. Like a plotting backend, this module is called by
# name when a fit is to be shown.
PRESENTER = "lvsim.analysis.presenter"


@dataclass(frozen=True, repr=False, eq=False)
class Fit(DefaultIntervals):
    """A fitted data set, as `lvsim.fit` returns it.

    `psi`, `contrasts`, `treatment_means` and `coefficients` give frames of estimates with their
    intervals. `diagnostics`, `balance` and `warnings` say how far to believe them.

    Attributes
    ----------
    labels
        The treatments, in sorted order.
    arms, rows
        By treatment: the fitted `Mixture`, and the arm's row numbers.
    intervals
        By treatment: "sandwich" or "posterior". The frames' last column says it for each row.
    propensity
        (n, J): each unit's probability of each treatment.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=1000)
    >>> fit = lvsim.fit(data.X, data.treatment, data.outcome, versions=2)
    >>> fit.psi()["estimate"].round().tolist()
    [1.0, 2.0, 3.0, 4.0]
    """

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The experts' coefficients, and the gate's for versions 1 and up, with intervals."""
        estimate = np.concatenate([coefficients.values(arm) for arm in self.arms.values()])
        se = np.concatenate(
            [
                coefficients.standard_errors(self.arms[label], self.sample.cluster, rows)
                for label, rows in self.rows.items()
            ]
        )
        frame = coefficients.describe(self.sample, self.arms)
        sandwich = self._interval(estimate, se, check_level(level))
        return frame.assign(**self._of_coefficients(sandwich, frame["treatment"], level))

    def predict(
        self,
        X: ArrayLike,
        gate_covariates: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Each version's `probability` and `mean` outcome, for every `row` of X and treatment.

        The mean includes any spike. Without `trials` or `exposure` it is that of one trial, or of
        one unit of exposure.
        """
        return prediction.predict(self, X, gate_covariates, trials, exposure)

    @cached_property
    def scenario(self) -> FittedWorld:
        """The fit as a scenario `f(rng, *, n, gap)`, for a study of a world like these data."""
        return prediction.world_of(self)

    def simulate(self, n: int | None = None, seed: int = 0, *, gap: float = 0) -> Data:
        """Draw a data set from the fit, with its true versions and ψ.

        The units' covariates are drawn from the data's rows. A `gap` splits each arm that has one
        version into two equally likely ones, that many residual SDs apart.
        """
        return self.scenario(generator(check_seed(seed)), n=n, gap=gap)

    def draw(self, seed: int = 0) -> tuple[Array, Array]:
        """A new version and outcome for each of the data's own rows, under its own treatment."""
        rng, (version, outcome) = generator(check_seed(seed)), np.zeros((2, len(self.sample.arm)))
        for world, rows in zip(self.scenario.arms, self.rows.values(), strict=True):
            version[rows], outcome[rows] = world.draw(rng, rows, self.sample.size)
        return version.astype(np.int64), outcome

    def quantile_residuals(self, seed: int = 0) -> Array:
        """One for each row. In any family they are standard normal if the model is right.

        Those of discrete outcomes and of a spike are randomised, from `seed`.
        """
        return prediction.quantile_residuals(self, generator(check_seed(seed)))

    def selection(self) -> pd.DataFrame:
        """AIC, BIC and ICL (lower is better) for each number of versions that was fitted.

        Under "auto" each row is the best model with that many versions, whose `family` it names.
        """
        frame = pd.DataFrame(
            {"treatment": label, **each._asdict(), "chosen": each.versions == mixture.versions}
            for label, mixture in self.arms.items()
            for each in self.criteria.get(label, [selection.criteria(mixture)])
        )
        return frame.drop(columns="family").assign(family=frame["family"])

    @cached_property
    def _judgements(self) -> dict[Any, Judgement]:
        most = max(5, *(mixture.versions for mixture in self.arms.values()))
        return {
            label: self.judgements.get(label) or judge_arm(self.sample, rows, self.options, most)
            for label, rows in self.rows.items()
        }

    def verdict(self) -> pd.DataFrame:
        """Whether each treatment has "one version" or "versions", or the data "cannot tell".

        `versions` is the number that the data support, and `family` the one that suits them then.
        `fitted` is the number in this fit's estimates, which differs only if you fixed it.
        `kinds_of_unit` says that the control arm has the same groups.
        """
        records = []
        for label, each in verdicts_of(self._judgements, self.control).items():
            fitted, reason = self.arms[label].versions, each.reason
            if fitted != each.versions:
                reason += f" The data do not support the {fitted} version(s) that were fitted."
            records.append((label, *each[:3], reason, fitted, each.kinds_of_unit))
        columns = [
            "treatment",
            "verdict",
            "versions",
            "family",
            "reason",
            "fitted",
            "kinds_of_unit",
        ]
        return pd.DataFrame(records, columns=columns)

    @cached_property
    def possibility(self) -> Fit | None:
        """The fit with the best mixture in each arm whose verdict is "cannot tell", or None."""
        if not any(each.possible for each in self.judgements.values()):
            return None
        chosen = {label: each.possible or each.chosen for label, each in self.judgements.items()}
        counts = [
            (chosen[k].mixture if k in chosen else arm).versions for k, arm in self.arms.items()
        ]
        try:
            models = fit_sample(self.sample, counts, self.options, 0, choices=Choices(chosen, {}))
        except InputError:  # With every arm's curves, the rows do not allow it.
            return None
        return Fit(**vars(models))

    def diagnostics(self) -> pd.DataFrame:
        """Per version: its share, how cleanly it separates, and how even its weights are."""
        return diagnostics.per_version(self)

    def balance(self) -> pd.DataFrame:
        """Each version's covariate means less the sample's, in SDs, before and after weighting."""
        return diagnostics.balance(self)

    @cached_property
    def warnings(self) -> list[str]:
        """In plain words, what a reader of the estimates should know."""
        return diagnostics.warnings(self)

    def bootstrap(
        self, resamples: int, *, seed: int = 0, workers: int | None = None, progress: bool = False
    ) -> Bootstrap:
        """Refit on resamples of the rows, or of the clusters if there are any."""
        return bootstrap(self, resamples, seed, workers, progress)

    def posterior(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        *,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the full Bayesian form of `stable`'s model.

        Parameters
        ----------
        draws, chains
            The draws that each chain keeps after its warm-up, and the number of chains.
        seed, workers
            The result follows from the seed, on any number of threads. The default is all cores.
        progress
            Whether to show a bar. By default one appears on a terminal if the work is long.

        Returns
        -------
        Posterior
            Frames of intervals, the chains' diagnostics and warnings, and an export to ArviZ.

        Examples
        --------
        >>> data = lvsim.generate("paper", n=1000)
        >>> lvsim.fit(data.X, data.treatment, data.outcome, 2).posterior(200)
        <Posterior: 4 chains of 200 draws>
        """
        return posterior(self, draws, chains, seed, workers, progress)

    def test_versions(
        self,
        resamples: int = 99,
        *,
        seed: int = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Parametric-bootstrap likelihood-ratio tests of k versions against k + 1, per arm."""
        return compare_versions(self, resamples, seed, workers, progress)

    def plot(
        self,
        kind: str = "versions",
        *,
        treatment: object = None,
        bootstrap: Bootstrap | None = None,
        estimator: str | None = None,
        level: float = 0.95,
    ) -> Figure:
        """One of the report's figures, to edit or save.

        Parameters
        ----------
        kind
            "versions" (the outcome with the fitted versions on it), "psi", "forest" (the gate),
            "criterion", "residuals", "overlap" or "balance".
        treatment
            The arm of a forest plot. The default is the first that has versions.
        bootstrap, estimator, level
            The source of the intervals, if not the fit itself; the estimator; their coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> data = lvsim.generate("paper", n=1000)
        >>> figure = lvsim.fit(data.X, data.treatment, data.outcome, versions=2).plot("psi")
        >>> _ = figure.axes[0].set_xlabel("Mean score")
        """
        return import_module(PRESENTER).plot(self, kind, treatment, bootstrap, estimator, level)

    def __repr__(self) -> str:
        versions = {label: mixture.versions for label, mixture in self.arms.items()}
        return f"<Fit {self.options.base}: {len(self.sample.outcome)} rows, versions {versions}>"

    def __str__(self) -> str:
        return import_module(PRESENTER).describe(self)
