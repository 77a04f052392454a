"""Dot plots: a row for each category, and in it a dot with its interval for each series."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lvsim.report.charts.labels import (
    TICK,
    add_legend,
    count_lines,
    fit_titles,
    text_width,
    wrapped,
)
from lvsim.report.style import INK, NARROW, WIDTH, colour, log_scale, marker, panels, styled

Z_95 = 1.96
_WIDEST_LABEL = 2.4  # inches


class Scale(NamedTuple):
    """A measure's axis. A dashed line marks `reference`."""

    label: str
    log: bool = False
    reference: float | None = None


@styled
def dot_plot(
    dots: pd.DataFrame,
    label: str,
    series: Sequence[str],
    *,
    log: bool = False,
    reference: float | None = None,
    band: tuple[float, float] | None = None,
    scales: Mapping[str, Scale] | None = None,
) -> Figure:
    """Plot a frame of `panel`, `row`, `series`, `value` and `mcse`.

    A series' place in `series` sets its colour. `band` is a range of values to shade. With
    `scales`, each panel has an axis of its own.
    """
    rows = {name: position for position, name in enumerate(dots["row"].unique())}
    present = [name for name in series if name in set(dots["series"])]
    titles = dots["panel"].unique()
    columns = min(len(titles), 2 if len(titles) <= 4 and (len(present) > 1 or scales) else 4)
    names = [wrapped(name, _WIDEST_LABEL, TICK) for name in rows]
    height = len(rows) * max(0.02 + 0.12 * count_lines(names), 0.045 * len(present) + 0.04) + (
        0.6 if scales else 0.35
    )
    width = NARROW if scales and max(map(len, rows)) < 20 else WIDTH
    shared = {"sharex": not scales, "sharey": True}
    figure, axes = panels(len(titles), columns, height=height, width=width, **shared)
    for ax, title in zip(axes, titles, strict=True):
        if scales:
            _, log, reference = scales[title]
        for place, name in enumerate(present):
            own = dots[(dots["panel"] == title) & (dots["series"] == name)]
            y = own["row"].map(rows).to_numpy(float) + 0.75 * ((place + 0.5) / len(present) - 0.5)
            x, reach = own["value"].to_numpy(float), Z_95 * own["mcse"].to_numpy(float)
            ends = x * np.exp([-reach / x, reach / x]) if log else (x - reach, x + reach)
            index = series.index(name)
            ax.hlines(y, *ends, color=colour(index), linewidth=0.8)
            ax.plot(x, y, marker(index), color=colour(index), markersize=3, markeredgewidth=0)
        for position in range(1, len(rows), 2):
            ax.axhspan(position - 0.5, position + 0.5, color="#EEEEEE", linewidth=0, zorder=0)
        if reference is not None:
            ax.axvline(reference, color=INK, linestyle="--", linewidth=0.7, zorder=1)
        if band:
            ax.axvspan(*band, color="#D5E6F2", linewidth=0, zorder=0.2)
        ax.set_title(title.replace(", ", "\n", 1) if columns > 2 else title)
        ax.tick_params(axis="y", length=0)
        ax.grid(axis="x", color="#D8D8D8")
        if log and scales:
            log_scale(ax.xaxis, ticks=5 if columns <= 2 else 3)
        elif not log and columns > 1:
            ax.locator_params(axis="x", nbins=4 if columns == 2 else 3)
    axes[0].set_yticks(range(len(rows)), names)
    axes[0].set_ylim(len(rows) - 0.5, -0.5)
    if log and not scales:
        log_scale(axes[0].xaxis, ticks=math.ceil(12 / columns))
    if label:
        figure.supxlabel(label)
    if any(present):
        keys = [
            Line2D([], [], color=colour(index), marker=marker(index), linewidth=0.8)
            for index in map(series.index, present)
        ]
        add_legend(figure, keys, present, 3)
    fit_titles(figure, axes, columns, margin=text_width(names, TICK) + 0.15)
    return figure
