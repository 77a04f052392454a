"""The measures of estimates that were made elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_number, suggest
from lvsim.harness.columns import (
    FURTHER_MEASURES,
    LAST_COLUMNS,
    MEASURES,
    beside_grid,
    check_measure_name,
)
from lvsim.harness.contract import P_ROUNDING
from lvsim.harness.summary.frames import estimate_columns
from lvsim.harness.summary.measures import Numbers, answered, named_measures
from lvsim.harness.summary.own_measures import measure
from lvsim.harness.tasks import NUMBERS, USUAL_LEVEL

# By these columns a frame is known to be that of `Results.estimates`.
_OF_A_STUDY = {"replication", "estimator", "estimand"}


class Outside:
    """A user's `frame`, checked. `sources` say where each of NUMBERS is, and `by` gives `keys`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        sources: Mapping[str, Any],
        by: str | Sequence[str] | None,
        level: float,
        measures: Mapping[str, Callable[[pd.DataFrame], float]] | None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame) or frame.empty:
            raise InputError("This needs a pandas DataFrame with a row for each replication.")
        if not 0 < check_number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        self.frame, self.level, self.measures = frame, level, dict(measures or {})
        self.keys = [by] if isinstance(by, str) else list(dict.fromkeys(() if by is None else by))
        for key in self.keys:
            find_column(frame, "by", key)
        for name, function in self.measures.items():
            check_measure_name(name, self.keys)
            if not callable(function):
                raise InputError(f"The measure {name!r} must be a function of a frame.")
        given = {role: _column(frame, role, source, self.keys) for role, source in sources.items()}
        self.numbers = _check(frame, given)
        # A study has filled in the limits of every interval that it had.
        self._complete = given["lower"] is not None and _OF_A_STUDY.issubset(frame.columns)

    def part(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The numbers of one quantity in one cell and method, whose positions are `rows`."""
        part = {name: values[rows] for name, values in self.numbers.items()}
        return part | {"df": _marking_failed_intervals(part, self._complete)}


def summarize(
    frame: pd.DataFrame,
    estimate: str | None = "estimate",
    se: str | None = "se",
    truth: str | float | None = "truth",
    by: str | Sequence[str] | None = None,
    *,
    df: str | float | None = "df",
    lower: str | None = "lower",
    upper: str | None = "upper",
    p: str | None = "p",
    null: str | float | None = "null",
    level: float = USUAL_LEVEL,
    measures: Mapping[str, Callable[[pd.DataFrame], float]] | None = None,
) -> pd.DataFrame:
    """The measures of `Results.summary` for a frame with a row per replication.

    Parameters
    ----------
    frame : DataFrame
        The estimates. A row with missing values counts as attempted, and not as used. If a
        group has limits or `df`, a row of it that lacks them has no interval.
    estimate, se, lower, upper, p : str or None
        The columns of the parts of an `lvsim.Estimate`. Each defaults to the column of its own
        name, if the frame has one that is not in `by`. None leaves the part out.
    truth, df, null : str, float or None
        Likewise, or one number for all rows.
    by : str or list of str, optional
        The columns that tell the cells, methods and estimands apart.
    level : float
        The level of the intervals. Tests reject at 1 - `level`.
    measures : dict, optional
        Your own measures, each a function of one group's rows, as in a study.

    Returns
    -------
    DataFrame
        A row per group, with `truth`, `attempted`, and each measure with its `_mcse`.

    Examples
    --------
    >>> frame = pd.read_csv("estimates.csv")
    >>> lvsim.summarize(frame, estimate="b", se="se", truth=0.5, by=["method"])
    """
    sources = dict(zip(NUMBERS, (estimate, se, df, lower, upper, p, null, truth), strict=True))
    outside = Outside(frame, sources, by, level, measures)
    keys = outside.keys
    grouping = [frame[key].array for key in keys] or np.zeros(len(frame))
    positions = pd.Series(np.arange(len(frame)))
    firsts, records = [], []
    for _, group in positions.groupby(grouping, sort=False, dropna=False, observed=True):
        at = group.to_numpy()
        part = outside.part(at)
        found = named_measures({k: v[None] for k, v in part.items()}, level, np.array([True]))
        record = {"truth": found["truth"][0], "attempted": len(at)}
        record |= {name: found[name][0] for name in (*MEASURES, *FURTHER_MEASURES)}
        for name, function in (measures or {}).items():
            rows = frame.iloc[at].assign(**estimate_columns(part, level))[answered(part)]
            value, mcse, problem = measure(function, rows.reset_index(drop=True))
            if problem:
                raise InputError(
                    f"The measure {name!r} {problem}. It must take a frame and return one number."
                )
            record |= {name: value, f"{name}_mcse": mcse}
        record |= {name: found[name][0] for name in LAST_COLUMNS if name not in record}
        firsts.append(at[0])
        records.append({beside_grid(name, keys): value for name, value in record.items()})
    labels = frame[keys].iloc[firsts].reset_index(drop=True)
    return pd.concat([labels, pd.DataFrame(records)], axis=1)


def _marking_failed_intervals(part: Numbers, complete: bool) -> np.ndarray:
    """`df` with 0, as in a study, where the normal interval must not replace a missing one."""
    lower, upper, df = part["lower"], part["upper"], part["df"]
    if complete or not np.isnan([lower, upper]).all():
        return np.where(lower <= upper, df, 0)
    return df if np.isnan(df).all() else np.where(np.isnan(df), 0, df)


def find_column(frame: pd.DataFrame, role: str, name: Any) -> pd.Series:
    """The one column called `name`, which the argument `role` has asked for."""
    if (count := list(frame.columns).count(name)) != 1:
        hint = "Rename all but one." if count else suggest(name, list(map(str, frame.columns)))
        raise InputError(f"{role}: the frame has {count or 'no'} columns named {name!r}. {hint}")
    return frame[name]


def _column(frame: pd.DataFrame, role: str, source: Any, by: list[str]) -> np.ndarray | None:
    is_default = isinstance(source, str) and source == role
    if is_default and role != "truth" and (moved := beside_grid(role, by)) not in (role, *by):
        source, is_default = (moved, False) if moved in frame else (source, True)
    # A study's own `truth` may well tell its cells apart. A `p` or `df` that does is a parameter.
    if source is None or (is_default and (role not in frame or (role in by and role != "truth"))):
        return None
    if not isinstance(source, str):
        return np.full(len(frame), check_number(f"{role}, if it names no column,", source))
    column = find_column(frame, role, source)
    try:
        return pd.to_numeric(column).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{role}: the column {source!r} must hold numbers ({error}).") from None


def _check(frame: pd.DataFrame, given: dict[str, np.ndarray | None]) -> dict[str, np.ndarray]:
    """All of NUMBERS, in the form in which a study would have stored them."""
    present = {name: values for name, values in given.items() if values is not None}
    if present.keys().isdisjoint(("estimate", "lower", "upper", "p")):
        raise InputError("The frame has no column 'estimate'. Name yours, as in estimate='b'.")
    numbers = dict.fromkeys(NUMBERS, np.full(len(frame), np.nan)) | present
    for side, other, end in (("lower", "upper", -np.inf), ("upper", "lower", np.inf)):
        if side not in present and other in present:
            numbers[side] = np.where(np.isnan(present[other]), np.nan, end)
    faults = {
        "a negative standard error": numbers["se"] < 0,
        "a df that is not above 0": numbers["df"] <= 0,
        "a lower limit above its upper limit": numbers["lower"] > numbers["upper"],
        "a p-value outside 0 to 1": np.abs(numbers["p"] - 0.5) >= 0.5 + P_ROUNDING,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"Row {frame.index[rows.argmax()]} of the frame has {fault}. Mend it or, if that "
                "column means something else, leave it out, as with p=None."
            )
    return numbers
