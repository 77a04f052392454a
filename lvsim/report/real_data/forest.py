"""Forest plots of the gate, laid out as in the paper."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.report.real_data.figures import draw_intervals, label_rows, mark_cuts, short
from lvsim.report.real_data.findings import Findings
from lvsim.report.real_data.frames import with_interval
from lvsim.report.style import INK, colour, panels, styled

MOST_TERMS = 60


@styled
def forest_figure(findings: Findings, treatment: object, terms: pd.DataFrame) -> Figure:
    """One panel for each version beyond 0: its log-odds against version 0, term by term."""
    terms = terms.head(MOST_TERMS)
    labels, headings, baselines, heights = _layout(terms, findings.titles)
    coefficients = findings.coefficients
    gate = coefficients[
        (coefficients["treatment"] == treatment) & (coefficients["model"] == "gate")
    ]
    point = "mean" if "mean" in gate else "estimate"
    # Per standard deviation, covariates in any units share an axis. Row 0 is the intercept.
    scale = terms["step"].to_numpy()[:, None]
    versions = {
        version: rows[[point, "lower", "upper"]].iloc[1 : len(terms) + 1] * scale
        for version, rows in gate[gate["version"] > 0].groupby("version")
    }
    reach = _reach(pd.concat(versions.values()).to_numpy())

    width = 5.0 if len(versions) == 1 else 7.0
    height = 0.15 * len(labels) + 0.3
    figure, panel = panels(len(versions), 2, height=height, width=width, sharey=True)
    for axes, (version, rows) in zip(panel, versions.items(), strict=True):
        axes.axvline(0, color=INK, linewidth=0.5, linestyle="--")
        draw_intervals(axes, rows[point], rows, np.array(heights), version, "")
        axes.plot([0] * len(baselines), baselines, "o", color=colour(7), fillstyle="none")
        texts = [with_interval(middle, lower, upper, 2) for middle, lower, upper in rows.to_numpy()]
        margin = axes.secondary_yaxis("right")
        margin.set_yticks(heights + baselines, texts + ["baseline"] * len(baselines))
        margin.tick_params(length=0)
        margin.spines["right"].set_visible(False)
        label_rows(axes, labels)
        axes.set(xlim=(-reach, reach), xlabel="log-odds against version 0")
        mark_cuts(axes, rows, np.array(heights), version)
        axes.set_title(f"{short(treatment)}, version {version}")
        for height_index, text in enumerate(axes.get_yticklabels()):
            text.set_fontweight("bold" if height_index in headings else "normal")
    return figure


def _layout(
    terms: pd.DataFrame, titles: dict[str, str]
) -> tuple[list[str], list[int], list[int], list[int]]:
    """The rows' labels, and the heights of the headings, the baselines and the terms."""
    labels: list[str] = []
    headings, baselines, heights = [], [], []
    for covariate, rows in terms.groupby("covariate", sort=False):
        headings.append(len(labels))
        title = titles.get(covariate, covariate)
        if rows["level"].isna().all():
            heights.append(len(labels))
            labels.append(f"{short(title, 32)} (per SD)")
        else:
            baselines.append(len(labels) + 1)
            heights += range(len(labels) + 2, len(labels) + 2 + len(rows))
            labels += map(short, [title, rows["baseline"].iloc[0], *rows["level"]])
    return labels, headings, baselines, heights


def _reach(values: np.ndarray) -> float:
    """Half the axis's length. A separated gate's interval is cut off, and marked so."""
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.any():
        return 1.0
    return 1.05 * min(sizes.max(), max(10 * float(np.median(sizes)), 5))
