"""Sets the methods of a study side by side, cell by cell, in a dot plot."""

from typing import Any

import pandas as pd

from lvsim.report.charts.dots import dot_plot
from lvsim.report.page import Page
from lvsim.report.simulation.view import StudyView, setting
from lvsim.report.style import COLOURS

MAX_ROWS = 80
MAX_PANELS = 12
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
    """Plot `measure` of `rows`, which hold default estimators. `axis` goes to `dot_plot`."""
    rows = study.ordered(
        rows[rows[measure] > 0] if axis.get("log") else rows.dropna(subset=measure)
    )
    if rows.empty:
        return
    names = {method: f"{method} ({study.estimator(method)})" for method in study.methods}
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
        page.figure(name, caption, dot_plot(dots, label, series, **axis))
