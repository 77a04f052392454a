"""Sets the methods of a study side by side, cell by cell, in dot plots and nested loops."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lvsim.report.charts.dots import dot_plot
from lvsim.report.charts.lines import nested_loop_plot
from lvsim.report.page import Page
from lvsim.report.simulation.measures import heading, over_targets, scale
from lvsim.report.simulation.sentences import listed
from lvsim.report.simulation.view import StudyView, key_name, setting
from lvsim.report.style import COLOURS

MAX_ROWS = 80
MAX_PANELS = 12
_MOST_DOT_ROWS = 12
BARS = "Bars reach 1.96 Monte Carlo standard errors each way."


def add_dot_plot(
    study: StudyView,
    page: Page,
    rows: pd.DataFrame,
    measure: str,
    *,
    name: str,
    label: str,
    caption: str,
    **axis: Any,
) -> None:
    """Plot `measure` of `rows`, with one estimator for each method. `axis` goes to `dot_plot`."""
    rows = study.ordered(
        rows[rows[measure] > 0] if axis.get("log") else rows.dropna(subset=measure)
    )
    if rows.empty:
        return
    names = study.series(rows)
    dots = pd.DataFrame({"value": rows[measure], "mcse": rows.get(f"{measure}_mcse", 0.0)})
    if len(names) > len(COLOURS):
        # More methods than colours: each gets a row, and each cell a panel.
        series = [""]
        dots["panel"] = [study.describe(cell, study.varying) for cell in rows["cell"]]
        dots = dots.assign(row=rows["method"].map(names), series="")
    else:
        series = list(names.values())
        split = "versions" in study.varying
        keys = [key for key in study.varying if key != "versions"]
        dots["panel"] = [setting("versions", study.structure(c)) * split for c in rows["cell"]]
        dots["row"] = [study.describe(cell, keys) for cell in rows["cell"]]
        dots["series"] = rows["method"].map(names)
    if dots["row"].nunique() > MAX_ROWS or dots["panel"].nunique() > MAX_PANELS:
        page.text(f"The grid is too large for the figure “{name}”. The tables hold its values.")
    else:
        with page.fold(f"{label}, by cell"):
            page.figure(name, caption, partial(dot_plot, dots, label, series, **axis))


def add_performance(
    study: StudyView,
    page: Page,
    estimand: str,
    measures: Sequence[str] | None = None,
    *,
    name: str = "",
    nested: bool = False,
) -> None:
    """Add one figure of some `measures`, by default the leading ones, across the whole grid.

    It is a nested-loop plot if that is asked or the grid needs it, and else a dot plot.
    """
    rows = study.rows_of(estimand)
    measures = measures or _leading_measures(study, rows, estimand)
    if not measures:
        return
    crowded = len(study.methods) > len(COLOURS) and not nested
    nested = nested or not (crowded or is_small(study))
    series, by = study.series(rows), ["method"] if crowded else ["cell", "method"]
    frames = {}
    for measure in measures:
        shown, finite = heading(measure), rows[np.isfinite(rows[measure].astype(float))]
        means = study.ordered(over_targets(finite, by, measure, geometric=shown.positive))
        frames[scale(measure, means[measure], study.level)] = means[by].assign(
            series=means["method"].map(series),
            value=shown.factor * means[measure],
            mcse=shown.factor * means[f"{measure}_mcse"],
        )
    first, *rest = (axis.label.removesuffix(" %") for axis in frames)
    labels = listed(
        [first, *(each if each.isupper() else each[0].lower() + each[1:] for each in rest)]
    )
    caption = f"{labels} for {study.noun(estimand)}"
    if crowded or rows.duplicated(["cell", "method"]).any():
        caption += f", as means over {'the grid' if crowded else 'each cell'}"
    if nested:
        cells = list(study.ordered(rows[["cell"]])["cell"].unique())
        loops = pd.DataFrame(study.labels).loc[cells, study.loop_keys].rename(columns=key_name)
        for frame in frames.values():
            frame["x"] = frame["cell"].map(cells.index)
        drawing = partial(nested_loop_plot, frames, loops, list(series.values()))
        caption += (
            ". Each step is a cell, and the grey lines show its grid values, which rise in the "
            "order listed. Bands reach 1.96 Monte Carlo standard errors each way."
        )
    else:
        dots = pd.concat(frame.assign(panel=axis.label) for axis, frame in frames.items())
        if crowded:
            dots = dots.assign(row=dots["series"], series="")
        else:
            dots["row"] = [study.describe(cell, study.varying) for cell in dots["cell"]]
        scales = {axis.label: axis for axis in frames}
        drawing = partial(
            dot_plot, dots, "", [""] if crowded else list(series.values()), scales=scales
        )
        caption += f". {BARS}"
    name = name or ("nested-loop" if nested else "performance")
    page.figure(study.file_name(name, estimand), caption, drawing)


def is_small(study: StudyView) -> bool:
    """Whether a dot plot with a row for each cell shows the grid well."""
    return len(study.varying) <= 1 and len(study.cells) <= _MOST_DOT_ROWS


def _leading_measures(study: StudyView, rows: pd.DataFrame, estimand: str) -> list[str]:
    if estimand not in study.named_estimands:
        return study.present(rows, ["rmse", "coverage"])
    centre = study.present(rows, ["bias", "mean"])[:1]
    rest = study.present(rows, ["empirical_se", "model_se", "coverage"])
    return centre + rest or study.present(rows, ["rejection", "width"])
