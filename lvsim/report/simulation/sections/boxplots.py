"""The paper's boxplots of estimate minus truth, for each version structure and method."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lvsim.report.charts.boxes import Box, Panel, Tails, box_plot
from lvsim.report.page import Page
from lvsim.report.simulation.sections.bias_sd import HEADINGS
from lvsim.report.simulation.view import (
    ESTIMANDS,
    StudyView,
    leading_estimand,
    setting,
    target_name,
)
from lvsim.report.style import COLOURS

MAX_FIGURES = 40
MAX_PANELS = 12
MAX_POINTS = 7200  # in a figure: all of them in the paper's largest
POINTS_PER_BOX = 200


def add(study: StudyView, page: Page) -> None:
    page.section("Boxplots")
    keys = [key for key in study.varying if key != "versions"]
    few = [key for key in keys if key != "scenario" and len(study.values(key)) <= len(COLOURS)]
    colour_key = few[-1:]
    panel_keys = [key for key in keys if key not in colour_key]
    figures = list(_figures(study, panel_keys))
    for name, title, rows in figures[:MAX_FIGURES]:
        _add_figure(study, page, name, title, rows, colour_key, panel_keys)
    if len(figures) > MAX_FIGURES:
        page.text(f"These are the first {MAX_FIGURES} of {len(figures):,} possible figures.")


def _figures(study: StudyView, panel_keys: list[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, title and summary rows of each figure."""
    scored = study.default(study.scored)
    for structure, cells in scored.groupby(scored["cell"].map(study.structure), sort=False):
        together = len(study.methods) > len(COLOURS)
        for method, rows in [("", cells)] if together else cells.groupby("method", sort=False):
            rows = rows[rows["estimand"] == leading_estimand(rows)]
            title = f"{method} ({study.estimator(method)})" if method else "All methods"
            title += f", version structure {structure}" if structure else ""
            panels = rows["cell"].map(lambda cell: study.describe(cell, panel_keys))
            sheets = pd.factorize(panels)[0] // MAX_PANELS
            for sheet, part in rows.groupby(sheets):
                suffix = str(sheet + 1) if sheets.any() else ""
                name = "-".join(filter(None, ["boxplot", structure, method, suffix]))
                yield name, title, part


def _add_figure(
    study: StudyView,
    page: Page,
    name: str,
    title: str,
    rows: pd.DataFrame,
    colour_key: list[str],
    panel_keys: list[str],
) -> None:
    estimand = rows["estimand"].iloc[0]
    by_method = rows["method"].nunique() > 1
    boxes = len(rows.drop_duplicates(["cell", "method"]) if by_method else rows)
    points = max(1, min(POINTS_PER_BOX, MAX_POINTS // boxes))
    shared = Tails(int(rows["attempted"].sum()))
    panels: dict[str, Panel] = {}
    for (cell, method), _ in rows.groupby(["cell", "method"], sort=False):
        heading = study.describe(cell, panel_keys)
        if heading not in panels:
            # Scenarios need not share a scale.
            tails = Tails(int(rows["attempted"].sum())) if "scenario" in panel_keys else shared
            panels[heading] = Panel(heading, [], tails)
        for category, errors in _errors(study, cell, method, estimand, pooled=by_method):
            panels[heading].tails.add(errors)
            box = Box.of(category, study.describe(cell, colour_key), errors, points)
            panels[heading].boxes.append(box)

    axes = {panel.tails for panel in panels.values()}
    total, outside = sum(tails.count for tails in axes), sum(tails.outside() for tails in axes)
    drawn = sum(len(box.points) for panel in panels.values() for box in panel.boxes)
    note = f"The y axis spans the 1–99% quantiles: {outside:,} of {total:,} points lie outside."
    note += f" {drawn:,} are drawn; boxes use all." if drawn < total else ""
    series = [setting(key, value) for key in colour_key for value in study.values(key)] or [""]
    xlabel = f"Method, with its {ESTIMANDS[estimand]} pooled" if by_method else ""
    xlabel = xlabel or "Contrast " * (estimand == "contrast") + HEADINGS.get(estimand, "Arm")
    page.figure(
        name,
        f"{title}: the errors of the {ESTIMANDS[estimand]}. Points are replications, boxes span "
        f"the quartiles, and whiskers reach at most 1.5 box lengths further. {note}",
        box_plot(list(panels.values()), series, title=title, xlabel=xlabel, note=note),
    )


def _errors(
    study: StudyView, cell: int, method: str, estimand: str, *, pooled: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """The finite errors of each target, or of all together under the method's name."""
    wide = study.results.errors(study.cells[cell], method, study.estimator(method), estimand)
    values = wide.to_numpy(float)
    names = [method] if pooled else map(target_name, wide.columns)
    for name, errors in zip(names, [values.ravel()] if pooled else values.T, strict=True):
        errors = errors[np.isfinite(errors)]
        if len(errors):
            yield name, errors
