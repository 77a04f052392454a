"""The population that a fit's means are taken over, and what fitting it adds to their influence."""

import re
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inputs import with_target_weights
from lvsim.model.logits import Propensity
from lvsim.model.options import check_target
from lvsim.model.plan import CausalModel, find_control

# Labels that say by themselves that their arm is the untreated one.
_UNTREATED = re.compile(
    r"(0|f|false|n|no|none|ctrl|ctl|controls?|comparison|placebo|(un|non|not)\W?(treated|exposed))",
    re.IGNORECASE,
)
# The weight of a unit outside the treated arm. It is nothing in a mean, and yet leaves the
# unit's row a weight once it is divided by `Tilt.chances`.
_OUTSIDE = 1e-30


class Tilt(NamedTuple):
    """How much each unit counts, beside its sampling weight."""

    weights: Array | None = None  # None if all count alike
    # If they follow the treatment model: each arm's share in their logarithm, which moves as that
    # blend of the logarithms of the arms' propensities does. It is (J, n), or (J, 1).
    blend: Array | None = None
    # The arm whose units are the target, if any. Who they are is known without a model, so `blend`
    # then concerns only the weights by which an arm's rows stand for them.
    treated: int | None = None

    def chances(self, prob: Array, arm: int) -> tuple[Array, float]:
        """What a row of this arm has its weight in the target divided by, and the unit of that."""
        if self.treated is None:
            return prob[arm], 1.0
        unit = 1.0 if arm == self.treated else _OUTSIDE
        return unit * prob[arm] / np.maximum(prob[self.treated], 1e-200), unit


def retargeted(model: CausalModel, target: Any) -> CausalModel:
    """The same fit for a target by name, or for one with a weight for each of the caller's rows."""
    named = isinstance(target, str)
    options = replace(model.options, target=check_target(target) if named else "all")
    sample = with_target_weights(model.sample, None if named else target)
    return replace(model, options=options, sample=sample)


def treated_arm(model: CausalModel) -> int | None:
    """The arm whose units are the target, if that is one arm's."""
    (kind, _, name), labels = model.options.target.partition(":"), model.sample.labels
    if kind != "treated":
        return None
    if name:
        return labels.index(find_control(name.strip(), labels, "arm in the target"))
    others = [index for index, label in enumerate(labels) if label != model.control]
    guessed = model.options.control is None and isinstance(model.control, str)
    if len(others) != 1 or (guessed and not _UNTREATED.fullmatch(model.control)):
        raise InputError(
            f"The target 'treated' is ambiguous among the arms {list(labels)}. Name the arm whose "
            f"units are meant, as in target='treated:{labels[-1]}'"
            + (", or name the untreated arm with control." if len(others) == 1 else ".")
        )
    return others[0]


def tilt_of(model: CausalModel) -> Tilt:
    """The overlap weights are those of Li and Li (2019), which for two arms are e (1 - e)."""
    own, prob = model.sample.target_weights, model.treatment_model.prob
    if model.options.target == "all":
        return Tilt(own)
    if (treated := treated_arm(model)) is not None:
        weights = np.where(model.sample.arm == treated, 1.0, _OUTSIDE)
        blend = np.eye(len(prob))[:, [treated]]
    else:
        inverse = 1 / np.maximum(prob, 1e-300)
        weights = 1 / inverse.sum(axis=0)
        blend = inverse * weights
    return Tilt(weights if own is None else weights * own, blend, treated)


def describe_target(model: CausalModel) -> str:
    """The target as a phrase; empty for everyone."""
    phrase = "the overlap population" * (model.options.target == "overlap")
    if (treated := treated_arm(model)) is not None:
        phrase = f"the units of arm {model.sample.labels[treated]!r}"
    if model.sample.target_weights is None:
        return phrase
    return f"{phrase or 'the population'} that the target's weights describe"


def through_treatment_model(fitted: Propensity, direct: Array, blend: Array) -> Array:
    """The (Q, n) influence, by way of the treatment model, on Q estimates.

    `direct` holds their derivatives by the logarithm of a weight of each unit's, which moves with
    the propensities as `blend` says.
    """
    design, prob, count = fitted.design, fitted.prob[1:], len(fitted.prob) - 1
    if not count:
        return np.zeros_like(direct)
    terms, counted = design.values, design.counted[:, : design.rows]
    blocks = [
        [(counted * prob[j] * ((j == k) - prob[k])) @ terms.T for k in range(count)]
        for j in range(count)
    ]
    gradient = np.hstack([direct @ (terms * each).T for each in blend[1:] - prob])
    levers = np.hsplit(gradient @ np.linalg.pinv(np.block(blocks), 1e-10, hermitian=True), count)
    residuals = fitted.residual[:, : design.rows]
    pairs = zip(levers, residuals, strict=True)
    return reduce(np.add, (lever @ counted * each for lever, each in pairs))
