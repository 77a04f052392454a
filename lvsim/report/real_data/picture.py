"""The outcome in each arm, with the fitted versions drawn on it."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lvsim.report.real_data.figures import arm_title, short
from lvsim.report.real_data.findings import Picture, Survival
from lvsim.report.style import DASHES, INK, colour, marker, panels, styled

STACKED = 4  # Up to this many arms lie one above the other, in a narrow figure.
_BARS = "#D5D5D5"


def caption(pictures: list[Any]) -> str:
    if isinstance(pictures[0], Survival):
        return (
            "Each arm's Kaplan-Meier curve (grey) with the fitted curves. ψ is the area under a "
            "version's curve up to the horizon (upright line), once averaged over everyone."
        )
    return "The outcome in each arm (bars), and what each fitted version expects (lines)."


@styled
def versions_figure(pictures: list[Any], outcome: str) -> Figure:
    few = len(pictures) <= STACKED
    size = {"height": min(1.6, 2.4 / len(pictures) + 0.1), "width": 4.5} if few else {"height": 1.3}
    figure, panel = panels(len(pictures), 1 if few else 3, sharex=True, **size)
    of_times = isinstance(pictures[0], Survival)
    for axes, picture in zip(panel, pictures, strict=True):
        (_draw_survival if of_times else _draw_arm)(axes, picture)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.legend(loc="best", fontsize=7, handlelength=1.4, borderaxespad=0.1, labelspacing=0.2)
    if of_times:
        figure.supxlabel(short(outcome.rpartition(" up to ")[0], 48))
        figure.supylabel("share without an event")
        return figure
    adjusted = ", at average covariates" * pictures[0].adjusted
    figure.supxlabel(f"{short(outcome, 48)}{adjusted}")
    figure.supylabel("share of the arm's rows")
    return figure


def _draw_arm(axes: Axes, picture: Picture) -> None:
    edges, count = picture.edges, len(picture.expected)
    width = (edges[1] - edges[0]) * (0.85 if picture.discrete else 1)
    axes.bar((edges[1:] + edges[:-1]) / 2, picture.observed, width, color=_BARS, linewidth=0)
    for version, expected in enumerate(picture.expected):
        axes.plot(
            picture.centres,
            expected,
            color=colour(version) if count > 1 else INK,
            linestyle="none" if len(edges) <= 3 else DASHES[picture.possible],
            marker=marker(version) if picture.discrete else "",
            markersize=2.5,
            label=f"{'possible ' * picture.possible}version {version}" if count > 1 else "fitted",
        )
    notes = [f"{share:.0%} at {value:g}" for value, share in picture.piles.items()]
    notes += [f"{picture.outside:,} far out"] * bool(picture.outside)
    hidden = f" (not drawn: {', '.join(notes)})" if notes else ""
    axes.set_title(f"{arm_title(picture.treatment)}{hidden}", loc="left")
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    if len(edges) <= 9 and picture.discrete:
        axes.set_xticks(picture.centres)


def _draw_survival(axes: Axes, arm: Survival) -> None:
    axes.axvline(arm.horizon, color=_BARS, linewidth=0.8)
    axes.step(*arm.steps, where="post", color="#B0B0B0", linewidth=2.2, label="Kaplan-Meier")
    axes.plot(arm.grid, arm.mixed, color=INK, linewidth=0.8, label="fitted")
    for version, curve in enumerate(arm.versions if len(arm.versions) > 1 else []):
        label = f"{'possible ' * arm.possible}version {version}"
        axes.plot(
            arm.grid, curve, color=colour(version), linestyle=DASHES[arm.possible], label=label
        )
    axes.set_title(arm_title(arm.treatment), loc="left")
    axes.set_ylim(0, 1.04)
