"""Boxplots of errors, with exact statistics from any number of replications in little memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lvsim.report.charts.labels import LINE, TICK, add_legend, fit_titles, text_width, wrapped
from lvsim.report.style import INK, WIDTH, colour, marker, panels, room_for, styled

TAIL = 0.01
_LONGEST_LABEL = 1.6  # inches
LANES, LEVELS = 11, 1000


@dataclass(frozen=True)
class Box:
    """One box: Tukey's five numbers from all the errors, and the errors drawn as points."""

    category: str
    series: str
    five: tuple[float, ...]
    points: np.ndarray

    @classmethod
    def of(cls, category: str, series: str, errors: np.ndarray, points: int) -> "Box":
        stats = boxplot_stats(errors)[0]
        five = tuple(stats[name] for name in ("whislo", "q1", "med", "q3", "whishi"))
        # Replications are exchangeable, so the first ones are a random sample.
        return cls(category, series, five, errors[:points].copy())


class Tails:
    """The extremes of at most `capacity` values: enough for their exact 1% and 99% quantiles."""

    def __init__(self, capacity: int) -> None:
        self.count = 0
        self._keep = math.ceil(TAIL * capacity) + 2
        self._lowest = self._highest = np.empty(0)
        self._shown = [0.0]

    def add(self, values: np.ndarray) -> None:
        self.count += len(values)
        self._lowest = self._least(self._lowest, values)
        self._highest = -self._least(-self._highest, -values)

    def show(self, box: Box) -> None:
        """Keep all of `box` within the limits."""
        self._shown += [min(box.five), max(box.five)]

    def limits(self) -> tuple[float, float]:
        """The two quantiles, widened where that is needed to show zero and every box's whiskers."""
        rank, ranks = TAIL * (self.count - 1), np.arange(len(self._lowest))
        low, high = (float(np.interp(rank, ranks, end)) for end in (self._lowest, self._highest))
        least, most = min(self._shown), max(self._shown)
        margin = 0.03 * (max(high, most) - min(low, least)) or 1
        return min(low, least - margin), max(high, most + margin)

    def outside(self) -> int:
        """How many values lie beyond the limits."""
        low, high = self.limits()
        return int((self._lowest < low).sum() + (self._highest > high).sum())

    def _least(self, kept: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate([kept, values]))[: self._keep].copy()


@dataclass(frozen=True)
class Panel:
    """Panels that share their `tails` share their y axis."""

    title: str
    boxes: list[Box]
    tails: Tails


@styled
def box_plot(
    plotted: Sequence[Panel], series: Sequence[str], *, title: str, xlabel: str, note: str
) -> Figure:
    """Boxes and jittered points: categories along the x axis, and a colour for each series."""
    categories = [list(dict.fromkeys(box.category for box in each.boxes)) for each in plotted]
    most = max(map(len, categories))
    boxes = most * len(series)
    columns = 1 if boxes > 24 else 3 if boxes <= 9 and len(plotted) not in (2, 4) else 2
    shared = all(each.tails is plotted[0].tails for each in plotted)
    flat = [name.replace("), (", "),\n(") for names in categories for name in names]
    room = (room_for(WIDTH) - 0.7) / min(columns, len(plotted)) - (0.15 if shared else 0.45)
    upright = most * min(columns, len(plotted)) > 12
    upright |= most * (text_width(flat, TICK) + 0.05) > room
    if most * LINE > room:
        columns = 1
    # Where they stand so close, upright labels have room for one line only.
    longest = (
        min(_LONGEST_LABEL, room_for(WIDTH) / 3)
        if most * 3 * LINE < room_for(WIDTH) / min(columns, len(plotted))
        else math.inf
    )
    standing = {name: wrapped(name, longest, TICK) for names in categories for name in names}
    height = 3.0 if len(plotted) == 1 else 2.2 if len(plotted) <= 6 else 1.8
    alike = upright and all(names == categories[0] for names in categories)
    height += upright * max(text_width(standing.values(), TICK), 0.5)
    figure, axes = panels(
        len(plotted),
        columns,
        height=height,
        width=max(WIDTH, 0.9 + most * 0.9 * LINE),
        sharex=alike,
        sharey=shared,
    )
    rng = np.random.default_rng(0)
    for ax, panel, names in zip(axes, plotted, categories, strict=True):
        ax.set(title=panel.title, xlim=(-0.55, len(names) - 0.45), ylim=panel.tails.limits())
        for index, name in enumerate(series):
            own = [box for box in panel.boxes if box.series == name]
            step = 0.84 / len(series)
            centres = [names.index(box.category) - 0.42 + (index + 0.5) * step for box in own]
            if own:
                _draw_series(ax, own, centres, min(0.4 * step, 0.25), index, rng)
        ax.axhline(0, color=INK, linestyle="--", linewidth=0.7, zorder=1)
        labels = [standing[name] if upright else name.replace("), (", "),\n(") for name in names]
        ax.set_xticks(range(len(names)), labels, rotation=90 * upright)
        ax.grid(axis="y")
    figure.supylabel("Estimate − truth")
    figure.supxlabel(wrapped(f"{xlabel}\n{note}", figure.get_figwidth() - 0.1), linespacing=1.8)
    if any(series):
        keys = [
            Line2D([], [], ls="", color=colour(i), marker=marker(i)) for i in range(len(series))
        ]
        add_legend(figure, keys, series, 4, title=title)
    else:
        figure.suptitle(title)
    fit_titles(figure, axes, columns)
    return figure


def _draw_series(
    ax: Axes,
    boxes: list[Box],
    centres: list[float],
    half: float,
    index: int,
    rng: np.random.Generator,
) -> None:
    y = np.concatenate([box.points for box in boxes])
    x = np.repeat(centres, [len(box.points) for box in boxes])
    x = x + 0.85 * half * rng.choice(np.linspace(-1, 1, LANES), len(x))
    # Sorted points on a lattice finer than the eye can see take a third of the room in a PDF.
    grain = np.ptp(ax.get_ylim()) / LEVELS
    order = np.lexsort((y, x))
    x, y = x[order], np.round(y[order] / grain) * grain
    size = 1.7 if len(y) > 40 * len(boxes) else 2.6
    ax.plot(x, y, marker(index), color=colour(index), markersize=size, mew=0, alpha=0.6, zorder=2)
    outlines, whiskers, medians = [], [], []
    for centre, box in zip(centres, boxes, strict=True):
        low, first, median, third, high = box.five
        left, right = centre - half, centre + half
        outlines.append([(left, first), (right, first), (right, third), (left, third)])
        whiskers += [[(centre, low), (centre, first)], [(centre, third), (centre, high)]]
        medians.append([(left, median), (right, median)])
    ax.add_collection(PolyCollection(outlines, facecolor=(colour(index), 0.25), zorder=1.5))
    ax.add_collection(PolyCollection(outlines, facecolor="none", edgecolor=INK, lw=0.6, zorder=3))
    ax.add_collection(LineCollection(whiskers, color=INK, linewidth=0.6, zorder=3))
    ax.add_collection(LineCollection(medians, color=INK, linewidth=1.2, zorder=3))
