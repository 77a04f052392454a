"""The paper's STAR estimates beside those of the analyses that follow it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.paper.star import KEYS, VALUES, agreement, compare
from lvsim.report.page import Page
from lvsim.report.real_data.figures import draw_intervals, label_rows, mark_cuts, version_labels
from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import with_interval
from lvsim.report.style import panels, styled

CITATION = (
    "Yoshikawa and Kawano, Identification and Estimation under Multiple Versions of Treatment: "
    "Mixture-of-Experts Approach, section 5"
)
PAPER = "the paper"


def add_comparison(page: Page, analysis: Analysis) -> None:
    """The paper's two tables with ours beneath each row, and the same as a figure."""
    comparison = compare(analysis)
    if comparison.empty:
        return
    page.text(f"The published values are those of {CITATION}.")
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
        page.table(
            f"paper_{versions}",
            f"Horvitz-Thompson estimates of ψ with intervals, version structure {versions}.",
            _paper_table(rows),
            data=rows,
            keys=2,
        )
    page.figure(
        "paper",
        "The published estimates and intervals, and ours. An arrowhead marks one that is cut off.",
        _figure(comparison),
    )


def _sources(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    paper = rows.drop_duplicates(KEYS)[KEYS + [f"paper_{name}" for name in VALUES]]
    ours = {f"lvsim {method}": part for method, part in rows.groupby("method", sort=False)}
    return {PAPER: paper.set_axis(KEYS + VALUES, axis=1), **ours}


def _paper_table(rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {"treatment": treatment, "source": source}
        | {
            f"version {row.version}": with_interval(row.estimate, row.lower, row.upper, 3)
            for row in values.itertuples()
        }
        for treatment, arm in rows.groupby("treatment", sort=False)
        for source, values in _sources(arm).items()
    )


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
