"""Performance profiles, convergence traces, and time against error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lvsim.model.options import SOLVERS
from lvsim.report.charts.dots import Z_95
from lvsim.report.simulation.bench.outcomes import Families, cost_ratios
from lvsim.report.simulation.view import StudyView
from lvsim.report.style import DASHES, colour, log_scale, marker, panels, styled

COSTS = {"seconds": "CPU time", "passes": "Passes over the data"}
FLOOR = 1e-6  # a shortfall this small is drawn at the foot of the axis
GRIDS = {"seconds": np.geomspace(1e-6, 1e4, 201), "passes": np.geomspace(1, 1e7, 141)}
Curves = dict[str, dict[str, tuple[np.ndarray, np.ndarray]]]


@styled
def profiles(study: StudyView, fits: pd.DataFrame, groups: Families) -> Figure:
    """The share of problems on which each method came near the best within a given cost ratio."""
    ratios = {cost: cost_ratios(fits, cost) for cost in COSTS}

    def draw(ax: Axes, cost: str, method: str, look: dict[str, Any]) -> None:
        solved = ratios[cost][np.isfinite(ratios[cost])]
        grid = np.geomspace(1, max(2, solved.quantile(0.995)), 200)
        own = np.sort(ratios[cost][fits["method"] == method])
        share = np.searchsorted(own, grid, side="right") / max(len(own), 1)
        ax.plot(grid, 100 * share, markevery=25, **look)
        ax.set(xlabel=f"{COSTS[cost]} / the least needed", ylabel="Fits near the best (%)")

    figure, axes = _by_family_and_cost(study, groups, draw)
    axes[0].set_ylim(0, 100)
    return figure


@styled
def traces(study: StudyView, curves: Curves, groups: Families) -> Figure:
    """The curves of `median_shortfalls`."""

    def draw(ax: Axes, cost: str, method: str, look: dict[str, Any]) -> None:
        spent, shortfall = curves[cost][method]
        timed = cost == "seconds"
        ax.plot(spent * (1000 if timed else 1), shortfall, markevery=6, **look)
        ax.set(xlabel=COSTS[cost] + " (ms)" * timed, ylabel="Median shortfall")

    traced = {title: [m for m in group if m in curves["passes"]] for title, group in groups.items()}
    figure, axes = _by_family_and_cost(study, {t: g for t, g in traced.items() if g}, draw)
    log_scale(axes[0].yaxis)
    axes[0].set_ylim(bottom=FLOOR)
    return figure


@styled
def time_against_error(study: StudyView, data: pd.DataFrame, groups: Families, what: str) -> Figure:
    """Each method's `rmse` against its `seconds`, from a frame indexed by method."""
    figure, axes = panels(len(groups), 1, height=2.1, width=5.5, sharex=True, sharey=True)
    for ax, (title, methods) in zip(axes, groups.items(), strict=True):
        for method, look in _looks(study, methods).items():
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


def _by_family_and_cost(
    study: StudyView, groups: Families, draw: Callable[[Axes, str, str, dict[str, Any]], None]
) -> tuple[Figure, list[Axes]]:
    """A row of panels for each family, and a column for each cost."""
    figure, axes = panels(2 * len(groups), 2, height=2.1, sharex="col", sharey=True)
    for row, (title, methods) in enumerate(groups.items()):
        for ax, cost in zip(axes[2 * row :], COSTS, strict=False):
            for method, look in _looks(study, methods).items():
                draw(ax, cost, method, look)
            ax.set_title(title)
            ax.grid()
            ax.label_outer()
        _legend(axes[2 * row + 1])
    for ax in axes[:2]:
        log_scale(ax.xaxis, ticks=6)
    return figure, axes


def _looks(study: StudyView, methods: list[str]) -> dict[str, dict[str, Any]]:
    """How each method is drawn. Where a panel's solvers all differ, each has its usual look."""
    solvers = [study.methods[method]["solver"] for method in methods]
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


def median_shortfalls(study: StudyView, methods: list[str]) -> Curves:
    """For each cost and traced method, the costs and the median shortfall after spending them.

    A fit's shortfall is how far its objective lies below the highest in its own trace, so the
    curve shows how fast a solver converges, whichever maximum it converges to.
    """
    curves: Curves = {cost: {} for cost in GRIDS}
    for method in methods:
        if not study.methods[method].get("trace"):
            continue
        shortfalls: dict[str, list[np.ndarray]] = {cost: [] for cost in GRIDS}
        for cell in study.cells:
            traces = study.results.traces(**cell, method=method)
            for cost, grid in GRIDS.items():
                shortfalls[cost] += _on_grid(traces, cost, grid)
        for cost, rows in shortfalls.items():
            if rows:
                median = np.maximum(np.median(rows, axis=0), FLOOR)
                # Nothing is drawn before most fits have begun, or after most have converged.
                shown = np.isfinite(median) & (np.r_[np.inf, median[:-1]] > FLOOR)
                curves[cost][method] = (GRIDS[cost][shown], median[shown])
    return curves


def _on_grid(traces: pd.DataFrame, cost: str, grid: np.ndarray) -> list[np.ndarray]:
    spent, objective = (traces[name].to_numpy(float) for name in (cost, "objective"))
    rows = []
    for steps in traces.groupby(["replication", "treatment"], observed=True).indices.values():
        highest = np.fmax.accumulate(objective[steps])
        shortfall = np.r_[np.inf, np.nan_to_num(highest[-1] - highest, nan=np.inf, posinf=np.inf)]
        rows.append(shortfall[np.searchsorted(spent[steps], grid, side="right")].astype("float32"))
    return rows
