"""What the scenario and the methods of any study return, and how that is checked and recorded."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import suggest
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.tasks import FitLog, Quantity, Record
from lvsim.harness.vectors import TEXT, entries_of, entry_names, is_labelled, is_vector

NAN = math.nan
NO_ESTIMATE = (NAN,) * 7
_TEXT_SEEN = [1.0, *NO_ESTIMATE[1:], NAN]
_LONGEST_TEXT = 200
_IMMUTABLE = (float, int, bool, str, bytes, type(None), np.float64, np.int64)
P_ROUNDING = 1e-9  # by which a computed p-value may lie outside 0 to 1


@dataclass(slots=True, eq=False)
class Draw:
    """What a scenario returns: one data set, and the true values of what is estimated from it.

    Parameters
    ----------
    data
        Any object. Each method gets a copy of it.
    truth : dict, optional
        The true value of each named quantity. None marks a quantity that has none. An array
        or a Series gives a quantity for each entry, such as `beta[0]` or `beta[age]`.

    Examples
    --------
    >>> def one_sample(rng, *, n, mean):
    ...     return lvsim.Draw(rng.normal(mean, 1, n), truth={"mean": mean})
    """

    data: Any
    truth: Mapping[str, Any] | None = None


class Accepted(Draw):
    """A checked Draw, with its `cell` and what the `steps` have made of it so far."""

    cell: Any = None
    steps: dict[str, Any] | None = None
    in_step = False
    debugging = False  # whether a step's exception is left for the caller


class _Parts(NamedTuple):
    estimate: Any = None
    se: Any = None
    df: Any = None
    lower: Any = None
    upper: Any = None
    p: Any = None


class Estimate(_Parts):
    """What a method found out about one quantity. Every part is optional.

    For a vector of quantities, each part is an array or a Series, or one number for all.

    Parameters
    ----------
    estimate, se : float
        The estimate and its standard error.
    df : float
        The degrees of freedom of a t interval. Without them the interval is normal.
    lower, upper : float
        The limits of an interval, in place of the one from `se`. One alone is a one-sided interval.
    p : float
        The p-value of a test.
    null : float
        The value that the interval must leave out to reject, such as 1 for a ratio; by default 0.

    Examples
    --------
    >>> def t_interval(x):
    ...     se = x.std(ddof=1) / len(x) ** 0.5
    ...     return {"mean": lvsim.Estimate(x.mean(), se=se, df=len(x) - 1)}
    """

    null: Any = None  # It is no member of the tuple, which programs unpack into six names.

    def __new__(
        cls,
        estimate: Any = None,
        se: Any = None,
        df: Any = None,
        lower: Any = None,
        upper: Any = None,
        p: Any = None,
        null: Any = None,
    ) -> "Estimate":
        self = tuple.__new__(cls, (estimate, se, df, lower, upper, p))
        if null is not None:
            self.null = null
        return self

    def _replace(self, **changes: Any) -> "Estimate":
        return Estimate(**self._asdict() | {"null": self.null} | changes)

    def __repr__(self) -> str:
        text = super().__repr__()
        return text if self.null is None else f"{text[:-1]}, null={self.null!r})"


class BadReturn(TypeError):
    """A function broke the contract. The message continues "The function 'name' ..."."""


def check_draw(drawn: Any) -> Accepted:
    """`drawn` with a truth that is a dict of floats."""
    if not isinstance(drawn, Draw):
        raise BadReturn(
            f"returned {kind_of(drawn)}. A scenario must return "
            "lvsim.Draw(data, truth={'name': value}) or lvsim.Data."
        )
    if drawn.truth is None:
        return Accepted(drawn.data, {})
    try:
        truth = {}
        for name, value in drawn.truth.items():
            if isinstance(value, (float, int)):
                truth[name] = float(value)
            else:
                truth |= _true_entries(name, value)
        "".join(truth)  # Only strings can be joined.
    except (AttributeError, TypeError, ValueError):
        raise BadReturn(
            f"gave the truth {_brief(drawn.truth)}. Write it as {{'name': value}}, "
            "with one number for each name, or an array or a Series with distinct labels."
        ) from None
    return Accepted(drawn.data, truth)


def _true_entries(name: str, value: Any) -> dict[str, float]:
    if not is_vector(value):
        return {name: as_float(value)}
    names = entry_names(name + "", value)
    if len(set(names)) < len(names):
        raise ValueError
    return dict(zip(names, map(as_float, np.ravel(value).tolist()), strict=True))


def private_copy(data: Any) -> Any:
    """A copy that a method may change, without harm to the next method."""
    kind = type(data)
    if kind is np.ndarray and not data.dtype.hasobject:
        return data.copy("K")
    if kind is tuple or kind is list:
        return kind([private_copy(item) for item in data])
    if kind is dict:
        return {key: private_copy(item) for key, item in data.items()}
    if kind in _IMMUTABLE:
        return data
    try:
        return copy.deepcopy(data)
    except TypeError:  # It holds an open file, a lock or the like.
        return data


def record_named(result: Any, drawn: Draw, seconds: float, function: str) -> Record:
    """The record of `{name: estimate}`, as `function` returned it."""
    if not (type(result) is dict or isinstance(result, Mapping)) or not result:
        raise BadReturn(
            f"returned {kind_of(result)}. A method must return a dict of named estimates, such as "
            "{'mean': lvsim.Estimate(estimate, se=se)}."
        )
    truth = drawn.truth or {}
    try:
        record = _record(result, truth, seconds, function)
        # A name without a truth may be that of a vector, whose entries have one.
        if not record.notes or "[" not in "".join(truth):
            return record
    except BadReturn:
        pass
    # Vectors and texts are looked for only now, so that single numbers pay nothing for them.
    return _record(_taken_apart(result, truth), truth, seconds, function)


def _record(
    result: Mapping[Any, Any], truth: Mapping[str, float], seconds: float, function: str
) -> Record:
    quantities = _named(tuple(result), OWN_ESTIMATOR)
    numbers: list[float | None] = []
    notes: tuple[str, ...] = ()
    log = FitLog("converged", seconds)
    for name, value in result.items():
        if value is _TEXT_SEEN:
            numbers += value
            continue
        parts = parts_of(name, value)
        numbers += parts
        numbers.append(truth.get(name, NAN))
        if not is_sound(parts):
            log = FitLog("failed", seconds, f"The method gave no finite estimate for {name!r}.")
        elif truth and name not in truth and not all(map(math.isnan, parts[:-2])):
            notes += (_note_on_truth(function, name, tuple(truth)),)
    return Record(quantities, numbers, [log], False, notes)


def _taken_apart(result: Mapping[Any, Any], truth: Mapping[str, float]) -> dict[Any, Any]:
    """`result` with a name for each entry of a vector, and a mark for each text."""
    _named(tuple(result), OWN_ESTIMATOR)
    apart: dict[Any, Any] = {}
    for name, value in result.items():
        if isinstance(value, float) or math.isfinite(truth.get(name, NAN)):
            apart[name] = value
        elif isinstance(value, str):
            apart[f"{name}{TEXT}{_short_text(name, value)}"] = _TEXT_SEEN
        else:
            apart |= _entries(name, value, truth) or {name: value}
    return apart


def _short_text(name: str, text: str) -> str:
    if len(text) > _LONGEST_TEXT:
        raise BadReturn(
            f"gave {name!r} a text of {len(text):,} characters. Texts are tallied, so give a "
            f"label of at most {_LONGEST_TEXT}."
        )
    return text.encode(errors="replace").decode()


def _entries(name: str, value: Any, truth: Mapping[str, float]) -> dict[str, Estimate]:
    """The entries of a vector, or nothing if `value` is not one."""
    whole = _as_estimate(value)
    parts = *whole, whole.null
    if all(part is None or isinstance(part, float) for part in parts):
        return {}
    true = entries_of(name, truth)
    vectors = [
        part
        for part in parts
        if is_vector(part) or (true and isinstance(part, list | np.ndarray) and np.ndim(part) > 0)
    ]
    if not vectors:
        return {}
    first = next(filter(is_labelled, vectors), vectors[0])
    own = names = entry_names(name, first)
    # Two Series meet by their labels. Anything else meets its truth by position.
    labelled = is_labelled(first) and tuple(true) != entry_names(name, np.empty(len(true)))
    if true and not labelled and not (is_labelled(first) and {*true}.issuperset(own)):
        names = tuple(true)
    same_shape = np.ndim(first) < 2 or np.size(first) == max(np.shape(first)) or own == names
    if not own or len(own) != len(names) or not same_shape:
        raise BadReturn(
            f"gave {name!r} an array of shape {np.shape(first)}, "
            + (f"but its truth runs from {true[0]} to {true[-1]}. " if true else "which is empty. ")
            + "Return the same length in every replication, with NaN for an entry that has no "
            "estimate."
        )
    columns = []
    for part in parts:
        if not any(part is vector for vector in vectors):
            columns.append([part] * len(own))
            continue
        keys = entry_names(name, part) if is_labelled(part) else own
        if np.shape(part) != np.shape(first) or {*keys} != {*own} or len({*own}) < len(own):
            raise BadReturn(
                f"gave {name!r} parts that differ in length or labels, or repeat a label. Give the "
                "estimate, its se and the other parts the same entries, each once."
            )
        by_key = dict(zip(keys, np.ravel(part).tolist(), strict=True))
        columns.append([by_key[key] for key in own])
    return dict(zip(names, map(Estimate, *columns), strict=True))


def named_failure(message: str, drawn: Draw | None = None) -> Record:
    """The record of a replication without a result. It keeps the truth, if data were drawn."""
    truth = (drawn and drawn.truth) or {}
    numbers = [number for value in truth.values() for number in (*NO_ESTIMATE, value)]
    return Record(_named(tuple(truth), None), numbers, [FitLog("failed", 0.0, message)], True)


def parts_of(key: Any, value: Any) -> list[float]:
    """The parts of an Estimate as checked floats, with NaN for those that are absent."""
    if type(value) is not Estimate:
        if isinstance(value, float):
            return [value, NAN, NAN, NAN, NAN, NAN, NAN]
        value = _as_estimate(value)
    try:
        estimate, se, df, lower, upper, p = [
            NAN if x is None else float(x) if isinstance(x, float) else as_float(x) for x in value
        ]
        null = NAN if value.null is None else as_float(value.null)
    except (TypeError, ValueError):
        wrong = value.estimate if all(x is None for x in value[1:]) else value
        raise BadReturn(
            f"returned {_brief(wrong)} for {key!r}. Give one number, (estimate, se), or "
            "lvsim.Estimate(estimate, se=, df=, lower=, upper=, p=) with one number in each part. "
            "For a vector, give arrays or Series of the length of its truth."
        ) from None
    if se < 0 or df <= 0:
        raise BadReturn(
            f"gave {key!r} {f'the standard error {se:g}' if se < 0 else f'df = {df:g}'}. "
            "An estimate's se cannot be negative, and its df must be above 0."
        )
    if p < 0 or p > 1:
        if not -P_ROUNDING < p < 1 + P_ROUNDING:
            raise BadReturn(
                f"gave {key!r} the p-value {p:g}. A p-value lies between 0 and 1; "
                "if you double a tail's probability, take min(1, p)."
            )
        p = float(round(p))
    if value.lower is not None or value.upper is not None:
        lower = -math.inf if value.lower is None else lower
        upper = math.inf if value.upper is None else upper
        if lower > upper:
            raise BadReturn(
                f"gave {key!r} the limits lower = {lower:g} and upper = {upper:g}, "
                "which are in the wrong order. Swap them."
            )
        if not lower <= upper:
            lower, upper, df = NAN, NAN, 0.0
    elif df != df and value.df is not None:
        df = 0.0
    # A df of 0 marks an interval that failed, which the normal one must not replace.
    return [estimate, se, df, lower, upper, p, null]


def _as_estimate(value: Any) -> Estimate:
    if type(value) is Estimate:
        return value
    return Estimate(*value) if type(value) is tuple and len(value) == 2 else Estimate(value)


def is_sound(parts: list[float]) -> bool:
    """Whether the estimate is finite or, where there is none, another part is known."""
    estimate, se, _, lower, _, p, _ = parts
    return math.isfinite(estimate) or (
        math.isnan(estimate) and not all(map(math.isnan, (se, lower, p)))
    )


def as_float(value: Any) -> float:
    """One real number as a float, and None as NaN. Anything else is a TypeError."""
    if isinstance(value, (float, int)):
        return float(value)
    if value is None:
        return NAN
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str | bytes):
        raise TypeError
    return float(value)


def kind_of(value: Any) -> str:
    """What a message calls a value that has the wrong shape."""
    if value is None or (isinstance(value, Mapping) and not value):
        return "nothing"
    return f"an object of type {type(value).__name__}"


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 100 else f"{text[:97]}..."


@lru_cache(maxsize=1024)
def _named(names: tuple[Any, ...], estimator: str | None) -> tuple[Quantity, ...]:
    for name in names:
        if not isinstance(name, str) or not name:
            raise BadReturn(
                f"returned an estimate under the key {name!r}. Name each with a string, "
                "as in {'mean': estimate}."
            )
    return tuple((estimator, str(name)) for name in names)


@lru_cache(maxsize=1024)
def _note_on_truth(function: str, name: str, known: tuple[str, ...]) -> str:
    return (
        f"The function {function!r} estimates {name!r}, for which the scenario gives no truth, so "
        f"it has no bias or coverage. {suggest(name, known)} Otherwise add {name!r} to the "
        "scenario's truth, with the value None if it has none."
    )
