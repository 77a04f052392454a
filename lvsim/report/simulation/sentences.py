"""What a study found about one estimand, in sentences.

A departure from the ideal is named only if it exceeds three Monte Carlo standard errors.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lvsim.harness.columns import COUNTS, OWN_ESTIMATOR
from lvsim.report.simulation.measures import over_targets
from lvsim.report.simulation.view import TARGET, StudyView, at_null, key_name
from lvsim.report.tables import number

_LIMIT = 3
_MOST_NAMED = 4  # methods in one sentence
_ROUNDING = 1e-12
# What a sentence calls the measures behind each of `columns.COUNTS`.
_RESTING = {
    "used": "bias",
    "estimated": "mean",
    "with_se": "model SE",
    "intervals": "coverage",
    "with_limits": "width",
    "tests": "rejection rate",
}


def what_was_run(study: StudyView) -> str:
    """The methods, the grid and the replications."""
    methods = counted(len(study.methods), "method")
    methods = listed(study.methods) if len(study.methods) <= _MOST_NAMED else methods
    sentence = f"The study ran {methods} on {_replications(study)}"
    if len(study.cells) > 1:
        axes = (f"{key_name(key)} ({_values(study.values(key))})" for key in study.varying)
        sentence += f" in each of {len(study.cells):,} cells, which differ in {listed(axes)}"
    fixed = _fixed_settings(study)
    return sentence + (f", with {fixed}." if fixed else ".")


def extent(study: StudyView) -> str:
    """The size of the study, for the terminal."""
    counts = [counted(len(study.cells), "cell"), counted(len(study.methods), "method")]
    fixed = _fixed_settings(study)
    return ", ".join([*counts, _replications(study)]) + (f"; {fixed}." if fixed else ".")


def _fixed_settings(study: StudyView) -> str:
    return study.describe(0, [key for key in study.keys if key not in study.varying])


def _replications(study: StudyView) -> str:
    """Their number in a cell, or the range of that number."""
    attempted = study.summary.groupby(["cell", "method"])["attempted"].max()
    least, most = (attempted.min(), attempted.max()) if len(attempted) else (0, 0)
    return f"{least:,} to " * int(least < most) + counted(most, "replication")


def accuracy(rows: pd.DataFrame, noun: str) -> str:
    """The methods' RMSE, over the targets that all of them have."""
    rows = rows.dropna(subset="rmse")
    if rows.empty:
        return ""
    count = rows.groupby(["cell", *TARGET], dropna=False)["method"].transform("size")
    shared = rows[count == rows["method"].nunique()]
    if shared.empty:
        return ""
    mean = over_targets(shared, ["method"], "rmse", geometric=True).set_index("method")["rmse"]
    mean = mean.sort_values(kind="stable")
    best, least = mean.index[0], mean.iloc[0]
    targets = len(shared) // len(mean)
    unit = "cells" if targets == shared["cell"].nunique() else "targets"
    over = f" as a geometric mean over {targets:,} {unit}" * (targets > 1)
    if len(mean) == 1:
        return f"The RMSE of {noun} is {number(least)}{over}."
    if mean.iloc[-1] <= 1.01 * least:
        return f"The RMSE of {noun} is {number(least)}{over}, to within 1% for every method."
    others = [f"{number(value)} for {method}" for method, value in mean.iloc[1:].items()]
    rest = listed(others) if len(mean) <= _MOST_NAMED else f"between {others[0]} and {others[-1]}"
    return f"The RMSE of {noun}{over} is {number(least)} for {best}, against {rest}."


def bias(study: StudyView, rows: pd.DataFrame, noun: str) -> str:
    """Which methods are biased, and where most."""
    rows = rows.dropna(subset=["bias", "bias_mcse"])
    size = rows["bias"].abs()
    # An estimate that is exact but for rounding has no Monte Carlo error, and is not biased.
    error = rows["bias_mcse"] + _ROUNDING * rows["truth"].abs()
    equal = (rows["bias_mcse"] <= _ROUNDING * size) & (size > _LIMIT * error)
    rest, subject = rows[~equal], f"The bias of {noun}"
    if not equal.any():
        return _departures(study, rows, subject, rows["bias"], 0, error)
    worst = rows.loc[size[equal].idxmax()]
    return (
        f"Every replication of {worst['method']}{_place(study, worst)} missed {noun} by the same "
        f"{number(worst['bias'])}, so that bias has no Monte Carlo error to be judged by."
        + f" That is so in {counted(equal.sum() - 1, 'more row')} of the summary."
        * int(equal.sum() > 1)
        + " "
        + _departures(study, rest, f"Elsewhere t{subject[1:]}", rest["bias"], 0, error[~equal])
    ).strip()


def left_out(study: StudyView) -> list[str]:
    """For each method with measures that rest on fewer replications than were run, the worst."""
    rows = study.summary[study.summary["estimand"].isin(study.subjects)]
    rows = rows.loc[study.alike(rows).index.union(study.default(rows).index)]
    # A contrast between versions that were claimed falsely is not due in the other replications.
    invented = rows["truth"].isna() & ~rows["estimand"].isin(study.named_estimands)
    rows = rows[~(invented & study.summary["truth"].notna().any())]
    counts = rows.filter(COUNTS)
    # A measure that a method never gives, or that has no truth to go by, has lost nothing.
    ever = counts.groupby([rows["method"], rows["estimand"]]).transform("max") > 0
    due = (counts > 0) | ever.mul(rows["truth"].notna(), axis=0)
    shares = counts.div(rows["attempted"], axis=0).where(due, 1)
    least = shares.min(axis=1).loc[lambda share: share < 1]
    found = []
    for method, own in least.groupby(rows["method"], sort=False):
        worst, short = rows.loc[own.idxmin()], shares.columns[shares.loc[own.idxmin()] < 1]
        groups = short.groupby(worst[short].to_numpy(int))
        whole = len(groups) == 1 and len(short) == due.loc[own.idxmin()].sum()
        parts = [
            f"{f'only {count:,}' if count else 'none'} count{'s' * int(count < 2)} towards its "
            + ("measures" if whole else listed(_RESTING[name] for name in names))
            for count, names in groups.items()
        ]
        name = method if worst["estimator"] == OWN_ESTIMATOR else f"{method} ({worst['estimator']})"
        sentence = (
            f"Of the {worst['attempted']:,} replications of {name}{_place(study, worst)}, "
            f"{listed(parts)} for {study.noun(worst['estimand'])}."
        )
        if "tests" in short and worst["tests"] and worst["estimand"] in study.named_estimands:
            rate = worst["rejection"] * worst["tests"] / worst["attempted"]
            sentence += f" If the others do not reject, the rejection rate is {rate:.1%}."
        if len(own) > 1:
            sentence += f" Replications are left out of {counted(len(own) - 1, 'more row')} too."
        found.append(sentence)
    if others := list(rows.loc[least.index, "method"].unique()[_MOST_NAMED:]):
        found[_MOST_NAMED:] = [f"Measures of {listed(others)} leave replications out too."]
    return found


def coverage(study: StudyView, rows: pd.DataFrame, noun: str) -> str:
    """Whose intervals miss their level, and where most."""
    rows = rows.dropna(subset="coverage")
    error = np.sqrt(study.level * (1 - study.level) / rows["intervals"])
    subject = f"The coverage of {noun}"
    return _departures(study, rows, subject, rows["coverage"], study.level, error)


def size(study: StudyView, rows: pd.DataFrame, noun: str) -> str:
    """Whose tests miss their level where the truth is the null value."""
    rows = rows[at_null(rows)].dropna(subset="rejection")
    error = np.sqrt(study.level * (1 - study.level) / rows["tests"])
    subject = f"Where {noun} is {_null(rows)}, the rejection rate"
    return _departures(study, rows, subject, rows["rejection"], 1 - study.level, error)


def power(rows: pd.DataFrame, noun: str) -> str:
    """The rejection rates where the truth is not the null value, or is not known."""
    rows = rows[~at_null(rows)].dropna(subset="rejection")
    if rows.empty:
        return ""
    known = rows["truth"].notna().all()
    subject = f"Where {noun} is not {_null(rows)}, the" if known else f"For {noun}, the"
    return f"{subject} rejection rate {means(rows, 'rejection', percent=True)}."


def _null(rows: pd.DataFrame) -> str:
    """The value that the tests of `rows` take for the null, in words."""
    values = set(rows["null"].fillna(0)) if "null" in rows else {0}
    return f"{values.pop():g}" if len(values) == 1 else "its null value"


def means(rows: pd.DataFrame, measure: str, *, percent: bool = False) -> str:
    """The rest of a sentence about a measure: "is 0.5 for a and 0.7 for b"."""
    mean = rows.groupby("method", sort=False)[measure].mean()
    verb = "averages" if len(rows) > len(mean) else "is"
    shown = {m: f"{value:.1%}" if percent else number(value) for m, value in mean.items()}
    if len(mean) <= _MOST_NAMED:
        return f"{verb} {listed(f'{text} for {method}' for method, text in shown.items())}"
    low, high = mean.idxmin(), mean.idxmax()
    return f"{verb} from {shown[low]} for {low} to {shown[high]} for {high}"


def listed(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    """Such as "1 cell" or "2 cells"."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _place(study: StudyView, row: pd.Series) -> str:
    return f" at {study.describe(row['cell'], study.varying)}" * bool(study.varying)


def _values(values: list[str]) -> str:
    return ", ".join(values) if len(values) <= 5 else f"{len(values)} values"


def _departures(
    study: StudyView,
    rows: pd.DataFrame,
    subject: str,
    values: pd.Series,
    ideal: float,
    error: pd.Series,
) -> str:
    if rows.empty:
        return ""
    show = "{:.1%}".format if ideal else number
    target = f"{100 * ideal:.6g}%" if ideal else "0"
    rows = rows.assign(value=values, distance=(values - ideal).abs())
    apart = rows[rows["distance"] > _LIMIT * error].sort_values("distance", ascending=False)
    if apart.empty:
        seen = " to ".join(dict.fromkeys([show(values.min()), show(values.max())]))
        return f"{subject} is within three Monte Carlo errors of {target} throughout ({seen})."
    counts, totals = apart["method"].value_counts(sort=False), rows["method"].value_counts()
    parts = [
        method + f" in {count} of {totals[method]} cells" * int(totals[method] > 1)
        for method, count in counts.items()
    ]
    methods = listed(parts) if len(parts) <= _MOST_NAMED else counted(len(parts), "method")
    worst = apart.iloc[0]
    value = show(worst["value"]) + f" for {worst['method']}" * (len(parts) > 1)
    value += _place(study, worst)
    return (
        f"{subject} is more than three Monte Carlo errors from {target} for {methods}"
        f"{'; at worst it is' if len(apart) > 1 else ':'} {value}."
    )
