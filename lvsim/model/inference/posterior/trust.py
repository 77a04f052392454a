"""The rule of `intervals="auto"`: whether an arm's sandwich can be trusted, from its fit alone.

The sandwich describes one maximum. It fails where a maximum that merely fits noise could be as
high as the one that was found. `studies/benchmark/interval_rule.py` checks the limits.
"""

import numpy as np
from scipy.special import rel_entr

from lvsim.model.arm_fit import fit_arm
from lvsim.model.mixture.fitted import Mixture, Standardized
from lvsim.model.mixture.problem import Problem
from lvsim.model.options import Options

# Each is per term of the larger of the two designs, which is what noise alone can gain.
LEAST_ROWS, SPARE_ROWS = 3.0, 75  # in the smallest version
LEAST_INFORMATION = 2.0  # that the outcomes hold on which of two neighbours a row had
LEAST_GAIN, SPARE_TERMS = 4.0, 10  # in log-likelihood over one version, for each further version
_ONE_VERSION = Options("pooled", se=False)


def _information(fit: Standardized, lower: int) -> float:
    """The responsibilities' divergence from the gate, between `lower` and the next version."""
    resp, prob = fit.resp[lower : lower + 2], np.maximum(fit.prob[lower : lower + 2], 1e-300)
    return float(rel_entr(resp, np.maximum(prob / prob.sum(0) * resp.sum(0), 1e-300)).sum())


def doubt(mixture: Mixture) -> str:
    """Why the sandwich cannot be trusted for this arm; empty if it can."""
    fit, versions = mixture.standardized, mixture.versions
    if versions == 1:
        return ""
    terms = max(fit.layout.terms - fit.arm.tied, fit.layout.gate_terms)
    if fit.curvature is not None and fit.curvature.singular.any():
        return "the information matrix is singular"
    if fit.resp.sum(axis=1).min() < LEAST_ROWS * terms + SPARE_ROWS:
        return "a version has few rows for its coefficients"
    if any(_information(fit, k) < LEAST_INFORMATION * terms for k in range(versions - 1)):
        return "the outcomes say little about which version a row had"
    # With a spike, `mixture.loglik` holds the spike's part as well.
    loglik = Problem(fit.arm, versions).objective(fit.theta)
    gain = loglik - fit_arm(fit.arm, 1, _ONE_VERSION, 0).loglik
    if not gain >= LEAST_GAIN * (terms + SPARE_TERMS) * (versions - 1):
        return "its versions do not fit much better than a single one"
    return ""
