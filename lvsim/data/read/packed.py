"""Compressed files and zip archives, unpacked within the limit on a file's size."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from lvsim.data import limits
from lvsim.data.read.table import choose_part, fold
from lvsim.data.request import Request, option
from lvsim.errors import InputError

_STREAMS: dict[str, tuple[bytes, Callable[[Path], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", lambda path: pa.input_stream(path, "zstd")),
}
# Other documents that are zip archives, by a member that gives them away.
_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "index/document.iwa": "a document of Apple's Numbers or Pages",
}
_TABLE_FILE = re.compile(
    r"\.([ct]sv|tab|dat|(nd)?jsonl?|xls[xmb]?|ods|parquet|feather|arrow|dta|z?sav|por|sas7bdat|xpt"
    r"|rds|rda(ta)?|gz)$",
    re.IGNORECASE,
)
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def packing_of(path: Path, name: str, start: bytes) -> str | None:
    """How the file is packed, if it is. A workbook is a zip archive, but counts as not packed."""
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return next((kind for kind, (mark, _) in _STREAMS.items() if re.match(mark, start)), None)
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.lower().replace("\\", "/") for member in archive.namelist()}
    except (*_DAMAGE, ValueError):
        return "zip" if name.lower().endswith(".zip") else None
    kind = next((kind for member, kind in _DOCUMENTS.items() if member in members), None)
    if b"opendocument.text" in start:
        kind = "an OpenDocument text"
    if kind:
        raise InputError(f"{name} is {kind}. Save its table as a workbook or as CSV.")
    return None if members & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} else "zip"


def unpack(packing: str, path: Path, name: str, request: Request, to: Path) -> tuple[str, Request]:
    """Write the file's content to `to`. Returns its name, and the request that is left for it."""
    try:
        if packing != "zip":
            with _STREAMS[packing][1](path) as stream:
                _copy(stream, name, to)
            return name, request
        with zipfile.ZipFile(path) as archive:
            member, request = _choose_member(archive, name, request)
            _check_size(name, archive.getinfo(member).file_size)
            with archive.open(member) as stream:
                _copy(stream, name, to)
        return f"{name} ({member})", request
    except _DAMAGE as error:
        raise InputError(
            f"{name} is compressed ({packing}), but cannot be unpacked: {str(error)[:200]}. If it "
            "is cut short or has a password, get it again or unpack it yourself."
        ) from None


def _choose_member(archive: zipfile.ZipFile, name: str, request: Request) -> tuple[str, Request]:
    files = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not re.search(r"(^|/)(\.[^./]|__MACOSX/)", member)
    ]
    if not files:
        raise InputError(f"{name} is a zip archive with no file in it.")
    tables = [member for member in files if _TABLE_FILE.search(member)] or files
    if request.sheet is not None:
        named = [file for file in files if fold(PurePosixPath(file).name) == fold(request.sheet)]
        if named or len(tables) > 1:
            member = (
                named[0] if len(named) == 1 else choose_part(request.sheet, files, name, "file")
            )
            return member, request.model_copy(update={"sheet": None})
    if len(tables) > 1:
        raise InputError(
            f"{name} holds {len(tables):,} files, among them {tables[0]!r} and {tables[1]!r}. "
            f"Choose one, as in {option('sheet', tables[0])}."
        )
    return tables[0], request


def _copy(stream: IO[bytes], name: str, to: Path) -> None:
    with to.open("wb") as file:
        while block := stream.read(2**20):
            _check_size(name, file.tell() + len(block))
            file.write(block)


def _check_size(name: str, size: int) -> None:
    unit = "bytes or more when unpacked"
    limits.check_limit(name, size, unit, limits.FILE_BYTES, "Save fewer columns.")
