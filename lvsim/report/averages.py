"""Averages over a study's grid, each with its Monte Carlo standard error (MCSE)."""

import numpy as np
import pandas as pd

from lvsim.report.tables import with_error

BOUND = "Brackets hold an upper bound on the Monte Carlo standard error."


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
