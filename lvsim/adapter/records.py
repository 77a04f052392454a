"""A method's ψ and contrasts set beside the truth, with a row on each arm's fit."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.tasks import FitRow, Quantity, Record, Recorder
from lvsim.scenarios import Data


@dataclass(frozen=True)
class VersionsRecorder(Recorder):
    """Records ψ, and its "consecutive" `contrasts` or "all" of them."""

    contrasts: str

    @property
    def key(self) -> str:
        return self.contrasts

    def accept(self, drawn: Any) -> Data:
        if not isinstance(drawn, Data):
            raise TypeError(f"A scenario must return lvsim.Data, not {type(drawn).__name__}.")
        if not all(isinstance(key, tuple) and len(key) == 2 for key in drawn.psi) or not drawn.psi:
            raise TypeError("A scenario must give the true psi as {(treatment, version): value}.")
        return drawn

    def record(self, result: Any, data: Data, seconds: float) -> Record:
        if isinstance(result, Mapping):
            return _record_mapping(result, data, self.contrasts, seconds)
        if not hasattr(result, "estimates"):
            raise TypeError(
                "A method must return a Fit or {(treatment, version): estimate}, "
                f"not {type(result).__name__}."
            )
        return _record_fit(result, data, self.contrasts)

    def failure(self, message: str, data: Data) -> Record:
        quantities = _quantities(None, tuple(sorted(data.psi)), self.contrasts)
        fits = [
            FitRow(_as_json(label), "failed", message=message, versions_true=count)
            for label, count in _counts(tuple(data.psi)).items()
        ]
        nothing = [math.nan] * len(quantities)
        return Record(quantities, nothing, nothing, _truth(quantities, data), fits, raised=True)


def _record_fit(fit: Any, data: Data, which: str) -> Record:
    true_counts = _counts(tuple(data.psi))
    quantities, estimate, se = fit.estimates(which)
    fits = [
        FitRow(
            _as_json(label),
            arm.status,
            arm.iterations,
            arm.loglik,
            arm.seconds,
            arm.message,
            arm.versions,
            true_counts[label],
            arm.passes,
            arm.objective,
            None if arm.trace is None else arm.trace.ravel(),
        )
        for label, arm in fit.arms.items()
    ]
    return Record(quantities, estimate, se, _truth(quantities, data), fits)


def _record_mapping(result: Mapping[Any, Any], data: Data, which: str, seconds: float) -> Record:
    true_counts = _counts(tuple(data.psi))
    psi, se = {}, {}
    for key, value in result.items():
        if not (isinstance(key, tuple) and len(key) == 2 and key[0] in true_counts):
            raise TypeError(f"A method's keys must be (treatment, version), not {key!r}.")
        estimate, error = value if isinstance(value, tuple | list) else (value, math.nan)
        pair = (_native(key[0]), int(key[1]))
        psi[pair], se[pair] = float(estimate), float(error)
    if not psi:
        raise ValueError("The method returned no estimates.")
    quantities = _quantities(OWN_ESTIMATOR, tuple(sorted(psi)), which)
    estimates = [psi[q[2:4]] - psi.get(q[4:], 0.0) for q in quantities]
    errors = [se[q[2:4]] if q[1] == "psi" else math.nan for q in quantities]
    fits = []
    for label, count in true_counts.items():
        values = [value for (treatment, _), value in psi.items() if treatment == label]
        sound = bool(values) and all(map(math.isfinite, values))
        fits.append(
            FitRow(
                _as_json(label),
                "converged" if sound else "failed",
                seconds=seconds / len(true_counts),
                message="" if sound else "The method gave no finite estimate for this arm.",
                versions_fitted=len(values),
                versions_true=count,
            )
        )
    return Record(quantities, estimates, errors, _truth(quantities, data), fits)


@lru_cache(maxsize=256)
def _quantities(
    estimator: str | None, pairs: tuple[tuple[Any, int], ...], which: str
) -> tuple[Quantity, ...]:
    """ψ for each (treatment, version) of `pairs`, then their contrasts."""
    contrasts = [
        (estimator, "contrast", *pair, *baseline)
        for baseline, pair in itertools.combinations(pairs, 2)
        if which == "all" or pair == (baseline[0], baseline[1] + 1)
    ]
    return (*((estimator, "psi", *pair, None, None) for pair in pairs), *contrasts)


def _truth(quantities: tuple[Quantity, ...], data: Data) -> list[float]:
    known = [*data.psi.values(), *data.means.values(), 0.0, math.nan]
    terms = _truth_terms(quantities, tuple(data.psi), tuple(data.means))
    return [float(known[plus] - known[minus]) for plus, minus in terms]


@lru_cache(maxsize=1024)
def _truth_terms(
    quantities: tuple[Quantity, ...], psi: tuple[Any, ...], means: tuple[Any, ...]
) -> list[tuple[int, int]]:
    """For each quantity, the two true values whose difference it estimates.

    They are given as positions in [*psi, *means, 0, NaN].
    """
    zero, unknown = -2, -1
    fitted = _counts(tuple({q[2:4] for q in quantities if q[1] == "psi"}))
    true = _counts(psi)
    # With another number of versions than the true one, no fitted version has a counterpart.
    place = {key: at for at, key in enumerate(psi) if fitted[key[0]] == true[key[0]]}
    place |= {key: at for at, key in enumerate(means, len(psi))}
    return [
        (
            place.get(q[2:4] if q[1] in ("psi", "contrast") else q[1:3], unknown),
            place.get(q[4:], unknown) if q[1] == "contrast" else zero,
        )
        for q in quantities
    ]


@lru_cache(maxsize=256)
def _counts(pairs: tuple[tuple[Any, int], ...]) -> Counter[Any]:
    return Counter(treatment for treatment, _ in pairs)


def _native(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


@lru_cache(maxsize=256, typed=True)
def _as_json(label: Any) -> str:
    return json.dumps(_native(label), default=str)
