"""The copy of a study's file and code in its store, by which the folder can stand in for them."""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from lvsim.errors import InputError
from lvsim.harness.spec.settings import Settings, flags
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import Archive
from lvsim.harness.units import amount
from lvsim.harness.usercode.inventory import installed_versions, take_inventory

_STUDY, _REPLACED, _PACKAGES = "study", "replaced", "requirements.txt"
_LISTED = 10


class Draft(NamedTuple):
    """An archive that is yet to be written: its record, and its files by name."""

    record: Archive
    contents: dict[str, bytes]


def draft_archive(
    tables: Mapping[str, Any], path: Path, replications: int | None, settings: Settings
) -> Draft:
    """The archive of the study that was read from `path`, and run with these two changes."""
    inventory = take_inventory(tables, path.parent)
    files = {path.name: path} | inventory.code
    contents = {name: file.read_bytes() for name, file in files.items()}
    record = Archive(
        study=path.name,
        files={name: _digest(content) for name, content in contents.items()},
        data={k: file.stat().st_size for k, file in inventory.data.items() if k not in files},
        packages=inventory.packages,
        replications=replications,
        origin=str(path.parent.absolute()),
        settings=settings,
    )
    return Draft(record, contents)


def redraft(store: Store, replications: int | None, settings: Settings) -> Draft:
    """The archive of `store`, for a run that goes on from it on this machine."""
    record = _record(store)
    update = {"packages": installed_versions(record.packages), "replications": replications}
    return Draft(record.model_copy(update=update | {"settings": settings}), contents(store))


def keep(store: Store, files: Mapping[str, bytes], earlier: Archive | None) -> list[str]:
    """Write the `files` that the manifest lists, and set aside what they replace.

    Gives a sentence for each file that had been edited since the `earlier` archive was written.
    """
    told, known = [], earlier.files if earlier else {}
    for name in sorted(known.keys() | files.keys()):
        path, new = store.folder / _STUDY / name, files.get(name)
        if (old := _read(path)) == new:
            continue
        if old is not None:
            aside = store.folder / _REPLACED / f"{path.name}.{_digest(old)[:8]}"
            store.write(aside, old)
            path.unlink()
            if name in known and _digest(old) != known[name]:
                told.append(f"{_shown(store, name)} had been edited. That edit is kept as {aside}.")
        if new is not None:
            store.write(path, new)
    packages = dict(_record(store).packages)
    lines = [f"# Python {packages.pop('python', '')}", *map("==".join, packages.items()), ""]
    if _read(store.folder / _PACKAGES) != (listed := "\n".join(lines).encode()):
        store.write(store.folder / _PACKAGES, listed)
    return told


def contents(store: Store) -> dict[str, bytes]:
    """The files of an intact archive, by name."""
    return {name: (store.folder / _STUDY / name).read_bytes() for name in _record(store).files}


def is_intact(store: Store) -> bool:
    """Whether `store` has an archive, and each of its files is as lvsim wrote it."""
    return bool(store.manifest and store.manifest.archive and not edits(store))


def study_file(store: Store) -> Path:
    """The study's file in `store`, unless there is none or the archive was edited."""
    if not (store.manifest and store.manifest.archive):
        raise InputError(
            f"{store.out} holds results but no copy of their study, which came from a dict, from "
            "`lvsim solve` or from an earlier release. Name the study itself, as in "
            f"`lvsim run STUDY --out {store.out}`."
        )
    if changed := edits(store):
        raise InputError(" ".join(changed))
    return _shown(store, store.manifest.archive.study)


def edits(store: Store) -> list[str]:
    """Sentences on the files of the archive that are not as lvsim wrote them."""
    if not (store.manifest and (record := store.manifest.archive)):
        return []
    found = {name: _read(store.folder / _STUDY / name) for name in record.files}
    told = [
        f"{_shown(store, name)} {'is missing' if held is None else 'was edited after the run'}."
        for name, held in found.items()
        if held is None or _digest(held) != record.files[name]
    ]
    options = f"{shlex.join(flags(record.settings))} --out {store.out}".lstrip()
    remedy = (
        "So the folder no longer holds the study that gave its results, which are unharmed. "
        f"Restore it, or run the original study with {options}. To go on with the study "
        f"as it now is: lvsim run {_shown(store, record.study)} {options}"
    )
    return [*told, remedy] if told else []


def lacking_data(store: Store) -> list[str]:
    """A sentence on the files that the study names, and that its archive would not find."""
    if not (store.manifest and (record := store.manifest.archive)):
        return []
    lacking = [
        f"{name} ({amount(size)})"
        for name, size in record.data.items()
        if not (store.folder / _STUDY / name).is_file()
    ]
    more = f" and {len(lacking) - _LISTED:,} more" if len(lacking) > _LISTED else ""
    told = (
        f"The archive lacks data files that the study names: {', '.join(lacking[:_LISTED])}{more}. "
        f"To run it from this folder, copy them to {_shown(store, '')}, or to the current folder "
        "if the code looks for them there."
    )
    return [told] if lacking else []


def other_packages(store: Store) -> list[str]:
    """A sentence on the packages whose versions here are not those of the archive."""
    then = _record(store).packages
    now = installed_versions(then)
    differing = [
        f"{k} {v} (here {now.get(k, 'absent')})" for k, v in then.items() if now.get(k) != v
    ]
    told = (
        f"The study was last run with {', '.join(differing)}. Other versions may give other "
        f"numbers. {store.out / 'store' / _PACKAGES} lists them all."
    )
    return [told] if differing else []


def _record(store: Store) -> Archive:
    assert store.manifest and store.manifest.archive
    return store.manifest.archive


def _shown(store: Store, name: str) -> Path:
    return store.out / "store" / _STUDY / name


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        return path.read_bytes()
    return None


def _digest(content: bytes) -> str:
    # Git and some file transfers change the line ends.
    return sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:32]
