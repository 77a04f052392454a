"""A spike: one value at which outcomes pile up, with a logit of its own in each arm.

The versions share that logit, and the mixture sees only the other rows. So a version's mean is
s · value + (1 - s) · μ, for the spike's probability s and the expert's mean μ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Design
from lvsim.model.mixture.logits import fit_logit, logit_information
from lvsim.model.mixture.problem import symmetric

# Where the covariates separate the spike's rows from the others, this keeps its slopes finite.
RIDGE = 1.0


class Spike(NamedTuple):
    value: float
    design: Design  # of all the arm's rows
    hit: Array  # (m,) which of them have the value
    coef: Array  # (d,)
    inverse: Array  # of its information
    loglik: float

    def probability(self, population: Design) -> Array:
        return special.expit(self.coef @ self.design.to_parent @ population.values)

    def influence(self) -> Array:
        """(d, m): how far each of the arm's rows moves the coefficients."""
        values = self.design.values
        return self.inverse @ (values * (self.hit - special.expit(self.coef @ values)))


def fit_spike(value: float, design: Design, hit: Array) -> Spike:
    labels = np.array([~hit, hit], np.float64)
    model, separated = fit_logit(design, labels)
    if separated:
        model, _ = fit_logit(design, labels, RIDGE)
    loglik = float(special.xlogy(labels, model.prob[:, : design.rows]).sum())
    inverse = np.linalg.inv(symmetric(logit_information(model)))
    return Spike(value, design, hit, model.coef[0], inverse, loglik)
