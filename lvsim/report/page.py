"""A report under construction: its files, and the self-contained page that shows them."""

import re
from base64 import b64encode
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from lvsim.report import tables
from lvsim.report.ledger import write_folder
from lvsim.report.style import Rendered, render

PAGE_ROWS = 200
PAGE_BYTES = 950_000
# Pixels across and colours of the embedded images: the first that keeps the page small is used.
PREVIEWS = ((1400, 32), (1050, 24), (840, 16))


@dataclass
class _Section:
    title: str
    blocks: list[dict[str, Any]] = field(default_factory=list)


class Page:
    """Collects sections of text, tables and figures. Nothing touches the disk before `write`.

    All text is plain and is escaped. `folded` blocks start closed, under that heading. The
    tables' CSV files round to `significant` digits, if that is given.
    """

    def __init__(
        self,
        title: str,
        description: str = "",
        *,
        provenance: Mapping[str, str] | None = None,
        notices: Iterable[str] = (),
        significant: int | None = None,
    ) -> None:
        self.title = title
        self.description = description
        self.provenance = dict(provenance or {})
        self.notices = list(notices)
        self.significant = significant
        self.files: dict[str, str | bytes] = {}
        self._sections = [_Section("")]
        self._figures: dict[str, Rendered] = {}
        self._stems: set[str] = set()

    def section(self, title: str, *paragraphs: str) -> None:
        """Start a section. One that stays empty is left out."""
        self._sections.append(_Section(title))
        self.text(*paragraphs)

    def text(self, *paragraphs: str) -> None:
        """Add paragraphs."""
        for paragraph in paragraphs:
            self._add("text", text=paragraph)

    def bullets(self, items: Iterable[str]) -> None:
        """Add a list."""
        self._add("bullets", entries=list(items))

    def file(self, name: str, content: str | bytes, caption: str = "") -> None:
        """Add a file under its relative `name`; with a caption, the page links to it."""
        self.files[name] = content
        if caption:
            self._add("file", name=name, caption=caption)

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
    ) -> None:
        """Show `frame` and write `tables/<name>.<format>`. The CSV holds `data`, if given."""
        stem = self._stem("tables", name)
        writers = {
            "csv": lambda: tables.to_csv(frame if data is None else data, self.significant),
            "md": lambda: tables.to_markdown(frame, caption, keys=keys, digits=digits),
            "tex": lambda: tables.to_latex(frame, caption, keys=keys, digits=digits),
        }
        written = {f"{stem}.{suffix}": writers[suffix]() for suffix in formats}
        self.files.update(written)
        if len(frame) > PAGE_ROWS:
            caption += f" Shown: the first {PAGE_ROWS} of {len(frame):,} rows; the files hold all."
        markup = tables.to_html(frame.head(PAGE_ROWS), keys=keys, digits=digits)
        self._add("table", caption=caption, markup=markup, links=list(written), folded=folded)

    def figure(
        self, name: str, caption: str, figure: Figure, *, folded: str = "", embed: bool = True
    ) -> None:
        """Write `figures/<name>.png` and `.pdf`, and show the figure or only link to it."""
        stem = self._stem("figures", name)
        rendered = render(figure)
        written = {f"{stem}.png": rendered.png, f"{stem}.pdf": rendered.pdf}
        self.files.update(written)
        if embed:
            self._figures[stem] = rendered
        width = round(figure.get_figwidth() * 120)
        self._add(
            "figure", caption=caption, stem=stem, width=width, links=list(written), folded=folded
        )

    def html(self) -> str:
        """The page, with its images embedded. It loads nothing and runs no script."""
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = environment.from_string(source)
        sections = [section for section in self._sections if section.blocks]
        for width, colours in PREVIEWS:
            images = {
                stem: b64encode(rendered.preview(width, colours)).decode()
                for stem, rendered in self._figures.items()
            }
            markup = template.render(page=self, sections=sections, images=images)
            if len(markup.encode()) <= PAGE_BYTES:
                break
        return markup

    def write(self, out: Path) -> None:
        """Write every file and `index.html`, or raise InputError and write nothing."""
        write_folder(Path(out), {**self.files, "index.html": self.html()})

    def _add(self, kind: str, **block: Any) -> None:
        self._sections[-1].blocks.append({"kind": kind, **block})

    def _stem(self, folder: str, name: str) -> str:
        """A path that is safe on any system, and distinct even where case is ignored."""
        base = f"{folder}/{re.sub(r'[^A-Za-z0-9_+-]+', '-', name).strip('-')[:100] or 'unnamed'}"
        stem, copy = base, 1
        while stem.lower() in self._stems:
            copy += 1
            stem = f"{base}-{copy}"
        self._stems.add(stem.lower())
        return stem
