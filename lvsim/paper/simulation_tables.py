"""The paper's published simulation results, and ours set beside them."""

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
CONSTANTS = {"logit_strength": 2, "slope_step": 0.2, "psi_step": 1}
TARGET = ["treatment", "version", "baseline_treatment", "baseline_version"]


class Study(Protocol):
    """What is read of a study: its results, and each cell's grid values, also as text."""

    results: Any
    cells: list[dict[str, Any]]
    labels: list[dict[str, str]]


@cache
def published_rows() -> pd.DataFrame:
    """The 180 rows of the paper's Table 1 and Tables S1 to S3."""
    with files(__package__).joinpath("published_simulation.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")


def beside_published(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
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


def _has_papers_design(study: Study, cell: int) -> bool:
    settings = study.cells[cell]
    return (
        settings.get("scenario", study.results.scenario) == "paper"
        and all(key in settings for key in GRID)
        and all(settings.get(key, value) == value for key, value in CONSTANTS.items())
    )
