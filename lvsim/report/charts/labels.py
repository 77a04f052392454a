"""Labels made to fit: measured in the figures' font, and broken into lines where they must be."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

TICK, TEXT = 7, 8  # the fonts' sizes in points
LINE = 0.135  # the height of a line, in inches like all lengths here
# Where a line may break, the best first: at spaces but for those of "n = 5", and last anywhere
_BREAKS = (r"(?<= )(?<!= )(?!=)", r"(?<= )", r"(?<=_)", "")
_KEY = 0.62  # a legend's symbol, and the gap after its label
_SLACK = 1.06  # Text on a raster is a little wider than its outline.


def text_width(texts: Iterable[str], size: int = TEXT) -> float:
    """The width of the widest line."""
    lines = (line for text in texts for line in text.split("\n"))
    return max((sum(map(_advance, line)) for line in lines), default=0) * size / 72 * _SLACK


def wrapped(text: str, width: float, size: int = TEXT) -> str:
    """`text` in lines of at most `width`, broken between words if that is enough."""
    lines = []
    for given in text.split("\n"):
        line = ""
        for piece in _pieces(given, width, size, _BREAKS):
            if line and text_width([(line + piece).rstrip()], size) > width:
                lines.append(line.rstrip())
                line = ""
            line += piece
        lines.append(line)
    return "\n".join(lines)


def count_lines(texts: Iterable[str]) -> int:
    """The lines of the longest."""
    return max((text.count("\n") + 1 for text in texts), default=1)


def fit_titles(figure: Figure, axes: Sequence[Any], columns: int, margin: float = 0.7) -> None:
    """Keep each title within its panel, and give the figure room for the lines that this adds.

    `margin` is the room for the y axis. Without a shared one, each panel takes some more.
    """
    columns = min(columns, len(axes))
    shared = len(axes[0].get_shared_y_axes().get_siblings(axes[0])) > 1
    room = (figure.get_figwidth() - margin) / columns - (0.15 if shared or columns == 1 else 0.45)
    for ax in axes:
        ax.title.set_text(wrapped(ax.get_title(), max(room, 0.5)))
    extra = count_lines(ax.get_title() for ax in axes) - 1
    _grow(figure, LINE * extra * -(-len(axes) // columns))


def add_legend(
    figure: Figure, keys: Sequence[Any], names: Iterable[str], most: int, **options: Any
) -> None:
    """A legend above the panels, in at most `most` columns and no wider than the figure."""
    room = figure.get_figwidth() - 0.1
    labels = [wrapped(name, room - _KEY) for name in names]
    columns = max(min(most, len(labels), int(room / (text_width(labels) + _KEY))), 1)
    # Matplotlib would leave out a label that starts with an underscore.
    labels = [f" {label}" if label.startswith("_") else label for label in labels]
    figure.legend(keys, labels, loc="outside upper center", ncols=columns, **options)
    _grow(figure, 1.3 * LINE * (-(-len(labels) // columns) * count_lines(labels) - 1))


def _pieces(text: str, width: float, size: int, breaks: Sequence[str]) -> list[str]:
    if not breaks or text_width([text.rstrip()], size) <= width:
        return [text]
    parts = re.split(breaks[0], text)
    return [piece for part in parts for piece in _pieces(part, width, size, breaks[1:])]


def _grow(figure: Figure, inches: float) -> None:
    if isinstance(figure, Figure):  # The user's own figure keeps its size.
        figure.set_figheight(figure.get_figheight() + inches)


@lru_cache(maxsize=4096)
def _advance(character: str) -> float:
    """A character's width, as a share of the font's size."""
    font = FontProperties(family=["DejaVu Sans"], size=100)
    between, alone = (
        text_to_path.get_text_width_height_descent(text, font, False)[0]
        for text in (f"|{character}|", "||")
    )
    return (between - alone) / 100
