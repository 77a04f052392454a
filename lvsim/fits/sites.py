"""The `Fit` of a two-level model, in which versions belong to sites that also differ."""

from __future__ import annotations

from collections import Counter
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lvsim.errors import InputError
from lvsim.fits.result import Fit
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.verdict import Verdict
from lvsim.model.inference.bootstrap import Bootstrap, Resample, Resampler
from lvsim.model.inference.cautions import Caution
from lvsim.model.inference.estimands import check_level
from lvsim.model.inference.estimated import Columns
from lvsim.model.inference.ordinary import RobustMeans
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.parallel import cached_property
from lvsim.model.seeds import Seed
from lvsim.model.sites import findings, resampling
from lvsim.model.sites.estimation import SiteEstimation, spread_of
from lvsim.model.sites.model import SiteModel, refuse


class SiteMixture(Mixture):
    """A `Mixture` whose versions share their slopes and their noise, and whose sites differ."""

    _fit: Any

    @property
    def residuals(self) -> Array:
        """(n, K): the outcome less each version's mean at the row's own site."""
        return self._for_caller(self._fit.residuals)

    @property
    def shape(self) -> dict[str, Array]:
        return self._fit.shapes

    @property
    def site_sd(self) -> float:
        """The spread between the sites of a version, on the scale of the link."""
        return float(self._fit.arm.unit * np.sqrt(self._fit.site_variance))


class SiteFit(Fit):
    """A `Fit` with `version_by`, whose `sites()` describes each site."""

    model: SiteModel

    @cached_property
    def _intervals(self) -> SiteEstimation:  # type: ignore[override]
        return SiteEstimation(self.model)

    @cached_property
    def _robust(self) -> RobustMeans:
        return Fit(self.model.plain)._robust

    @cached_property
    def arms(self) -> dict[Any, Mixture]:
        return {label: SiteMixture(fit) for label, fit in self.model.arms.items()}

    def _ordinary(  # type: ignore[override]
        self, estimator: str | None, plus: Array, minus: Array, level: float, ratio: bool
    ) -> Columns | None:
        """The default is the model's own, which alone takes the sites' levels away."""
        return (
            Fit(self.model.plain)._ordinary(estimator, plus, minus, level, ratio)
            if estimator
            else None
        )

    def _verdicts(self) -> dict[Any, Verdict]:
        return {label: each.verdict for label, each in self.model.judged.items()}

    def _spread(self, label: Any, level: float) -> tuple[float, float, float]:
        return spread_of(self.model.fits[label], level)

    def sites(self, level: float = 0.95) -> pd.DataFrame:
        return findings.site_table(self.model, check_level(level))

    @cached_property
    def possibility(self) -> Fit | None:
        model = self.model
        possible = {k: model.judged[k].possible for k in model.verdicts if model.judged[k].possible}
        counts = dict(zip(self.labels, model.shown, strict=True))
        return SiteFit(model.with_versions(counts | possible)) if possible else None

    def _quantile_residuals(self, rng: np.random.Generator) -> Array:
        return findings.quantile_residuals(self.model, rng)

    @cached_property
    def caution_records(self) -> list[Caution]:
        return findings.site_cautions(self._intervals, self._notices)

    def _resampler(self, seed: Seed) -> Resampler:
        return resampling.resampler(self.model, seed)

    def _with_resamples(self, draws: list[Resample], failures: Counter[str]) -> Bootstrap:
        return resampling.SiteBootstrap(self.model, self._intervals, draws, failures)  # type: ignore[arg-type]

    @property
    def scenario(self) -> NoReturn:
        raise InputError(
            "lvsim cannot simulate from a fit with version_by. Use lvsim.plan, or the scenario "
            "'sites'."
        )

    def posterior(self, *_: Any, **__: Any) -> NoReturn:
        refuse("The posterior")

    def test_versions(self, *_: Any, **__: Any) -> NoReturn:
        refuse("test_versions")
