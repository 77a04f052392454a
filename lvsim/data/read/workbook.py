"""Excel and OpenDocument workbooks."""

import zipfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from lvsim.data import limits
from lvsim.data.read.table import Table, choose_part, choose_table, find_header, locate
from lvsim.data.request import Request
from lvsim.errors import InputError

Cells = list[list[Any]]
_ODF = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Merged(NamedTuple):
    """A range of merged cells. The file stores its value in the first cell alone."""

    rows: range
    columns: range


def read_workbook(path: Path, name: str, request: Request) -> Table:
    """The sheet that has the requested columns, or the one that `request.sheet` names."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_limit(
            name, size, "bytes when unpacked", limits.WORKBOOK_BYTES, "Save it as CSV."
        )
    with path.open("rb") as file:
        workbook = CalamineWorkbook.from_filelike(file)
    sheets = [each.name for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if not sheets:
        raise InputError(f"{name} has charts, but no sheet of cells. Save the table itself.")
    if request.sheet is not None:  # The others need not be loaded.
        sheets = [choose_part(request.sheet, sheets, name, "sheet")]

    def load(sheet: str, rows: int | None = None) -> tuple[Cells, list[Merged]]:
        stored = workbook.get_sheet_by_name(sheet)
        merged = [
            Merged(range(top, bottom + 1), range(left, right + 1))
            for (top, left), (bottom, right) in stored.merged_cell_ranges or ()
        ]
        cells = stored.to_python(skip_empty_area=False, nrows=rows)
        return cells, merged or spans.get(sheet, [])

    spans = _opendocument_spans(path)
    heads = {sheet: _titles(*load(sheet, limits.HEADER_ROWS)) for sheet in sheets}
    headers = {sheet: find_header(head, request.columns) for sheet, head in heads.items()}
    sheet = choose_table(
        {key: found for key, (_, found) in headers.items()}, name, request, "sheet"
    )
    at = headers[sheet][0]
    header = heads[sheet][at] if heads[sheet] else []
    positions = locate(header, request.columns, name)

    cells, merged = load(sheet)
    # A header that is merged over several rows ends with the last of them.
    tall = (each for each in merged if at in each.rows and each.columns[0] in positions.values())
    first = max((each.rows.stop for each in tall), default=at + 1)
    for each in merged:
        if each.rows[0] >= first:
            _fill(cells, each, positions[request.outcome])
    body = cells[first:]
    while body and not "".join(map(str, body[-1])).strip():
        body.pop()
    rows = pd.RangeIndex(first + 1, first + 1 + len(body))
    columns = {
        wanted: pd.Series([row[i] for row in body], rows, object, header[i].strip())
        for wanted, i in positions.items()
    }
    return Table(name, columns)


def _fill(cells: Cells, merged: Merged, outcome: int | None = None) -> None:
    """Give each cell of the range its value, unless that is a note written across the table."""
    rows = range(merged.rows[0], min(merged.rows.stop, len(cells)))
    columns = range(merged.columns[0], min(merged.columns.stop, len(cells[0]) if cells else 0))
    if rows and columns:
        value = cells[rows[0]][columns[0]]
        if not (isinstance(value, str) and len(columns) > 1 and outcome in columns):
            for row, column in product(rows, columns):
                cells[row][column] = value


def _titles(cells: Cells, merged: list[Merged]) -> list[list[str]]:
    """Cells as a header shows them: a workbook stores the title 2024 as a float."""
    for each in merged:
        _fill(cells, Merged(each.rows, each.columns[:1]))
    return [
        [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in cells
    ]


def _opendocument_spans(path: Path) -> dict[str, list[Merged]]:
    """The merged ranges of each sheet of an OpenDocument file, which calamine does not report."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"-spanned=" not in content:
        return {}
    sheets = ElementTree.fromstring(content).iter(f"{_ODF}table")
    return {sheet.get(f"{_ODF}name", ""): list(_spans(sheet)) for sheet in sheets}


def _spans(sheet: ElementTree.Element) -> Iterator[Merged]:
    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_ODF}number-{what}", 1))

    top = 0
    for row in sheet.iter(f"{_ODF}table-row"):
        left = 0
        for cell in row:
            height, width = count(cell, "rows-spanned"), count(cell, "columns-spanned")
            if height * width > 1:
                yield Merged(range(top, top + height), range(left, left + width))
            left += count(cell, "columns-repeated")
        top += count(row, "rows-repeated")
