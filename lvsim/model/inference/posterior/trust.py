"""The rule of `intervals="auto"`: whether an arm's sandwich can be trusted, from its fit alone.

The sandwich describes one maximum. It fails where a maximum that merely fits noise could be as
high as the one that was found. `studies/benchmark/interval_rule.py` checks the limits.
"""

import math

import numpy as np
from scipy.special import rel_entr

from lvsim.model.arm_fit import fit_arm
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import Options

# Each is per term of the larger of the two designs, which is what noise alone can gain.
LEAST_ROWS, SPARE_ROWS = 3.0, 75  # in the smallest version
LEAST_INFORMATION = 2.0  # that the outcomes hold on which of two neighbours a row had
LEAST_GAIN, SPARE_TERMS = 4.0, 10  # in log-likelihood over one version, for each further version
_ONE_VERSION = Options("pooled", se=False)


def _information(fit: ArmFit, lower: int) -> float:
    """The responsibilities' divergence from the gate, between `lower` and the next version."""
    resp, prob = fit.resp[lower : lower + 2], np.maximum(fit.prob[lower : lower + 2], 1e-300)
    divergence = rel_entr(resp, np.maximum(prob / prob.sum(0) * resp.sum(0), 1e-300))
    return float(np.sum(divergence @ fit.arm.gate.weights))


def doubt(fit: ArmFit) -> str:
    """Why the sandwich cannot be trusted for this arm; empty if it can."""
    arm, versions = fit.arm, fit.versions
    if fit.observed:
        return ""
    terms = max(fit.layout.terms - arm.tied, fit.layout.gate_terms)
    if fit.curvature is not None and True in fit.curvature.singular:
        return "the information matrix is singular"
    if min(fit.resp @ arm.gate.weights) < LEAST_ROWS * terms + SPARE_ROWS:
        kind = "rows" if arm.assignment.site is None else "sites"
        return f"a version has few {kind} for its coefficients"
    if any(_information(fit, k) < LEAST_INFORMATION * terms for k in range(versions - 1)):
        return "the outcomes say little about which version a row had"
    loglik = fit.loglik - (fit.spike.loglik if fit.spike else 0.0)
    if arm.likelihood.least_squares:  # One version is the pooled regression, with a variance of 1.
        single = arm.loglik_offset - arm.design.total * math.log(2 * math.pi * math.e) / 2
    else:
        unrecorded = arm._replace(assignment=arm.assignment._replace(known=None))
        single = fit_arm(unrecorded, 1, _ONE_VERSION, 0).loglik
    if not loglik - single >= LEAST_GAIN * (terms + SPARE_TERMS) * (versions - 1):
        return "its versions do not fit much better than a single one"
    return ""
