"""A fit's own intervals: the sandwich, extended by short chains where the options ask for them."""

from typing import Any

import numpy as np

from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimation import Columns, Estimation
from lvsim.model.inference.posterior.chains import Effort, Workers
from lvsim.model.inference.posterior.joint import Drawn, Joint
from lvsim.model.inference.posterior.trust import doubt
from lvsim.model.parallel import cached_property, each_arm
from lvsim.model.plan import CausalModel
from lvsim.model.seeds import child

# Too few draws to weigh the modes against each other, but enough to find how far they reach.
BRIEF = Effort(chains=3, draws=20, warmup=(12,))
_STREAM = 2  # of an arm's seed, after those of its starts and its solver
_SOURCES = np.array(["sandwich", "posterior"])


def span_both(sandwich: Columns, drawn: Drawn, sampled: Array, level: float) -> Columns:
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


def doubts_of(model: CausalModel) -> dict[Any, str]:
    """The arms whose intervals are to rest on the posterior, each with the reason."""
    options = model.options
    if options.intervals == "sandwich" or not options.method.penalised:
        return {}
    if options.intervals != "auto":
        return dict.fromkeys(model.with_errors, "that was asked for")
    fits = [model.arms[label] for label in model.with_errors]
    reasons = zip(
        model.with_errors, each_arm(doubt, fits, len(model.sample.arm), options), strict=True
    )
    return {label: reason for label, reason in reasons if reason}


class Intervals:
    """Those that the option `intervals` asks for. The chains run when they are first needed."""

    def __init__(self, estimation: Estimation) -> None:
        self.estimation, self.model = estimation, estimation.model
        self.doubts = doubts_of(self.model)

    @cached_property
    def _joint(self) -> Joint:
        seed = child(next(iter(self.model.arms.values())).seed, _STREAM)
        return Joint(self.estimation, self.doubts, BRIEF, seed, Workers())

    @cached_property
    def _sampled(self) -> Array:
        """Which of the estimation's `values` rest on the posterior."""
        marks = []
        for label, values in zip(self.model.arms, self.estimation.quantities, strict=True):
            marks.append(np.full(len(values), label in self.doubts))
            if self.model.options.intervals == "auto":
                # Every mode gives much the same mean as delivered, and the sandwich holds for it
                # even under a wrong family.
                Quantities.of(marks[-1]).delivered[:] = False
        return np.concatenate((*marks, [False]))

    def of_estimands(self, plus: Array, minus: Array, level: float, ratio: bool = False) -> Columns:
        """As `Estimation.sandwich`, with a last column that names each interval's source."""
        columns = self.estimation.sandwich(plus, minus, level, ratio)
        sampled = (
            self._sampled[plus] | self._sampled[minus] if self.doubts else np.zeros(len(plus), bool)
        )
        if True in sampled:
            columns = span_both(columns, self._joint.estimands(plus, minus, ratio), sampled, level)
        return columns | {"interval": _SOURCES[sampled * 1]}

    def of_coefficients(self, level: float) -> Columns:
        model, estimation = self.model, self.estimation
        errors = coefficients.standard_errors(model, estimation.sampling)
        columns = estimation.interval(coefficients.estimates(model), errors, level)
        sizes = [len(coefficients.values(fit)) for fit in model.arms.values()]
        sampled = np.repeat([label in self.doubts for label in model.arms], sizes)
        if self.doubts:
            columns = span_both(columns, self._joint.coefficients(), sampled, level)
        return columns | {"interval": _SOURCES[sampled * 1]}
