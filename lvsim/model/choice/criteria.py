"""Choosing an arm's number of versions by BIC."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lvsim.model.choice import thresholds as limit
from lvsim.model.mixture.fitted import ArmFit


class Criteria(NamedTuple):
    """How well a number of versions fits; lower is better for the three criteria."""

    versions: int
    loglik: float
    parameters: float
    aic: float
    bic: float
    icl: float
    status: str
    family: str = "normal"


def criteria(fit: ArmFit, adjustment: float = 0.0) -> Criteria:
    """`adjustment` is added to the log-likelihood."""
    loglik, count, evidence = fit.loglik + adjustment, fit.parameters, fit.evidence
    aic, bic = 2 * (count - loglik), count * math.log(evidence) - 2 * loglik
    icl = bic + 2 * fit.entropy * evidence / len(fit.responsibilities)
    return Criteria(fit.versions, loglik, count, aic, bic, icl, fit.status, fit.arm.family.name)


def by_bic(fit: Callable[[int], ArmFit], least: int, most: int) -> tuple[ArmFit, list[Criteria]]:
    """Fit `least` versions and up. A collapsed fit has no honest likelihood, and never wins."""
    best = fit(least)
    tried = [criteria(best)]
    for versions in range(least + 1, most + 1):
        if versions > best.versions + limit.PATIENCE:
            break
        tried.append(criteria(larger := fit(versions)))
        if tried[-1].bic < tried[best.versions - least].bic and not larger.collapsed:
            best = larger
    return best, tried
