"""Writes a report's files, and never overwrites or deletes a file that lvsim did not write.

A ledger in the folder holds a digest of every file written. A file is lvsim's own only while it
matches its digest, so one that the user has edited is protected too.
"""

import json
import secrets
from collections.abc import Iterable, Mapping
from hashlib import sha256
from pathlib import Path

from lvsim.errors import InputError

LEDGER = ".lvsim-report.json"
Ledger = dict[str, list[str]]


def check_folder(out: Path, names: Iterable[str] = ("index.html", "summary.csv")) -> None:
    """Raise InputError if writing `names` into `out` would destroy something of the user's."""
    ledger = _read_ledger(out)
    for name in names:
        path = out / name
        for parent in path.parents:
            if parent.exists() and not parent.is_dir():
                raise InputError(f"{parent} is a file, not a folder. Move it or choose another.")
        if (path.exists() or path.is_symlink()) and not _is_ours(path, ledger.get(name, [])):
            reason = "was changed after lvsim wrote it" if name in ledger else "is not lvsim's"
            raise InputError(
                f"{path} {reason}, and the report would overwrite it. "
                "Move or delete it, or choose another folder with --out."
            )


def write_folder(out: Path, files: Mapping[str, str | bytes]) -> None:
    """Write `files` (relative name to content) and remove the rest of an earlier report."""
    contents = {name: c.encode() if isinstance(c, str) else c for name, c in files.items()}
    check_folder(out, contents)
    old = _read_ledger(out)
    new = {name: [_digest(content)] for name, content in contents.items()}
    # Until every file is replaced, the ledger lists both its old and its new digest. A run that
    # is killed here can therefore still tell its own files from the user's.
    _write_ledger(out, {name: old.get(name, []) + new.get(name, []) for name in old | new})
    for name, content in contents.items():
        replace_file(out / name, content)
    for name in old.keys() - new.keys():
        if _is_ours(out / name, old[name]):
            (out / name).unlink()
    _write_ledger(out, new)


def _digest(content: bytes) -> str:
    # Git may change the line ends of a committed report.
    return sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _is_ours(path: Path, digests: list[str]) -> bool:
    if not digests or path.is_symlink() or not path.is_file():
        return False
    return _digest(path.read_bytes()) in digests


def _read_ledger(out: Path) -> Ledger:
    path = out / LEDGER
    if not path.exists():
        return {}
    try:
        entries = json.loads(path.read_bytes())["files"].items()
        inside = out.resolve()
        return {n: list(d) for n, d in entries if (out / n).resolve().is_relative_to(inside)}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path}, the list of the report's files, cannot be read. "
            "Delete it and the old report, or choose another folder with --out."
        ) from None


def _write_ledger(out: Path, ledger: Ledger) -> None:
    replace_file(out / LEDGER, json.dumps({"files": ledger}, sort_keys=True).encode() + b"\n")


def replace_file(path: Path, content: bytes) -> None:
    """Put a file in place whole, or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        # A failed write names no file, and a failed rename names the draft.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
