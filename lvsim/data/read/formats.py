"""A file of any supported kind, or a data frame, as a `Table`."""

import os
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from lvsim.data import limits
from lvsim.data.read.delimited import read_delimited
from lvsim.data.read.table import Table, find_header, fold, locate
from lvsim.data.request import Request, option
from lvsim.errors import InputError, suggest

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_UNREADABLE = {
    b"\x1f\x8b": "compressed (gzip, or R's .rds)",
    b"\xfd7zXZ": "compressed (xz)",
    b"BZh91AY": "compressed (bzip2)",
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"ARROW1": "a Feather file",
    bytes(12): "a SAS file or other binary data",
}
_FORMATS = "lvsim reads delimited text, Excel, OpenDocument, Parquet and Stata files."


def read_table(source: Source, request: Request) -> Table:
    """The requested columns of `source`. A file's kind is told by its first bytes."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "The data frame", request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The table must be a pandas DataFrame or a file's path, not {type(source).__name__}."
        )
    path = Path(source).expanduser()
    try:
        if not path.is_file():
            cause = "is not a plain file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of the file that holds the table.")
        limits.check_limit(
            path.name, path.stat().st_size, "bytes", limits.FILE_BYTES, "Save fewer columns."
        )
        with path.open("rb") as file:
            start = file.read(16)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _guarded(_read_workbook, "a workbook", path, request)
        if start.startswith(b"PAR1"):
            return _guarded(_read_parquet, "Parquet", path, request)
        if start.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
            return _guarded(_read_stata, "Stata data", path, request)
        for mark, kind in _UNREADABLE.items():
            if start.startswith(mark):
                raise InputError(f"{path.name} is {kind}. {_FORMATS} Save it as one of them.")
        return read_delimited(path.read_bytes(), path.name, request)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _guarded(
    read: Callable[[Path, Request], Table], kind: str, path: Path, request: Request
) -> Table:
    try:
        return read(path, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own many errors for a damaged file.
        raise InputError(
            f"{path.name} cannot be read as {kind} ({' '.join(str(error).split())[:200]}). "
            "If it is damaged, zipped or has a password, save it again plainly, or as CSV."
        ) from error


def _from_frame(frame: pd.DataFrame, name: str, request: Request) -> Table:
    frame = frame.set_axis(frame.index.to_flat_index())
    positions = locate(list(frame.columns), request.columns, name)
    columns = {
        wanted: frame.iloc[:, position].rename(str(frame.columns[position]).strip())
        for wanted, position in positions.items()
    }
    return Table(name, columns)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _read_parquet(path: Path, request: Request) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        positions = set(locate(names, request.columns, path.name).values())
        cells = file.metadata.num_rows * len(positions)
        limits.check_limit(path.name, cells, "cells to read", limits.DESIGN_CELLS, "Use a sample.")
        stored = file.read([names[position] for position in sorted(positions)])
    # Long identifiers beside a null would lose digits as floats.
    frame = stored.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return _from_frame(_numbered(frame), path.name, request)


def _read_stata(path: Path, request: Request) -> Table:
    with pd.read_stata(path, iterator=True) as reader:
        names = list(reader.variable_labels())
    positions = set(locate(names, request.columns, path.name).values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        frame = pd.read_stata(path, columns=[names[position] for position in sorted(positions)])
    for name in frame.select_dtypes("category"):
        # Stata users also label a few values of a true number, such as 99 for "refused".
        if not all(isinstance(level, str) for level in frame[name].cat.categories):
            frame[name] = frame[name].astype(object)
    return _from_frame(_numbered(frame), path.name, request)


def _read_workbook(path: Path, request: Request) -> Table:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_limit(
            path.name, size, "bytes when unpacked", limits.WORKBOOK_BYTES, "Save it as CSV."
        )
    with path.open("rb") as file:
        workbook = CalamineWorkbook.from_filelike(file)

    def cells(sheet: str, rows: int | None = None) -> list[list[Any]]:
        return workbook.get_sheet_by_name(sheet).to_python(skip_empty_area=False, nrows=rows)

    sheets = workbook.sheet_names
    if request.sheet is not None:
        named = [sheet for sheet in sheets if fold(sheet) == fold(request.sheet)]
        if not named:
            advice = suggest(request.sheet, sheets)
            raise InputError(f"{path.name} has no sheet {request.sheet!r}. {advice}")
        sheets = [request.sheet] if request.sheet in named else named
    heads = {sheet: _titles(cells(sheet, limits.HEADER_ROWS)) for sheet in sheets}
    headers = {sheet: find_header(head, request.columns) for sheet, head in heads.items()}
    sheet, *others = sorted(sheets, key=lambda sheet: -headers[sheet][1])
    at, found = headers[sheet]
    header = heads[sheet][at] if heads[sheet] else []
    positions = locate(header, request.columns, path.name)
    if others and headers[others[0]][1] == found:
        raise InputError(
            f"{path.name}: the sheets {sheet!r} and {others[0]!r} both have these columns. "
            f"Choose one, as in {option('sheet', sheet)}."
        )
    body = cells(sheet)[at + 1 :]
    while body and not "".join(map(str, body[-1])).strip():
        body.pop()
    rows = pd.RangeIndex(at + 2, at + 2 + len(body))
    columns = {
        wanted: pd.Series([row[i] for row in body], rows, object, header[i].strip())
        for wanted, i in positions.items()
    }
    return Table(path.name, columns)


def _titles(rows: list[list[Any]]) -> list[list[str]]:
    """Cells as a header shows them: a workbook stores the title 2024 as a float."""
    return [
        [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
