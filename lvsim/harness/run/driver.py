"""The loop that feeds a pool and stores what comes back, the same on a laptop and on a cluster."""

import shutil
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from lvsim.harness.faults import DEATH, DEATHS_ALLOWED, RunError, StopSignals
from lvsim.harness.run.backlog import fit_count
from lvsim.harness.run.cluster import DaskPool
from lvsim.harness.run.footprint import Footprint, too_little_disk
from lvsim.harness.run.pool import TASKS_PER_WORKER, LocalPool, Pool, Receipt
from lvsim.harness.run.progress import ProgressBar, warn
from lvsim.harness.run.schedule import FLUSH_SECONDS, Schedule
from lvsim.harness.run.worker import failed_blocks
from lvsim.harness.spec.grid import describe_cell
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import Manifest
from lvsim.harness.store.pulse import report_pace
from lvsim.harness.tasks import Block, Method, Task
from lvsim.machine import default_workers

FAILURES_AT_START = 20
_FLUSH_NUMBERS = 6_000_000
_POLL_SECONDS, _PACE_SECONDS = 0.1, 1.0
_NOTES_SHOWN = 10


def open_pool(
    schedule: Schedule,
    workers: int | None,
    scheduler: Any,
    quiet: bool,
    also: Sequence[Method] = (),
) -> Pool:
    """The cluster at `scheduler`, or else local workers whose kernels are compiled already.

    They are made ready for the methods that `schedule` has waiting, and `also` for these.
    """
    if scheduler is not None:
        cluster = DaskPool(scheduler)
        if not cluster.size():
            warn("The cluster has no workers yet. Waiting for some to join.")
        return cluster
    busy = [backlog for backlog in schedule.backlogs.values() if backlog.waiting]
    needed = [*also, *(method for backlog in busy for method in backlog.methods.values())]
    methods = [*{method.key: method for method in needed}.values()]
    count = min(workers or default_workers(), sum(backlog.waiting for backlog in busy)) or 1
    return LocalPool(count, methods, announce=(lambda message: None) if quiet else warn)


class Driver:
    """Runs a schedule to its end. Whatever stops it sooner, finished work is stored first."""

    def __init__(self, schedule: Schedule, store: Store, manifest: Manifest, quiet: bool) -> None:
        self._schedule, self._store, self._manifest, self._quiet = schedule, store, manifest, quiet
        self._unsaved: list[Block] = []
        self._unsaved_numbers = 0
        self._saved_at = time.monotonic()
        self._names = {key: name for _, name, key in manifest.work()}
        self._working = {
            name
            for key, name in self._names.items()
            if not all(segment.raised for segment in store.segments(key))
        }
        self._has_weighed = False
        self._noted: set[str] = set()
        self._failures: Counter[str] = Counter()
        self._untried = {key for b in schedule.backlogs.values() if b.waiting for key in b.methods}

    def run(self, pool: Pool, signals: StopSignals, title: str = "") -> None:
        """Keep `pool` busy until nothing is left."""
        schedule = self._schedule
        progress = ProgressBar(
            title or self._manifest.name, schedule.backlogs.values(), self._quiet
        )
        # A signal must not land between a result's arrival and its being stored.
        signals.deferred, paced = True, -_PACE_SECONDS
        try:
            while schedule.unfinished:
                signals.check()
                workers = pool.size()
                while schedule.in_flight < TASKS_PER_WORKER * workers and (
                    task := schedule.take(pool.task_seconds, workers)
                ):
                    pool.submit(task)
                for receipt in pool.collect(_POLL_SECONDS):
                    self._receive(receipt, progress)
                if time.monotonic() - paced > _PACE_SECONDS and (pace := progress.pace(workers)):
                    paced = time.monotonic()
                    report_pace(self._store.folder, pace)
                overdue = time.monotonic() - self._saved_at > FLUSH_SECONDS
                if overdue or self._unsaved_numbers > _FLUSH_NUMBERS:
                    self._flush()
        finally:
            progress.close()
            report_pace(self._store.folder, None)
            self._flush()
            self._store.save(self._manifest)
            signals.deferred = False
        signals.check()
        for name, count in self._failures.items():
            warn(f"Method {name!r} gave no result in {count:,} fits. {self._see_status}")

    @property
    def _see_status(self) -> str:
        return f"`lvsim status {self._store.out}` shows the errors and how to rebuild them."

    def _receive(self, receipt: Receipt, progress: ProgressBar) -> None:
        task, result, killed = receipt
        if result is None and not (killed and task.deaths + 1 == DEATHS_ALLOWED):
            if killed and not task.deaths:
                warn(f"A worker died in {describe_cell(task.cell.labels)}. Its task runs again.")
            self._schedule.retry(task, killed)
            return
        blocks = result.blocks if result else failed_blocks(task, DEATH)
        seconds = result.seconds if result else None
        self._unsaved += blocks
        self._unsaved_numbers += sum(
            each.size for block in blocks for each in block.values.values()
        )
        self._schedule.finish(task, blocks, seconds)
        progress.advance(fit_count(task), seconds or 0.0)
        for note in (note for block in blocks for note in block.kind.notes):
            if note not in self._noted and len(self._noted) < _NOTES_SHOWN:
                self._noted.add(note)
                warn(note)
        self._watch_for_broken_methods(task, blocks)

    def _watch_for_broken_methods(self, task: Task, blocks: list[Block]) -> None:
        self._untried.difference_update(task.methods)
        self._working.update(self._names[block.key] for block in blocks if not block.raised)
        for block in (block for block in blocks if block.raised):
            name = self._names[block.key]
            self._failures[name] += len(block.replications)
            if name in self._working or block.kind.cut_at:
                continue
            # Until every cell has had a turn, the fault may lie with the cells tried so far.
            if self._failures[name] >= FAILURES_AT_START and not any(
                self._names[key] == name for key in self._untried
            ):
                raise RunError(
                    f"Stopped early: method {name!r} failed on all of its first "
                    f"{self._failures[name]} replications. In {describe_cell(task.cell.labels)}, "
                    f"replication {block.replications[0]}: {block.fits['message'][0]}\n"
                    f"{self._see_status}"
                )

    def _weigh(self, blocks: list[Block]) -> None:
        """Say if the whole run, judged by its first `blocks`, will not fit on the disk."""
        self._has_weighed = True
        fits = sum(len(block.replications) for block in blocks)
        total = fits + sum(b.unfinished + b.foreseen for b in self._schedule.backlogs.values())
        free = shutil.disk_usage(self._store.folder).free
        if Footprint.at_most(blocks) * total / fits < free:
            return
        footprint = Footprint(blocks)
        # Later chunks hold few cells each, so it is their rows that count.
        needed = (footprint.chunk + sum(footprint.rows.values())) * total / fits
        if needed > free:
            warn(too_little_disk(needed, free, self._store.out))

    def _flush(self) -> None:
        blocks, self._unsaved, self._unsaved_numbers = self._unsaved, [], 0
        self._saved_at = time.monotonic()
        if not blocks:
            return
        if not self._has_weighed:
            self._weigh(blocks)
        self._store.append(blocks)
        if new := {block.software for block in blocks}.difference(self._manifest.software):
            self._manifest.software += sorted(new)
            self._store.save(self._manifest)
