"""One frame as CSV, Markdown, booktabs LaTeX, HTML or terminal text, with all text escaped.

The displayed forms drop the index. `keys` counts the leading columns that label the rows: a key
is left blank where it repeats the row above. A two-level column index gives column groups.
"""

import html
import math
import re
from dataclasses import dataclass
from itertools import groupby
from numbers import Integral, Real
from typing import Any

import pandas as pd

from lvsim.report.latex import escape_latex, printable

MISSING = "–"
LATEX_ROWS = 48
_NUMERIC = re.compile(rf"[-+−\[(<>]*(\d|inf)[-+\d\s.,%()\[\]/e{MISSING}]*|{MISSING}|")


def number(value: Any, digits: int = 3) -> str:
    """A cell's text: `digits` decimals, or an exponent where those would mislead."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return MISSING
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    size = abs(float(value))
    if size >= 1e6 or 0 < size < 10.0**-digits / 2:
        return f"{value:.1e}"
    return f"{value:.{digits}f}"


def with_error(value: float, error: float, digits: int = 3) -> str:
    """`value (error)`, with more decimals if both would otherwise round to nothing."""
    if pd.isna(value) or pd.isna(error):
        return number(value, digits)
    size = max(abs(value), error)
    if 0 < size < 10.0 ** (1 - digits):
        digits = max(digits, -math.floor(math.log10(error or size)))
    if size >= 1e6 or digits > 6:
        return f"{value:.2e} ({error:.1e})"
    return f"{value:z.{digits}f} ({error:.{digits}f})"


def to_csv(frame: pd.DataFrame, significant: int | None = None) -> str:
    """CSV in which no text is a spreadsheet formula. Floats are exact unless `significant`."""
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(defuse))
    safe.columns = [defuse(" ".join(filter(None, heading))) for heading in _headings(frame)]
    rounding = f"%.{significant}g" if significant else None
    return safe.to_csv(index=False, float_format=rounding, lineterminator="\n")


def to_text(frame: pd.DataFrame, *, keys: int = 0, digits: int = 3) -> str:
    """Aligned columns for a terminal."""
    grid = _Grid.of(frame, keys, digits)
    rows = [grid.flat_header(), *grid.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, grid.right, strict=True)
        ).rstrip()
        for row in rows
    )


def to_markdown(frame: pd.DataFrame, caption: str = "", *, keys: int = 0, digits: int = 3) -> str:
    """A pipe table under its caption."""
    grid = _Grid.of(frame, keys, digits)
    rows = [[escape_markdown(cell) for cell in row] for row in (grid.flat_header(), *grid.rows)]
    rows.insert(1, ["--:" if right else ":--" for right in grid.right])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{escape_markdown(caption)}\n\n{table}" if caption else table


def to_latex(frame: pd.DataFrame, caption: str = "", *, keys: int = 0, digits: int = 3) -> str:
    """Table floats that need only booktabs. A long table continues in further floats."""
    floats = []
    for page, start in enumerate(range(0, max(len(frame), 1), LATEX_ROWS)):
        grid = _Grid.of(frame.iloc[start : start + LATEX_ROWS], keys, digits)
        title = rf"\caption{{{escape_latex(caption)}}}" if caption else ""
        floats.append(_latex_float(grid, r"\textit{(continued)}\par" if page else title))
    return "% Needs \\usepackage{booktabs}.\n" + "\\clearpage\n".join(floats)


def to_html(frame: pd.DataFrame, *, keys: int = 0, digits: int = 3) -> str:
    """A `<table>` element. Numbers are `td`, and text is `th`, which the page aligns left."""
    grid = _Grid.of(frame, keys, digits)
    lines = ["<table><thead>"]
    if any(grid.groups):
        spans = (f'<th class="group" colspan="{n}">{html.escape(g)}' for g, n in grid.spans())
        lines.append("<tr>" + "".join(spans))
    opening = ['<th class="number">' if right else "<th>" for right in grid.right]
    lines.append("<tr>" + "".join(map(str.__add__, opening, map(html.escape, grid.header))))
    lines.append("<tbody>")
    opening = ["<td>" if right else "<th>" for right in grid.right]
    for row, rule in zip(grid.rows, grid.rules, strict=True):
        cells = "".join(map(str.__add__, opening, map(html.escape, row)))
        lines.append(('<tr class="rule">' if rule is not None else "<tr>") + cells)
    return "\n".join([*lines, "</table>"])


def escape_markdown(text: str) -> str:
    """`text` as Markdown that shows it literally."""
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def defuse(value: Any) -> Any:
    """`value`, after an apostrophe if it is text that a spreadsheet would run as a formula."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(tuple("=+-@\t\r")):
        return value
    return value if re.fullmatch(r"[-+]\d+\.?\d*(e[-+]?\d+)?", value) else "'" + value


def _headings(frame: pd.DataFrame) -> list[tuple[str, str]]:
    pairs = frame.columns if frame.columns.nlevels == 2 else (("", c) for c in frame.columns)
    return [(str(group), str(name)) for group, name in pairs]


@dataclass(frozen=True)
class _Grid:
    """A frame as text. `rules[i]` is the key column from which a rule runs above row `i`."""

    groups: list[str]
    header: list[str]
    rows: list[list[str]]
    right: list[bool]
    rules: list[int | None]

    @classmethod
    def of(cls, frame: pd.DataFrame, keys: int, digits: int) -> "_Grid":
        full = [
            [
                printable(f"{v:g}" if j < keys and isinstance(v, float) else number(v, digits))
                for j, v in enumerate(row)
            ]
            for row in frame.itertuples(index=False, name=None)
        ]
        right = [all(_NUMERIC.fullmatch(row[j]) for row in full) for j in range(frame.shape[1])]
        rows: list[list[str]] = full[:1]
        rules: list[int | None] = [None] * len(rows)
        for i, row in enumerate(full[1:]):
            same = next((j for j in range(keys) if row[j] != full[i][j]), max(keys - 1, 0))
            rows.append([""] * same + row[same:])
            rules.append(same if same < keys - 2 else None)
        headings = _headings(frame)
        groups, header = ([printable(h[level]) for h in headings] for level in (0, 1))
        return cls(groups, header, rows, right, rules)

    def flat_header(self) -> list[str]:
        return [f"{g} {name}".strip() for g, name in zip(self.groups, self.header, strict=True)]

    def spans(self) -> list[tuple[str, int]]:
        return [(group, len(list(run))) for group, run in groupby(self.groups)]


def _latex_float(grid: _Grid, title: str) -> str:
    width = sum(max(map(len, column)) + 1 for column in zip(grid.header, *grid.rows, strict=True))
    size = "tiny" if width > 125 else "scriptsize" if width > 80 or len(grid.rows) > 32 else "small"
    columns = "".join("r" if right else "l" for right in grid.right)
    lines = [r"\begin{table}[htbp]", r"\centering", title, r"\smallskip"]
    lines += [rf"\{size}\setlength{{\tabcolsep}}{{3pt}}"]
    # The box centres a table that is wider than the text over both margins.
    lines += [rf"\makebox[\linewidth]{{\begin{{tabular}}{{{columns}}}", r"\toprule"]
    if any(grid.groups):
        cells, rules, first = [], "", 1
        for group, span in grid.spans():
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escape_latex(group)}}}")
            rules += rf"\cmidrule(lr){{{first}-{first + span - 1}}}" if group else ""
            first += span
        lines += [" & ".join(cells) + r" \\", rules]
    lines += [" & ".join(map(escape_latex, grid.header)) + r" \\", r"\midrule"]
    for row, rule in zip(grid.rows, grid.rules, strict=True):
        if rule is not None:
            lines.append(rf"\cmidrule{{{rule + 1}-{len(row)}}}")
        signed = (re.sub(r"(?<![\w])-(?=\d)", "−", cell) for cell in row)
        lines.append(" & ".join(map(escape_latex, signed)) + r" \\")
    return "\n".join([*filter(None, lines), r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""])
