"""One arm's data as the kernels see it, and what its θ predicts for any units."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.families.binomial import Binomial
from lvsim.families.censored import Censored
from lvsim.families.contract import Family, Response, given_to, offset_of, shape_bounds
from lvsim.families.normal import NORMAL
from lvsim.kernels.linalg.arrays import Array, padded_copy, padded_zeros
from lvsim.kernels.linalg.scaling import residualize
from lvsim.kernels.parameters import ThetaLayout, add_mapped, layout_of
from lvsim.model.design import Design, Population
from lvsim.model.mixture.assignment import PLAIN, Assignment
from lvsim.model.mixture.likelihood import Likelihood, NormalLikelihood, ScoredLikelihood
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
    family: Family
    likelihood: Likelihood
    loglik_offset: float  # what takes the kernels' log-likelihood to the outcome's own units
    response: Response
    rows: int
    tied: int  # how many terms, counted from the last, have one coefficient for all versions
    assignment: Assignment

    @property
    def shape_bounds(self) -> Array:
        """(3, S): each shape's lower and upper limit and its start, as entries of θ."""
        return shape_bounds(self.family.shapes)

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
    assignment: Assignment = PLAIN,
    event: Array | None = None,
) -> Arm:
    """`size` holds the rows' trials or exposure. The designs carry the assignment's weights."""
    side = family.sides(outcome, event) if isinstance(family, Censored) else None
    response = Response(outcome, size, side)
    padded, pooled = padded_zeros(1, design.rows), np.zeros(len(design.kept))
    padded[0, : design.rows] = response.working(family)
    scale = residualize(padded, design.padded, design.counted, design.factor, pooled)
    if (family.discrete or family.link != "identity") and scale < 1e-6:
        # The covariates settle each outcome, and leave no unit.
        padded, scale = np.multiply(padded, scale, padded), 1.0
    likelihood = (
        NormalLikelihood(family, scale)
        if type(family) is type(NORMAL)
        else ScoredLikelihood(family, scale, response)
    )
    seen = design.total if side is None else design.weights @ (side == 0)  # A tail has no unit.
    of_family = family, likelihood, likelihood.loglik_offset(seen), response
    return Arm(design, gate, padded, pooled, scale, *of_family, design.rows, tied, assignment)


def for_priors(arm: Arm) -> Arm:
    """An arm of counts, measured from an origin and in a unit that priors can be centred on.

    Where events are rare, nearly all working outcomes are the same. Their regression then lies far
    above the true level, and their spread is far below the noise, so that a prior in those terms
    would overrule the data. With under one event a row, the origin becomes the overall rate, and
    the unit that of the link.
    """
    family, (y, size, _), weights = arm.family, arm.response, arm.design.weights
    base = getattr(family, "base", family)
    counts = base.successes(y) if isinstance(base, Binomial) else y
    events, chances = weights @ counts + 0.5, np.sum(weights * (1 if size is None else size))
    rest = chances - events + 1 if family.link == "logit" else chances
    rarer = min(events, rest) if family.link == "logit" else events
    if family.link == "identity" or arm.scale >= 1 or rarer > arm.design.total:
        return arm
    pooled = np.append(math.log(events / rest), arm.pooled[1:])
    moved = arm.scale * arm.outcome + (arm.pooled[0] - pooled[0]) * arm.design.padded[:1]
    likelihood = ScoredLikelihood(family, 1.0, arm.response)
    return arm._replace(
        outcome=padded_copy(moved[:, : arm.rows]), pooled=pooled, scale=1.0, likelihood=likelihood
    )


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
    """As many as the rows and the sites allow, and as the outcome can identify."""
    most, site = arm.rows // rows_needed(1, len(arm.design.kept) - 1), arm.assignment.site
    return identified_versions(arm, most if site is None else min(most, site.max() + 1))


def log_sum_exp(values: Array) -> Array:
    peak = values.max(axis=0)
    return peak + np.log(np.exp(values - peak).sum(axis=0))


def predictors(arm: Arm, coef: Array, population: Population) -> Array:
    """The (K, n) linear predictors for the (K, d) part of θ, with any exposure included."""
    eta = (arm.pooled + arm.scale * coef) @ arm.design.to_parent @ population.design.values
    return eta if population.size is None else eta + offset_of(arm.family, population.size)


def expert_means(arm: Arm, eta: Array, shape: Array, size: Array | None) -> Array:
    """The means at the (K, n) predictors `eta`, for the (K, S) part of θ. A spike is left out."""
    family = arm.family
    if family.linear:
        return eta
    return family.mean(eta, *arm.likelihood.natural(shape), **given_to(family, size))


def log_gate(arm: Arm, gate: Array, population: Population) -> Array:
    """The (K, n) log probabilities of the versions, for the whole (K, g) gate."""
    scores = gate @ arm.gate.to_parent @ population.gate.values
    scores -= log_sum_exp(scores)
    return scores


class Parameters(NamedTuple):
    """A parameter vector taken apart, on the caller's scale."""

    coef: Array  # (K, 1 + p)
    gate: Array  # (K, 1 + q), the first row zero
    sigma: Array  # (K,); NaN in a family that has no shape of that name


def to_caller(arm: Arm, coef: Array, shape: Array, gate: Array) -> Parameters:
    """The parts of θ on the caller's scale."""
    back, gate_back = arm.design.to_caller, arm.gate.to_caller
    experts, gates = np.zeros((len(coef), back.shape[1])), np.zeros((len(coef), gate_back.shape[1]))
    add_mapped(coef, arm.scale, arm.pooled, back, experts)
    add_mapped(gate, 1.0, gates[0], gate_back, gates[1:])
    return Parameters(experts, gates, arm.likelihood.sigma(shape))
