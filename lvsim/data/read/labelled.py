"""Files of Stata, SPSS and SAS: the stored values, with their labels kept beside them."""

import warnings
from pathlib import Path
from typing import Any

from lvsim.data.read.frames import from_pandas, numbered, wanted_names
from lvsim.data.read.table import Table
from lvsim.data.request import Request, option

_XPORT_RECORD = 80  # bytes; the format does not say how many rows it holds


def read_labelled(kind: str, path: Path, name: str, request: Request) -> Table:
    """`kind` names a reader of pyreadstat. Values that the file declares missing come as NaN."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")

    def load(encoding: str | None) -> tuple[Any, Any]:
        options = {"encoding": encoding} if encoding and kind != "por" else {}
        # Opened here, since the library cannot open every path that Python can.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            about = read(file, metadataonly=True, **options)[1]
            names = wanted_names(about.column_names, about.number_rows or 0, name, request)
            file.seek(0)
            return read(file, usecols=names, **options)

    notices = []
    try:
        frame, about = load(request.encoding and request.encoding.replace("latin-1", "latin1"))
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        undecodable = isinstance(error, UnicodeDecodeError) or "encoding" in str(error)
        if request.encoding or not undecodable:
            raise
        frame, about = load("latin1")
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
    return table
