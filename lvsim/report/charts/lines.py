"""Measures drawn as lines: against one numeric key, or through a whole grid in nested loops."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lvsim.report.charts.dots import Z_95, Scale
from lvsim.report.charts.labels import TICK, add_legend, fit_titles, text_width, wrapped
from lvsim.report.style import DASHES, INK, NARROW, WIDTH, colour, log_scale, marker, panels, styled

_LABELLED_RUNS = 12  # a key that changes more often has its values listed once, in its name


@styled
def curve_plot(points: pd.DataFrame, key: str, scale: Scale, series: Sequence[str]) -> Figure:
    """Plot a frame of `panel`, `series`, `x`, `value` and `mcse`. `key` names the x axis."""
    titles = points["panel"].unique()
    columns = 2 if len(titles) in (2, 4) else 3
    width, height = NARROW if len(titles) <= 2 else WIDTH, 2.0 if len(titles) <= 4 else 1.4
    names, upright = [], False
    if points["x"].dtype.kind not in "iuf":
        places, values = pd.factorize(points["x"].astype(str))
        points, names = points.assign(x=places), [wrapped(name, 1.5, TICK) for name in values]
        room = (width - 0.7) / min(columns, len(titles)) - 0.15
        upright = len(names) * (text_width(names, TICK) + 0.05) > room
        height += upright * text_width(names, TICK)
    figure, axes = panels(
        len(titles), columns, height=height, width=width, sharex=True, sharey=True
    )
    for ax, title in zip(axes, titles, strict=True):
        for name, own in points[points["panel"] == title].sort_values("x").groupby("series"):
            index = series.index(name)
            ax.plot(own["x"], own["value"], marker=marker(index), **_look(index))
            ax.vlines(own["x"], *_limits(own, scale), color=colour(index), linewidth=0.8)
        ax.set_title(title)
        _finish(ax, scale)
        ax.grid(axis="x")
        if names:
            ax.set_xticks(range(len(names)), names, rotation=90 * upright)
            ax.set_xlim(-0.5, len(names) - 0.5)
    if 0 < 20 * points["x"].min() <= points["x"].max():
        log_scale(axes[0].xaxis, ticks=5)
    figure.supxlabel(key)
    figure.supylabel(scale.label)
    _legend(figure, series, set(points["series"]))
    fit_titles(figure, axes, columns)
    return figure


@styled
def nested_loop_plot(
    measures: Mapping[Scale, pd.DataFrame], loops: pd.DataFrame, series: Sequence[str]
) -> Figure:
    """Each measure's frame of `series`, `x`, `value` and `mcse`, above a key to the cells.

    Row `x` of `loops` has the grid values of the cell drawn at `x`, the slowest key first.
    """
    heights = [2.2 if len(measures) == 1 else 1.3] * len(measures) + [0.36 * loops.shape[1] + 0.1]
    figure, axes = panels(
        len(heights),
        height=sum(heights) / len(heights),
        width=NARROW if len(loops) <= 24 else WIDTH,
        sharex=True,
        height_ratios=heights,
    )
    edges = np.arange(len(loops) + 1)
    for ax, (scale, points) in zip(axes, measures.items(), strict=False):
        for name, own in points.groupby("series"):
            own, index = own.set_index("x").reindex(edges[:-1]), series.index(name)
            ax.stairs(own["value"], edges, baseline=None, linewidth=1.1, **_look(index))
            low, high = (np.r_[end, np.nan].repeat(2)[:-2] for end in _limits(own, scale))
            ax.fill_between(edges.repeat(2)[1:-1], low, high, color=colour(index), alpha=0.2, lw=0)
        ax.set_ylabel(wrapped(scale.label, heights[0] - 0.1))
        ax.tick_params(bottom=False)
        _finish(ax, scale)
    _draw_loops(axes[-1], loops)
    _legend(figure, series, {name for points in measures.values() for name in points["series"]})
    return figure


def _draw_loops(ax: Axes, loops: pd.DataFrame) -> None:
    """A staircase for each key, which climbs through the key's values."""
    for row, (key, column) in enumerate(loops.items()):
        steps, values = pd.factorize(column)
        heights = -row + 0.35 * steps / max(len(values) - 1, 1)
        ax.stairs(heights, np.arange(len(loops) + 1), baseline=None, color="#666666", linewidth=0.8)
        fits = len(values) <= _LABELLED_RUNS and len(", ".join(values)) <= 60
        listed = values if fits or len(values) <= 4 else [*values[:3], "…", values[-1]]
        ax.text(0, -row + 0.5, f"{key}: {', '.join(listed)}", fontsize=7, in_layout=False)
    ax.set(xlim=(0, len(loops)), ylim=(0.9 - max(loops.shape[1], 1), 0.9))
    ax.set_axis_off()


def _look(index: int) -> dict[str, Any]:
    # Lines that coincide stay apart by their dashes.
    return {"color": colour(index), "linestyle": DASHES[index % len(DASHES)]}


def _limits(points: pd.DataFrame, scale: Scale) -> np.ndarray:
    value = points["value"].to_numpy(float)
    reach = Z_95 * np.outer([-1, 1], points["mcse"].to_numpy(float))
    return value * np.exp(reach / value) if scale.log else value + reach


def _finish(ax: Axes, scale: Scale) -> None:
    if scale.reference is not None:
        ax.axhline(scale.reference, color=INK, linestyle="--", linewidth=0.7, zorder=1)
    if scale.log:
        log_scale(ax.yaxis, ticks=6)
    ax.grid(axis="y")


def _legend(figure: Figure, series: Sequence[str], present: set[str]) -> None:
    shown = {name: index for index, name in enumerate(series) if name in present}
    keys = [Line2D([], [], **_look(index)) for index in shown.values()]
    add_legend(figure, keys, shown, len(shown))
