"""A scenario's true ψ: checking it, and finding the truth of each estimated quantity."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from lvsim.harness.contract import BadReturn, as_float
from lvsim.harness.tasks import Quantity
from lvsim.model.options import TREATMENT_MEANS
from lvsim.scenarios import Data

Pair = tuple[Any, int]  # (treatment, version)
Terms = list[tuple[int, int]]

_PSI_FORM = "A scenario must give the true psi as {(treatment, version): value}."
_NUMBERING = (
    "The scenario's psi {flaw}. Number each arm's versions from 0 in rising order of psi. Until "
    "then, a Fit is compared with the truth in that order, and any other result by its own keys."
)
_MISNUMBERED = (_NUMBERING.format(flaw="does not number its versions 0, 1, 2 and so on"),)
_UNORDERED = (_NUMBERING.format(flaw="is not in rising order within an arm"),)
_GLANCE = 15  # rows


def check_truth(data: Data) -> None:
    """Refuse a truth that has the wrong form, or is about other arms than the data hold."""
    if not (type(data.psi) is dict or isinstance(data.psi, Mapping)):
        raise BadReturn(f"gave no psi. {_PSI_FORM}")
    arms = counts(tuple(data.psi))
    try:
        for value in (*data.psi.values(), *data.means.values()):
            if not isinstance(value, float):
                as_float(value)
    except (TypeError, AttributeError):
        raise BadReturn(f"gave a true psi or mean that is not one number. {_PSI_FORM}") from None
    treatment = np.asarray(data.treatment).ravel()
    # A glance at a few rows usually finds every arm.
    if arms.keys() <= set(treatment[:: len(treatment) // _GLANCE | 1].tolist()):
        return
    # A small sample may miss an arm by chance, and a truth may leave an arm out. Both is a mix-up.
    present = set(treatment.tolist())
    if arms.keys() - present and present - arms.keys():
        raise BadReturn(
            f"gave psi for the arms {list(arms)}, but its treatment holds "
            f"{sorted(present, key=str)[:10]}. Use the same labels in both."
        )


def for_target(data: Data, target: str) -> tuple[Data, tuple[str, ...]]:
    """The data with the truth of a fit's target, and a note if the scenario gives none apart."""
    if target in data.targets:
        psi, means = data.targets[target]
        return replace(data, psi=psi, means=means), ()
    if target == "all":
        return data, ()
    return data, (
        f"A method has the target {target!r}, and is compared with the scenario's own psi and "
        "means. Unless those are that population's, give its truth as "
        f"lvsim.Data(..., targets={{{target!r}: (psi, means)}}).",
    )


def notes_on(data: Data) -> tuple[str, ...]:
    """What a reader must be told about a truth that departs from its documented form."""
    notes, steps = _structure(tuple(data.psi), tuple(data.means))
    for lower, upper in steps:
        if as_float(data.psi[lower]) > as_float(data.psi[upper]):
            return notes + _UNORDERED
    return notes


def ranked(psi: Mapping[Pair, float]) -> dict[Pair, float]:
    """`psi` with each arm's versions numbered as a Fit numbers them."""
    found: dict[Pair, float] = {}
    for arm in counts(tuple(psi)):
        values = [as_float(psi[key]) for key in sorted(key for key in psi if key[0] == arm)]
        # An unknown value has no rank.
        values = values if any(map(math.isnan, values)) else sorted(values)
        found |= {(arm, version): value for version, value in enumerate(values)}
    return found


def delivered(data: Data, treatment: Any) -> float:
    """The true mean of a treatment as it is delivered, or NaN if the scenario gives none."""
    return as_float(data.means.get((TREATMENT_MEANS[1], treatment)))


def true_values(terms: Terms, psi: Mapping[Pair, float], means: Mapping[Any, float]) -> list[float]:
    """The truth of each quantity, from its `truth_terms`."""
    given = (*psi.values(), *means.values(), 0.0, math.nan)
    known = [value if type(value) is float else as_float(value) for value in given]
    return [known[plus] - known[minus] for plus, minus in terms]


@lru_cache(maxsize=1024)
def truth_terms(
    quantities: tuple[Quantity, ...], psi: tuple[Pair, ...], means: tuple[Any, ...]
) -> Terms:
    """For each quantity, the two true values whose difference it estimates.

    They are given as positions in [*psi, *means, 0, NaN].
    """
    zero, unknown = -2, -1
    fitted, true = Counter(t for t, _ in {q[2:4] for q in quantities if q[1] == "psi"}), counts(psi)
    # With another number of versions than the true one, no fitted version has a counterpart.
    place = {key: at for at, key in enumerate(psi) if fitted[key[0]] in (0, true[key[0]])}
    place |= {key: at for at, key in enumerate(means, len(psi))}
    return [
        (
            place.get(q[2:4] if q[1] in ("psi", "contrast") else q[1:3], unknown),
            place.get(q[4:], unknown) if q[1] == "contrast" else zero,
        )
        for q in quantities
    ]


@lru_cache(maxsize=256)
def counts(pairs: tuple[Pair, ...]) -> Counter[Any]:
    """Each arm's true number of versions."""
    for key in pairs:
        if not is_pair(key):
            raise BadReturn(f"gave psi the key {key!r}. {_PSI_FORM}")
    if len({isinstance(treatment, str) for treatment, _ in pairs}) > 1:
        raise BadReturn("mixed text and numbers in the arms of its psi. Use one kind of label.")
    return Counter(treatment for treatment, _ in pairs)


def is_pair(key: Any) -> bool:
    """Whether `key` has the form (treatment, version)."""
    return (
        isinstance(key, tuple)
        and len(key) == 2
        and (isinstance(key[1], Integral) or (isinstance(key[1], float) and key[1].is_integer()))
    )


@lru_cache(maxsize=256)
def _structure(
    psi: tuple[Pair, ...], means: tuple[Any, ...]
) -> tuple[tuple[str, ...], list[tuple[Pair, Pair]]]:
    """The notes on these keys, and the pairs of an arm's consecutive versions."""
    arms = counts(psi)
    notes = () if all(0 <= version < arms[arm] for arm, version in psi) else _MISNUMBERED
    allowed = {(estimand, arm) for estimand in TREATMENT_MEANS for arm in arms}
    stray = [
        f"The scenario's means has the key {key!r}, which matches no estimate. Its keys are "
        f"(estimand, treatment), with an arm of psi and one of {', '.join(TREATMENT_MEANS)}."
        for key in means
        if key not in allowed
    ]
    return (*notes, *stray[:1]), [(a, b) for a, b in pairwise(sorted(psi)) if a[0] == b[0]]
