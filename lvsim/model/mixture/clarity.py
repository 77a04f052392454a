"""Whether a fit is plainly right: no maximum that merely fits noise could be as high.

Such a fit ends `stable`'s search early, and its sandwich is trusted.
`studies/benchmark/interval_rule.py` checks the limits.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import rel_entr

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.mixture.arm import Arm

# Each is per term of the larger of the two designs, which is what noise alone can gain.
LEAST_ROWS, SPARE_ROWS = 3.0, 75  # in the smallest version
LEAST_INFORMATION = 2.0  # that the outcomes hold on which of two neighbours a row had
LEAST_GAIN, SPARE_TERMS = 4.0, 10  # in log-likelihood over one version, for each further version


def _terms(arm: Arm) -> int:
    return max(len(arm.design.padded) - arm.tied, len(arm.gate.padded))


def least_rows(arm: Arm) -> float:
    return LEAST_ROWS * _terms(arm) + SPARE_ROWS


def pooled_loglik(arm: Arm) -> float:
    """That of one normal version: the pooled regression, whose standardised variance is 1."""
    return arm.loglik_offset - arm.design.total * math.log(2 * math.pi * math.e) / 2


def _information(resp: Array, prob: Array, weights: Array) -> float:
    """Two versions' responsibilities' divergence from the gate."""
    prob = np.maximum(prob, 1e-300)
    divergence = rel_entr(resp, np.maximum(prob / prob.sum(0) * resp.sum(0), 1e-300))
    return float(np.sum(divergence @ weights))


def overlapping(arm: Arm, resp: Array, prob: Array, margin: float = 1.0) -> bool:
    """Whether the outcomes say little about which of some two neighbouring versions a row had."""
    least, weights = margin * LEAST_INFORMATION * _terms(arm), arm.gate.weights
    pairs = (slice(k, k + 2) for k in range(len(resp) - 1))
    return any(_information(resp[pair], prob[pair], weights) < least for pair in pairs)


def weakness(arm: Arm, resp: Array, prob: Array, gain: Callable[[], float]) -> str:
    """Why a fit is not plainly right; empty if it is.

    `resp` and the gate's `prob` are (K, n), with the versions by rising mean. `gain` gives the
    log-likelihood over that of one version.
    """
    if min(resp @ arm.gate.weights) < least_rows(arm):
        kind = "rows" if arm.assignment.site is None else "sites"
        return f"a version has few {kind} for its coefficients"
    if overlapping(arm, resp, prob):
        return "the outcomes say little about which version a row had"
    if not gain() >= LEAST_GAIN * (_terms(arm) + SPARE_TERMS) * (len(resp) - 1):
        return "its versions do not fit much better than a single one"
    return ""
