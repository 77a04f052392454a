"""Any measures of a study, by any rows and columns. See `Results.table`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.columns import COUNT_BEHIND, COUNTS, PAIRED_COLUMNS
from lvsim.report.crosstab import Table, cross
from lvsim.report.simulation.measures import heading, texts
from lvsim.report.simulation.view import TARGET, key_name, label_text, target_names
from lvsim.report.tables import MISSING

_NAMED_BY_VALUE = ("method", "estimator", "estimand", "target", "measure", "scenario")
_COUNTS = (*COUNTS, "attempted", "left_out", "pairs")
_USUAL = ("bias", "empirical_se", "rmse", "coverage")
_WITHOUT_TRUTH = ("mean", "rejection", "used")
_MOST_DIGITS = 15


def measure_table(
    results: Any,
    measures: Any,
    rows: Any,
    columns: Any,
    digits: int | Mapping[str, int] | None,
    labels: Mapping[Any, Any] | None,
    mcse: bool,
    chosen_estimator: bool,
) -> Table:
    """The table of all `results`. Unless asked otherwise, a method has its default estimator."""
    side, top = _names("rows", rows), _names("columns", columns)
    summary, keys = _summary(results, _names("measures", measures))
    if not (chosen_estimator or "estimator" in side + top):
        default = summary["method"].map(lambda name: results.methods[name]["estimator"])
        summary = summary[(summary["estimator"] == default) | (summary["estimator"] == "own")]
    if summary.empty:
        raise InputError("No stored row passes these filters. Leave out one of them.")
    measures = _measures(results, summary, keys, _names("measures", measures))
    for name in side + top:
        check_choice("row or column", name, [*keys, "measure"])
        if (side + top).count(name) > 1:
            raise InputError(f"{name!r} is named twice in rows and columns. Remove one.")
    if not isinstance(labels, Mapping | None):
        raise InputError(f"labels must be a dict such as {{'rmse': 'RMSE'}}, not {labels!r}.")

    # An estimand that has none of the measures would only add empty cells.
    valued = summary[[results.column(m) for m in measures]].notna().any(axis=1)
    summary = summary[valued.groupby(summary["estimand"]).transform("any") | ~valued.any()]
    if rows is None:
        side = _telling_apart(summary, [key for key in keys if key not in top], top) or ["method"]
        side = [key for key in side if key not in top]
    if "measure" not in side + top:
        top = [*top, "measure"] if len(measures) > 1 else ["measure", *top]
    placed = [key for key in side + top if key != "measure"]
    if lacking := _telling_apart(summary, [key for key in keys if key not in placed], placed):
        example = summary[lacking[0]].dropna().tolist()[0]
        example = f", as in {lacking[0]}={example!r}" * (lacking[0] not in ("target", *TARGET))
        raise InputError(
            f"These rows and columns leave several values to a cell, which differ in "
            f"{' and '.join(map(repr, lacking))}. Add each to rows or columns, or choose one value "
            f"of it with a filter{example}."
        )

    places = _digits(digits, measures)
    cells = pd.concat(
        [
            summary[placed].assign(
                measure=name,
                number=summary[results.column(name)].astype(float),
                text=_texts(results, summary, name, places[name], mcse),
            )
            for name in measures
        ],
        ignore_index=True,
    )
    ranks = {key: pd.factorize(cells[key], use_na_sentinel=False)[0] for key in side + top}
    shown = pd.DataFrame(ranks).assign(number=cells["number"], text=cells["text"])
    frames = []
    for value, absent in (("text", MISSING), ("number", np.nan)):
        frame = cross(shown, side, top, value, absent).sort_index().sort_index(axis=1)
        for axis, names in enumerate((side, top)):
            if names:
                frame = frame.set_axis(
                    _relabelled(frame.axes[axis], cells, labels or {}, across=axis == 1), axis=axis
                )
        frames.append(frame)
    return Table(frames[0], frames[1], _note(results, summary, measures))


def _names(role: str, given: Any) -> list[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not np.iterable(given):
        raise InputError(f"{role} must be a name or a list of names, not {given!r}.")
    return list(given)


def _summary(results: Any, measures: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The summary, with any paired measures that are asked for, and the columns that label it."""
    summary = results.summary()
    identity = [*results.grid_keys, "method", *results.quantity_columns]
    if any(name in PAIRED_COLUMNS for name in measures):
        paired = results.paired()[[*identity, *map(results.column, PAIRED_COLUMNS)]]
        plain = dict.fromkeys(identity, object)
        summary = summary.astype(plain).merge(paired.astype(plain), "left", identity)
    keys = [*results.grid_keys, "method", *results.swept, "estimator", "estimand"]
    if not results.general and "target" not in keys:
        about_arms = summary["treatment"].notna()
        summary["target"] = pd.Series(target_names(summary), summary.index).where(about_arms)
        keys.append("target")
    return summary, keys + ([] if results.general else TARGET)


def _measures(results: Any, summary: pd.DataFrame, keys: list[str], given: list[str]) -> list[str]:
    usual = {results.column(key): key for key in results.grid_keys}
    known = [usual.get(name, name) for name in summary if name not in keys]
    if given:
        choices = dict.fromkeys([*known, *PAIRED_COLUMNS])
        return [
            check_choice("measure", usual.get(str(m), m), choices) for m in dict.fromkeys(given)
        ]
    present = [name for name in known if summary[results.column(name)].notna().any()]
    return [name for name in (_USUAL if "bias" in present else _WITHOUT_TRUTH) if name in present]


def _telling_apart(summary: pd.DataFrame, keys: Sequence[str], placed: Sequence[str]) -> list[str]:
    """Those of `keys` that are needed beside the `placed` ones to give each row its own cell."""

    def distinct(names: Sequence[str]) -> int:
        return len(summary[list(names)].drop_duplicates()) if names else 1

    needed: list[str] = []
    for key in keys:
        if distinct([*placed, *needed, key]) > distinct([*placed, *needed]):
            needed.append(key)
    return needed


def _digits(digits: Any, measures: list[str]) -> dict[str, int | None]:
    given = digits if isinstance(digits, Mapping) else dict.fromkeys(measures, digits)
    for name, count in given.items():
        check_choice("measure in digits:", name, measures)
        if count is not None:
            check_count("digits", count, least=0, most=_MOST_DIGITS)
    return {name: given.get(name) for name in measures}


def _texts(
    results: Any, rows: pd.DataFrame, name: str, digits: int | None, mcse: bool
) -> list[str]:
    values = rows[results.column(name)].astype(float)
    if name in _COUNTS:
        return [MISSING if pd.isna(count) else f"{count:.0f}" for count in values]
    errors = rows.get(results.column(f"{name}_mcse"), np.nan) if mcse else np.nan
    return texts(pd.DataFrame({name: values, f"{name}_mcse": errors}), name, digits)


def _relabelled(
    index: pd.Index, cells: pd.DataFrame, labels: Mapping[Any, Any], across: bool
) -> pd.Index:
    """An index of ranks as text. Across the top, a value says whose it is, as in "n = 200"."""
    levels, names = [], []
    for key in map(str, index.names):
        own = labels.get(key)
        by_value = own if isinstance(own, Mapping) else {}
        usual = key.capitalize() if key in _NAMED_BY_VALUE else key_name(key)
        names.append(usual if own is None or by_value else str(own))
        shown = []
        for value in pd.factorize(cells[key], use_na_sentinel=False)[1].tolist():
            text = heading(value).label if key == "measure" else label_text(value)
            if pd.isna(value):
                text = MISSING
            elif across and key not in _NAMED_BY_VALUE:
                text = f"{names[-1]} = {text}"
            general = labels.get(value) if isinstance(value, str) else None
            given = by_value.get(value, None if isinstance(general, Mapping) else general)
            shown.append(text if given is None else str(given))
        levels.append([shown[rank] for rank in index.get_level_values(key)])
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


def _note(results: Any, summary: pd.DataFrame, measures: list[str]) -> str:
    attempted, most, whose = summary["attempted"], 0.0, ""
    for name in (name for name in measures if name not in _COUNTS):
        count = summary[results.column(COUNT_BEHIND.get(name, "used"))]
        failed = summary[results.column("used")] == 0
        lost = (attempted - count).where((count > 0) | failed, 0)
        if (share := lost / attempted).max() > most:
            at, most = share.idxmax(), share.max()
            whose = f"{lost[at]:,} of {attempted[at]:,}, for {summary['method'][at]}"
    return f"Replications without a result are left out: at most {whose}." if whose else ""
