"""A report under construction: its files, and the self-contained page that shows them."""

import re
from base64 import b64encode
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from lvsim.report import tables
from lvsim.report.drawing import Drawing, Start, render_all
from lvsim.report.ledger import write_folder
from lvsim.report.style import Rendered, render

PAGE_ROWS = 200
OPEN_ROWS = 24  # a longer table starts folded, unless it is in the opening
PAGE_BYTES = 950_000
# Pixels across and colours of the embedded images: the first that keeps the page small is used.
# The opening's figure always gets the best.
PREVIEWS = ((1400, 32), (1050, 24), (840, 16))
Block = dict[str, Any]


@dataclass
class _Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


class Page:
    """Collects sections of text, tables and figures. Nothing touches the disk before `write`.

    All text is plain and is escaped. Tables and figures are numbered in the order in which they
    appear; once one brings a `number` of its own, such as the paper's, the others count from A1.
    `folded` blocks start closed, under that heading. The tables' CSV files round to `significant`
    digits, if that is given. At most `workers` processes draw the figures that were given as
    functions; None means one per core.
    """

    def __init__(
        self,
        title: str,
        description: str = "",
        *,
        provenance: Mapping[str, str] | None = None,
        notices: Iterable[str] = (),
        significant: int | None = None,
        workers: int | None = 1,
    ) -> None:
        self.title = title
        self.description = description
        self.provenance = dict(provenance or {})
        self.notices = list(notices)
        self.significant = significant
        self.workers = workers
        self.drawings: dict[str, Drawing] = {}  # the figures that are not rendered yet, by name
        self.start: Start | None = None  # if figures are to be rendered as they come
        self._started: dict[str, Callable[[], Rendered]] = {}
        self._files: dict[str, str | bytes] = {}
        self._opening = _Section("")
        self._sections = [_Section("")]
        self._blocks = self._sections[0].blocks  # where the next block goes
        self._figures: dict[str, Rendered] = {}
        self._stems: set[str] = set()
        self._has_given_numbers = False

    @property
    def files(self) -> dict[str, str | bytes]:
        """The content of each file but the page itself, by its relative name."""
        self._render_drawings()
        return self._files

    def opening(self, *paragraphs: str, title: str = "Summary") -> None:
        """Go to the section that stands first, above the contents, whenever this is called.

        It is for what was run and what was found: a few sentences, one table and one figure.
        """
        self._opening.title, self._blocks = title, self._opening.blocks
        self.text(*paragraphs)

    def section(self, title: str, *paragraphs: str) -> None:
        """Start a section. One that stays empty is left out."""
        self._sections.append(_Section(title))
        self._blocks = self._sections[-1].blocks
        self.text(*paragraphs)

    @contextmanager
    def fold(self, heading: str) -> Iterator[None]:
        """Fold all that is added within the `with` block under one heading, if it is not empty."""
        if not heading:
            yield
            return
        outer, self._blocks = self._blocks, []
        try:
            yield
        finally:
            inner, self._blocks = self._blocks, outer
            if inner:
                self._add("fold", heading=heading, blocks=inner)

    def text(self, *paragraphs: str) -> None:
        """Add paragraphs."""
        for paragraph in paragraphs:
            self._add("text", text=paragraph)

    def bullets(self, items: Iterable[str]) -> None:
        """Add a list, unless it is empty."""
        if entries := list(items):
            self._add("bullets", entries=entries)

    def file(self, name: str, content: str | bytes, caption: str = "") -> None:
        """Add a file under its relative `name`; with a caption, the page links to it."""
        self._files[name] = content
        if caption:
            self._add("file", name=name, caption=caption)

    def csv(self, name: str, frame: pd.DataFrame) -> None:
        """Write `tables/<name>.csv`, for a table that the page does not show."""
        self.file(f"{self._stem('tables', name)}.csv", tables.to_csv(frame))

    def table(
        self,
        name: str,
        caption: str,
        frame: pd.DataFrame,
        *,
        data: pd.DataFrame | None = None,
        keys: int = 0,
        digits: int = 3,
        formats: Iterable[str] = ("csv", "md", "tex"),
        folded: str = "",
        number: str = "",
    ) -> None:
        """Show `frame` and write `tables/<name>.<format>`. The CSV holds `data`, if given."""
        stem = self._stem("tables", name)
        writers = {
            "csv": lambda: tables.to_csv(frame if data is None else data, self.significant),
            "md": lambda: tables.to_markdown(frame, caption, keys=keys, digits=digits),
            "tex": lambda: tables.to_latex(frame, caption, keys=keys, digits=digits),
        }
        written = {f"{stem}.{suffix}": writers[suffix]() for suffix in formats}
        self._files.update(written)
        if len(frame) > PAGE_ROWS:
            caption += f" Shown: the first {PAGE_ROWS} of {len(frame):,} rows; the files hold all."
        markup = tables.to_html(frame.head(PAGE_ROWS), keys=keys, digits=digits)
        if len(frame) > OPEN_ROWS and self._blocks is self._sections[-1].blocks:
            folded = folded or re.split(r"[.:;] |\.$", caption)[0]
        with self.fold(folded):
            self._add("table", caption=caption, markup=markup, links=list(written), given=number)

    def figure(
        self,
        name: str,
        caption: str,
        figure: Figure | Drawing,
        *,
        folded: str = "",
        embed: bool = True,
        beside: bool = False,
        number: str = "",
    ) -> None:
        """Write `figures/<name>.png` and `.pdf`, and show the figure or only link to it.

        A function that draws the figure, such as a `functools.partial` of plain data, is called
        only when the files are needed, and then perhaps in another process. On a wide screen,
        the opening's figure can stand `beside` the rest of the opening.
        """
        stem = self._stem("figures", name)
        name = stem.partition("/")[2]
        if isinstance(figure, Figure):
            self._keep(name, render(figure))
        else:
            self.drawings[name] = figure
            self._started |= {name: self.start(figure)} if self.start else {}
        with self.fold(folded):
            links = [f"{stem}.png", f"{stem}.pdf"]
            self._add(
                "figure",
                caption=caption,
                name=name,
                links=links,
                embed=embed,
                beside=beside,
                given=number,
            )

    def html(self) -> str:
        """The page, with its images embedded. It loads nothing and runs no script."""
        self._render_drawings()
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = environment.from_string(source)
        sections = [section for section in self._sections if section.blocks]
        blocks = [block for section in (self._opening, *sections) for block in section.blocks]
        prefix = "A" if self._has_given_numbers else ""
        embedded = [block for block in _number(blocks, Counter(), prefix) if block.get("embed")]
        for width, colours in PREVIEWS:
            for block in embedded:
                rendered = self._figures[block["name"]]
                opens = any(block is each for each in self._opening.blocks)
                preview = rendered.preview(*PREVIEWS[0] if opens else (width, colours))
                block["image"] = b64encode(preview).decode()
                block["width"] = round(120 * rendered.inches)
                fits = opens or block is embedded[0]
                block["least_width"] = 0 if fits else block["width"] * 3 // 5
            markup = template.render(page=self, opening=self._opening, sections=sections)
            if len(markup.encode()) <= PAGE_BYTES:
                break
        return markup

    def write(self, out: Path) -> None:
        """Write every file and `index.html`, or raise InputError and write nothing."""
        write_folder(Path(out), {**self.files, "index.html": self.html()})

    def _add(self, kind: str, **block: Any) -> None:
        self._blocks.append({"kind": kind, **block})
        self._has_given_numbers |= bool(block.get("given"))

    def _render_drawings(self) -> None:
        if self.start:
            rendered = [self._started.pop(name)() for name in self.drawings]
        else:
            rendered = render_all(list(self.drawings.values()), self.workers)
        for name, each in zip(self.drawings, rendered, strict=True):
            self._keep(name, each)
        self.drawings = {}

    def _keep(self, name: str, rendered: Rendered) -> None:
        self._figures[name] = rendered
        self._files |= {f"figures/{name}.png": rendered.png, f"figures/{name}.pdf": rendered.pdf}

    def _stem(self, folder: str, name: str) -> str:
        """A path that is safe on any system, and distinct even where case is ignored."""
        base = f"{folder}/{re.sub(r'[^A-Za-z0-9_+-]+', '-', name).strip('-')[:100] or 'unnamed'}"
        stem, copy = base, 1
        while stem.lower() in self._stems:
            copy += 1
            stem = f"{base}-{copy}"
        self._stems.add(stem.lower())
        return stem


def without_links(markup: str, absent: Iterable[str]) -> str:
    """A page's `markup` for a folder that lacks the files `absent`."""
    for name in absent:
        link = f'<a href="{re.escape(name)}">[^<]*</a>'
        markup = re.sub(f"<p>{link}[^<]*</p>\n| {link}", "", markup)
    return markup


def _number(blocks: list[Block], counts: Counter[str], prefix: str) -> list[Block]:
    """Give each table and figure its `number`, and each fold its `contents`. Return the former."""
    numbered = []
    for block in blocks:
        if block["kind"] == "fold":
            inner = _number(block["blocks"], counts, prefix)
            spans = (_span(kind, inner) for kind in ("table", "figure"))
            block["contents"] = ", ".join(filter(None, spans))
            numbered += inner
        elif block["kind"] in ("table", "figure"):
            counts[block["kind"]] += not block["given"]
            block["number"] = block["given"] or f"{prefix}{counts[block['kind']]}"
            numbered.append(block)
    return numbered


def _span(kind: str, blocks: list[Block]) -> str:
    numbers = [block["number"] for block in blocks if block["kind"] == kind]
    if len(numbers) > 1 and any(block["given"] for block in blocks if block["kind"] == kind):
        return f"{kind.title()}s {', '.join(numbers)}"
    if len(numbers) > 1:
        return f"{kind.title()}s {numbers[0]}–{numbers[-1]}"
    return f"{kind.title()} {numbers[0]}" if numbers else ""
