"""The estimates and the diagnostics of one fit, drawn."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from lvsim.report.real_data.findings import Findings
from lvsim.report.style import DASHES, INK, colour, marker, panels, styled

MOST_COVARIATES = 40


def short(label: object, width: int = 32) -> str:
    """A label on one line, cut in the middle, where it is least likely to tell labels apart."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(label)).split())
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"


def arm_title(label: object) -> str:
    return short(label) if isinstance(label, str) else f"arm {label}"


def draw_intervals(
    axes: Axes, points: pd.Series, frame: pd.DataFrame, heights: np.ndarray, series: int, label: str
) -> None:
    """Points with bars from `lower` to `upper`, which need not enclose them."""
    axes.hlines(heights, frame["lower"], frame["upper"], color=colour(series))
    axes.plot(points, heights, marker(series), color=colour(series), label=label)


def mark_cuts(axes: Axes, frame: pd.DataFrame, heights: np.ndarray, series: int) -> None:
    """An arrowhead wherever an interval runs off the axis, whose limits must be set already."""
    low, high = axes.get_xlim()
    for end, head, cut in ((low, "<", frame["lower"] < low), (high, ">", frame["upper"] > high)):
        if cut.any():
            at = heights[cut.to_numpy()]
            axes.plot([end] * len(at), at, head, color=colour(series), markersize=5, clip_on=False)


def label_rows(axes: Axes, labels: list[str]) -> None:
    """Name the rows at heights 0, 1, ..., from the top down."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def version_labels(frame: pd.DataFrame) -> list[str]:
    return [f"{short(row.treatment)}, version {row.version}" for row in frame.itertuples()]


@styled
def psi_figure(findings: Findings, outcome: str) -> Figure:
    psi = findings.own(findings.psi).reset_index(drop=True)
    figure, [axes] = panels(height=0.24 * len(psi) + 0.2, width=5.5)
    for series, (_, arm) in enumerate(psi.groupby("treatment", sort=False)):
        draw_intervals(axes, arm["estimate"], arm, arm.index.to_numpy(), series, "")
    label_rows(axes, version_labels(psi))
    axes.set_xlabel(
        f"ψ of {short(outcome, 48)} ({findings.estimator}, {findings.percent} interval)"
    )
    axes.grid(axis="x")
    return figure


@styled
def overlap_figure(findings: Findings) -> Figure:
    figure, panel = _arm_panels(findings)
    labels = findings.arms["treatment"]
    for axes, propensity, label in zip(panel, findings.propensity.T, labels, strict=True):
        edges = np.histogram_bin_edges(propensity, 25, _span(propensity))
        for series, rows in enumerate(findings.rows):
            shares = np.histogram(propensity[rows], edges)[0] / len(rows)
            _steps(axes, shares, edges, series, short(labels.iloc[series]))
        axes.set(title="", xlabel=f"probability of {short(label, 24)}")
        axes.xaxis.set_major_locator(MaxNLocator(4))
    figure.supylabel("share of the arm's rows")
    _legend(figure, panel, "rows of arm")
    return figure


@styled
def balance_figure(findings: Findings) -> Figure:
    balance = findings.balance
    worst = balance["after"].abs().groupby(balance["covariate"], sort=False).max()
    names = list(worst.index[worst.index.isin(worst.nlargest(MOST_COVARIATES).index)])
    balance = balance[balance["covariate"].isin(names)]
    height = 0.17 * len(names) + 0.6
    figure, panel = _arm_panels(findings, height=height, sharex=True, sharey=True)
    for axes, label in zip(panel, findings.arms["treatment"], strict=True):
        axes.axvspan(-0.1, 0.1, color="#EEEEEE", linewidth=0)
        axes.axvline(0, color=INK, linewidth=0.5)
        for version, rows in balance[balance["treatment"] == label].groupby("version"):
            heights = rows["covariate"].map(names.index)
            for when, fill in (("before", "none"), ("after", "full")):
                axes.plot(
                    rows[when],
                    heights,
                    marker(version),
                    color=colour(version),
                    fillstyle=fill,
                    markeredgewidth=0.6,
                    label=f"version {version}, {when}",
                )
        label_rows(axes, [short(findings.titles.get(name, name), 40) for name in names])
    figure.supxlabel("standardised difference from the whole sample")
    _legend(figure, panel)
    return figure


@styled
def residual_figure(findings: Findings) -> Figure:
    if findings.quantile_residuals is not None:
        return _quantile_figure(findings, findings.quantile_residuals())
    figure, panel = _arm_panels(findings)
    arms = zip(panel, findings.residuals, findings.responsibilities, strict=True)
    for axes, residuals, weights in arms:
        if not (np.isfinite(residuals).all() and np.isfinite(weights).all()):
            continue
        edges = np.histogram_bin_edges([], 30, _span(residuals[weights > 0.01]))
        grid = np.linspace(edges[0], edges[-1], 120)
        for version, (values, weight) in enumerate(zip(residuals.T, weights.T, strict=True)):
            counts = np.histogram(values, edges, weights=weight)[0]
            _steps(axes, counts, edges, version, f"version {version}")
            if (squares := weight @ values**2) > 0:
                sigma = np.sqrt(squares / weight.sum())
                density = np.exp(-0.5 * (grid / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
                expected = density * weight.sum() * (edges[1] - edges[0])
                axes.plot(grid, expected, color=colour(version), linewidth=0.5)
    figure.supxlabel("residual from the version's expert")
    figure.supylabel("rows, weighted by responsibility")
    _legend(figure, panel)
    return figure


def _quantile_figure(findings: Findings, residuals: np.ndarray) -> Figure:
    figure, panel = _arm_panels(findings)
    for axes, rows in zip(panel, findings.rows, strict=True):
        seen, count = np.sort(residuals[rows]), len(rows)
        # Every point of the tails, and fewer towards the middle, where they would overlap.
        tail = np.geomspace(1, count / 2 + 1, 200).astype(int) - 1
        ranks = np.union1d(tail, count - 1 - tail)
        expected = special.ndtri((ranks + 0.5) / count)
        band = (
            special.ndtri(special.betaincinv(ranks + 1, count - ranks, p)) for p in (0.025, 0.975)
        )
        axes.fill_between(expected, *band, color="#E4E4E4", linewidth=0)
        axes.plot(expected, expected, color=INK, linewidth=0.5)
        axes.plot(expected, seen[ranks], ".", color=colour(0), markersize=2.5)
    figure.supxlabel("normal quantile")
    figure.supylabel("quantile residual")
    return figure


@styled
def criterion_figure(findings: Findings) -> Figure:
    figure, panel = _arm_panels(findings)
    for axes, label in zip(panel, findings.arms["treatment"], strict=True):
        candidates = findings.selection[findings.selection["treatment"] == label]
        for series, name in enumerate(("bic", "icl", "aic")):
            excess = candidates[name] - candidates[name].min()
            axes.plot(
                candidates["versions"],
                excess,
                label=name.upper(),
                color=colour(series),
                marker=marker(series),
                linestyle=DASHES[series],
            )
        for versions in candidates["versions"][candidates["chosen"]]:
            axes.axvline(versions, color="#DDDDDD", linewidth=8, zorder=0)
        # What matters happens near the minimum, and a wrong count can be thousands above it.
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(-1, 1.5 * max(axes.dataLim.y1, 10))
        axes.set_xticks(candidates["versions"])
    figure.supxlabel("number of versions")
    figure.supylabel("criterion, above its minimum")
    _legend(figure, panel)
    return figure


def _arm_panels(
    findings: Findings, height: float = 1.8, **shared: bool
) -> tuple[Figure, list[Axes]]:
    figure, panel = panels(len(findings.arms), 3, height=height, **shared)
    for axes, label in zip(panel, findings.arms["treatment"], strict=True):
        axes.set_title(arm_title(label))
    return figure, panel


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    return (low, high) if high - low > 1e-9 * abs(high) else (low - 0.05, high + 0.05)


def _steps(axes: Axes, heights: np.ndarray, edges: np.ndarray, series: int, label: str) -> None:
    dashes = DASHES[series % len(DASHES)]
    axes.stairs(heights, edges, color=colour(series), linestyle=dashes, linewidth=1.1, label=label)


def _legend(figure: Figure, panel: list[Axes], title: str | None = None) -> None:
    # Matplotlib's own gathering leaves out a label that starts with an underscore.
    artists = (artist for axes in panel for artist in (*axes.lines, *axes.patches))
    named = {str(artist.get_label()): artist for artist in artists}
    named = {key: artist for key, artist in named.items() if key and not key.startswith("_child")}
    if named:
        columns = len(named) if len(named) <= 4 else 3
        figure.legend(named.values(), named, loc="outside upper center", ncols=columns, title=title)
