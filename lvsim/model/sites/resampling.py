"""The bootstrap of a two-level fit. Its versions keep their order, so they need no matching."""

from dataclasses import replace
from functools import partial

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference import coefficients
from lvsim.model.inference.bootstrap import Bootstrap, Resample, Resampler, weighted_means
from lvsim.model.inference.estimated import Columns
from lvsim.model.plan import Plan
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed, child, generator
from lvsim.model.sites.estimation import SiteEstimation
from lvsim.model.sites.model import SiteModel, fit_sites


class SiteBootstrap(Bootstrap):
    """A `Bootstrap` of whole sites."""

    def _ordinary(  # type: ignore[override]
        self, estimator: str | None, plus: Array, minus: Array, level: float, ratio: bool
    ) -> Columns | None:
        if estimator is None:
            return None
        by_rows = Bootstrap(self.model, self._main.by_rows, self.draws, self.failures)  # type: ignore[attr-defined]
        return by_rows._ordinary(estimator, plus, minus, level, ratio)


def _resample(sample: Sample, plan: Plan, seed: Seed, index: int) -> Resample | str:
    drawn, _ = sample.resample(generator(seed, index, 0))
    try:
        model = fit_sites(plan, drawn, child(seed, index, 1))
        model.refuse_failed("in a resample")
    except InputError as error:
        return str(error)
    found, converged = (
        SiteEstimation(model),
        all(f.status == "converged" for f in model.arms.values()),
    )
    return Resample(
        found.values, coefficients.estimates(model), converged, weighted_means(found.by_rows)
    )


def resampler(model: SiteModel, seed: Seed) -> Resampler:
    plan = Plan(model.sample.labels, model.shown, replace(model.options, se=False), model.structure)
    return partial(_resample, model.sample, plan, seed)
