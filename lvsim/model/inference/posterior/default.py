"""A fit's own intervals: the sandwich, extended by short chains where the options ask for them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.cached import cached_property
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.posterior.chains import Effort, Workers
from lvsim.model.inference.posterior.joint import Drawn, Joint, sample_arms
from lvsim.model.inference.posterior.trust import doubt
from lvsim.model.seeds import child
from lvsim.model.threads import each_arm

# Too few draws to weigh the modes against each other, but enough to find how far they reach.
BRIEF = Effort(chains=3, draws=64, warmup=(10, 10))
_STREAM = 2  # of an arm's seed, after those of its starts and its solver


def span_both(
    sandwich: dict[str, Array], drawn: Drawn, sampled: Array, level: float
) -> dict[str, Array]:
    """The sandwich's columns, extended in the `sampled` rows to hold the posterior's interval.

    Short chains may leave the fit's own mode and not return, and the sandwich keeps it in.
    """
    estimate, (lower, upper) = sandwich["estimate"], drawn.limits(level)
    with np.errstate(all="ignore"):
        error = np.sqrt(np.mean((drawn.values() - estimate) ** 2, axis=0))
    both = {
        "se": np.fmax(sandwich["se"], error),
        "lower": np.fmin(sandwich["lower"], np.minimum(lower, estimate)),
        "upper": np.fmax(sandwich["upper"], np.maximum(upper, estimate)),
    }
    return sandwich | {name: np.where(sampled, both[name], sandwich[name]) for name in both}


def _sources(sampled: Array) -> dict[str, Array]:
    return {"interval": np.where(sampled, "posterior", "sandwich")}


@dataclass(frozen=True, repr=False, eq=False)
class DefaultIntervals(Estimation):
    """An `Estimation` that follows the option `intervals`. It samples when first asked."""

    @cached_property
    def doubts(self) -> dict[Any, str]:
        """The arms whose intervals rest on the posterior, each with the reason."""
        if self.options.intervals == "sandwich" or not self.options.method.penalised:
            return {}
        known = {label: mixture for label, mixture in self.arms.items() if self.has_errors(label)}
        if self.options.intervals != "auto":
            return dict.fromkeys(known, "that was asked for")
        reasons = each_arm(doubt, list(known.values()), len(self.sample.arm), self.options)
        return {label: reason for label, reason in zip(known, reasons, strict=True) if reason}

    @property
    def intervals(self) -> dict[Any, str]:
        """By treatment, where its intervals come from: "sandwich" or "posterior"."""
        return {each: "posterior" if each in self.doubts else "sandwich" for each in self.labels}

    @cached_property
    def _joint(self) -> Joint:
        seed = child(self.arms[self.labels[0]].standardized.seed, _STREAM)
        return sample_arms(self, self.doubts, BRIEF, seed, Workers())

    @cached_property
    def _sampled(self) -> Array:
        """Which of all arms' quantities, and the zero after them, rest on the posterior."""
        marks = []
        for label, values in zip(self.labels, self.quantities, strict=True):
            marks.append(np.full(len(values), label in self.doubts))
            if self.options.intervals == "auto":
                # Every mode gives much the same mean as delivered, and the sandwich holds for it
                # even under a wrong family.
                Quantities.of(marks[-1]).delivered[:] = False
        return np.concatenate((*marks, [False]))

    def _columns(
        self, plus: Array, minus: Array, level: float, ratio: bool = False
    ) -> dict[str, Array]:
        columns = self._sandwich(plus, minus, level, ratio)
        if not self.doubts:
            return columns | _sources(np.zeros(len(plus), bool))
        sampled = self._sampled[plus] | self._sampled[minus]
        if sampled.any():
            columns = span_both(columns, self._joint.estimands(plus, minus, ratio), sampled, level)
        return columns | _sources(sampled)

    def _of_coefficients(
        self, sandwich: dict[str, Array], treatments: Iterable[Any], level: float
    ) -> dict[str, Array]:
        """The coefficients' columns, from their sandwich's."""
        sampled = np.array([label in self.doubts for label in treatments], bool)
        if self.doubts:
            sandwich = span_both(sandwich, self._joint.coefficients(), sampled, level)
        return sandwich | _sources(sampled)
