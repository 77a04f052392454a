"""The rule of `intervals="auto"`: whether an arm's sandwich can be trusted, from its fit alone.

The sandwich describes one maximum, so it holds only where that one is plainly right.
"""

from lvsim.model.arm_fit import fit_arm
from lvsim.model.mixture.clarity import pooled_loglik, weakness
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import Options

_ONE_VERSION = Options("pooled", se=False)


def _gain(fit: ArmFit) -> float:
    arm, loglik = fit.arm, fit.loglik - (fit.spike.loglik if fit.spike else 0.0)
    if arm.likelihood.least_squares:
        return loglik - pooled_loglik(arm)
    unrecorded = arm._replace(assignment=arm.assignment._replace(known=None))
    return loglik - fit_arm(unrecorded, 1, _ONE_VERSION, 0).loglik


def doubt(fit: ArmFit) -> str:
    """Why the sandwich cannot be trusted for this arm; empty if it can."""
    if fit.observed:
        return ""
    if fit.curvature is not None and True in fit.curvature.singular:
        return "the information matrix is singular"
    return weakness(fit.arm, fit.resp, fit.prob, lambda: _gain(fit))
