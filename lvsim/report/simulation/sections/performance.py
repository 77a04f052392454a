"""Every measure of the named estimands, cell by cell, and each method against the baseline."""

from collections.abc import Sequence

import pandas as pd

from lvsim.harness.columns import COUNT_BEHIND
from lvsim.report.page import Page
from lvsim.report.simulation import across_grid
from lvsim.report.simulation.measures import BRACKETS, add_cell_table, bracketed, measure_columns
from lvsim.report.simulation.sections import rejection
from lvsim.report.simulation.view import TARGET, StudyView

_FURTHER = [
    *("mean", "relative_bias", "relative_se_error", "mse"),
    *("bias_eliminated_coverage", "interval_score", "rejection"),
]
_MOST_TEXTS = 20
_COUNTS = {"with_se": "With SE", "intervals": "Intervals", "tests": "Tests"}


def add(study: StudyView, page: Page) -> None:
    if not study.named_estimands:
        return
    page.section("Performance" if study.general else "Named quantities")
    rows = pd.concat(map(study.rows_of, study.named_estimands), ignore_index=True)
    main = main_measures(study, rows)
    further = [measure for measure in study.present(rows, _FURTHER) if measure not in main]
    for name, title, measures in (
        ("performance", "The main measures", main),
        ("further-measures", "Further measures", further),
    ):
        if measures:
            table, keys = layout(study, rows, measures)
            data = filed(study, rows, measures)
            caption = f"{title} in each cell. {BRACKETS}"
            page.table(name, caption, table, data=data, keys=keys, folded=f"{title}, by cell")
    _add_pairs(study, page)
    with page.fold("The measures across the grid"):
        for estimand in study.drawn:
            opened = estimand == study.subjects[0] and not rejection.leads(study)
            estimated = study.present(study.rows_of(estimand), ["mean", "width"])
            if estimand in study.named_estimands and estimated and not opened:
                across_grid.add_performance(study, page, estimand)
    page.section("Your own measures")
    for estimand in study.drawn:
        for measure in study.present(study.rows_of(estimand), study.own_measures):
            across_grid.add_performance(study, page, estimand, [measure], name=measure)


def add_tallies(study: StudyView, page: Page) -> None:
    """The results that are texts, with how often each was given."""
    if not study.tallies.empty:
        page.section("Tallies")
        rows = study.tallies.groupby(["cell", "method", "estimand"], sort=False).head(_MOST_TEXTS)
        columns = {"Result": rows["estimand"], "Value": rows["value"], "Count": rows["count"]}
        columns["Share %"] = bracketed(rows, "share", 1, scale=100)
        caption = f"How often each text was given: at most the {_MOST_TEXTS} commonest. {BRACKETS}"
        add_cell_table(study, page, "tallies", caption, rows, columns)


def main_measures(study: StudyView, rows: pd.DataFrame) -> list[str]:
    """The measures that a reader looks for first, as far as `rows` have them."""
    unscored = (rows["bias"].isna() & rows["mean"].notna()).any()
    measures = ["mean"] * int(unscored) + ["bias", "empirical_se", "model_se", "rmse", "coverage"]
    measures += ["width"] + ["rejection"] * rejection.matters(rows)
    return study.present(rows, [*measures, *study.own_measures])


def layout(
    study: StudyView, rows: pd.DataFrame, measures: Sequence[str]
) -> tuple[pd.DataFrame, int]:
    """The table of the summary's `rows`, and how many of its columns label the rows."""
    labels = _labels(study, rows)
    columns = measure_columns(rows, measures)
    usable = rows[["used", "estimated", "tests"]].max(axis=1)
    if (usable < rows["attempted"]).any():
        columns["Used"] = list(usable)
    for count in dict.fromkeys(COUNT_BEHIND.get(measure, "used") for measure in measures):
        if count in _COUNTS and count in rows and rows[count].between(1, usable - 1).any():
            columns[_COUNTS[count]] = list(rows[count])
    return pd.concat([labels, pd.DataFrame(columns, rows.index)], axis=1), labels.shape[1]


def filed(study: StudyView, rows: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """The numbers behind `layout`, for its CSV file."""
    columns = ["cell", "method", "estimand", "truth", "attempted", "used"]
    columns += [f"{measure}{suffix}" for measure in measures for suffix in ("", "_mcse")]
    return study.labelled(rows[columns])


def _labels(study: StudyView, rows: pd.DataFrame) -> pd.DataFrame:
    labels = study.shown(rows[["cell", "method"]].rename(columns={"method": "Method"}))
    if len(study.named_estimands) > 1:
        labels.insert(0, "Estimand", rows["estimand"], allow_duplicates=True)
    return labels


def _add_pairs(study: StudyView, page: Page) -> None:
    if len(study.methods) < 2:
        return
    pairs = study.paired[study.paired["estimand"].isin(study.named_estimands)]
    if pairs.empty:
        return
    pairs = pairs.sort_values(
        "estimand", key=lambda c: c.map(study.named_estimands.index), kind="stable"
    )
    labels, baseline = _labels(study, pairs), study.results.baseline
    columns = measure_columns(pairs, ["rmse_difference", "relative_precision"])
    columns["Pairs"] = list(pairs["pairs"])
    page.table(
        "against-baseline",
        f"Each method against {baseline}, on the replications that both could use. A method is "
        f"the more accurate where its difference in RMSE is below 0. {BRACKETS}",
        pd.concat([labels, pd.DataFrame(columns, pairs.index)], axis=1),
        data=study.labelled(pairs.drop(columns=TARGET)),
        keys=labels.shape[1],
        folded=f"Each method against {baseline}",
    )
