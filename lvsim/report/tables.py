"""One frame as CSV, Markdown, booktabs LaTeX, HTML or terminal text, with all text escaped.

The displayed forms drop the index. `keys` counts the leading columns that label the rows: a key
is left blank where it repeats the row above. A column index of several levels gives groups.
"""

import html
import math
import re
from dataclasses import dataclass
from itertools import groupby, product
from numbers import Integral, Real
from typing import Any

import pandas as pd

from lvsim.report.latex import escape_latex, printable

MISSING = "–"
LATEX_ROWS = 48
_LATEX_WIDTH = 125  # characters that fit across a page, with its margins, in \scriptsize
# For each larger font, the share of that width and the rows that it has room for
_SIZES = {"small": (0.8, 32), "footnotesize": (0.9, 42)}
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


def with_error(value: float, error: float, digits: int = 3, *, exact: bool = False) -> str:
    """`value (error)`. Unless `exact`, it has more decimals if both would round to nothing."""
    if exact and abs(value) < 1e6:
        return f"{value:z.{digits}f}" + ("" if pd.isna(error) else f" ({error:.{digits}f})")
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


def to_text(frame: pd.DataFrame, *, keys: int = 0, digits: int = 3, stacked: bool = False) -> str:
    """Aligned columns for a terminal. If `stacked`, each level of groups has a line of its own."""
    grid = _Grid.of(frame, keys, digits)
    rows = [grid.header if stacked else grid.flat_header(), *grid.rows]
    widths, lines = grid.widths(rows, grid.spans() if stacked else []), []
    for spans in grid.spans() if stacked else []:
        rooms = ((group, sum(widths[at : at + n]) + 2 * (n - 1)) for group, at, n in spans)
        lines.append("  ".join(g.center(room, "-" if g else " ") for g, room in rooms).rstrip())
    rows.insert(1, ["-" * width for width in widths])
    return (
        "\n".join(lines)
        + "\n" * bool(lines)
        + "\n".join(
            "  ".join(
                cell.rjust(width) if right else cell.ljust(width)
                for cell, width, right in zip(row, widths, grid.right, strict=True)
            ).rstrip()
            for row in rows
        )
    )


def to_markdown(frame: pd.DataFrame, caption: str = "", *, keys: int = 0, digits: int = 3) -> str:
    """A pipe table under its caption."""
    grid = _Grid.of(frame, keys, digits)
    rows = [[escape_markdown(cell) for cell in row] for row in (grid.flat_header(), *grid.rows)]
    rows.insert(1, ["--:" if right else ":--" for right in grid.right])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{escape_markdown(caption)}\n\n{table}" if caption else table


def to_latex(
    frame: pd.DataFrame,
    caption: str = "",
    *,
    keys: int = 0,
    digits: int = 3,
    label: str = "",
    widest: int = _LATEX_WIDTH,
) -> str:
    """Table floats that need only booktabs. A long or wide table continues in further floats."""
    title = rf"\caption{{{escape_latex(caption)}}}" if caption or label else ""
    title += rf"\label{{{label}}}" if label else ""
    floats: list[str] = []
    sheets = _sheets(_Grid.of(frame, keys, digits), keys, widest)
    for columns, start in product(sheets, range(0, max(len(frame), 1), LATEX_ROWS)):
        grid = _Grid.of(frame.iloc[start : start + LATEX_ROWS, columns], keys, digits)
        floats.append(_latex_float(grid, r"\textit{(continued)}\par" if floats else title, widest))
    return "% Needs \\usepackage{booktabs}.\n" + "\\clearpage\n".join(floats)


def to_html(frame: pd.DataFrame, *, keys: int = 0, digits: int = 3) -> str:
    """A `<table>` element. Numbers are `td`, and text is `th`, which the page aligns left."""
    grid = _Grid.of(frame, keys, digits)
    lines = ["<table><thead>"]
    for level in grid.spans():
        spans = (f'<th class="group" colspan="{n}">{html.escape(g)}' for g, _, n in level)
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


def _headings(frame: pd.DataFrame) -> list[tuple[str, ...]]:
    levels = frame.columns if frame.columns.nlevels > 1 else ((c,) for c in frame.columns)
    return [tuple(map(str, heading)) for heading in levels]


@dataclass(frozen=True)
class _Grid:
    """A frame as text. `rules[i]` is the key column from which a rule runs above row `i`."""

    groups: list[tuple[str, ...]]  # for each column, from the outermost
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
        groups = [tuple(map(printable, heading[:-1])) for heading in headings]
        return cls(groups, [printable(heading[-1]) for heading in headings], rows, right, rules)

    def flat_header(self) -> list[str]:
        paths = zip(self.groups, self.header, strict=True)
        return [" ".join(filter(None, [*groups, name])) for groups, name in paths]

    def spans(self) -> list[list[tuple[str, int, int]]]:
        """For each level that has groups: their names, first columns and numbers of columns."""
        levels = []
        for depth in range(len(self.groups[0]) if self.groups else 0):
            paths = [groups[: depth + 1] for groups in self.groups]
            runs = [list(run) for _, run in groupby(range(len(paths)), paths.__getitem__)]
            levels.append([(paths[run[0]][-1], run[0], len(run)) for run in runs])
        return [level for level in levels if any(name for name, _, _ in level)]

    def widths(self, rows: list[list[str]], spans: list[list[tuple[str, int, int]]]) -> list[int]:
        """The characters that each column needs for `rows`, and for the groups above it."""
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, first, count in (span for level in reversed(spans) for span in level):
            widths[first] += max(len(name) - sum(widths[first : first + count]) - count + 1, 0)
        return widths

    def latex_widths(self) -> list[int]:
        return [width + 1 for width in self.widths([self.header, *self.rows], self.spans())]


def _sheets(grid: _Grid, keys: int, widest: int) -> list[list[int]]:
    """The columns of each float. All repeat the keys, and a group is cut only if it must be."""
    widths = grid.latex_widths()
    room, sheets = widest - sum(widths[:keys]), list[list[int]]([[]])

    def place(columns: list[int], depth: int) -> None:
        needed = sum(widths[at] for at in columns)
        if needed > room and len(columns) > 1:
            paths = [(*groups, at)[: depth + 1] for at, groups in enumerate(grid.groups)]
            for _, run in groupby(columns, paths.__getitem__):
                place(list(run), depth + 1)
        elif sheets[-1] and needed + sum(widths[at] for at in sheets[-1]) > room:
            sheets.append(columns)
        else:
            sheets[-1] += columns

    place(list(range(keys, len(widths))), 0)
    return [[*range(keys), *sheet] for sheet in sheets]


def _latex_float(grid: _Grid, title: str, widest: int) -> str:
    width, length = sum(grid.latex_widths()) / widest, len(grid.rows)
    fitting = (name for name, (w, rows) in _SIZES.items() if width <= w and length <= rows)
    size = next(fitting, "scriptsize")
    columns = "".join("r" if right else "l" for right in grid.right)
    lines = [r"\begin{table}[htbp]", r"\centering", title, r"\smallskip"]
    lines += [rf"\{size}\setlength{{\tabcolsep}}{{3pt}}"]
    # The box centres a table that is wider than the text over both margins.
    lines += [rf"\makebox[\linewidth]{{\begin{{tabular}}{{{columns}}}", r"\toprule"]
    for level in grid.spans():
        cells, rules = [], ""
        for group, first, span in level:
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escape_latex(group)}}}")
            rules += rf"\cmidrule(lr){{{first + 1}-{first + span}}}" if group else ""
        lines += [" & ".join(cells) + r" \\", rules]
    lines += [" & ".join(map(escape_latex, grid.header)) + r" \\", r"\midrule"]
    for row, rule in zip(grid.rows, grid.rules, strict=True):
        if rule is not None:
            lines.append(rf"\cmidrule{{{rule + 1}-{len(row)}}}")
        signed = (re.sub(r"(?<![\w])-(?=\d)", "−", cell) for cell in row)
        lines.append(" & ".join(map(escape_latex, signed)) + r" \\")
    return "\n".join([*filter(None, lines), r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""])
