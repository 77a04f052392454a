"""Sets the methods of a study side by side, cell by cell, in dot plots and nested loops."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_choice
from lvsim.report.charts.dots import dot_plot
from lvsim.report.charts.lines import curve_plot, nested_loop_plot
from lvsim.report.drawing import Drawing
from lvsim.report.page import Page
from lvsim.report.simulation.measures import heading, over_targets, scale
from lvsim.report.simulation.sentences import listed
from lvsim.report.simulation.view import StudyView, key_name, setting
from lvsim.report.style import COLOURS

MAX_ROWS = 80
MAX_PANELS = 12
_MOST_DOT_ROWS = 20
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
    others: Sequence[str] = (),
    dots: bool = False,
) -> None:
    """Add one figure of some `measures`, by default the leading ones, across the whole grid.

    It is a nested-loop plot if that is asked or the grid needs it, unless `dots` are asked. Each of
    the `others` is a further estimand, which gets panels of its own.
    """
    rows = pd.concat(map(study.rows_of, [estimand, *others]))
    measures = measures or _leading_measures(study, rows, estimand)
    if not measures:
        return
    cells = list(study.ordered(rows[["cell"]])["cell"].unique())
    keys = _differing_keys(study, cells)
    crowded = len(study.methods) > len(COLOURS) and not nested
    nested = nested or not (crowded or dots or is_small(study, cells))
    series, by = study.series(rows), ["method"] if crowded else ["cell", "method"]
    frames = {}
    for subject, measure in product([estimand, *others], measures):
        finite = rows[np.isfinite(rows[measure].astype(float)) & (rows["estimand"] == subject)]
        if others and finite.empty:
            continue
        shown = heading(measure)
        means = study.ordered(over_targets(finite, by, measure, geometric=shown.positive))
        axis = scale(measure, means[measure], study.level)
        frames[axis._replace(label=f"{subject}: {axis.label}") if others else axis] = means[
            by
        ].assign(
            series=means["method"].map(series),
            value=shown.factor * means[measure],
            mcse=shown.factor * means[f"{measure}_mcse"],
        )
    first, *rest = (axis.label.removesuffix(" %") for axis in frames)
    labels = listed(
        [first, *(each if each.isupper() else each[0].lower() + each[1:] for each in rest)]
    )
    caption = f"{labels} for {study.noun(estimand)}"
    if alike := [key for key in study.varying if key not in keys]:
        caption += f" at {study.describe(cells[0], alike)}"
    if crowded or rows.duplicated(["cell", "method"]).any():
        caption += f", as means over {'the grid' if crowded else 'each cell'}"
    if nested:
        slowest_first = sorted(keys, key=study.loop_keys.index)
        loops = pd.DataFrame(study.labels).loc[cells, slowest_first].rename(columns=key_name)
        for frame in frames.values():
            frame["x"] = frame["cell"].map(cells.index)
        drawing = partial(nested_loop_plot, frames, loops, list(series.values()))
        caption += (
            ". Each step is a cell, and the grey lines show its grid values, which rise in the "
            "order listed. Bands reach 1.96 Monte Carlo standard errors each way."
        )
    else:
        points = pd.concat(frame.assign(panel=axis.label) for axis, frame in frames.items())
        if crowded:
            points = points.assign(row=points["series"], series="")
        else:
            points["row"] = [study.describe(cell, keys) for cell in points["cell"]]
        scales = {axis.label: axis for axis in frames}
        drawing = partial(
            dot_plot, points, "", [""] if crowded else list(series.values()), scales=scales
        )
        caption += f". {BARS}"
    name = name or ("nested-loop" if nested else "performance")
    page.figure(study.file_name(name, estimand), caption, drawing)


def curves(study: StudyView, estimands: Sequence[str], measure: str, x: str) -> Drawing:
    """`measure` against the grid key or swept option `x`, with a panel for each other setting."""
    swept, shown = study.results.swept, heading(measure)
    check_choice("x", x, [*study.keys, *swept])
    rows = pd.concat(map(study.rows_of, estimands))
    rows = rows[np.isfinite(rows[measure].astype(float))]
    by = ["estimand", "cell", "method"]
    means = study.ordered(over_targets(rows, by, measure, geometric=shown.positive))
    if x in swept:
        series = _apart_from(study, x)
        means = means[means["method"].isin(list(series))]
        places = [swept[x][method] for method in means["method"]]
    else:
        series, places = study.series(rows), [study.cells[cell][x] for cell in means["cell"]]
    keys = [key for key in study.varying if key != x]
    panels = [
        ", ".join(filter(None, [estimand * (len(estimands) > 1), study.describe(cell, keys)]))
        for estimand, cell in zip(means["estimand"], means["cell"], strict=True)
    ]
    if not 0 < len(set(panels)) <= MAX_PANELS:
        raise InputError(
            f"The figure would have {len(set(panels))} panels, and can have 1 to {MAX_PANELS}. "
            "Change the filters."
        )
    points = pd.DataFrame(
        {
            "panel": panels,
            "series": means["method"].map(series),
            "x": places,
            "value": shown.factor * means[measure],
            "mcse": shown.factor * means[f"{measure}_mcse"],
        }
    )
    axis = scale(measure, means[measure], study.level)
    return partial(curve_plot, points, key_name(x), axis, list(dict.fromkeys(series.values())))


def _apart_from(study: StudyView, x: str) -> dict[str, str]:
    """The curve of each method that has the option `x`: its sweep, and its other swept options."""
    swept, series = study.results.swept, {}
    origins = {m: name for name, made in study.results.sweeps.items() for m in made}
    methods = [method for method in study.methods if swept[x][method] is not None]
    for method in methods:
        sweep = [other for other in methods if origins.get(other, other) == origins.get(method)]
        varied = [k for k in swept if k != x and len({swept[k][other] for other in sweep}) > 1]
        settings = (setting(key, str(swept[key][method])) for key in varied)
        series[method] = ", ".join([origins.get(method, method), *settings])
    return series


def is_small(study: StudyView, cells: Sequence[int] = ()) -> bool:
    """Whether a dot plot with a row for each of the `cells`, by default all, shows them well."""
    cells = cells or range(len(study.cells))
    return len(_differing_keys(study, cells)) <= 1 and len(cells) <= _MOST_DOT_ROWS


def _differing_keys(study: StudyView, cells: Sequence[int]) -> list[str]:
    """The keys that tell `cells` apart. A lone cell is named by all that vary in the grid."""
    differing = [key for key in study.varying if len({study.labels[c][key] for c in cells}) > 1]
    return differing or study.varying


def _leading_measures(study: StudyView, rows: pd.DataFrame, estimand: str) -> list[str]:
    if estimand not in study.named_estimands:
        return study.present(rows, ["rmse", "coverage"])
    centre = study.present(rows, ["bias", "mean"])[:1]
    rest = study.present(rows, ["empirical_se", "model_se", "coverage"])
    return centre + rest or study.present(rows, ["rejection", "width"])
