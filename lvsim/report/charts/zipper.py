"""Zip plots (Morris, White and Crowther, 2019): every interval, ranked by how nearly it missed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lvsim.report.charts.labels import add_legend, fit_titles
from lvsim.report.style import INK, NARROW, WIDTH, colour, panels, styled

_COLOURS = {"Holds the truth": colour(5), "Misses it": colour(3)}


class Zip(NamedTuple):
    """One panel: the intervals less their truths, in the order in which they are stacked."""

    title: str
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, title: str, error: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Zip":
        """Rank by the error over the interval's reach towards the truth, which is 1 at a miss.

        For symmetric intervals that is the order of |z|. All arguments are less the truth.
        """
        with np.errstate(all="ignore"):
            error = np.where(np.isfinite(error), error, (lower + upper) / 2)
            nearness = np.abs(error / (error - np.where(error > 0, lower, upper)))
        order = np.lexsort((np.nan_to_num(nearness), (lower > 0) | (upper < 0)))
        return cls(title, lower[order], upper[order])


@styled
def zip_plot(zips: Sequence[Zip | None], columns: int, level: float) -> Figure:
    """The panels, row by row. A row shares its x axis, and None leaves a place empty."""
    width = NARROW if columns <= 2 else WIDTH
    figure, axes = panels(len(zips), columns, height=1.9, width=width, sharey=True)
    for start in range(0, len(zips), columns):
        row = zips[start : start + columns]
        ends = np.concatenate([[0], *(np.r_[each.lower, each.upper] for each in row if each)])
        low, high = np.quantile(ends[np.isfinite(ends)], [0.001, 0.999])
        margin = 0.05 * (max(high, 0) - min(low, 0)) or 1
        limits = min(low, 0) - margin, max(high, 0) + margin
        for ax, each in zip(axes[start:], row, strict=False):
            if each is None:
                ax.set_axis_off()
                continue
            lower, upper = (np.clip(end, *limits).repeat(2) for end in (each.lower, each.upper))
            centiles = np.linspace(0, 100, len(each.lower) + 1).repeat(2)[1:-1]
            missed = ((each.lower > 0) | (each.upper < 0)).repeat(2)
            for part, shade in zip((~missed, missed), _COLOURS.values(), strict=True):
                ax.fill_betweenx(centiles[part], lower[part], upper[part], color=shade, lw=0)
            ax.axvline(0, color=INK, linewidth=0.7)
            ax.axhline(100 * level, color=INK, linestyle="--", linewidth=0.7)
            ax.set(title=each.title, xlim=limits, ylim=(0, 100))
    figure.supxlabel("Interval less the truth")
    figure.supylabel("Centile of the replications")
    keys = [Line2D([], [], color=shade, linewidth=4) for shade in _COLOURS.values()]
    add_legend(figure, keys, _COLOURS, 2)
    fit_titles(figure, axes, columns)
    return figure
