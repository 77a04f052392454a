"""Project STAR: its table, the paper's estimates, and how well an analysis agrees with them."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, Protocol

import pandas as pd

from lvsim.data.read.packaged import load_dataset as load_dataset

STAR = "AER/STAR"
COLUMNS = ("mathk", "stark")  # the paper's outcome and treatment
METHODS = ("published", "algorithm1")
# By version structure, the paper's numbers for its table of ψ and for its figure of the gate
NUMBERS = {"2x2x2": ("3", "2"), "3x3x3": ("4", "3")}
VARIABLES_TABLE, FIGURES_ARM = "2", "small"
STARTS = 20  # from which a rerun is fitted, to show how far its estimates move
KEYS = ["versions", "treatment", "version"]
VALUES = ["estimate", "lower", "upper"]


def published_estimates() -> pd.DataFrame:
    """The two STAR tables of Yoshikawa and Kawano, section 5."""
    with files(__package__).joinpath("published_star.csv").open("rb") as file:
        return pd.read_csv(file, comment="#")


class StarAnalysis(Protocol):
    """What is read of an analysis of STAR: its fits, and the estimates to compare them with."""

    @property
    def findings(self) -> Sequence[Any]: ...
    @property
    def published(self) -> pd.DataFrame | None: ...


def compare(analysis: StarAnalysis) -> pd.DataFrame:
    """One row for each published estimate and each of the paper's methods that has it too.

    `inside` tells whether our interval holds the published estimate, and `width_ratio` is our
    interval's width over the published one's. Empty if there is nothing to compare.
    """
    ours = [
        findings.psi[findings.psi["estimator"] == "ht"].assign(
            method=findings.method,
            analysis=findings.name,
            versions="x".join(map(str, findings.arms["versions"])),
        )
        for findings in analysis.findings
        if findings.method in METHODS
    ]
    if analysis.published is None or not ours:
        return pd.DataFrame()
    theirs = analysis.published.rename(columns={name: f"paper_{name}" for name in VALUES})
    rows = theirs.merge(pd.concat(ours).drop_duplicates(["method", *KEYS]), on=KEYS)
    rows["inside"] = rows["paper_estimate"].between(rows["lower"], rows["upper"])
    rows["width"] = rows["upper"] - rows["lower"]
    rows["paper_width"] = rows["paper_upper"] - rows["paper_lower"]
    rows["width_ratio"] = rows["width"] / rows["paper_width"]
    return rows


def reruns(comparison: pd.DataFrame) -> dict[str, str]:
    """By version structure, the analysis that comes closest to the paper's procedure."""
    if comparison.empty:
        return {}
    ranked = comparison.sort_values("method", key=lambda m: m.map(METHODS.index), kind="stable")
    return dict(ranked.groupby("versions")["analysis"].first().items())


def with_starts(comparison: pd.DataFrame, restarts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """`comparison` with each estimate's range over the `restarts` of its analysis, if it has any.

    `starts` counts those that gave an estimate, of `starts_tried`.
    """
    keys = ["analysis", "treatment", "version"]
    estimates = pd.concat(each.assign(analysis=name) for name, each in restarts.items())
    ranges = estimates.groupby(keys)["estimate"].agg(
        start_lowest="min",
        start_median="median",
        start_highest="max",
        starts="count",
        starts_tried="size",
    )
    return comparison.join(ranges, on=keys)


def agreement(comparison: pd.DataFrame) -> list[str]:
    """For each method: how many published estimates are inside, and the widths compared."""
    sentences = []
    for method, rows in comparison.groupby("method", sort=False):
        gap = (rows["estimate"] - rows["paper_estimate"]).abs()
        sentence = (
            f"Method {method}: our estimates differ from the published ones by {gap.median():.1f} "
            f"in the median and {gap.max():.1f} at most."
        )
        ratio = rows["width_ratio"].dropna()
        if len(ratio):
            sentence += (
                f" {rows['inside'].sum()} of the {len(rows)} published estimates fall inside our "
                f"intervals. The median width is {rows['width'].median():.1f} for ours and "
                f"{rows['paper_width'].median():.1f} for the paper's; interval by interval, ours "
                f"are {ratio.median():.2f} times as wide in the median "
                f"(from {ratio.min():.2f} to {ratio.max():.2f})."
            )
        sentences.append(sentence)
    return sentences
