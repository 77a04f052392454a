"""A model's estimates for one target population, each with its influence and its sandwich."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.balancing import Balancing, Precision
from lvsim.model.inference.calibration import calibrate
from lvsim.model.inference.estimated import Columns, Estimated
from lvsim.model.inference.estimators import (
    Terms,
    influence_of_covariates,
    influence_of_weights,
    seen_as,
    target_of,
    unit_terms,
)
from lvsim.model.inference.reach import reach_of
from lvsim.model.inference.sandwich import arm_influence
from lvsim.model.inference.targets import Tilt, through_treatment_model, tilt_of
from lvsim.model.inference.variance import Influence, Sampling, sampling_of
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.parallel import cached_property, each_arm
from lvsim.model.plan import CausalModel

__all__ = ["Columns", "Estimation"]

# An arm's clusters are few below this many, counted as Kish counts rows.
FEW_CLUSTERS = 30


class Estimation(Estimated):
    """The target is the model's own, or everyone with each unit counted by a fixed `tilt`.

    `values` holds all arms' quantities in a row, and then a zero. The dicts go by the arm's label.
    `targets` are the one `target` as each arm's model sees it, within its reach.
    """

    def __init__(self, model: CausalModel, tilt: Array | None = None) -> None:
        self.model, self.tilt = model, tilt_of(model) if tilt is None else Tilt(tilt)
        self.target = target_of(model.population, self.tilt.weights)
        sample, self.sampling = model.sample, sampling_of(model.sample)
        self.reaches = {label: reach_of(model, label) for label in model.arms}
        self.targets = dict.fromkeys(model.arms, self.target)
        for label, (units, *_) in self.reaches.items():
            if units is not model.population:
                self.targets[label] = seen_as(self.target, units, self.tilt.weights is not None)

        def of_arm(index: int) -> Terms:
            label, chance = (
                sample.labels[index],
                self.tilt.chances(model.treatment_model.prob, index),
            )
            fit, rows = model.arms[label], model.rows[label]
            return unit_terms(fit, self.targets[label], rows, model.outcome, *chance)

        terms = each_arm(of_arm, range(len(model.arms)), len(sample.arm), model.options)
        self.terms = dict(zip(model.arms, terms, strict=True))
        self.quantities = [each.sums.values for each in terms]
        self.values, self.sizes = (
            np.concatenate((*self.quantities, (0.0,))),
            [*map(len, self.quantities)],
        )

    @cached_property
    def precisions(self) -> list[Precision] | None:
        """Those of least squares in each arm, if some arm has few clusters.

        Only `stable` has them. The methods of the paper's comparison keep the plain sandwich.
        """
        model, cluster, method = self.model, self.model.sample.cluster, self.model.options.method
        if cluster is None or self.sampling.stratum is not None or not method.penalised:
            return None
        weights = model.population.design.weights
        sizes = [np.bincount(cluster[rows], weights[rows]) for rows in model.rows.values()]
        if min(each.sum() ** 2 / (each @ each) for each in sizes) >= FEW_CLUSTERS:
            return None
        found = []
        for index, (label, rows) in enumerate(model.rows.items()):
            target, back = self.targets[label], model.arms[label].arm.design.to_parent
            terms = back @ target.units.design.values[:, rows]
            found.append(
                self.precision_of(index, Balancing(terms, weights[rows], back @ target.centre))
            )
        return found

    def influence(
        self, label: Any, fit: ArmFit | None = None, calibrated: bool = True
    ) -> Influence:
        """On one arm's quantities, under its own fit or under one with another curvature."""
        model, target, terms = self.model, self.targets[label], self.terms[label]
        fit = fit or model.arms[label]
        terms = terms if calibrated or not terms.calibration else terms._replace(calibration=None)
        with np.errstate(all="ignore"):
            found = arm_influence(fit, target, model.treatment_model, terms)
            if fit.versions == 1 and fit.curvature and fit.curvature.singular[0] and terms.finite:
                found = self._without_information(label, found)
            if self.tilt.blend is not None:
                direct = influence_of_weights(terms, target, self.tilt.treated is None)
                found.of_units[:] += through_treatment_model(
                    model.treatment_model, direct, self.tilt.blend
                )
        return found

    def _without_information(self, label: Any, found: Influence) -> Influence:
        """One version's means are sound where some of its coefficients are not, as when a site has
        no events. They then get the influence of a regression's mean."""
        target, terms, rows = self.targets[label], self.terms[label], self.model.rows[label]
        left, alike = terms.outcome - terms.delivered[rows], np.ones(len(rows))
        own = calibrate(target.units.design, target.weights, rows, left, alike).direct
        whole, unknown = own + influence_of_covariates(terms, target)[-1], found.unknown.copy()
        parts, known = Quantities.of(found.of_units), Quantities.of(unknown)
        parts.psi[2:] = parts.weighted[2:] = parts.delivered[:] = whole
        known.psi[2:] = known.weighted[2:] = known.delivered[:] = False
        return Influence(found.of_units, unknown)

    def _for_few_clusters(self, label: Any, part: Influence) -> Influence:
        """With the part that comes from the arm's residuals made up to the size of its errors."""
        rows, whole = self.model.rows[label], part.of_units.copy()
        assert self.precisions is not None
        scale = self.precisions[self.model.sample.labels.index(label)].scale
        of_covariates = influence_of_covariates(self.terms[label], self.targets[label])[:, rows]
        whole[:, rows] = of_covariates + scale * (whole[:, rows] - of_covariates)
        return part._replace(of_units=whole)

    @cached_property
    def influences(self) -> dict[Any, Influence]:
        """For the arms that have what standard errors need."""
        model = self.model
        found = each_arm(self.influence, model.with_errors, len(model.sample.arm), model.options)
        return dict(zip(model.with_errors, found, strict=True))

    def covariance_of(self, parts: Mapping[Any, Influence], sampling: Sampling) -> Array:
        """Of `values`, from some arms' influences. It is NaN for the other arms."""
        result = np.zeros((len(self.values),) * 2)
        result[:-1, :-1] = np.nan
        places: Any = np.s_[:-1, :-1]
        if len(parts) < len(self.terms):
            known = np.flatnonzero(np.repeat([label in parts for label in self.terms], self.sizes))
            places = np.ix_(known, known)
        if sampling is self.sampling and self.precisions:
            parts = {label: self._for_few_clusters(label, part) for label, part in parts.items()}
        if parts:
            with np.errstate(all="ignore"):
                result[places] = sampling.covariance(list(parts.values()))
        return result

    @cached_property
    def covariance(self) -> Array:
        return self.covariance_of(self.influences, self.sampling)
