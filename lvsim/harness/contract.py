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

NAN = math.nan
NO_ESTIMATE = (NAN,) * 6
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
        The true value of each named quantity. None marks a quantity that has none.

    Examples
    --------
    >>> def one_sample(rng, *, n, mean):
    ...     return lvsim.Draw(rng.normal(mean, 1, n), truth={"mean": mean})
    """

    data: Any
    truth: Mapping[str, float | None] | None = None


class Estimate(NamedTuple):
    """What a method found out about one quantity. Every part is optional.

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

    Examples
    --------
    >>> def t_interval(x):
    ...     se = x.std(ddof=1) / len(x) ** 0.5
    ...     return {"mean": lvsim.Estimate(x.mean(), se=se, df=len(x) - 1)}
    """

    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    lower: float | None = None
    upper: float | None = None
    p: float | None = None


class BadReturn(TypeError):
    """A function broke the contract. The message continues "The function 'name' ..."."""


def check_draw(drawn: Any) -> Draw:
    """`drawn` with a truth that is a dict of floats."""
    if not isinstance(drawn, Draw):
        raise BadReturn(
            f"returned {kind_of(drawn)}. A scenario must return "
            "lvsim.Draw(data, truth={'name': value}) or lvsim.Data."
        )
    if drawn.truth is None:
        return Draw(drawn.data, {})
    try:
        truth = {name: as_float(value) for name, value in drawn.truth.items()}
        "".join(truth)  # Only strings can be joined.
    except (AttributeError, TypeError):
        raise BadReturn(
            f"gave the truth {_brief(drawn.truth)}. Write it as {{'name': value}}, "
            "with one number for each name."
        ) from None
    return Draw(drawn.data, truth)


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
    quantities, truth = _named(tuple(result), OWN_ESTIMATOR), drawn.truth or {}
    numbers: list[float | None] = []
    notes: tuple[str, ...] = ()
    log = FitLog("converged", seconds)
    for name, value in result.items():
        parts = parts_of(name, value)
        numbers += parts
        numbers.append(truth.get(name, NAN))
        if not is_sound(parts):
            log = FitLog("failed", seconds, f"The method gave no finite estimate for {name!r}.")
        elif truth and name not in truth and not all(map(math.isnan, parts[:-1])):
            notes += (_note_on_truth(function, name, tuple(truth)),)
    return Record(quantities, numbers, [log], False, notes)


def named_failure(message: str, drawn: Draw | None = None) -> Record:
    """The record of a replication without a result. It keeps the truth, if data were drawn."""
    truth = (drawn and drawn.truth) or {}
    numbers = [number for value in truth.values() for number in (*NO_ESTIMATE, value)]
    return Record(_named(tuple(truth), None), numbers, [FitLog("failed", 0.0, message)], True)


def parts_of(key: Any, value: Any) -> list[float]:
    """The six parts of an Estimate as checked floats, with NaN for those that are absent."""
    if type(value) is not Estimate:
        if isinstance(value, float):
            return [value, NAN, NAN, NAN, NAN, NAN]
        value = Estimate(*value) if type(value) is tuple and len(value) == 2 else Estimate(value)
    try:
        estimate, se, df, lower, upper, p = [NAN if x is None else as_float(x) for x in value]
    except TypeError:
        wrong = value.estimate if all(x is None for x in value[1:]) else value
        raise BadReturn(
            f"returned {_brief(wrong)} for {key!r}. Give one number, (estimate, se), or "
            "lvsim.Estimate(estimate, se=, df=, lower=, upper=, p=) with one number in each part."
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
    return [estimate, se, df, lower, upper, p]


def is_sound(parts: list[float]) -> bool:
    """Whether the estimate is finite or, where there is none, another part is known."""
    estimate, se, _, lower, _, p = parts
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
