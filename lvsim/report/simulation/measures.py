"""How a report names, averages and tabulates each measure of the summary.

The tables about ψ and those about named quantities are built from the same parts here. Every value
comes with its Monte Carlo standard error (MCSE).
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvsim.report.charts.dots import Scale
from lvsim.report.crosstab import cross
from lvsim.report.page import Page
from lvsim.report.simulation.view import StudyView
from lvsim.report.tables import MISSING, with_error

BRACKETS = "Brackets hold Monte Carlo standard errors."
BOUND = "Brackets hold an upper bound on the Monte Carlo standard error."


class Heading(NamedTuple):
    """A `percent` measure is shown times 100, and a `positive` one is averaged geometrically."""

    label: str
    percent: bool = False
    positive: bool = False

    @property
    def factor(self) -> int:
        return 100 if self.percent else 1


_HEADINGS = {
    "mean": Heading("Mean"),
    "bias": Heading("Bias"),
    "relative_bias": Heading("Relative bias %", percent=True),
    "sd": Heading("SD", positive=True),
    "empirical_se": Heading("Empirical SE", positive=True),
    "model_se": Heading("Model SE", positive=True),
    "relative_se_error": Heading("Error of model SE %", percent=True),
    "mse": Heading("MSE", positive=True),
    "rmse": Heading("RMSE", positive=True),
    "coverage": Heading("Coverage %", percent=True),
    "bias_eliminated_coverage": Heading("Bias-eliminated coverage %", percent=True),
    "width": Heading("Width", positive=True),
    "interval_score": Heading("Interval score", positive=True),
    "rejection": Heading("Rejection %", percent=True),
    "median_error": Heading("Median error"),
    "median_abs_error": Heading("Median absolute error"),
    "rmse_difference": Heading("Difference in RMSE"),
    "relative_precision": Heading("Gain in precision %", percent=True),
    **{name: Heading(name.capitalize()) for name in ("truth", "attempted", "used", "pairs")},
}


def heading(measure: str) -> Heading:
    """That of a built-in measure. The user's own goes by its name."""
    return _HEADINGS.get(measure, Heading(measure))


def texts(rows: pd.DataFrame, measure: str, digits: int | None = None) -> list[str]:
    """A measure's values, each with its Monte Carlo error in brackets. Given `digits` are exact."""
    shown = heading(measure)
    if digits is None:
        return bracketed(rows, measure, 1 if shown.percent else 3, shown.factor)
    pairs = shown.factor * rows[[measure, f"{measure}_mcse"]].to_numpy(float)
    return [with_error(value, error, digits, exact=True) for value, error in pairs]


def scale(measure: str, values: pd.Series, level: float) -> Scale:
    """A measure's axis: logarithmic if its values differ widely, and with its ideal marked."""
    shown = heading(measure)
    ideal = {"coverage": level, "bias_eliminated_coverage": level, "rejection": 1 - level}
    ideal |= dict.fromkeys(["bias", "relative_bias", "relative_se_error"], 0)
    log = shown.positive and 0 < 5 * values.min() < values.max()
    return Scale(shown.label, log, shown.factor * ideal[measure] if measure in ideal else None)


def over_targets(
    rows: pd.DataFrame, by: list[str], measure: str, *, geometric: bool = False
) -> pd.DataFrame:
    """The mean of a measure of the summary: columns `by`, the measure and `<measure>_mcse`.

    Cells are independent, but a cell's targets share their data sets. Their errors are added as
    if perfectly correlated, which bounds the MCSE from above.
    """
    rows = rows[rows[measure].notna()]
    if geometric:
        # One target that is estimated exactly would make the whole mean 0.
        zero = rows[measure] == 0
        rows = rows[~zero | zero.groupby([rows[key] for key in by]).transform("all")]
    value, error = rows[measure].astype(float), rows[f"{measure}_mcse"].astype(float)
    if geometric:
        with np.errstate(divide="ignore"):
            value, error = np.log(value), error / value
    # An unknown error is carried as infinite, since a sum would skip NaN.
    parts = rows.assign(total=value, error=error.fillna(np.inf), targets=1)
    cells = parts.groupby(list(dict.fromkeys([*by, "cell"])), sort=False)
    sums = cells[["total", "error", "targets"]].sum()
    sums = sums.assign(error=sums["error"] ** 2).groupby(by, sort=False).sum()
    mean = sums["total"] / sums["targets"]
    mcse = np.sqrt(sums["error"].replace(np.inf, np.nan)) / sums["targets"]
    if geometric:
        mean, mcse = np.exp(mean), np.exp(mean) * mcse
    return pd.DataFrame({measure: mean, f"{measure}_mcse": mcse}).reset_index()


def over_fits(
    fits: pd.DataFrame, values: pd.Series, *, geometric: bool = False
) -> tuple[float, float]:
    """The mean of `values`, one for each fit, and its MCSE. Missing values are left out.

    The arms of a replication form a cluster, and the cells are strata.
    """
    values = values.astype(float)
    if geometric:
        values = np.log(values.where(values > 0))
    values = values[np.isfinite(values)]
    if values.empty:
        return np.nan, np.nan
    cell, replication = (fits.loc[values.index, name] for name in ("cell", "replication"))
    residuals = values - values.groupby(cell).transform("mean")
    clusters = residuals.groupby([cell, replication]).sum().groupby(level=0)
    variance = (clusters.var() * clusters.size()).sum(skipna=False)
    mean, mcse = values.mean(), np.sqrt(variance) / len(values)
    return (np.exp(mean), np.exp(mean) * mcse) if geometric else (mean, mcse)


def bracketed(frame: pd.DataFrame, measure: str, digits: int = 3, scale: float = 1) -> list[str]:
    """A measure as text, with its MCSE in brackets."""
    pairs = zip(frame[measure] * scale, frame[f"{measure}_mcse"] * scale, strict=True)
    return [with_error(value, error, digits) for value, error in pairs]


def measure_columns(rows: pd.DataFrame, measures: Iterable[str]) -> dict[str, list[str]]:
    """The `texts` of each measure, under its heading."""
    return {heading(measure).label: texts(rows, measure) for measure in measures}


def rmse_by_estimator(data: pd.DataFrame, index: str | list[str]) -> pd.DataFrame:
    """The `texts` of the RMSE, with a column for each estimator in the order of `data`."""
    rows = [index] if isinstance(index, str) else index
    return cross(data.assign(text=texts(data, "rmse")), rows, ["estimator"], "text", MISSING)


def add_cell_table(
    study: StudyView,
    page: Page,
    name: str,
    caption: str,
    data: pd.DataFrame,
    columns: Mapping[str, Any],
    **options: Any,
) -> None:
    """Show `columns` beside the cell and method of each row of `data`, which the CSV file holds."""
    table = study.shown(pd.DataFrame({"cell": data["cell"], "Method": data["method"], **columns}))
    keys = len(study.varying) + 1
    page.table(name, caption, table, data=study.labelled(data), keys=keys, **options)
