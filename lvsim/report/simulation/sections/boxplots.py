"""Boxplots of estimate minus truth: as in the paper for ψ, and by method for a named quantity."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from lvsim.errors import InputError
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.report.charts.boxes import Box, Panel, Tails, box_plot
from lvsim.report.page import Page
from lvsim.report.simulation.psi.bias_sd import HEADINGS
from lvsim.report.simulation.view import (
    ESTIMANDS,
    StudyView,
    leading_estimand,
    setting,
    target_name,
)
from lvsim.report.style import COLOURS

MAX_FIGURES = 40
MAX_GENERAL_FIGURES = 6
MAX_PANELS = 12
MAX_POINTS = 7200  # in a figure: all of them in the paper's largest
POINTS_PER_BOX = 200


def add(study: StudyView, page: Page) -> None:
    page.section("Boxplots")
    colour_key, panel_keys = _roles(study)
    figures = [each for each in _sheets(study, panel_keys) if each[0] not in page.drawings]
    most = MAX_GENERAL_FIGURES if study.general else MAX_FIGURES
    with page.fold("The errors of the single replications"):
        for name, title, rows in figures[:most]:
            _add_figure(study, page, name, title, rows, colour_key, panel_keys)
        if len(figures) > most:
            page.text(f"These are the first {most} of {len(figures):,} possible figures.")


def add_one(study: StudyView, page: Page, structure: str, method: str, number: str) -> None:
    """The figure of one version structure and method, which `add` then leaves out."""
    colour_key, panel_keys = _roles(study)
    for name, title, rows in _sheets(study, panel_keys):
        if study.structure(rows["cell"].iloc[0]) == structure and method in set(rows["method"]):
            title = f"Our rerun by {title}"
            _add_figure(study, page, name, title, rows, colour_key, panel_keys, number)
            return


def add_together(study: StudyView, page: Page) -> None:
    """One figure, with a panel for each named estimand and cell."""
    rows = study.named[study.named["estimand"].isin(study.named_estimands)].dropna(subset="rmse")
    if (count := len(rows.drop_duplicates(["estimand", "cell"]))) > MAX_PANELS:
        raise InputError(
            f"The figure would have {count} panels, one for each estimand and cell, and can have "
            f"{MAX_PANELS}. Choose fewer with the filters."
        )
    if count:
        _add_figure(study, page, "boxplot", "", rows, [], study.varying)


def _roles(study: StudyView) -> tuple[list[str], list[str]]:
    """The grid key that has the colours, if any, and those that have the panels."""
    keys = [key for key in study.varying if key != "versions" or study.scored.empty]
    few = [key for key in keys if key != "scenario" and len(study.values(key)) <= len(COLOURS)]
    return few[-1:], [key for key in keys if key not in few[-1:]]


def _figures(study: StudyView) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, title and summary rows of each figure."""
    scored = study.default(study.scored)
    for structure, cells in scored.groupby(scored["cell"].map(study.structure), sort=False):
        together = len(study.methods) > len(COLOURS)
        for method, rows in [("", cells)] if together else cells.groupby("method", sort=False):
            rows = rows[rows["estimand"] == leading_estimand(rows)]
            title = f"{method} ({study.estimator(method)})" if method else "All methods"
            title += f", version structure {structure}" if structure else ""
            yield "-".join(filter(None, ["boxplot", structure, method])), title, rows
    for estimand in study.named_estimands:
        if len(rows := study.rows_of(estimand).dropna(subset="rmse")):
            yield study.file_name("boxplot", estimand), "", rows


def _sheets(study: StudyView, panel_keys: list[str]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """`_figures`, with those of too many panels cut into several."""
    for name, title, rows in _figures(study):
        panels = rows["cell"].map(lambda cell: study.describe(cell, panel_keys))
        sheets = pd.factorize(panels)[0] // MAX_PANELS
        for sheet, part in rows.groupby(sheets):
            yield f"{name}-{sheet + 1}" if sheets.any() else name, title, part


def _add_figure(
    study: StudyView,
    page: Page,
    name: str,
    title: str,
    rows: pd.DataFrame,
    colour_key: list[str],
    panel_keys: list[str],
    number: str = "",
) -> None:
    estimand = rows["estimand"].iloc[0]
    named = estimand in study.named_estimands
    by_method = named or rows["method"].nunique() > 1
    boxes = len(rows.drop_duplicates(["estimand", "cell", "method"]) if by_method else rows)
    points = max(1, min(POINTS_PER_BOX, MAX_POINTS // boxes))
    shared = Tails(int(rows["attempted"].sum()))
    panels: dict[str, Panel] = {}
    several = rows["estimand"].nunique() > 1
    for (estimand, cell, method), _ in rows.groupby(["estimand", "cell", "method"], sort=False):
        heading = ", ".join(filter(None, [estimand * several, study.describe(cell, panel_keys)]))
        if heading not in panels:
            # Scenarios and estimands need not share a scale.
            apart = several or "scenario" in panel_keys
            tails = Tails(int(rows["attempted"].sum())) if apart else shared
            panels[heading] = Panel(heading, [], tails)
        for category, errors in _errors(study, cell, method, estimand, pooled=by_method):
            panels[heading].tails.add(errors)
            box = Box.of(category, study.describe(cell, colour_key), errors, points)
            panels[heading].boxes.append(box)
            panels[heading].tails.show(box)

    axes = {panel.tails for panel in panels.values()}
    total, outside = sum(tails.count for tails in axes), sum(tails.outside() for tails in axes)
    drawn = sum(len(box.points) for panel in panels.values() for box in panel.boxes)
    note = f"The y axis holds every whisker; {outside:,} of {total:,} points lie outside."
    note += f" {drawn:,} are drawn; boxes use all." if drawn < total else ""
    series = [setting(key, value) for key in colour_key for value in study.values(key)] or [""]
    if by_method:
        xlabel = "Method" if named else f"Method, with its {ESTIMANDS[estimand]} pooled"
    else:
        xlabel = "Contrast " * (estimand == "contrast") + HEADINGS.get(estimand, "Arm")
    subject = f"{title}: the errors" if title else "The errors"
    page.figure(
        name,
        f"{subject} of {study.noun(estimand)}. Points are replications, boxes span "
        f"the quartiles, and whiskers reach at most 1.5 box lengths further. {note}",
        partial(box_plot, list(panels.values()), series, title=title, xlabel=xlabel, note=note),
        number=number,
    )


def _errors(
    study: StudyView, cell: int, method: str, estimand: str, *, pooled: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """The finite errors of each target, or of all together under the method's name."""
    estimator = OWN_ESTIMATOR if estimand in study.named_estimands else study.estimator(method)
    wide = study.results.errors(study.cells[cell], method, estimator, estimand)
    values = wide.to_numpy(float)
    names = [method] if pooled else map(target_name, wide.columns)
    for name, errors in zip(names, [values.ravel()] if pooled else values.T, strict=True):
        errors = errors[np.isfinite(errors)]
        if len(errors):
            yield name, errors
