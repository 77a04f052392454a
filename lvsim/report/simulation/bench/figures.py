"""The figures of a race: profiles, traces, two solvers start by start, and time against error."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lvsim.model.options import SOLVERS
from lvsim.report.charts.dots import Z_95
from lvsim.report.simulation.bench.outcomes import PROBLEM
from lvsim.report.style import DASHES, INK, colour, log_scale, marker, panels, styled

COSTS = {
    "maps": "EM maps",
    "objectives": "Objectives",
    "passes": "Passes over the data",
    "seconds": "CPU time (ms)",
}
FLOOR = 1e-6  # a shortfall this small is drawn at the foot of the axis
_COUNTS, _SECONDS = np.unique(np.geomspace(1, 1e7, 211).round()), np.geomspace(1e-6, 1e4, 301)
Looks = dict[str, dict[str, Any]]
Curves = dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]  # by cost and method


class Panel(NamedTuple):
    """A row of a figure: the `runs` of a race, and how to draw each method that it shows."""

    title: str
    runs: pd.DataFrame
    looks: Looks
    curves: Curves


def cost_ratios(runs: pd.DataFrame, cost: str) -> pd.Series:
    """Each run's `cost` over the least with which any method reached the target of its problem.

    Infinite for a run that did not reach it: the ratio of Dolan and Moré's profiles.
    """
    spent, problems = runs[cost], [runs[key] for key in PROBLEM]
    least = spent.groupby(problems, dropna=False, observed=True).transform("min")
    return (spent / least).mask(spent == least, 1.0).fillna(np.inf)


@styled
def performance_profiles(rows: list[Panel], costs: list[str], tolerance: float) -> Figure:
    """The share of the fits that reached the target within a multiple of the least cost."""
    figure, axes = _grid(rows, costs, sharey=True)
    for ax, panel, cost in axes:
        _draw_shares(ax, panel, cost_ratios(panel.runs, cost))
        ax.set_xlabel(f"{COSTS[cost].removesuffix(' (ms)')} / the least needed")
    return _finished(figure, axes, "Fits at the target (%)")


@styled
def data_profiles(rows: list[Panel], costs: list[str], tolerance: float) -> Figure:
    """The share of the fits that reached the target within a budget."""
    figure, axes = _grid(rows, costs, sharey=True)
    for ax, panel, cost in axes:
        _draw_shares(ax, panel, panel.runs[cost].fillna(np.inf) * _unit(cost))
    return _finished(figure, axes, "Fits at the target (%)")


@styled
def traces(rows: list[Panel], costs: list[str], tolerance: float) -> Figure:
    """Each method's `median_curve`, and a line at the tolerance."""
    figure, axes = _grid(rows, costs, sharey="row")
    for ax, panel, cost in axes:
        ax.axhline(tolerance, color=INK, linewidth=0.6, linestyle=":")
        for method, look in panel.looks.items():
            if (cost, method) in panel.curves:
                spent, shortfall = panel.curves[cost, method]
                ax.plot(spent * _unit(cost), shortfall, markevery=0.15, **look)
    for ax, _, _ in axes[:: len(costs)]:
        log_scale(ax.yaxis, ticks=5)
        ax.set_ylim(bottom=min(FLOOR, tolerance / 2))
    return _finished(figure, axes, "Median shortfall")


@styled
def start_by_start(rows: list[Panel], costs: list[str], tolerance: float) -> Figure:
    """The cost of each panel's second method against its first's. Failures lie on a dotted line."""
    figure, axes = _grid(rows, costs)
    for ax, panel, cost in axes:
        (first, _), (second, look) = panel.looks.items()
        ours, theirs = (panel.runs[panel.runs["method"] == each] for each in (first, second))
        pairs = ours.merge(theirs, on=PROBLEM[:-1])[[f"{cost}_x", f"{cost}_y"]] * _unit(cost)
        spent = panel.runs[cost][panel.runs[cost] > 0] * _unit(cost)
        shown = pairs.stack().dropna() if pairs.notna().any(axis=None) else spent
        low, edge = max(shown.min(), spent.min()) / 1.4, shown.max() * 1.8
        ax.plot([low, edge], [low, edge], color=INK, linewidth=0.6)
        ax.plot([low, edge, edge], [edge, edge, low], color=INK, linewidth=0.6, linestyle=":")
        ax.plot(*pairs.fillna(edge).to_numpy().T, "o", color=look["color"], alpha=0.4, mew=0)
        ax.set(xlim=(low, 1.2 * edge), ylim=(low, 1.2 * edge), ylabel=second)
        ax.set(xlabel=f"{first}: {COSTS[cost]}", title=panel.title * (cost == costs[0]))
        log_scale(ax.xaxis, ticks=5)
        log_scale(ax.yaxis, ticks=5)
    return figure


@styled
def time_against_error(data: pd.DataFrame, groups: dict[str, Looks], what: str) -> Figure:
    """Each method's `rmse` against its `seconds`, from a frame indexed by method."""
    figure, axes = panels(len(groups), 1, height=2.1, width=5.5, sharex=True, sharey=True)
    for ax, (title, methods) in zip(axes, groups.items(), strict=True):
        for method, look in methods.items():
            if method in data.index:
                row = data.loc[method]
                x, y = 1000 * row["seconds"], row["rmse"]
                spread = np.exp(Z_95 * np.array([-1, 1]) * row["rmse_mcse"] / y)
                ax.plot([x, x], y * spread, color=look["color"], linewidth=0.8)
                look.update(linestyle="", markersize=5)
                ax.plot(x, y, **look)
        ax.set(title=title, ylabel=f"RMSE of the {what}")
        ax.grid()
        _legend(ax)
    axes[-1].set_xlabel("CPU time per fit (ms)")
    log_scale(axes[0].xaxis)
    log_scale(axes[0].yaxis)
    return figure


def _grid(
    rows: list[Panel], costs: list[str], **shared: Any
) -> tuple[Figure, list[tuple[Axes, Panel, str]]]:
    """A row of axes for each panel, and a column for each cost."""
    figure, axes = panels(len(rows) * len(costs), len(costs), height=1.8, **shared)
    placed = [(ax, row, cost) for ax, (row, cost) in zip(axes, product(rows, costs), strict=True)]
    for ax, _, cost in placed:
        ax.set_xlabel(COSTS[cost])
        ax.grid()
    return figure, placed


def _finished(figure: Figure, axes: list[tuple[Axes, Panel, str]], ylabel: str) -> Figure:
    for ax, panel, cost in axes:
        log_scale(ax.xaxis, ticks=5)
        if cost == axes[0][2]:
            ax.set(ylabel=ylabel, title=panel.title)
        elif cost == axes[-1][2]:
            _legend(ax)
    return figure


def _draw_shares(ax: Axes, panel: Panel, spent: pd.Series) -> None:
    finite = spent[np.isfinite(spent) & (spent > 0)]
    least = finite.min() if len(finite) else 1.0
    grid = np.geomspace(least, np.fmax(2 * least, 1.2 * finite.quantile(0.995)), 300)
    for at, (method, look) in enumerate(panel.looks.items()):
        own = np.sort(spent[panel.runs["method"] == method])
        share = np.searchsorted(own, grid, side="right") / max(len(own), 1)
        ax.plot(grid, 100 * share, drawstyle="steps-post", markevery=(7 * at % 60, 60), **look)
    ax.set_ylim(-2, 102)


def _unit(cost: str) -> int:
    return 1000 if cost == "seconds" else 1


def looks(options: Mapping[str, Mapping[str, Any]], methods: list[str]) -> Looks:
    """How each method is drawn. Where a panel's solvers all differ, each has its usual look."""
    solvers = [options[method]["solver"] for method in methods]
    order = list(dict.fromkeys([*SOLVERS, *solvers]))
    distinct = len(set(solvers)) == len(solvers)
    indices = map(order.index, solvers) if distinct else range(len(methods))
    return {
        method: {
            "label": method,
            "color": colour(index),
            "marker": marker(index),
            "linestyle": DASHES[index // 8 % len(DASHES)],
            "markersize": 3,
        }
        for method, index in zip(methods, indices, strict=True)
    }


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=7)


def on_grid(steps: pd.DataFrame, cost: str) -> Iterator[np.ndarray]:
    """For each `fit`, the least `shortfall` that it had reached at each of a grid of costs."""
    spent, shortfall = (steps[name].to_numpy(float) for name in (cost, "shortfall"))
    for own in steps.groupby("fit").indices.values():
        least = np.r_[np.inf, np.nan_to_num(np.fmin.accumulate(shortfall[own]), nan=np.inf)]
        yield least[np.searchsorted(spent[own], _budgets(cost), side="right")]


def median_curve(cost: str, rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The costs and the median of `on_grid`, from when most fits have begun to when it settles."""
    median = np.maximum(np.quantile(rows, 0.5, axis=0, method="lower"), FLOOR)
    shown = (median < 1e300) & (np.r_[np.inf, median[:-1]] > 1.001 * median[-1])
    return _budgets(cost)[shown], median[shown]


def _budgets(cost: str) -> np.ndarray:
    return _SECONDS if cost == "seconds" else _COUNTS
