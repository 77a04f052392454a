"""CSV and other delimited text, read in one pass into compact columns of text."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.data import limits
from lvsim.data.read.table import NoSuchColumnError, Table, find_header, locate
from lvsim.data.read.text import decode, detect_encoding
from lvsim.data.request import Request
from lvsim.errors import InputError

SEPARATORS = (",", ";", "\t", "|", " ")
_BATCH_ROWS = 2048
_ENCODING_OPTION = "--encoding NAME (encoding=...)"

Record = list[str]


@dataclass(frozen=True)
class _Source:
    name: str
    raw: bytes
    encoding: str

    def lines(self) -> Iterator[str]:
        """Decoded a line at a time, so that a large file is never held twice."""
        stream = io.TextIOWrapper(io.BytesIO(self.raw), self.encoding)
        yield stream.readline().lstrip("\ufeff")
        for line in stream:
            # Fixed-width exports pad with zero bytes, and DOS ends a file with Ctrl-Z.
            yield line.replace("\0", "").removesuffix("\x1a")

    def records(self, separator: str, strict: bool = False) -> Iterator[Record]:
        lines = self.lines()
        if separator == " ":
            lines = (line.strip(" \n") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
        done = 0
        try:
            for record in reader:
                yield record
                done = reader.line_num
        except csv.Error as error:
            raise _QuoteError(
                f"{self.name}: line {done + 1} cannot be split into cells ({error}). "
                "Look there for a quotation mark that is never closed."
            ) from None


class _QuoteError(InputError):
    pass


def read_delimited(raw: bytes, name: str, request: Request) -> Table:
    """The requested columns, with the rows numbered as a spreadsheet would number them."""
    source = _Source(name, raw, request.encoding or detect_encoding(raw))
    guessed = request.encoding is None and not source.encoding.startswith("utf")
    try:
        table = _read(source, request)
    except NoSuchColumnError as error:
        if not guessed:
            raise
        raise InputError(
            f"{error} The file is not UTF-8, and was read as {source.encoding}. If that has "
            f"garbled its names, use {_ENCODING_OPTION}."
        ) from None
    except (UnicodeError, LookupError):
        try:
            decode(raw, name, source.encoding)
        except InputError as error:
            raise InputError(f"{error} Or name its encoding: {_ENCODING_OPTION}.") from None
        raise
    if guessed:
        texts = (line for line in source.lines() if not line.isascii())
        example = re.search(r"\w*[^\x00-\x7f]+\w*", next(texts, ""))
        table.notices.append(
            f"{name} is not UTF-8. It was read as {source.encoding}, which gives words such as "
            f"{example[0][:30] if example else ''!r}. If that is wrong, use {_ENCODING_OPTION}."
        )
    return table


def _read(source: _Source, request: Request) -> Table:
    separator = _choose_separator(source, request)
    head = _head(source, separator)
    at, _ = find_header(head, request.columns)
    header = head[at] if head else []
    notices = []
    if _has_row_names(header, head[at + 1 :]):
        header = ["", *header]
        notices.append(
            "Every row has one cell more than the header. The first was taken for R's row names."
        )
    positions = locate(header, request.columns, source.name)

    def collect(strict: bool) -> _Body:
        body = _Body(source.name, separator, len(header), positions, at + 2, request.skip_rows)
        records = islice(source.records(separator, strict), at + 1, None)
        while batch := list(islice(records, _BATCH_ROWS)):
            body.add(batch)
        return body

    try:
        body = collect(strict=True)
    except _QuoteError:
        # Text after a closing quote is harmless, unless an open quote has swallowed other rows.
        body = collect(strict=False)
        if body.next_row - 1 != sum(1 for _ in source.lines()):
            raise
    rows = pd.RangeIndex(at + 2, body.next_row)
    columns = {
        wanted: pd.Series(
            pd.arrays.ArrowExtensionArray(pa.chunked_array(body.chunks[wanted], pa.string())),
            index=rows,
            name=header[position].strip(),
        ).iloc[: body.last_filled_row - at - 1]
        for wanted, position in positions.items()
    }
    return Table(source.name, columns, separator, notices + body.notices())


def _head(source: _Source, separator: str) -> list[Record]:
    head: list[Record] = []
    try:
        for record in islice(source.records(separator), limits.HEADER_ROWS):
            head.append(record[: limits.FILE_COLUMNS + 1])
    except _QuoteError:
        pass  # Under the right separator, the full read reports it.
    return head


def _choose_separator(source: _Source, request: Request) -> str:
    if request.separator is not None:
        return request.separator if len(request.separator) == 1 else "\t"

    def merit(separator: str) -> tuple[int, int]:
        head = _head(source, separator)
        at, found = find_header(head, request.columns)
        # Any sentence splits at spaces, so a wide row is no evidence that they separate cells.
        return found, len(head[at]) if head and separator != " " else 0

    return max(SEPARATORS, key=merit)


def _has_row_names(header: Record, below: list[Record]) -> bool:
    """R's `write.table` gives the column of row names no header cell."""
    rows = [record for record in below if "".join(record).strip()]
    return (
        all(len(record) == len(header) + 1 for record in rows)
        and any(record[-1].strip() for record in rows)
        and len({record[0] for record in rows}) == len(rows)
    )


class _Body:
    """The records below the header, gathered into Arrow arrays a batch at a time."""

    def __init__(
        self,
        name: str,
        separator: str,
        width: int,
        positions: dict[str, int],
        first_row: int,
        skipped: tuple[int, ...],
    ) -> None:
        self.name, self.separator, self.width = name, separator, width
        self.positions, self.next_row, self.skipped = positions, first_row, set(skipped)
        self.chunks: dict[str, list[pa.Array]] = {wanted: [] for wanted in positions}
        self.last_filled_row = first_row - 1  # Spreadsheets pad a table with empty rows.
        self.short_rows: list[int] = []
        self.joined_rows: list[int] = []

    def add(self, batch: list[Record]) -> None:
        for i in np.flatnonzero(np.fromiter(map(len, batch), int) != self.width):
            batch[i] = self._to_width(batch[i], self.next_row + int(i))
        for position, cells in enumerate(zip(*batch, strict=True)):
            if "\n" in "".join(cells):
                self._note_joined_rows(cells)
            for wanted in self.positions:
                if self.positions[wanted] == position:
                    self.chunks[wanted].append(pa.array(cells, pa.string()))
        filled = (i for i in reversed(range(len(batch))) if "".join(batch[i]).strip())
        if (last := next(filled, None)) is not None:
            self.last_filled_row = self.next_row + last
        self.next_row += len(batch)

    def _to_width(self, record: Record, row: int) -> Record:
        if row not in self.skipped:
            if "".join(record[self.width :]).strip():
                raise InputError(
                    f"{self.name}: row {row} has {len(record)} cells, but the header has "
                    f"{self.width}. Put quotes around any value that holds {self.separator!r}, "
                    f"or leave the row out with --skip-rows {row} (skip_rows=[{row}])."
                )
            if len(record) < self.width and "".join(record).strip():
                self.short_rows.append(row)
        return (record + [""] * self.width)[: self.width]

    def _note_joined_rows(self, cells: tuple[str, ...]) -> None:
        """Two stray quotes in one column are valid CSV, and hide the rows between them."""
        self.joined_rows += [
            self.next_row + i
            for i, cell in enumerate(cells)
            if 0 < cell.count("\n") * (self.width - 1) == cell.count(self.separator)
        ]

    def notices(self) -> list[str]:
        notices = []
        if self.short_rows:
            notices.append(
                f"Rows with fewer cells than the header: {len(self.short_rows):,}, first row "
                f"{self.short_rows[0]}. Their last cells were taken as empty. If a cell is "
                "lacking further left, the values after it are in the wrong columns: mend the row."
            )
        if self.joined_rows:
            notices.append(
                f"A quoted cell in row {self.joined_rows[0]} seems to hold whole rows of the "
                "table, which were not read as rows. Look there for a stray quotation mark."
            )
        return notices
