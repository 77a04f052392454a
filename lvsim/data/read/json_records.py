"""JSON: an object on each line, an array of objects, or an object of columns."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from lvsim.data.read.table import Table, fold, locate
from lvsim.data.read.text import decode
from lvsim.data.request import Request
from lvsim.errors import InputError

# Long whole numbers stay text, so that an identifier keeps its digits.
_DECODER = json.JSONDecoder(parse_int=lambda text: int(text) if len(text) < 19 else text)


def is_json(start: bytes, anywhere: bool = False) -> bool:
    """Whether a file, or else any line, begins with an object's first key, in any Unicode form."""
    plain = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    find = re.search if anywhere else re.match
    return find(rb'(?m)^\s*(\[\s*)?\{\s*"(\\.|[^"\\])*"\s*:', plain) is not None


def read_json(raw: bytes, name: str, request: Request) -> Table:
    """The requested columns. A row's number is its line, or its place in an array, from 1."""
    folded = {fold(column) for column in request.columns}
    keys: dict[str, dict[int, Any] | None] = {}  # every key, with its values if it is wanted
    rows = []
    for row, record in _records(decode(raw, name, request.encoding), name):
        if not isinstance(record, dict):
            raise InputError(f"{name}: row {row} is not a JSON object with a key for each column.")
        rows.append(row)
        for key, value in record.items():
            if key not in keys:
                keys[key] = {} if fold(key) in folded else None
            if (values := keys[key]) is not None:
                values[row] = value
    header, columns = list(keys), {}
    for wanted, position in locate(header, request.columns, name).items():
        cells = list(map((keys[header[position]] or {}).get, rows))
        columns[wanted] = pd.Series(cells, rows, object, header[position].strip())
    return Table(name, columns)


def _records(text: str, name: str) -> Iterator[tuple[int, Any]]:
    space = re.compile(r"(?:\s+|(?://|#|```).*|(?s:/\*.*?\*/))*+")  # with comments and fences
    end, line = 0, 1
    while (start := space.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        first = end == 0
        line += text.count("\n", end, start)
        try:
            value, end = _DECODER.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(
                f"{name}: the record in line {line} is not valid JSON "
                f"({getattr(error, 'msg', 'it is nested too deeply')}). Correct or remove it."
            ) from None
        if first and space.fullmatch(text, end):
            yield from enumerate(_rows_of(value), 1)
        else:
            yield line, value
        line += text.count("\n", start, end)


def _rows_of(document: Any) -> list[Any]:
    """The records of a file that is a single JSON value."""
    if isinstance(document, list):
        return document
    if not all(isinstance(column, dict | list) for column in document.values()):
        return [document]
    rows: dict[Any, dict[str, Any]] = {}
    for key, column in document.items():
        for row, value in column.items() if isinstance(column, dict) else enumerate(column):
            rows.setdefault(row, {})[key] = value
    return list(rows.values())
