"""Zip plots, which show why intervals miss: from bias, or from being too short."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from lvsim.report.charts.zipper import Zip, zip_plot
from lvsim.report.page import Page
from lvsim.report.simulation.view import TARGET, StudyView, target_name

REPLICATIONS = 1000  # the most that a panel shows
_MOST_COLUMNS = 4
_MOST_ROWS = 4


def add(study: StudyView, page: Page) -> None:
    page.section("Zip plots")
    for estimand in study.drawn if study.has_limits else []:
        with page.fold(f"The intervals for {study.noun(estimand)}, one by one"):
            add_figure(study, page, estimand)


def add_figure(study: StudyView, page: Page, estimand: str, others: Sequence[str] = ()) -> None:
    """Add a column for each method and a row for each target, or for those that cover worst."""
    rows = pd.concat(map(study.rows_of, [estimand, *others]), ignore_index=True).dropna(
        subset="coverage"
    )
    if rows.empty:
        return
    rows = rows.assign(
        miss=(rows["coverage"] - study.level).abs(),
        target=rows.groupby(["estimand", "cell", *TARGET], dropna=False, sort=False).ngroup(),
    )
    methods, targets = _worst(rows, "method", _MOST_COLUMNS), _worst(rows, "target", _MOST_ROWS)
    found = {
        (row["target"], row["method"]): row
        for _, row in rows[rows["target"].isin(targets)].iterrows()
    }
    zips = [
        _zip(study, found[target, method]) if (target, method) in found else None
        for target in targets
        for method in methods
    ]
    caption = (
        f"The {study.percent} intervals for {study.noun(estimand)}, with those that miss the truth "
        "most at the top. If the coverage is right, the colour changes at the dashed line. A zip "
        "that leans to one side shows bias."
    )
    if len(targets) < rows["target"].nunique() or len(methods) < rows["method"].nunique():
        caption += (
            f" Shown are the targets and methods whose coverage is furthest from {study.percent}."
        )
    if rows["attempted"].max() > REPLICATIONS:
        caption += f" The first {REPLICATIONS:,} replications are drawn; the titles count all."
    # A single method's panels stand side by side.
    columns = len(methods) if len(methods) > 1 else min(len(targets), 2)
    drawing = partial(zip_plot, zips, columns, study.level)
    page.figure(study.file_name("zip", estimand), caption, drawing)


def _worst(rows: pd.DataFrame, by: str, most: int) -> list[object]:
    """The `most` values of `by` with the worst coverage, in their own order."""
    miss = rows.groupby(by, sort=False)["miss"].max()
    return list(miss.index[miss.index.isin(miss.nlargest(most).index)])


def _zip(study: StudyView, row: pd.Series) -> Zip:
    results, named = study.results, row["estimand"] in study.named_estimands
    which = {name: row[name] for name in ("method", "estimator", "estimand")}
    frame = results.first(REPLICATIONS).estimates(**study.cells[row["cell"]], **which)
    for name in [] if named else TARGET:
        frame = frame[frame[name].isna() if pd.isna(row[name]) else frame[name] == row[name]]
    names = [results.column(name) for name in ("estimate", "lower", "upper")]
    centred = frame[names].sub(frame["truth"], axis=0).dropna(subset=names[1:])
    lines = [
        f"{row['method']}: {row['coverage']:.1%}",
        study.describe(row["cell"], study.varying),
        row["estimand"] * (len(study.asked) > 1) if named else target_name(row[TARGET]),
    ]
    return Zip.of("\n".join(filter(None, lines)), *centred.to_numpy(float).T)
