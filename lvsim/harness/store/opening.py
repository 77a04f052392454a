"""A study however it was named: by a file, by a dict, or by the folder of an earlier run."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lvsim.errors import InputError
from lvsim.harness.spec.settings import Settings, check_settings, with_settings
from lvsim.harness.spec.studyfile import bundled_studies, read_study, read_toml
from lvsim.harness.store import archive
from lvsim.harness.store.folder import Store


class Opened(NamedTuple):
    """A study's `tables`, with the `seed` and `replications` that replace its own.

    The `settings` of `--set` are in the tables already.

    `path` is its file, `source` its name as a user would give it, and `store` the one that held it,
    as a copy from the folder `origin`.
    """

    tables: Mapping[str, Any]
    path: Path | None
    source: str | None
    seed: int | None
    replications: int | None
    settings: Settings
    store: Store | None = None
    origin: str = ""

    def draft(self) -> archive.Draft | None:
        """What a store is to keep of it. A dict has no file to keep."""
        count = self.replications and int(self.replications)
        if self.store:
            return archive.redraft(self.store, count, self.settings)
        if self.path and self.path.is_file():  # A pipe cannot be read again.
            return archive.draft_archive(self.tables, self.path, count, self.settings)
        return None


def open_study(
    study: Any,
    seed: int | None,
    replications: int | None,
    tell: Callable[[str], None],
    given: Any = None,
) -> Opened:
    """Read `study`, running none of its code. `tell` hears what an earlier run's folder lacks.

    The grid values that are `given` replace the study's, and those of an earlier run.
    """
    settings = check_settings(given)
    is_path = isinstance(study, str | Path) and study not in bundled_studies()
    if not (is_path and (folder := Path(study).expanduser()).is_dir()):
        tables, path = read_study(study)
        source = str(study) if path else None
        return Opened(with_settings(tables, settings), path, source, seed, replications, settings)
    if not any((folder / name).is_file() for name in ("store/manifest.json", "manifest.json")):
        files = sorted(folder.glob("*.toml"))
        raise InputError(
            f"{study} is a folder, but holds no study's store (store/manifest.json is missing). "
            f"Name a study's TOML file{f', such as {files[0]}' if files else ''}, a bundled "
            "study, or the folder that `lvsim run` wrote."
        )
    store = Store.existing(folder)
    path, manifest = archive.study_file(store), store.manifest
    assert manifest and manifest.archive
    for message in archive.lacking_data(store) + archive.other_packages(store):
        tell(message)
    seed = manifest.seed if seed is None else seed
    count = manifest.archive.replications if replications is None else replications
    settings = manifest.archive.settings | settings
    tables, origin = with_settings(read_toml(path), settings), manifest.archive.origin
    return Opened(tables, path, manifest.source, seed, count, settings, store, origin)
