"""Rejection curves: the size and power of the methods' tests."""

from functools import partial

import pandas as pd

from lvsim.report.charts.lines import curve_plot
from lvsim.report.page import Page
from lvsim.report.simulation import across_grid
from lvsim.report.simulation.measures import scale
from lvsim.report.simulation.view import StudyView, at_null, key_name, target_names
from lvsim.report.style import COLOURS


def add(study: StudyView, page: Page) -> None:
    page.section("Size and power")
    for estimand in study.drawn[leads(study) :]:
        rows = study.rows_of(estimand)
        if matters(rows) and (estimand in study.named_estimands or at_null(rows).any()):
            with page.fold(f"Rejection rates for {study.noun(estimand)}"):
                add_figure(study, page, estimand)


def matters(rows: pd.DataFrame) -> bool:
    """Whether `rows` have rejection rates worth showing: there is no estimate, or not all are 1."""
    rates = rows["rejection"].dropna() if "rejection" in rows else []
    return len(rates) > 0 and bool(min(rates) < 1 or rows["mean"].isna().all())


def leads(study: StudyView) -> bool:
    """Whether the study is about tests: it has a null and an alternative, or tests alone."""
    if not study.named_estimands or not study.scored.empty:
        return False
    rows = study.rows_of(study.subjects[0])
    null = at_null(rows)
    return matters(rows) and bool(rows["rmse"].isna().all() or 0 < null.sum() < len(rows))


def add_figure(study: StudyView, page: Page, estimand: str) -> None:
    """Add the rejection rate against a numeric key, or cell by cell if no key suits."""
    rows = study.rows_of(estimand).dropna(subset="rejection")
    if rows.empty:
        return
    key = _axis(study, rows)
    others = [other for other in study.varying if other != key]
    panels = [study.describe(cell, others) for cell in rows["cell"]]
    if estimand not in study.named_estimands:
        panels = [
            "\n".join(filter(None, pair)) for pair in zip(target_names(rows), panels, strict=True)
        ]
    if (
        key is None
        or len(set(panels)) > across_grid.MAX_PANELS
        or len(study.methods) > len(COLOURS)
    ):
        across_grid.add_performance(study, page, estimand, ["rejection"], name="rejection")
        return
    series = study.series(rows)
    points = pd.DataFrame(
        {
            "panel": panels,
            "series": rows["method"].map(series),
            "x": [study.cells[cell][key] for cell in rows["cell"]],
            "value": 100 * rows["rejection"],
            "mcse": 100 * rows["rejection_mcse"],
        }
    )
    axis = scale("rejection", points["value"], study.level)
    page.figure(
        study.file_name("rejection", estimand),
        f"How often each method's test of {study.noun(estimand)} rejects at the "
        f"{100 * (1 - study.level):.6g}% level, which the dashed line marks. {across_grid.BARS}",
        partial(curve_plot, points, key_name(key), axis, list(series.values())),
    )


def _axis(study: StudyView, rows: pd.DataFrame) -> str | None:
    """The numeric key that sets the truth, or else the one with the most values."""

    def merit(key: str) -> tuple[bool, int]:
        truths = rows["truth"].groupby(rows["cell"].map(lambda cell: study.labels[cell][key]))
        return rows["truth"].nunique() > 1 and truths.nunique().max() == 1, len(study.values(key))

    numeric = [
        key for key in study.varying if all(type(cell[key]) in (int, float) for cell in study.cells)
    ]
    return max(numeric, key=merit, default=None)
