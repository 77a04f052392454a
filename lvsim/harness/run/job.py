"""Bringing a store up to date with a study."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.errors import InputError, check_count
from lvsim.harness.faults import Interrupted, StopSignals
from lvsim.harness.run.backlog import Shard
from lvsim.harness.run.driver import Driver, open_pool
from lvsim.harness.run.pool import Pool
from lvsim.harness.run.progress import warn
from lvsim.harness.run.recheck import Recheck
from lvsim.harness.run.schedule import Schedule
from lvsim.harness.spec.grid import label, select_some
from lvsim.harness.spec.settings import Settings, flags
from lvsim.harness.spec.study import Study
from lvsim.harness.store.archive import Draft, keep
from lvsim.harness.store.folder import Store, writing
from lvsim.harness.store.manifest import Manifest, describe_study
from lvsim.harness.store.pulse import beating
from lvsim.harness.tasks import Method

MAX_WORKERS = 1024


@contextmanager
def running(folder: Path) -> Iterator[tuple[Store, StopSignals]]:
    """The store under `folder`, locked for a run. An interruption says what is kept."""
    with StopSignals() as signals, writing(folder) as store, beating(store.folder):
        try:
            yield store, signals
        except KeyboardInterrupt:
            kept = sum(len(store.done(key)) for key in store.stored_keys())
            raise Interrupted(
                f"Interrupted. {kept:,} fits are stored in {folder}. "
                "Run the same command again to resume."
            ) from None


@dataclass
class Job:
    """Which part of a study to run, and where. Checked when made, before the store is touched."""

    study: Study
    only: Mapping[str, Any]
    shard: Shard
    workers: int | None
    scheduler: Any
    quiet: bool
    retry_failed: bool = False
    archive: Draft | None = None

    def __post_init__(self) -> None:
        labels = [cell.labels for cell in self.study.cells]
        only = self.study.swept.as_methods(self.only, self.study.methods)
        self.positions, self.methods = select_some(labels, self.study.methods, only)
        if self.workers is not None:
            check_count("workers", self.workers, most=MAX_WORKERS)
            if self.scheduler is not None:
                raise InputError("A scheduler brings its own workers. Leave out --workers.")
        if self.study.spec.target and self.shard.count > 1:
            raise InputError(
                "A study with a [target] cannot be sharded, since each cell stops on all its rows. "
                "Give --replications, use --scheduler, or split the cells with --only."
            )

    def plan(self, store: Store, source: str | None, provenance: dict[str, str]) -> Manifest:
        """The manifest that `store` is to have, unless it holds another study. Writes nothing."""
        earlier = store.manifest
        manifest = describe_study(self.study, source, provenance, earlier)
        if (
            earlier
            and earlier.name != manifest.name
            and earlier.work_keys().isdisjoint(manifest.work_keys())
        ):
            raise InputError(
                f"{store.out} holds the study {earlier.name!r}, not {manifest.name!r}. "
                "Choose another --out."
            )
        if self.retry_failed and not (earlier and earlier.work_keys() <= manifest.work_keys()):
            raise InputError(
                f"{store.out} holds {'another form' if earlier else 'no run'} of this study, so "
                "it has no failed fits to run again. Leave out --retry-failed, which computes "
                "what is new or has changed, or give the --out and --seed of the earlier run."
            )
        if self.archive:
            manifest.archive = self.archive.record
        if self.retry_failed and earlier and earlier.archive and manifest.archive:
            manifest.archive.replications = earlier.archive.replications
        store.time_limit = manifest.time_limit
        store.follow(manifest)
        return manifest

    def begin(self, store: Store, source: str | None, provenance: dict[str, str]) -> Manifest:
        """Make `store` ready for this study, and give its new manifest."""
        manifest = self.plan(store, source, provenance)
        for message in store.set_aside_damaged():
            warn(f"{message} Its rows are computed again.")
        return manifest

    def fill(
        self, store: Store, source: str | None, provenance: dict[str, str], signals: StopSignals
    ) -> None:
        """Compute and store the rows that `store` lacks."""
        earlier = store.manifest
        manifest = self.begin(store, source, provenance)
        if earlier and (
            stale := sum(len(store.done(k)) for k in earlier.work_keys() - manifest.work_keys())
        ):
            self._say(f"The study has changed: {stale:,} stored fits are stale, kept but unused.")
        recheck = Recheck(self.study, store, manifest, self._failed(store, manifest))
        schedule = self.schedule(store, manifest)
        with ExitStack() as pools:
            if schedule.unfinished or recheck.methods:
                pool = pools.enter_context(self._pool(schedule, recheck.methods))
                if recheck.before(pool):
                    pools.close()  # There may now be work for more workers.
                    schedule = self.schedule(store, manifest)
                    pool = pools.enter_context(self._pool(schedule, []))
            if schedule.unfinished:
                self._save(store, manifest)
                if self.retry_failed:
                    held = (each for key in manifest.work_keys() for each in store.held(key))
                    store.attempt = 1 + max(each.kind.attempt for each in held)
                elif self.shard.count > 1:
                    share = self.study.replications // self.shard.count
                    recheck.witness(pool, self.positions, self.methods, share)
                Driver(schedule, store, manifest, self.quiet).run(pool, signals)
                recheck.after(pool)
                store.save(manifest)
                return
        recheck.find_constants()
        # The provenance and the packages stay those of the run which made the results.
        if earlier and earlier.archive and manifest.archive:
            manifest.archive.packages |= earlier.archive.packages
        if earlier and earlier == manifest.model_copy(update={"provenance": earlier.provenance}):
            manifest = earlier
        self._save(store, manifest)
        why = (
            "no stored fit has failed" if self.retry_failed else "all that was asked for is stored"
        )
        self._say(f"Nothing to compute: {why}.")

    def schedule(self, store: Store, manifest: Manifest) -> Schedule:
        """The work that is to be done."""
        chosen, failed = (self.positions, self.methods, self.shard), self._failed(store, manifest)
        return Schedule(self.study, store, manifest, *chosen, failed=failed)

    def _failed(self, store: Store, manifest: Manifest) -> dict[str, np.ndarray] | None:
        return {k: store.failed(k) for k in manifest.work_keys()} if self.retry_failed else None

    def _save(self, store: Store, manifest: Manifest) -> None:
        earlier = store.manifest
        if manifest != earlier:
            store.save(manifest)
        if self.archive:
            before = earlier.archive if earlier else None
            for message in keep(store, self.archive.contents, before):
                warn(message)

    def _pool(self, schedule: Schedule, also: list[Method]) -> closing[Pool]:
        return closing(open_pool(schedule, self.workers, self.scheduler, self.quiet, also))

    def _say(self, message: str) -> None:
        if not self.quiet:
            warn(message)


def command_for(
    verb: str,
    study: str | Path | Mapping[str, Any],
    only: Mapping[str, Any],
    settings: Settings | None = None,
    **options: Any,
) -> str:
    """`lvsim <verb>` with the `options` that are not None. Give those that affect the results."""
    if isinstance(study, Mapping):
        return f"lvsim.{verb}(...) from Python"
    words = ["lvsim", verb, Path(study).name if Path(study).is_absolute() else str(study)]
    for name, value in options.items():
        if value is not None:
            words += [f"--{name}", *map(str, value if isinstance(value, tuple) else [value])]
    words += flags(settings or {})
    for key, wanted in only.items():
        for value in wanted if isinstance(wanted, list) else [wanted]:
            words += ["--only", f"{key}={label(value)}"]
    return shlex.join(words)
