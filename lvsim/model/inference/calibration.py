"""A correction that keeps an arm's means right when its family is only nearly right.

Least squares leaves residuals that average to zero, whatever the noise. Other families do not: a t
distribution fitted to skewed noise finds something nearer the median. So where lvsim has chosen the
family itself, what is left of the outcome is regressed on the covariates with inverse-propensity
weights, and the population's mean of that regression is added to ψ under `gformula` and to the
as-delivered mean. That mean is then doubly robust. Contrasts within the arm are untouched.
"""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Design
from lvsim.model.inference.balancing import Balancing

# A propensity counts as at least this over √m, for an arm of m rows. The weights guard against a
# bias that only a large arm could notice, and would add noise to a small one.
LEAST_PROPENSITY = 5.0


class Calibration(NamedTuple):
    shift: float
    weights: Array  # (m,) the shift is their product with what the model leaves of the outcomes
    direct: Array  # (n,) each unit's influence on the shift, with the model held fixed


def calibrate(
    design: Design, target: Array, rows: Array, left: Array, propensity: Array
) -> Calibration:
    """`left` and `propensity` are those of the arm's `rows` among the units of `design`.

    `target` holds the units' weights in the population, which average 1.
    """
    terms = design.padded.take(rows, axis=1)
    prior = target[rows] / np.maximum(propensity, LEAST_PROPENSITY / np.sqrt(len(rows)))
    balancing = Balancing(terms, prior, design.values @ target / design.rows)
    line, weights = balancing.solver @ left, balancing.weights
    leverage, shift = np.minimum(balancing.leverage, 0.9), float(weights @ left)
    direct = target * (line @ design.values - shift) / design.rows
    # Fitted residuals are too small, and in a small arm by enough to matter.
    direct[rows] += weights * (left - line @ terms) / (1 - leverage)
    return Calibration(shift, weights, direct)
