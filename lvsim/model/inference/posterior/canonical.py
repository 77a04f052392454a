"""An arm in a form that the order of its rows and the coding of its covariates do not affect.

A chain magnifies differences in the last bit until its draws are unrelated. So the chains get
their rows sorted, their covariates oriented and all numbers rounded far below any noise, and then
the same data in another order or in other units give the same intervals.
"""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_copy
from lvsim.model.design import Design
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.likelihood import ScoredLikelihood

DATA_BITS, START_BITS = 18, 10  # after the binary point, on the standardised scale


def _rounded(values: Array, bits: int = DATA_BITS) -> Array:
    return np.rint(values * 2.0**bits) / 2.0**bits + 0.0  # The sum turns -0 into 0.


def _signs(design: Design, outcome: Array) -> Array:
    """By each term's skewness or, if it has none, by its product with the outcome's square."""
    values = design.values
    lean = np.vecdot(values, values * values) / design.rows
    lean = np.where(np.abs(lean) > 1e-6, lean, values @ outcome**2)
    return np.where(lean < 0, -1.0, 1.0)


class Canonical(NamedTuple):
    """`arm` serves the sampler alone. Its θ is the original arm's times `signs`."""

    arm: Arm
    signs: Array

    def start(self, theta: Array) -> Array:
        return _rounded(theta * self.signs, START_BITS)


def _holding(design: Design, values: Array, weights: Array | None) -> Design:
    padded = counted = padded_copy(values)
    if weights is not None:
        counted = padded_copy(values * weights)
    gram = padded_copy(counted[:, : design.rows] @ values.T)
    return design._replace(padded=padded, counted=counted, padded_gram=gram)


def canonical(arm: Arm, versions: int) -> Canonical:
    outcome = arm.outcome[0, : arm.rows]
    signs, gate_signs = _signs(arm.design, outcome), _signs(arm.gate, outcome)
    values = _rounded(signs[:, None] * arm.design.values)
    gate_values = _rounded(gate_signs[:, None] * arm.gate.values)
    # Sums of such rounded numbers are exact, so they break ties alike in any order.
    ties = (np.arange(len(each)) @ each for each in (values, gate_values))
    order = np.lexsort((*ties, outcome := _rounded(outcome)))
    values, shifts = values[:, order], _rounded(signs[:, None] * arm.design.to_parent[:, :1])
    assignment = arm.assignment.take(order)
    if assignment.weights is not None:  # Single precision keeps even the smallest above zero.
        weights = np.maximum(assignment.weights, 1e-30).astype(np.float32).astype(np.float64)
        assignment = assignment._replace(weights=weights)
    gate = design = _holding(arm.design, values, assignment.weights)._replace(to_parent=shifts)
    if arm.gate is not arm.design:
        gate = _holding(arm.gate, gate_values[:, order], assignment.gate_weights)
    likelihood, response = arm.likelihood, arm.response.take(order)
    if isinstance(likelihood, ScoredLikelihood):
        scale = math.exp(_rounded(np.log(arm.scale), 30))
        likelihood = ScoredLikelihood(arm.family, scale, response)
    arm = arm._replace(design=design, gate=gate, outcome=padded_copy(outcome[None, order]))
    of_theta = np.ones(arm.layout(versions).size)
    coef, _, gate_coef = arm.layout(versions).split(of_theta)
    coef[:], gate_coef[:] = signs, gate_signs
    return Canonical(
        arm._replace(likelihood=likelihood, response=response, assignment=assignment), of_theta
    )
