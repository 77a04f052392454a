"""The paper's published simulation results, and how well a study's agree with them."""

from functools import cache
from importlib.resources import files
from typing import Any, Protocol

import numpy as np
import pandas as pd

CITATION = (
    "Kohei Yoshikawa and Shuichi Kawano (2026), Identification and Estimation under Multiple "
    "Versions of Treatment: Mixture-of-Experts Approach, arXiv:2601.00287"
)
REPLICATIONS = 100
GRID = ("n", "p", "snr", "versions")
CONSTANTS = {
    "scenario": "paper",
    "logit_strength": 2,
    "slope_step": 0.2,
    "psi_step": 1,
    "family": "normal",
    "trials": 1,
    "noise_ratio": 1,
}
# The paper's number for the table of each version structure
TABLES = {"2x2": "1", "3x3": "S1", "2x2x2": "S2", "3x3x3": "S3"}
TARGET = ["treatment", "version", "baseline_treatment", "baseline_version"]
LIMIT = 3  # combined Monte Carlo errors


class SimulatedGrid(Protocol):
    """What is read of a study: its results, and each cell's grid values, also as text."""

    results: Any
    cells: list[dict[str, Any]]
    labels: list[dict[str, str]]


@cache
def published_rows() -> pd.DataFrame:
    """The 180 rows of the paper's Table 1 and Tables S1 to S3."""
    with files(__package__).joinpath("published_simulation.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")


def beside_published(study: SimulatedGrid, rows: pd.DataFrame) -> pd.DataFrame:
    """Those of the summary's `rows` that the paper has, with its `table` and `published_*`."""
    paper = published_rows()
    paper = paper.assign(baseline_treatment=paper["treatment"])
    places = {
        tuple(str(value) for value in row): i for i, row in paper[[*GRID, *TARGET]].iterrows()
    }
    grids = {
        cell: tuple(study.labels[cell][key] for key in GRID)
        for cell in range(len(study.cells))
        if _has_papers_design(study, cell)
    }
    rows = rows[(rows["estimand"] == "contrast") & rows["cell"].isin(list(grids))]
    found = [
        places.get((*grids[cell], *(str(int(part)) for part in target)), -1)
        for cell, *target in rows[["cell", *TARGET]].itertuples(index=False)
    ]
    theirs = paper.reindex(found).set_axis(rows.index)
    return rows.assign(
        table=theirs["table"],
        published_bias=theirs["bias"],
        published_sd=theirs["sd"],
        # The paper's SD has the number of replications as its divisor, so this is exact.
        published_rmse=np.hypot(theirs["bias"], theirs["sd"]),
    ).dropna(subset="table")


def _has_papers_design(study: SimulatedGrid, cell: int) -> bool:
    settings = {"scenario": study.results.scenario, **study.cells[cell]}
    return all(key in settings for key in GRID) and all(
        key in GRID or (key, value) in CONSTANTS.items() for key, value in settings.items()
    )


def with_differences(rows: pd.DataFrame) -> pd.DataFrame:
    """Add to rows from `beside_published` their differences in combined Monte Carlo errors.

    A row without a Monte Carlo error, as after one replication, is left out.
    """
    rows = rows[rows["bias_mcse"] > 0]
    bias_mcse = rows["published_sd"] / np.sqrt(REPLICATIONS - 1)
    # The MCSE of an SD depends on the tails, which the paper does not give: take them from ours.
    scale = rows["published_sd"] / rows["sd"] * np.sqrt(rows["used"] / REPLICATIONS)
    sd_mcse = rows["sd_mcse"] * scale
    return rows.assign(
        published_bias_mcse=bias_mcse,
        published_sd_mcse=sd_mcse,
        bias_z=(rows["bias"] - rows["published_bias"]) / np.hypot(rows["bias_mcse"], bias_mcse),
        sd_z=(rows["sd"] - rows["published_sd"]) / np.hypot(rows["sd_mcse"], sd_mcse),
        sd_ratio=rows["sd"] / rows["published_sd"],
    )


def verdict(method: str, rows: pd.DataFrame) -> str:
    """The agreement of one method's rows from `with_differences`, in two sentences."""
    within = rows["bias_z"].abs() <= LIMIT
    return (
        f"{method}: the bias is within {LIMIT} combined Monte Carlo errors of the printed one "
        f"for {within.sum()} of {len(rows)} contrasts ({within.mean():.1%}). The median ratio of "
        f"our SD to the printed SD is {rows['sd_ratio'].median():.2f}."
    )
