"""A file of any supported kind, or a data frame, as a `Table`."""

import os
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from lvsim.data import limits
from lvsim.data.read import frames, packed
from lvsim.data.read.delimited import read_delimited
from lvsim.data.read.json_records import is_json, read_json
from lvsim.data.read.labelled import read_labelled
from lvsim.data.read.r_objects import read_r
from lvsim.data.read.table import Table
from lvsim.data.read.workbook import read_workbook
from lvsim.data.request import Request
from lvsim.errors import InputError

Source: TypeAlias = pd.DataFrame | frames.ArrowStream | str | os.PathLike[str]
Reader = Callable[[Path, str, Request], Table]

# Each kind of file, with a pattern for its first bytes and its reader.
_READERS: dict[str, tuple[bytes, Reader]] = {
    "a workbook": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", read_workbook),
    "Parquet": (rb"PAR1", frames.read_parquet),
    "Feather": (rb"ARROW1\0|FEA1\0|\xff{4}...\0[\x04-\x20]\0\0\0", frames.read_feather),
    "Stata data": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", partial(read_labelled, "dta")),
    "SPSS data": (rb"\$FL[23]", partial(read_labelled, "sav")),
    "portable SPSS data": (rb".{40}ASCII SPSS PORT FILE", partial(read_labelled, "por")),
    "SAS data": (rb"\0{12}\xc2\xea\x81\x60", partial(read_labelled, "sas7bdat")),
    "SAS transport data": (rb"HEADER RECORD\*{7}LIB", partial(read_labelled, "xport")),
    "R data": (rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d+\r?\n", read_r),
}
_UNREADABLE = {
    "a PDF": rb"%PDF",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*",
    "a web page": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html[\s>]|table[\s>])",
    "an XML document": rb"(\xef\xbb\xbf)?<\?xml",
    "an RTF document": rb"\{\\rtf",
    "a SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\0-\x1f]",
    "a SAS catalogue of formats": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a program": rb"\x7fELF|MZ\x90\0",
}
_FORMATS = (
    "lvsim reads delimited text, JSON lines, Excel, OpenDocument, Parquet, Feather, Stata, SPSS, "
    "SAS and R files. Save the table as one of them."
)
_PACKINGS = 2  # A zip file may hold an .rds file, which is itself compressed.


def read_table(source: Source, request: Request) -> Table:
    """The requested columns of `source`. A file's kind is told by its first bytes."""
    if not isinstance(source, str | os.PathLike):
        return frames.read_frame(source, request)
    path = Path(source).expanduser()
    try:
        if not path.is_file():
            cause = "is not a plain file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of the file that holds the table.")
        limits.check_limit(
            path.name, path.stat().st_size, "bytes", limits.FILE_BYTES, "Save fewer columns."
        )
        return _read_file(path, path.name, request, _PACKINGS)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _read_file(path: Path, name: str, request: Request, packings: int) -> Table:
    with path.open("rb") as file:
        start = file.read(4096)
    if packing := packed.packing_of(path, name, start):
        if not packings:
            raise InputError(f"{name} is packed several times over. Unpack it first.")
        with tempfile.TemporaryDirectory(prefix="lvsim-") as folder:
            inner = Path(folder, "table")
            name, request = packed.unpack(packing, path, name, request, inner)
            return _read_file(inner, name, request, packings - 1)
    for kind, (mark, read) in _READERS.items():
        if re.match(mark, start, re.DOTALL):
            return _guarded(read, kind, path, name, request)
    for kind, mark in _UNREADABLE.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{name} is {kind}. {_FORMATS}")
    if request.encoding is None and _is_binary(start):
        raise InputError(f"{name} holds binary data of a kind that is not known. {_FORMATS}")
    raw = path.read_bytes()
    if not is_json(start):
        try:
            return read_delimited(raw, name, request)
        except InputError:
            if not is_json(start, anywhere=True):  # below a comment or a title
                raise
    return read_json(raw, name, request)


def _is_binary(start: bytes) -> bool:
    """Whether control characters abound, however the bytes are read as text."""
    if start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):
        return False
    # Text may be padded with zero bytes, but is never mostly zeros before its first line ends.
    first_line = re.split(rb"[\r\n]", start)[0]
    if first_line.count(0) > 0.6 * len(first_line) > 30:
        return True
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c\x1d]", start)) <= len(start) / 100:
        return False
    # In UTF-16 without its mark, the zero bytes fall on every second place.
    fewer, more = sorted((start[::2].count(0), start[1::2].count(0)))
    return more < len(start) / 8 or fewer > more / 4


def _guarded(read: Reader, kind: str, path: Path, name: str, request: Request) -> Table:
    try:
        return read(path, name, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own many errors for a damaged file.
        raise InputError(
            f"{name} cannot be read as {kind} ({' '.join(str(error).split())[:200]}). "
            "If it is damaged or has a password, save it again plainly, or as CSV."
        ) from error
