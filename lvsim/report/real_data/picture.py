"""The outcome in each arm, with the fitted versions drawn on it."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lvsim.report.real_data.figures import arm_title, short
from lvsim.report.real_data.findings import Picture
from lvsim.report.style import DASHES, INK, colour, marker, panels, styled

STACKED = 4  # Up to this many arms lie one above the other, in a narrow figure.
_BARS = "#D5D5D5"


@styled
def versions_figure(pictures: list[Picture], outcome: str) -> Figure:
    few = len(pictures) <= STACKED
    size = {"height": min(1.6, 2.4 / len(pictures) + 0.1), "width": 4.5} if few else {"height": 1.3}
    figure, panel = panels(len(pictures), 1 if few else 3, sharex=True, **size)
    for axes, picture in zip(panel, pictures, strict=True):
        _draw_arm(axes, picture)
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
    notes = [f"{picture.spike[1]:.0%} at {picture.spike[0]:g}"] if picture.spike else []
    notes += [f"{picture.outside:,} far out"] * bool(picture.outside)
    hidden = f" (not drawn: {', '.join(notes)})" if notes else ""
    axes.set_title(f"{arm_title(picture.treatment)}{hidden}", loc="left")
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if len(edges) <= 9 and picture.discrete:
        axes.set_xticks(picture.centres)
    axes.legend(loc="best", fontsize=7, handlelength=1.4, borderaxespad=0.1, labelspacing=0.2)
