"""The look of every figure, and its small, reproducible files.

Decorate a drawing function with `@styled`, start it with `panels`, and hand the figure to a
`Page`. Pyplot is never imported, so a caller's backend and open figures are left alone.
"""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, wraps
from io import BytesIO
from typing import Any, ParamSpec, TypeVar, cast

import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from PIL import Image

from lvsim.errors import InputError

# Okabe and Ito's palette for colour-blind readers, with grey in place of its faint yellow.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#8C8C8C")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<", ">", "h")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
INK = "#222222"
WIDTH = 7.0  # inches: a journal's two columns
NARROW = 4.6  # inches: the widest that a phone shows legibly without scrolling
DPI = 200
_RC: dict[Any, Any] = {
    "text.parse_math": False,  # labels are the user's text, and may hold dollar signs
    "font.size": 8,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.titlesize": 8,
    "axes.titley": 1.0,  # a fixed place, since searching for one measures every label again
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "pdf.compression": 9,
}
# Matplotlib's settings belong to the process, so threads take turns to change and restore them.
_DRAWING = threading.RLock()
_users_axes: ContextVar[Axes | None] = ContextVar("users_axes", default=None)
P = ParamSpec("P")
R = TypeVar("R")


@contextmanager
def _style() -> Iterator[None]:
    with _DRAWING, matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def styled(draw: Callable[P, R]) -> Callable[P, R]:
    """Run `draw` under lvsim's settings, whatever the user's are. Not for generators."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with _style():
            return draw(*args, **kwargs)

    return wrapper


class _Figure(Figure):
    """A notebook shows a plain Figure only once pyplot is in use, but it shows this one."""

    @styled
    def _repr_png_(self) -> bytes:
        png = BytesIO()
        self.savefig(png, format="png", dpi=120)
        return png.getvalue()


class _OneAxes:
    """Stands in for a figure, and puts what belongs to the whole figure on the user's axes."""

    def __init__(self, ax: Axes) -> None:
        self._ax = ax
        # The labels are fitted to their room at these sizes.
        ax.tick_params(labelsize=_RC["xtick.labelsize"])
        self.supxlabel = partial(ax.set_xlabel, fontsize=_RC["figure.labelsize"])
        self.supylabel = partial(ax.set_ylabel, fontsize=_RC["figure.labelsize"])

    def get_figwidth(self) -> float:
        return self._ax.bbox.width / self._ax.figure.dpi

    def suptitle(self, title: str) -> None:
        self._ax.set_title("\n".join(filter(None, [title, self._ax.get_title()])))

    def legend(self, *arguments: Any, **options: Any) -> None:
        self._ax.legend(*arguments, **options | {"loc": "best", "ncols": 1, "frameon": True})


def draw_on(ax: Axes, drawing: Callable[[], Figure]) -> Figure:
    """Draw a figure of one panel on the user's `ax`, and give the figure that holds it."""
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    token = _users_axes.set(ax)
    try:
        drawing()
    finally:
        _users_axes.reset(token)
    return cast(Figure, ax.figure.figure)


def room_for(width: float) -> float:
    """The inches across that a figure of `width` will have: those of the user's axes, if given."""
    return width if (ax := _users_axes.get()) is None else _OneAxes(ax).get_figwidth()


def panels(
    count: int = 1, columns: int = 1, *, height: float = 2.2, width: float = WIDTH, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches tall. `shared` goes to `subplots`."""
    if (ax := _users_axes.get()) is not None:
        if count > 1:
            raise InputError(
                f"This figure has {count} panels, and ax can take only one. Leave out ax, or "
                "choose one measure, and one estimand, cell or method with the filters."
            )
        return cast(Figure, _OneAxes(ax)), [ax]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(width, rows * height + 0.6), dpi=DPI, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def colour(index: int) -> str:
    """The colour of series `index`."""
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """The marker of series `index`, which tells series apart without colour."""
    return MARKERS[index % len(MARKERS)]


def log_scale(axis: Axis, ticks: int = 8) -> None:
    """Make `axis` logarithmic, with at most about `ticks` plain numbers. Call after plotting."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = sorted(axis.get_view_interval())
    if low <= 0:  # Nothing was plotted, as when every fit failed.
        axis.set_view_interval(low := 1.0, high := 10.0, ignore=True)
    decades = math.log10(high / low)
    choices = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
    steps = next((each for each in choices if len(each) * decades <= ticks), (1,))
    axis.set_major_locator(LogLocator(subs=steps, numticks=ticks + 2))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


@dataclass(frozen=True)
class Rendered:
    """A figure's files. The same figure always gives the same bytes."""

    png: bytes
    pdf: bytes
    inches: float  # across

    def preview(self, width: int, colours: int = 32) -> bytes:
        """A lossless WebP, at most `width` pixels wide, to embed in a page."""
        image = Image.open(BytesIO(self.png)).convert("RGB")
        image.thumbnail((width, 16_000), Image.Resampling.HAMMING)
        buffer = BytesIO()
        _reduce(image, colours).save(buffer, "WEBP", lossless=True, quality=30, method=2)
        return buffer.getvalue()


@styled
def render(figure: Figure) -> Rendered:
    """Draw `figure` as a palette PNG and as a PDF."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    png, pdf = BytesIO(), BytesIO()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    _reduce(image, 64).save(png, "PNG", dpi=(figure.dpi, figure.dpi))
    # The PDF reuses the layout that was found for the PNG, since finding it is the costly part.
    figure.set_layout_engine(None)
    metadata = {"Creator": "lvsim", "Producer": None, "CreationDate": None}
    figure.savefig(pdf, format="pdf", dpi=DPI, metadata=metadata)
    return Rendered(png.getvalue(), pdf.getvalue(), figure.get_figwidth())


def _reduce(image: Image.Image, colours: int) -> Image.Image:
    reduced = image.quantize(colours, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    # Reducing the colours averages white with the pale ones, which would tint the background.
    palette = np.reshape(reduced.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) >= 248] = 255
    reduced.putpalette(palette.astype(np.uint8).tobytes())
    return reduced
