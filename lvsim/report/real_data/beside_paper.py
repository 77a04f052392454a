"""The paper's STAR estimates beside those of the analyses that follow it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.paper.star import KEYS, NUMBERS, VALUES, agreement, compare, reruns, with_starts
from lvsim.report.page import Page
from lvsim.report.real_data.figures import draw_intervals, label_rows, mark_cuts, version_labels
from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import with_interval
from lvsim.report.style import panels, styled

CITATION = (
    "Yoshikawa and Kawano, Identification and Estimation under Multiple Versions of Treatment: "
    "Mixture-of-Experts Approach, section 5"
)
PAPER = "as printed"


def add_opening(page: Page, analysis: Analysis, restarts: Mapping[str, pd.DataFrame]) -> None:
    """The paper's tables of ψ under its numbers, each with our rerun and how far that moves."""
    comparison = with_starts(compare(analysis), restarts)
    ours = comparison[comparison["analysis"].isin(list(restarts))]
    moves = ours["start_highest"] - ours["start_lowest"]
    failed = (ours["starts_tried"] - ours["starts"]).groupby(ours["analysis"]).max().sum()
    page.opening(title="The paper's tables and figures")
    page.bullets(agreement(ours))
    page.text(
        "The likelihood has many maxima, so another start, or another processor's rounding, gives "
        f"other estimates. Over {ours['starts_tried'].max():.0f} starts on the same data, an "
        f"estimate spans {moves.median():.0f} points in the median and {moves.max():.0f} at most. "
        "The tables give each range."
        + f" The ranges leave out the starts that failed: {failed:.0f}."
        * bool(failed)
    )
    for versions, name in reruns(comparison).items():
        rows = comparison[comparison["versions"] == versions]
        findings = next(each for each in analysis.findings if each.name == name)
        page.table(
            f"paper_{versions}",
            f"Horvitz-Thompson estimates of ψ, version structure {versions}. Our rerun is the "
            f"analysis {name}, with {findings.percent} intervals: {findings.intervals}. As printed "
            f"in {CITATION}.",
            _paper_table(rows[rows["analysis"] == name], with_range=True),
            data=rows,
            keys=2,
            number=NUMBERS[versions][0],
        )


def add_comparison(page: Page, analysis: Analysis) -> None:
    """Each of the paper's methods beside its estimates, as tables and as a figure."""
    comparison = compare(analysis)
    if comparison.empty:
        return
    page.bullets(agreement(comparison))
    page.text(
        "Exact agreement is not to be expected: each fit starts at random on a likelihood with "
        "many maxima. Versions are set side by side by their number alone, and a wide interval "
        "holds a published estimate easily, so the count is a weak test. lvsim matches each "
        "resample's versions to those of its main fit, which can narrow an interval; the paper "
        "describes no such step. Our estimates are the main fit's; the CSV files add the "
        "resamples' means."
    )
    for versions, rows in comparison.groupby("versions", sort=False):
        if rows["method"].nunique() > 1:
            page.table(
                f"methods_{versions}",
                f"Horvitz-Thompson estimates of ψ by each method, version structure {versions}.",
                _paper_table(rows),
                data=rows,
                keys=2,
            )
    page.figure(
        "paper",
        "The printed estimates and intervals, and ours. An arrowhead marks one that is cut off.",
        _figure(comparison),
    )


def _sources(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    paper = rows.drop_duplicates(KEYS)[KEYS + [f"paper_{name}" for name in VALUES]]
    methods = rows.groupby("method", sort=False)
    ours = {"our rerun" + f" by {method}" * (len(methods) > 1): part for method, part in methods}
    return {PAPER: paper.set_axis(KEYS + VALUES, axis=1), **ours}


def _paper_table(rows: pd.DataFrame, with_range: bool = False) -> pd.DataFrame:
    lines = []
    for treatment, arm in rows.groupby("treatment", sort=False):
        texts = {
            source: [with_interval(e, low, high, 3) for e, low, high in values[VALUES].to_numpy()]
            for source, values in _sources(arm).items()
        }
        if with_range:
            ends = arm[["start_lowest", "start_highest"]].to_numpy()
            texts[f"over {arm['starts_tried'].max():.0f} starts"] = [
                f"{low:.1f} – {high:.1f}" for low, high in ends
            ]
        lines += [[treatment, source, *cells] for source, cells in texts.items()]
    versions = (f"version {version}" for version in rows["version"].unique())
    return pd.DataFrame(lines, columns=["treatment", "source", *versions])


@styled
def _figure(comparison: pd.DataFrame) -> Figure:
    structures = comparison.groupby("versions", sort=False)
    figure, panel = panels(len(structures), 2, height=3.2, sharex=True)
    # One heavy weight can stretch an interval of ours until all others are dots.
    low, high = comparison["paper_lower"].min(), comparison["paper_upper"].max()
    panel[0].set_xlim(low - (high - low) / 3, high + (high - low) / 3)
    for axes, (versions, rows) in zip(panel, structures, strict=True):
        sources = _sources(rows)
        for series, (source, values) in enumerate(sources.items()):
            heights = np.arange(len(values)) + 0.22 * (series - (len(sources) - 1) / 2)
            draw_intervals(axes, values["estimate"], values, heights, series, source)
            mark_cuts(axes, values, heights, series)
        label_rows(axes, version_labels(sources[PAPER]))
        axes.set(title=f"versions {versions}", xlabel="ψ (ht)")
        axes.grid(axis="x")
    figure.legend(*panel[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
