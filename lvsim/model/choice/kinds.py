"""Groups that appear with and without treatment are likely kinds of unit, and not versions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.verdict import SEVERAL, Judgement, Verdict

LIKE_SHARES = 0.15
SMALL_SHARE = 0.15  # Another arm may have so small a group without being able to show it.


def _alike(first: Array, second: Array) -> bool:
    """Whether the shares differ by little, and none by as much as a factor of four."""
    return bool(np.all(np.abs(first - second) < np.minimum(LIKE_SHARES, 0.6 * (first + second))))


def _echoes(other: Judgement, judgement: Judgement) -> bool:
    """Whether `other` has this judgement's groups too, if only faintly."""
    if SEVERAL not in (judgement.verdict.verdict, other.verdict.verdict):
        return False
    candidate = judgement.possible or judgement.chosen
    resp = candidate.mixture.responsibilities
    shares = resp.mean(axis=0)
    if len(shares) in other.hints and _alike(other.hints[len(shares)], shares):
        return True
    if len(shares) != 2 or shares.min() > SMALL_SHARE:
        return False
    # It is enough that the other arm has about as many rows out where the small group lies.
    own, theirs = candidate.view.residuals, other.chosen.view.residuals
    centre = np.average(own, weights=resp[:, shares.argmin()])
    own_far, their_far = (np.mean(each * centre > 0.75 * centre**2) for each in (own, theirs))
    return _alike(own_far, their_far)


def verdicts_of(judgements: Mapping[Any, Judgement], control: Any) -> dict[Any, Verdict]:
    """Groups that the control arm and another have alike point to kinds of unit."""
    verdicts = {}
    for label, judgement in judgements.items():
        others = [each for each in judgements if (each == control) != (label == control)]
        verdict, alike = judgement.verdict, [k for k in others if _echoes(judgements[k], judgement)]
        if alike:
            where = f"arm {alike[0]!r}" if label == control else "the control arm"
            reason = f"{verdict.reason[:-1]}; {where} has the same groups, so they are likely kinds"
            verdict = verdict._replace(reason=f"{reason} of unit.", kinds_of_unit=True)
        verdicts[label] = verdict
    return verdicts
