"""Files of Stata, SPSS and SAS: the stored values, with their labels kept beside them."""

import datetime
import io
import mmap
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from lvsim.data.read.frames import from_pandas, numbered, wanted_names
from lvsim.data.read.table import Table, choose_table, find_header
from lvsim.data.request import Request, option

_XPORT_RECORD = 80  # bytes; the format does not say how many rows it holds
_XPORT_HEADER = 3 * _XPORT_RECORD  # of the whole file, before its tables


def read_labelled(kind: str, path: Path, name: str, request: Request) -> Table:
    """`kind` names a reader of pyreadstat. Values that the file declares missing come as NaN."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")

    member = _xport_member(path, name, request) if kind == "xport" else None

    def load(encoding: str | None) -> tuple[Any, Any, dict[str, Any]]:
        options = {"encoding": encoding} if encoding and kind != "por" else {}
        # Opened here, since the library cannot open every path that Python can.
        file: BinaryIO = path.open("rb") if member is None else io.BytesIO(member)

        def take(**more: Any) -> tuple[Any, Any]:
            file.seek(0)
            return read(file, **options, **more)

        with file, warnings.catch_warnings(action="ignore"):
            whole = take(metadataonly=True, **{"user_missing": True} if kind == "sav" else {})[1]
            names = wanted_names(whole.column_names, whole.number_rows or 0, name, request)
            frame, about = take(usecols=names)
            # The library makes a time of day of each duration, and so takes 36 hours for 12.
            if clocks := [title for title in names if _holds_times(frame[title])]:
                stored = take(usecols=clocks, disable_datetime_conversion=True)[0]
                seconds = stored[clocks] / (1000 if kind == "dta" else 1)
                frame[clocks] = seconds.map(_duration, na_action="ignore")
        return frame, about, whole.missing_ranges

    notices = []
    try:
        frame, about, missing = load(
            request.encoding and request.encoding.replace("latin-1", "latin1")
        )
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        undecodable = isinstance(error, UnicodeDecodeError) or "encoding" in str(error)
        if request.encoding or not undecodable:
            raise
        frame, about, missing = load("latin1")
        notices.append(
            f"The text in {name} is not in the encoding that the file declares, and was read as "
            f"Latin-1. If that is wrong, name the right one, as in {option('encoding', 'cp1250')}."
        )
    if kind == "xport" and path.stat().st_size % _XPORT_RECORD:
        notices.append(f"{name} ends in the middle of a record, so its last rows may be lost.")
    table = from_pandas(numbered(frame), name, request)
    table.notices = notices
    table.variable_labels = {
        title: label.strip() for title, label in about.column_names_to_labels.items() if label
    }
    table.value_labels = about.variable_value_labels
    table.missing_ranges = {
        title: [(span["lo"], span["hi"]) for span in spans] for title, spans in missing.items()
    }
    return table


def _holds_times(cells: pd.Series) -> bool:
    first = cells.first_valid_index()
    return first is not None and isinstance(cells[first], datetime.time)


def _duration(seconds: float) -> str:
    """As a time of day is written, but with any number of hours."""
    hours, rest = divmod(datetime.timedelta(seconds=abs(seconds)), datetime.timedelta(hours=1))
    return f"{'-' * (seconds < 0)}{hours:02}{str(rest)[1:]}"


def _xport_member(path: Path, name: str, request: Request) -> bytes | None:
    """The wanted table as a file of its own, if there are several. The library would read on."""
    import pyreadstat

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        # Whole files may have been joined, so a table also ends at the header of the next file.
        marks = [
            (found.start(), found[1])
            for found in re.finditer(rb"HEADER RECORD\*{7}(MEMB|LIB)[A-Z8 ]{4,5}HEADER RECORD", raw)
            if found.start() % _XPORT_RECORD == 0
        ]
        if sum(mark == b"MEMB" for _, mark in marks) < 2:
            return None
        members: dict[str, bytes] = {}
        counts = {}
        ends = [start for start, _ in marks[1:]] + [len(raw)]
        for (start, mark), end in zip(marks, ends, strict=True):
            if mark == b"LIB":
                header = raw[start : start + _XPORT_HEADER]
                continue
            member = header + raw[start:end]
            _, about = pyreadstat.read_xport(
                io.BytesIO(member), metadataonly=True, encoding="latin1"
            )
            title = about.table_name or ""
            title = title if title and title not in members else f"{title}{len(members) + 1}"
            members[title] = member
            counts[title] = find_header([about.column_names], request.columns)[1]
    return members[choose_table(counts, name, request, "table")]
