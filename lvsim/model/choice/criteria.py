"""Choosing an arm's number of versions by BIC."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lvsim.model.mixture.fitted import Mixture

# BIC can rise before it falls, when two versions fit three badly. So look past the first rise.
PATIENCE = 2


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


def criteria(mixture: Mixture) -> Criteria:
    deviance, count = -2 * mixture.loglik, mixture.parameters
    bic = deviance + count * math.log(len(mixture.responsibilities))
    aic, icl = deviance + 2 * count, bic + 2 * mixture.entropy
    return Criteria(
        mixture.versions, mixture.loglik, count, aic, bic, icl, mixture.status, mixture.family
    )


def choose(fit: Callable[[int], Mixture], most: int) -> tuple[Mixture, list[Criteria]]:
    """Fit one version and up. A collapsed fit has no honest likelihood, and is never chosen."""
    best = fit(1)
    tried = [criteria(best)]
    for versions in range(2, most + 1):
        if versions > best.versions + PATIENCE:
            break
        mixture = fit(versions)
        tried.append(criteria(mixture))
        if tried[-1].bic < tried[best.versions - 1].bic and not mixture.collapsed:
            best = mixture
    return best, tried
