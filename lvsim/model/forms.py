"""An arm's form: its family and its spike. With its versions and the curves, that is its model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lvsim.errors import InputError
from lvsim.families import Family
from lvsim.families.truncated import beside_spike
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arm_fit import fit_arm
from lvsim.model.cached import cached_property
from lvsim.model.design import Population
from lvsim.model.mixture.arm import Arm, identified_versions, new_arm
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.means import log_gate
from lvsim.model.mixture.spike import Spike, fit_spike
from lvsim.model.options import Options, rows_needed
from lvsim.model.seeds import Seed


class Form(NamedTuple):
    family: Family
    spike: float | None = None
    calibrated: bool = False  # see `inference/calibration.py`


class ArmFitter:
    """The rows of one arm under one form, ready to be fitted with any number of versions.

    `rows` are the arm's places in the population, or None if it is the whole population.
    """

    def __init__(
        self,
        name: str,
        population: Population,
        rows: Array | None,
        outcome: Array,
        form: Form,
        options: Options,
    ) -> None:
        self.name, self.population, self.form, self.options = name, population, form, options
        self.rows, self.outcome = np.arange(len(outcome)) if rows is None else rows, outcome
        self.hit = (
            None if form.spike is None or form.spike not in outcome else outcome == form.spike
        )
        # The population's own design can serve as it is, unless versions are ordered by a curved ψ.
        mapped = options.method.penalised and not form.family.linear
        self._as_it_is = rows is None and self.hit is None and not mapped

    @cached_property
    def arm(self) -> Arm:
        """What the mixture sees: the rows that are not at the spike."""
        (design, gate, size), family = self.population, self.form.family
        rows, outcome = self.rows, self.outcome
        if self.hit is not None:
            rows, outcome = rows[~self.hit], outcome[~self.hit]
            family = beside_spike(family, float(self.form.spike or 0), size)
        part = design if self._as_it_is else design.subset(rows)
        tied = (
            int(np.sum(part.kept >= part.straight))
            if part.curved and self.options.share_curves
            else 0
        )
        own_gate = part if gate is design else gate if self._as_it_is else gate.subset(rows)
        return new_arm(part, own_gate, outcome, family, None if size is None else size[rows], tied)

    @cached_property
    def spike(self) -> Spike | None:
        if self.hit is None or self.form.spike is None:
            return None
        return fit_spike(self.form.spike, self.population.design.subset(self.rows), self.hit)

    def check(self, versions: int) -> None:
        """Refuse a number of versions that these rows cannot support."""
        rows, name = len(self.rows), self.name
        if self.hit is not None:
            rows, name = int(np.sum(~self.hit)), f"{name}, without its spike,"
        check_size(name, rows, versions, len(self.population.design.kept))
        hidden = versions > 1 and not self.options.method.sees_versions
        if hidden and identified_versions(self.arm, versions) < versions:
            raise InputError(
                f"{self.name}: {versions} versions are not identified. Without enough distinct "
                "covariate values or trials, other mixtures of binomial experts fit these outcomes "
                "exactly as well. Fit one version, or add covariates."
            )

    def fit(
        self, versions: int, seed: Seed, start: Array | None = None, options: Options | None = None
    ) -> Mixture:
        """From the (K, rows) responsibilities `start`, if they are given."""
        arm, spike = self.arm, self.spike
        if start is not None and spike is not None:
            start = start[:, ~spike.hit]
        linear = arm.family.linear and spike is None
        centre = arm.design.to_parent[:, 0] if linear else self.population
        options = options or self.options
        mixture = fit_arm(arm, versions, options, seed, start, None if self._as_it_is else centre)
        if spike is None and not self.form.calibrated:
            return mixture
        fit = mixture.standardized._replace(spike=spike, calibrated=self.form.calibrated)
        mixture = replace(mixture, standardized=fit)
        if spike is None:
            return mixture
        # An outcome at the spike says nothing of its version, which leaves the gate's word.
        gate = log_gate(arm, fit.layout.whole_gate(fit.theta), self.population)
        return replace(
            mixture,
            responsibilities=fit.outside(fit.resp, np.exp(gate[:, self.rows[spike.hit]])).T,
            loglik=mixture.loglik + spike.loglik,
            objective=mixture.objective + spike.loglik,
            parameters=mixture.parameters + len(spike.coef),
        )


def check_size(name: str, rows: int, versions: int, terms: int) -> None:
    if rows < (needed := rows_needed(versions, terms - 1)):
        raise InputError(
            f"{name} has {rows} rows, but {versions} version(s) of {terms} coefficients need at "
            f"least {needed}. Ask for fewer versions or covariates."
        )
