"""A fitted data set: its estimates with their intervals, and the ways to examine it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from copy import copy
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvsim.errors import InputError, check_count
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.criteria import criteria
from lvsim.model.choice.structure import Choices, judge_arm
from lvsim.model.choice.verdict import Judgement, Verdict, verdicts_of
from lvsim.model.curves import Names
from lvsim.model.inference import coefficients, diagnostics, prediction
from lvsim.model.inference.bootstrap import MAX_RESAMPLES, Bootstrap, Resample, Resampler, resampler
from lvsim.model.inference.cautions import Caution, cautions
from lvsim.model.inference.confounding import confounding
from lvsim.model.inference.estimands import Tables, check_level, layout_of
from lvsim.model.inference.estimation import Columns, Estimation
from lvsim.model.inference.forecast import forecast_of
from lvsim.model.inference.intervals import Intervals
from lvsim.model.inference.likelihood_ratio import compare_versions
from lvsim.model.inference.ordinary import RobustMeans, WeightedMeans
from lvsim.model.inference.posterior.result import Posterior, posterior
from lvsim.model.inference.targets import retargeted, treated_arm
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.parallel import cached_property, repeat
from lvsim.model.plan import CausalModel, Plan
from lvsim.model.seeds import Seed, check_seed, generator
from lvsim.scenarios import Data
from lvsim.scenarios.fitted import FittedWorld

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lvsim.data.prepare.prepared import Prepared


class Estimates(NamedTuple):
    """Every estimand under every estimator, without the cost of a frame."""

    keys: tuple[tuple[Any, ...], ...]
    estimate: Array
    se: Array


class Fit(Tables):
    """A fitted data set, as `lvsim.fit` returns it.

    `psi`, `contrasts`, `treatment_means` and `coefficients` give frames of estimates with their
    intervals. `diagnostics`, `balance` and `warnings` say how far to believe them.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=1000)
    >>> fit = lvsim.fit(data.X, data.treatment, data.outcome, versions=2)
    >>> fit.psi()["estimate"].round().tolist()
    [1.0, 2.0, 3.0, 4.0]
    """

    design: Prepared | None = None  # the table, if the fit is of one

    def __init__(self, model: CausalModel, notices: Iterable[tuple[str, str]] = ()) -> None:
        self.model, self._notices = model, tuple(notices)
        treated_arm(model)  # An ambiguous target is refused at once.

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(Estimation(self.model))

    @cached_property
    def _robust(self) -> RobustMeans:
        estimation = self._intervals.estimation
        return RobustMeans(estimation, forecast_of(estimation))

    @property
    def _default_means(self) -> RobustMeans | None:
        return self._robust if self.model.robust else None

    def for_target(self, target: Any) -> Self:
        """This fit, with all its means taken over another population. Nothing is fitted again.

        `target` is "all", "treated", "treated:ARM", "overlap", or a weight for each row.
        """
        if target is None:
            return self
        other = copy(self)
        for name in ("_intervals", "_robust", "possibility", "caution_records", "warnings"):
            vars(other).pop(name, None)
        other.model = retargeted(self.model, target)
        treated_arm(other.model)
        return other

    @property
    def labels(self) -> tuple[Any, ...]:
        """The treatments, in sorted order."""
        return self.model.sample.labels

    @cached_property
    def arms(self) -> dict[Any, Mixture]:
        """Each treatment's fitted mixture."""
        return {label: Mixture(fit) for label, fit in self.model.arms.items()}

    @cached_property
    def rows(self) -> dict[Any, Array]:
        """The numbers of each treatment's rows, without those of weight 0."""
        origin = self.model.sample.origin
        return {k: own if origin is None else origin[own] for k, own in self.model.rows.items()}

    @property
    def propensity(self) -> Array:
        """(n, J): each unit's probability of each treatment."""
        return self.model.sample.for_caller(self.model.treatment_model.prob.T)

    @property
    def intervals(self) -> dict[Any, str]:
        """By treatment, "sandwich" or "posterior". The frames' last column says it for each row."""
        doubts = self._intervals.doubts
        return {each: "posterior" if each in doubts else "sandwich" for each in self.labels}

    @property
    def curves(self) -> list[Names]:
        """The curves in use: one covariate for a spline, and two for a product."""
        return self.model.curves

    def _columns(self, plus: Array, minus: Array, level: float, ratio: bool = False) -> Columns:
        return self._intervals.of_estimands(plus, minus, level, ratio)

    def _ordinary(
        self, estimator: str | None, plus: Array, minus: Array, level: float, ratio: bool
    ) -> Columns:
        means = WeightedMeans(self._intervals.estimation, estimator) if estimator else self._robust
        columns = means.sandwich(plus, minus, level, ratio)
        columns["interval"] = np.full(len(plus), "sandwich")
        if estimator is None:
            columns["predicted_by"] = np.full(len(plus), self._robust.forecast.choice.name)
        return columns

    def confounding(self, level: float = 0.95, *, target: Any = None) -> pd.DataFrame:
        """For each effect, how strong an unmeasured confounder must be to explain it away.

        `robustness` is Cinelli and Hazlett's robustness value: the share of what is left of both
        the treatment's and the outcome's variance that a confounder must explain to bring the
        effect to 0. `robustness_of_interval` brings the interval to 0. The `strongest` measured
        covariate explains `r2_treatment` and `r2_outcome`, and a confounder as strong could move
        the effect by `bias_if_alike`.
        """
        fit, owners = self.for_target(target), self.model.sample.all_covariates().names
        if self.design is not None:
            matrices = filter(None, (self.design.experts, self.design.gate))
            owners = tuple(term.covariate for matrix in matrices for term in matrix.terms)
        return confounding(fit._robust, fit.effects(level=level), owners)

    def weights(self, *, target: Any = None) -> pd.DataFrame:
        """Each `row`'s weights, as ht, hajek and aipw use them.

        `weight` is that for its `treatment` as delivered: its sampling weight times its weight in
        the target, over its propensity. `version_0` and so on are those under each version. Within
        an arm, each column adds up to about the number of all rows.
        """
        frame = diagnostics.row_weights(self.for_target(target)._intervals.estimation)
        return frame if self.design is None else frame.assign(row=self.design.rows)

    def all_estimates(self, which: str, level: float) -> tuple[tuple[Any, ...], Columns]:
        """The keys of `estimates`, and their columns as arrays."""
        keys, plus, minus = layout_of(self.model, which)
        return keys, self._intervals.of_estimands(plus, minus, level)

    def estimates(self, which: str = "consecutive") -> Estimates:
        """Every estimand under every estimator, with "all" contrasts or "consecutive" ones."""
        keys, columns = self.all_estimates(which, 0.95)
        return Estimates(keys, columns["estimate"], columns["se"])

    def limits(self, which: str = "consecutive", level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper limits of the intervals of `estimates(which)`."""
        columns = self.all_estimates(which, check_level(level))[1]
        return columns["lower"], columns["upper"]

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The experts' coefficients, and the gate's for versions 1 and up, with intervals."""
        columns = self._intervals.of_coefficients(check_level(level))
        return coefficients.describe(self.model).assign(**columns)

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
        return prediction.predict(self.model, X, gate_covariates, trials, exposure)

    @cached_property
    def scenario(self) -> FittedWorld:
        """The fit as a scenario `f(rng, *, n, gap)`, for a study of a world like these data."""
        return prediction.world_of(self.model)

    def simulate(self, n: int | None = None, seed: int = 0, *, gap: float = 0) -> Data:
        """Draw a data set from the fit, with its true versions and ψ.

        The units' covariates are drawn from the data's rows. A `gap` splits each arm that has one
        version into two equally likely ones, that many residual SDs apart.
        """
        return self.scenario(generator(check_seed(seed)), n=n, gap=gap)

    def draw(self, seed: int = 0) -> tuple[Array, Array]:
        """A new version and outcome for each of the data's own rows, under its own treatment.

        A time is drawn whole, without censoring.
        """
        rng, sample = generator(check_seed(seed)), self.model.sample
        version, outcome = np.zeros((2, len(sample.arm)))
        for world, rows in zip(self.scenario.arms, self.model.rows.values(), strict=True):
            version[rows], outcome[rows] = world.draw(rng, rows, sample.size)
        version = np.nan_to_num(sample.for_caller(version), nan=-1)  # A row of weight 0 has none.
        return version.astype(np.int64), sample.for_caller(outcome)

    def quantile_residuals(self, seed: int = 0) -> Array:
        """One for each row. In any family they are standard normal if the model is right.

        Those of discrete outcomes and of a spike are randomised, from `seed`.
        """
        return self.model.sample.for_caller(self._quantile_residuals(generator(check_seed(seed))))

    def _quantile_residuals(self, rng: np.random.Generator) -> Array:
        return prediction.quantile_residuals(self.model, rng)

    def sites(self, level: float = 0.95) -> pd.DataFrame:
        """Under `version_by`, each `site` in each arm: its `rows`, and each version's probability.

        `effect` is the site's own, by its rows alone, at average covariates and on the scale of the
        link. It is taken against the site's control rows, or else the control arm's average.
        """
        raise InputError(
            "sites() needs a fit with version_by, and with a spread between its sites."
        )

    def selection(self) -> pd.DataFrame:
        """AIC, BIC and ICL (lower is better) for each number of versions that was fitted.

        Under "auto" each row is the best model with that many versions, whose `family` it names.
        """
        frame = pd.DataFrame(
            {"treatment": label, **each._asdict(), "chosen": each.versions == fit.versions}
            for label, fit in self.model.arms.items()
            for each in self.model.criteria.get(label, [criteria(fit)])
        )
        return frame.drop(columns="family").assign(family=frame["family"])

    def _verdicts(self) -> dict[Any, Verdict]:
        return verdicts_of(self._judgements, self.control)

    def _spread(self, label: Any, level: float) -> tuple[float, float, float]:
        return np.nan, np.nan, np.nan

    @cached_property
    def _judgements(self) -> dict[Any, Judgement]:
        model, most = self.model, max(5, *(mixture.versions for mixture in self.arms.values()))
        return {
            label: model.judgements.get(label) or judge_arm(model.sample, rows, model.options, most)
            for label, rows in model.rows.items()
        }

    def verdict(self, level: float = 0.95) -> pd.DataFrame:
        """Whether each treatment has "one version" or "versions", or the data "cannot tell".

        `versions` is the number that the data support, and `family` the one that suits them then.
        `fitted` is the number in this fit's estimates, which differs only if you fixed it.
        `kinds_of_unit` says that the control arm has the same groups. Under `version_by`,
        `site_sd` is the spread between the sites of a version, with its limits at this `level`.
        """
        records = []
        for label, each in self._verdicts().items():
            fitted, reason = self.arms[label].versions, each.reason
            if fitted != each.versions:
                reason += f" The data do not support the {fitted} version(s) that were fitted."
            spread = self._spread(label, check_level(level))
            records.append((label, *each[:3], reason, fitted, each.kinds_of_unit, *spread))
        columns = ["treatment", *Verdict._fields[:4], "fitted", "kinds_of_unit"]
        columns += ["site_sd", "site_sd_lower", "site_sd_upper"]
        return pd.DataFrame(records, columns=columns)

    @cached_property
    def possibility(self) -> Fit | None:
        """The fit with the best mixture in each arm whose verdict is "cannot tell", or None."""
        model = self.model
        if not any(each.possible for each in model.judgements.values()):
            return None
        chosen = {label: each.possible or each.chosen for label, each in model.judgements.items()}
        counts = [(chosen[k].fit if k in chosen else fit).versions for k, fit in model.arms.items()]
        plan = Plan(self.labels, counts, model.options, choices=Choices(chosen, {}))
        try:
            return Fit(plan.fit(model.sample, 0))
        except InputError:  # With every arm's curves, the rows do not allow it.
            return None

    def diagnostics(self) -> pd.DataFrame:
        """Per version: its share, how cleanly it separates, and how even its weights are."""
        return diagnostics.per_version(self._intervals.estimation)

    def balance(self) -> pd.DataFrame:
        """Each version's covariate means less the sample's, in SDs, before and after weighting."""
        return diagnostics.balance(self._intervals.estimation)

    @cached_property
    def caution_records(self) -> list[Caution]:
        """The rows of `cautions()`, without the cost of a frame."""
        return cautions(
            self._intervals.estimation, self._intervals.doubts, self._notices, self._default_means
        )

    def cautions(self) -> pd.DataFrame:
        """What a reader of the estimates should know, the gravest first.

        Each has a `code` that names its kind, a `severity` ("serious", "caution" or "note"), the
        `treatment` that it concerns or None, and its `text`.
        """
        return pd.DataFrame(self.caution_records, columns=Caution._fields, dtype=object)

    @cached_property
    def warnings(self) -> list[str]:
        """The sentences of `cautions()`."""
        return [each.text for each in self.caution_records]

    def bootstrap(
        self, resamples: int, *, seed: int = 0, workers: int | None = None, progress: bool = False
    ) -> Bootstrap:
        """Refit on resamples of the rows, or of the clusters if there are any."""
        count = check_count("The number of resamples", resamples, least=2, most=MAX_RESAMPLES)
        self.model.refuse_failed("to bootstrap")
        job = self._resampler(check_seed(seed))
        outcomes = repeat(job, count, workers, "bootstrap" if progress else None)
        failures = Counter(each for each in outcomes if isinstance(each, str))
        return self._with_resamples(
            [each for each in outcomes if isinstance(each, Resample)], failures
        )

    def _resampler(self, seed: Seed) -> Resampler:
        return resampler(self.model, self._default_means, seed)

    def _with_resamples(self, draws: list[Resample], failures: Counter[str]) -> Bootstrap:
        return Bootstrap(
            self.model, self._intervals.estimation, draws, failures, self._default_means
        )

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
        return posterior(self.model, draws, chains, seed, workers, progress)

    def test_versions(
        self,
        resamples: int = 99,
        *,
        seed: int = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Parametric-bootstrap likelihood-ratio tests of k versions against k + 1, per arm."""
        return compare_versions(self.model, resamples, seed, workers, progress)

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
            "versions" (the outcome, or its Kaplan-Meier curve, with the fitted versions on it),
            "psi", "forest" (the gate), "criterion", "residuals", "overlap", "balance" or "sites".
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
        from lvsim.fits.findings import figure  # The report's code is slow to import.

        return figure(self, kind, treatment, bootstrap, estimator, level)

    def __repr__(self) -> str:
        versions = {label: fit.versions for label, fit in self.model.arms.items()}
        return f"<Fit {self.options.base}: {len(self.model.sample.arm)} rows, versions {versions}>"

    def __str__(self) -> str:
        from lvsim.fits.findings import screen

        return screen(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre; overflow-x: auto">{escape(str(self))}</pre>'
