"""A run's store: a manifest, and chunks that are written whole and never changed."""

import errno
import os
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from lvsim.errors import InputError
from lvsim.harness.faults import RunError
from lvsim.harness.store import chunks, rule
from lvsim.harness.store.chunks import CHUNK_NAME, Segment
from lvsim.harness.store.manifest import Manifest, read_manifest
from lvsim.harness.store.pulse import read_pulse
from lvsim.harness.tasks import Block

_LOCK, _MANIFEST = "lvsim.lock", "manifest.json"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
_PARTIAL = re.compile(r"\.lvsim-[0-9a-f]{16}\.partial")


class Store:
    """The store under the run's folder `out`, as it was when opened and as extended since."""

    def __init__(self, out: Path) -> None:
        self.out = out
        self.folder = out.absolute() / "store"
        self.chunk_names: list[str] = []
        self.damaged: list[Path] = []
        # By key: the chunks whose rows no longer count, and the lineage that new rows get
        self.retired: dict[str, set[str]] = defaultdict(set)
        self.lineages: dict[str, str] = {}
        self.attempt = 0  # That of new rows
        self._retired_by_chunks: dict[str, set[str]] = defaultdict(set)
        self._segments: dict[str, list[Segment]] = defaultdict(list)
        path = out / "store" / _MANIFEST
        self.manifest = read_manifest(path) if path.is_file() else None
        self._former: dict[str, str] = {}
        if self.manifest:
            self.follow(self.manifest)
        self.time_limit = self.manifest.time_limit if self.manifest else None
        for path in sorted(self.folder.glob("chunks/*.parquet")):
            if CHUNK_NAME.fullmatch(path.name):
                self._index(path)

    @classmethod
    def existing(cls, out: Path) -> "Store":
        """Open for reading a store that must be there. `out` may also be the store itself."""
        if out.absolute().name == "store" and (out / _MANIFEST).is_file():
            out = out.absolute().parent
        store = cls(out)
        if store.manifest is None and (pulse := read_pulse(store.folder)) and pulse.is_alive():
            raise InputError(f"A run is starting in {out}, and has stored nothing yet. Try later.")
        if store.manifest is None:
            raise InputError(
                f"{out} holds no store (store/{_MANIFEST} is missing). "
                "Name the folder that `lvsim run` wrote, or run the study first."
            )
        return store

    @classmethod
    def for_planning(cls, out: Path) -> "Store":
        """Open for reading a store that may be yet to come, if a run could write it."""
        if blocking := [
            each for each in (out / "store", *(out / "store").parents) if each.is_file()
        ]:
            raise InputError(f"{blocking[0]} is a file, not a folder. Choose another --out.")
        _check_ours(out / "store")
        return cls(out)

    def stored_keys(self) -> set[str]:
        """The keys that have rows."""
        successors = {former: key for key, former in self._former.items()}
        return {successors.get(key, key) for key in self._segments}

    def follow(self, manifest: Manifest) -> None:
        """Count the rows as `manifest` says: those of former keys too, and no retired ones."""
        self._former = {key: former for former, key in manifest.successors.items()}
        self.retire(manifest.retired)

    def retire(self, marks: Mapping[str, Iterable[str]]) -> None:
        """Stop counting the rows of each key in the named chunks. The next writes record that."""
        for key, names in marks.items():
            self.retired[key].update(names)

    def held(self, key: str) -> list[Segment]:
        """All rows of `key`, even those that do not count."""
        former = self._segments.get(self._former.get(key, ""), [])
        renamed = [replace(each, kind=each.kind._replace(key=key)) for each in former]
        return renamed + self._segments.get(key, [])

    def standing(self, key: str) -> list[Segment]:
        """The rows of `key` that may count, the best first."""
        return rule.standing(self.held(key), self.retired.get(key, ()), self.time_limit)

    def segments(self, key: str) -> list[Segment]:
        """The rows of `key` that count: each replication once."""
        return rule.counting(self.standing(key))

    def is_contradictory(self, key: str) -> bool:
        """Whether `key` has replications with two results, though its code is reproducible."""
        if self.manifest and self.manifest.doubts.get(key) == "irreproducible":
            return False
        return rule.contradiction(rule.overlaps(self.standing(key))) is not None

    def done(self, key: str) -> np.ndarray:
        """The stored replication numbers of `key`, in order."""
        stored = [segment.replications for segment in self.segments(key)]
        return np.sort(np.concatenate(stored)) if stored else np.empty(0, np.int32)

    def failed(self, key: str) -> np.ndarray:
        """The numbers of the replications of `key` that count and have failed."""
        found = [segment.replications[segment.failed()] for segment in self.segments(key)]
        return np.concatenate(found) if found else np.empty(0, np.int32)

    def size(self) -> int:
        """The bytes of its files."""
        total = 0
        for path in self.folder.rglob("*"):
            with suppress(OSError):  # A run may rename it meanwhile.
                total += path.stat().st_size if path.is_file() else 0
        return total

    def save(self, manifest: Manifest) -> None:
        """Replace the manifest."""
        self.follow(manifest)
        manifest.retired = {key: sorted(names) for key, names in self.retired.items()}
        self.write(self.folder / _MANIFEST, manifest.model_dump_json(indent=1).encode())
        self.manifest, self.time_limit = manifest, manifest.time_limit

    def append(self, blocks: Iterable[Block], witness: bool = False) -> None:
        """Store `blocks` as one new chunk, with the retirements that no chunk records yet."""
        marks: dict[str, Any] = {"witness": witness, "attempt": self.attempt}
        stamped = (
            replace(b, kind=b.kind._replace(lineage=self.lineages.get(b.key, ""), **marks))
            for b in blocks
        )
        retires = {
            key: sorted(new)
            for key, names in self.retired.items()
            if (new := names - self._retired_by_chunks[key])
        }
        self.add_chunk(*chunks.encode(stamped, retires))

    def add_chunk(self, name: str, content: bytes | pa.Buffer) -> None:
        """Store a chunk under its name."""
        self.write(self.folder / "chunks" / name, content)
        self._index(self.folder / "chunks" / name)

    def set_aside_damaged(self) -> list[str]:
        """Move the damaged chunks out of the way, and say so."""
        messages = []
        for path in self.damaged:
            place = self.folder / "damaged" / f"{path.name}.{secrets.token_hex(4)}"
            place.parent.mkdir(exist_ok=True)
            path.rename(place)
            messages.append(
                f"The chunk {path.name} is damaged, and is set aside in {place.parent}."
            )
        self.damaged = []
        return messages

    def write(self, path: Path, content: bytes | pa.Buffer) -> None:
        """Put a file in place whole, or not at all."""
        partial = self.folder / f".lvsim-{secrets.token_hex(8)}.partial"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            raise RunError(
                f"Cannot write to {self.out / 'store'}: {error.strerror}. What was stored is "
                "intact. If the disk is full, free some space; then run the same command to go on."
            ) from error
        finally:
            with suppress(OSError):
                partial.unlink()

    def _index(self, path: Path) -> None:
        index = chunks.read_index(path)
        if index is None:
            self.damaged.append(path)
            return
        self.chunk_names.append(path.name)
        for segment in index.segments:
            self._segments[segment.key].append(segment)
        self.retire(index.retires)
        for key, names in index.retires.items():
            self._retired_by_chunks[key].update(names)


@contextmanager
def writing(out: Path) -> Iterator[Store]:
    """The store under `out`, made if need be, and locked against other writers."""
    folder = out / "store"
    try:
        _check_ours(folder)
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquire(folder)
    except Timeout as error:
        raise InputError(
            f"Another lvsim is writing to {out}. Wait for it to end, or choose another --out. "
            "If none is running, one was killed on a disk without file locks: remove "
            f"{error.lock_file}."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {out}: {error.strerror}. Choose another folder with --out."
        ) from None
    try:
        for path in folder.iterdir():
            if _PARTIAL.fullmatch(path.name):
                path.unlink()
        yield Store(out)
    finally:
        lock.release()


def _acquire(folder: Path) -> BaseFileLock:
    """The system's lock, which ends with its holder; on a disk that has none, a marker file."""
    lock: BaseFileLock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        lock = SoftFileLock(folder / f".{_LOCK}", timeout=0)
        lock.acquire()
    return lock


def _check_ours(folder: Path) -> None:
    if (folder / _MANIFEST).exists():
        read_manifest(folder / _MANIFEST)
    elif folder.is_dir() and not any(
        CHUNK_NAME.fullmatch(path.name) for path in folder.glob("chunks/*")
    ):
        for path in folder.iterdir():
            if path.name != _LOCK and not path.name.startswith("."):
                raise InputError(
                    f"{folder} holds {path.name}, which lvsim did not write. Choose another --out."
                )
