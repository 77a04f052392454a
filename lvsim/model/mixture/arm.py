"""One arm's data, as the kernels see it."""

from typing import NamedTuple

import numpy as np

from lvsim.families.contract import Family
from lvsim.families.likelihood import Likelihood, shape_bounds
from lvsim.families.normal import NORMAL
from lvsim.families.normal.likelihood import NormalLikelihood
from lvsim.families.response import Response
from lvsim.families.scored import ScoredLikelihood
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.linalg.scaling import residualize
from lvsim.kernels.parameters import ThetaLayout, layout_of
from lvsim.model.design import Design
from lvsim.model.options import rows_needed


class Arm(NamedTuple):
    """The kernels measure the working outcome from one pooled regression, in units of `scale`.

    The working outcome is the outcome on the link's scale. An expert's linear predictor is
    `(pooled + scale * coef) @ design`, so that tolerances and priors are free of units.
    """

    design: Design
    gate: Design
    outcome: Array  # (1, padded n) the pooled regression's residuals, with unit variance
    pooled: Array  # (d,) its coefficients
    scale: float
    likelihood: Likelihood
    response: Response
    tied: int = 0  # how many terms, counted from the last, have one coefficient for all versions

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def rows(self) -> int:
        return self.design.rows

    @property
    def shape_bounds(self) -> Array:
        """(3, S): each shape's lower and upper limit and its start, as entries of θ."""
        return shape_bounds(self.family.shapes)

    @property
    def loglik_offset(self) -> float:
        """What to add to a log-likelihood to have it in the outcome's own units."""
        return self.likelihood.loglik_offset(self.rows)

    def layout(self, versions: int) -> ThetaLayout:
        """The layout of θ for this many versions."""
        return layout_of(versions, len(self.pooled), len(self.family.shapes), len(self.gate.kept))


def new_arm(
    design: Design,
    gate: Design,
    outcome: Array,
    family: Family = NORMAL,
    size: Array | None = None,
    tied: int = 0,
) -> Arm:
    """`size` holds the rows' trials or exposure."""
    response = Response(outcome, size)
    padded, pooled = padded_zeros(1, design.rows), np.zeros(len(design.kept))
    padded[0, : design.rows] = response.working(family)
    scale = residualize(padded, design.padded, design.rows, design.factor, pooled)
    if (family.discrete or family.link != "identity") and scale < 1e-6:
        # The covariates settle each outcome, and leave no unit.
        padded, scale = np.multiply(padded, scale, padded), 1.0
    likelihood = (
        NormalLikelihood(family, scale)
        if type(family) is type(NORMAL)
        else ScoredLikelihood(family, scale, response)
    )
    return Arm(design, gate, padded, pooled, scale, likelihood, response, tied)


def identified_versions(arm: Arm, asked: int) -> int:
    """How many of the versions `asked` for the arm's outcomes could tell from other mixtures.

    A row of m trials has m free probabilities, and rows with equal covariates share them.
    """
    if arm.family.link != "logit" or not arm.family.discrete:
        return asked
    if len(set(arm.design.values[-1, :256].tolist())) >= arm.layout(asked).size:
        return asked  # One covariate has distinct values enough, as is usual.
    terms = [*arm.design.values, *([] if arm.gate is arm.design else arm.gate.values)]
    # One blend of the covariates tells their patterns apart, and is far quicker to sort.
    blend = sum(np.sin(1.0 + j) * term for j, term in enumerate(terms))
    patterns, pattern = np.unique(np.round(blend, 11), return_inverse=True)
    trials = np.zeros(len(patterns))
    np.maximum.at(trials, pattern, 1 if arm.response.size is None else arm.response.size)
    one, two = arm.layout(1).size, arm.layout(2).size
    return min(asked, max(1, int(trials.sum() - one) // (two - one - arm.tied) + 1))


def most_versions(arm: Arm) -> int:
    """As many as the rows allow, and as the outcome can identify."""
    return identified_versions(arm, arm.rows // rows_needed(1, len(arm.design.kept) - 1))
