"""A method's ψ and contrasts set beside the truth, with a row on each arm's fit."""

import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lvsim.adapter import truth
from lvsim.adapter.truth import Pair
from lvsim.adapter.vocabulary import EFFECT, FitRow
from lvsim.harness import contract
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.contract import NAN, NO_ESTIMATE, Accepted, BadReturn, Draw
from lvsim.harness.store.warned import code_line
from lvsim.harness.tasks import NUMBERS, USUAL_LEVEL, Quantity, Record, Recorder
from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS
from lvsim.scenarios import Data

_NO_ARM_ESTIMATE = "The method gave no finite estimate for this arm."


@dataclass(frozen=True)
class VersionsRecorder(Recorder):
    """Records named quantities and, for an `lvsim.Data`, ψ and its `contrasts`."""

    contrasts: str
    level: float

    @property
    def key(self) -> str:
        return self.contrasts if self.level == USUAL_LEVEL else f"{self.contrasts} {self.level}"

    def accept(self, drawn: Any) -> Accepted:
        if isinstance(drawn, Data):
            truth.check_truth(drawn)
            return Accepted(drawn)
        drawn = contract.check_draw(drawn)
        if _has_psi(drawn):
            truth.check_truth(drawn.data)
        return drawn

    def record(self, result: Any, drawn: Draw, seconds: float, function: str) -> Record:
        if hasattr(result, "starts_agreed"):
            return _record_mixture(result, drawn.data)
        if not isinstance(drawn.data, Data):
            return contract.record_named(result, drawn, seconds, function)
        if type(result) is dict or isinstance(result, Mapping):
            return _record_mapping(result, drawn, self.contrasts, seconds, function)
        if not hasattr(result, "all_estimates"):
            raise BadReturn(
                f"returned {contract.kind_of(result)}. A method must return a Fit, or a dict such "
                "as {(treatment, version): estimate} or {'name': estimate}, or a Mixture."
            )
        return _record_fit(result, drawn.data, self.contrasts, self.level)

    def failure(self, message: str, drawn: Draw) -> Record:
        named, data = contract.named_failure(message, drawn), drawn.data
        if not _has_psi(drawn):
            return named
        quantities = _quantities(None, tuple(sorted(data.psi)), self.contrasts)
        true = _truth(quantities, data.psi, data.means)
        numbers = [number for value in true for number in (*NO_ESTIMATE, value)]
        fits = [
            FitRow(_as_json(label), "failed", message=message, versions_true=count)
            for label, count in truth.counts(tuple(data.psi)).items()
        ]
        return with_named(Record(quantities, numbers, fits, raised=True), named)


def with_named(record: Record, named: Record) -> Record:
    """`record`, followed by the quantities of `named`, such as `contract.record_named` gives."""
    return record._replace(
        quantities=record.quantities + named.quantities,
        numbers=np.append(record.numbers, named.numbers),
        notes=record.notes + named.notes,
    )


def _has_psi(drawn: Draw) -> bool:
    return isinstance(drawn.data, Data) and bool(drawn.data.psi)


def _fit_row(
    label: Any,
    arm: Any,
    true_count: int,
    warnings: str = "",
    verdict: str = "",
    intervals: str = "",
    codes: str = "",
) -> FitRow:
    trace = arm.trace
    course, costs = (None, None) if trace is None else (trace[:, :4].ravel(), trace[:, 4:].ravel())
    return FitRow(
        _as_json(label),
        *(arm.status, arm.iterations, arm.loglik, arm.seconds, arm.message, arm.versions),
        *(true_count, arm.passes, arm.objective, course),
        *(warnings, verdict, arm.arm.family.name, intervals, codes),
        *(arm.maps, arm.objectives, arm.python_seconds, costs),
    )


def _record_mixture(mixture: Any, data: Any) -> Record:
    """A lone mixture estimates only its log-likelihood. Its arm is known by its outcomes."""
    arm, label, true_count = mixture._fit, None, 0
    if isinstance(data, Data):
        treatment, outcome = np.ravel(data.treatment), np.ravel(data.outcome)
        labels = np.unique(treatment).tolist()
        if len(labels) > 1:
            fitted = arm.arm.response.y
            labels = [each for each in labels if np.array_equal(outcome[treatment == each], fitted)]
        label = labels[0] if labels else None
        true_count = truth.counts(tuple(data.psi))[label]
    quantity = (OWN_ESTIMATOR, "loglik", label, None, None, None)
    numbers = [arm.loglik, *NO_ESTIMATE[1:], NAN]
    return Record((quantity,), numbers, [_fit_row(label, arm, true_count)])


def _record_fit(fit: Any, data: Data, which: str, level: float) -> Record:
    (quantities, columns), model = fit.all_estimates(which, level), fit.model
    data, about_target = truth.for_target(data, model.options.target)
    notes, true_counts = truth.notes_on(data), truth.counts(tuple(data.psi))
    true = _truth(quantities, truth.ranked(data.psi) if notes else data.psi, data.means)
    fits, intervals = [], fit.intervals
    for label, arm in model.arms.items():
        own = [each for each in fit.caution_records if each.treatment in (None, label)]
        row = _fit_row(
            *(label, arm, true_counts[label]),
            "\n".join([each.text.replace("\n", " ") for each in own]),
            model.verdicts[label].verdict if label in model.verdicts else "",
            intervals[label],
            "\n".join([code_line(c.code, c.severity, c.treatment is None) for c in own]),
        )
        fits.append(row)
    record = Record(quantities, _numbers(columns, true), fits, notes=notes + about_target)
    if model.verdicts or model.options.control is not None:
        return with_named(record, _record_effects(fit, data, level))
    return record


def _numbers(columns: Any, true: list[float]) -> np.ndarray:
    """A record's numbers for some quantities. An interval counts only if both limits are finite."""
    numbers = np.full((len(true), len(NUMBERS)), NAN)
    numbers[:, 0], numbers[:, 1], numbers[:, -1] = columns["estimate"], columns["se"], true
    numbers[:, 3], numbers[:, 4] = columns["lower"], columns["upper"]
    numbers[~np.isfinite(numbers[:, 4] - numbers[:, 3]), 3:5] = NAN
    return numbers.ravel()


def _record_effects(fit: Any, data: Data, level: float) -> Record:
    """The ordinary effects. They are the fit's default, which stands under every estimator."""
    effects, control = fit.effects(level=level), fit.control
    treated = [label for label in fit.labels if label != control]
    true = [truth.delivered(data, label) - truth.delivered(data, control) for label in treated]
    quantities = tuple(
        (estimator, EFFECT, label, None, control, None)
        for estimator in ESTIMATORS
        for label in treated
    )
    return Record(quantities, np.tile(_numbers(effects, true), len(ESTIMATORS)), [])


class _Mapping(NamedTuple):
    """How to record the results that have some set of keys. Positions count those keys."""

    quantities: tuple[Quantity, ...]
    # For each quantity: its own position, and for a contrast those of its two ψ; None if absent.
    sources: list[tuple[int | None, int | None, int | None]]
    truth_terms: truth.Terms
    # For each arm: its label as JSON, its positions, and its fitted and true numbers of versions.
    arms: list[tuple[str, list[int], int, int]]
    notes: tuple[str, ...]


def _record_mapping(
    result: Mapping[Any, Any], drawn: Draw, which: str, seconds: float, function: str
) -> Record:
    names, data = [key for key in result if isinstance(key, str)], drawn.data
    if len(names) == len(result):
        return contract.record_named(result, drawn, seconds, function)
    if names:
        named = contract.record_named({key: result[key] for key in names}, drawn, 0.0, function)
        rest = {key: value for key, value in result.items() if key not in names}
        return with_named(_record_mapping(rest, drawn, which, seconds, function), named)
    mapping = _mapping_of(tuple(result), tuple(data.psi), tuple(data.means), which, function)
    given = [
        contract.parts_of(key, tuple(value) if isinstance(value, list) else value)
        for key, value in result.items()
    ]
    numbers: list[float] = []
    true = truth.true_values(mapping.truth_terms, data.psi, data.means)
    for (own, plus, minus), value in zip(mapping.sources, true, strict=True):
        parts = list(NO_ESTIMATE) if own is None else given[own]
        if plus is not None and minus is not None and parts[0] != parts[0]:
            parts[0] = given[plus][0] - given[minus][0]
        numbers += parts
        numbers.append(value)
    unsound = {at for at, parts in enumerate(given) if not contract.is_sound(parts)}
    fits, share = [], seconds / len(mapping.arms)
    for label, positions, fitted, count in mapping.arms:
        sound = positions and unsound.isdisjoint(positions)
        status, message = ("converged", "") if sound else ("failed", _NO_ARM_ESTIMATE)
        fits.append(FitRow(label, status, 0, NAN, share, message, fitted, count))
    return Record(mapping.quantities, numbers, fits, False, truth.notes_on(data) + mapping.notes)


@lru_cache(maxsize=1024)
def _mapping_of(
    keys: tuple[Any, ...], psi: tuple[Pair, ...], means: tuple[Any, ...], which: str, function: str
) -> _Mapping:
    true_counts = truth.counts(psi)
    given = {_quantity(key, true_counts): at for at, key in enumerate(keys)}
    pairs = {q[2:4]: at for q, at in given.items() if q[1] == "psi"}
    quantities = (
        *dict.fromkeys([*_quantities(OWN_ESTIMATOR, tuple(sorted(pairs)), which), *given]),
    )
    sources = [(given.get(q), pairs.get(q[2:4]), pairs.get(q[4:])) for q in quantities]
    arms, stray = [], []
    for label, count in true_counts.items():
        positions = [at for q, at in given.items() if label in (q[2], q[4])]
        fitted = [pair for pair in pairs if pair[0] == label]
        stray += [pair for pair in fitted if len(fitted) == count and pair not in psi]
        # A method that gives no ψ at all need not speak of every arm.
        if positions or pairs:
            arms.append((_as_json(label), positions, len(fitted), count))
    stray += [pair for q in given if q[1] == "contrast" and not pairs for pair in (q[2:4], q[4:])]
    notes = [
        f"The function {function!r} estimates (treatment, version) = {pair!r}, for which the "
        "scenario's psi has no truth. Number each arm's versions from 0 in both."
        for pair in stray
        if pair not in psi
    ]
    return _Mapping(
        quantities, sources, truth.truth_terms(quantities, psi, means), arms, (*notes[:1],)
    )


def _quantity(key: Any, arms: Mapping[Any, int]) -> Quantity:
    """The ψ, contrast or treatment mean that a key of a method's result names."""
    if isinstance(key, tuple) and len(key) == 2 and key[0] in TREATMENT_MEANS and key[1] in arms:
        return (OWN_ESTIMATOR, key[0], _native(key[1]), None, None, None)
    pairs = [key]
    if isinstance(key, tuple) and key and (len(key) == 4 or isinstance(key[0], tuple)):
        pairs = [key[:2], key[2:]] if len(key) == 4 else list(key)
    if len(pairs) > 2 or not all(truth.is_pair(pair) and pair[0] in arms for pair in pairs):
        raise BadReturn(
            f"returned an estimate under the key {key!r}. A key is (treatment, version) with a "
            f"treatment among {list(arms)}, two such pairs for a contrast, or a name."
        )
    parts = [part for arm, version in pairs for part in (_native(arm), int(version))]
    return (OWN_ESTIMATOR, "psi" if len(pairs) == 1 else "contrast", *parts, None, None)[:6]


@lru_cache(maxsize=256)
def _quantities(estimator: str | None, pairs: tuple[Pair, ...], which: str) -> tuple[Quantity, ...]:
    """ψ for each (treatment, version) of `pairs`, then their contrasts."""
    contrasts = [
        (estimator, "contrast", *pair, *baseline)
        for baseline, pair in itertools.combinations(pairs, 2)
        if which == "all" or pair == (baseline[0], baseline[1] + 1)
    ]
    return (*((estimator, "psi", *pair, None, None) for pair in pairs), *contrasts)


def _truth(
    quantities: tuple[Quantity, ...], psi: Mapping[Pair, float], means: Mapping[Any, float]
) -> list[float]:
    return truth.true_values(truth.truth_terms(quantities, tuple(psi), tuple(means)), psi, means)


def _native(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


@lru_cache(maxsize=256, typed=True)
def _as_json(label: Any) -> str:
    return json.dumps(_native(label), default=str)
