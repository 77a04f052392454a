"""From a pilot to the whole run: its time, its disk, its memory and its Monte Carlo errors."""

import math
import shutil
import time
from collections import Counter
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

from lvsim.harness.columns import beside_grid
from lvsim.harness.faults import RunError
from lvsim.harness.forecast.pilot import DRAWING, LONGEST_SECONDS, Pilot, Trial
from lvsim.harness.forecast.result import DATA, Forecast
from lvsim.harness.forecast.sampling import fill_in, trial_order
from lvsim.harness.run.backlog import LARGEST_TASK, Backlog
from lvsim.harness.run.footprint import Footprint, too_little_disk
from lvsim.harness.run.job import Job
from lvsim.harness.run.pool import LocalPool
from lvsim.harness.run.progress import warn
from lvsim.harness.run.schedule import FLUSH_SECONDS, end_of_pass
from lvsim.harness.run.target import Tally
from lvsim.harness.spec.grid import describe_cell
from lvsim.harness.spec.studyfile import Target
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import CellPlan, Manifest
from lvsim.harness.store.warned import wording
from lvsim.harness.tasks import Task
from lvsim.harness.units import amount
from lvsim.machine import default_workers

# A pilot gives a cell this share of its replications, within these bounds, if there is time.
_SHARE, _FEWEST, _MOST, _MOST_FOR_TARGET = 0.1, 10, 4000, 500
_TASK_SECONDS = 0.001  # What sending and unpacking a task costs a worker


class _Open(NamedTuple):
    """A cell that lacks rows."""

    backlog: Backlog
    plan: CellPlan


def project(job: Job, store: Store, began: float) -> Forecast:
    """The forecast of `job`'s work in `store`, which is only read.

    Reading and checking the study `began` at that monotonic time, and a run must do so too.
    """
    study, workers = job.study, job.workers or default_workers()
    manifest = job.plan(store, None, {})
    backlogs = job.schedule(store, manifest).backlogs
    pairs = (_Open(backlogs[study.cells[at].key], manifest.cells[at]) for at in job.positions)
    cells = [each for each in pairs if each.backlog.waiting]
    forecast = Forecast(manifest.name, workers, grid_keys=list(study.cells[0].labels))
    forecast.measure, forecast.target = manifest.target_measure, manifest.target_mcse
    if cells:
        forecast.seconds = time.monotonic() - began
        _Projection(job, store, manifest, cells, forecast).complete()
    return forecast


class _Projection:
    """Arrays have a row for each of `cells`, and a column for each of the job's methods."""

    def __init__(
        self, job: Job, store: Store, manifest: Manifest, cells: list[_Open], forecast: Forecast
    ) -> None:
        self._job, self._store, self._manifest = job, store, manifest
        self._cells, self._forecast = cells, forecast
        self._per_task = 0.0
        self._labels = [each.plan.labels for each in cells]
        self._keys = [[each.plan.keys[name] for name in job.methods] for each in cells]
        self._missing = np.array(
            [[c.backlog.asked[k] for k in keys] for c, keys in zip(cells, self._keys, strict=True)]
        )
        self._trials = {at: self._trial(cells[at].backlog) for at in trial_order(self._labels)}

    def complete(self) -> None:
        """Run the pilot, and fill in the forecast."""
        start_up = self._run_pilot()
        self._count_failures()
        self._project_precision()
        seconds = self._project_costs()
        steps = self._steps(seconds.sum(axis=1))
        self._project_time(seconds.sum(axis=1), steps, start_up)
        self._project_disk(seconds.sum(axis=1), steps)
        self._project_memory()

    def _trial(self, backlog: Backlog) -> Trial:
        study = self._job.study
        methods = {key: each for key, each in backlog.methods.items() if backlog.asked[key]}
        limit = study.spec.time_limit
        pattern = Task(backlog.cell, methods, [], study.recorder, time_limit=limit, timed=True)
        most = np.clip(_SHARE * max(backlog.asked.values()), _FEWEST, _MOST)
        return Trial(
            pattern, min(_MOST_FOR_TARGET if study.spec.target else int(most), study.replications)
        )

    def _run_pilot(self) -> float:
        """Gives the seconds that a run takes to start."""
        trials, began, compiled = list(self._trials.values()), time.monotonic(), []
        methods = {m.key: m for trial in trials for m in trial.pattern.methods.values()}

        def announce(message: str) -> None:
            compiled.append(message)
            if not self._job.quiet:
                warn(message)

        workers = min(self._forecast.workers, default_workers(), int(self._missing.sum()))
        pool = LocalPool(workers, [*methods.values()], announce)
        if compiled:  # That took time and memory which the run will not need.
            pool.close()
            began = time.monotonic()
            pool = LocalPool(workers, [*methods.values()], announce)
        with closing(pool):
            starting = time.monotonic() - began
            pilot = Pilot(trials, pool)
            pilot.run()
        self._per_task = pilot.per_task()
        self._trials = {at: trial for at, trial in self._trials.items() if trial.started}
        fits = sum(len(block.replications) for trial in trials for block in trial.blocks)
        self._forecast.pilot = (
            f"The pilot ran {fits:,} fits in {len(self._trials):,} of {len(self._cells):,} cells, "
            f"took {time.monotonic() - began:.0f} s, and stored nothing."
        )
        if slow := [t for t in trials if t.unfinished and not t.timed and not t.cold]:
            self._forecast.notices.append(
                f"A replication of {describe_cell(slow[0].pattern.cell.labels)} had not ended when "
                f"the pilot's {LONGEST_SECONDS:g} s were up, so the figures are lower bounds. Run "
                "a few replications, and `lvsim status` gives their rate."
            )
        if self._forecast.workers > default_workers():
            self._forecast.notices.append(
                f"This machine has {default_workers()} cores. The time supposes that each worker "
                "has one of its own."
            )
        return starting + pilot.loading

    def _count_failures(self) -> None:
        groups: dict[tuple[str, str], list[Any]] = {}
        for at, trial in self._trials.items():
            for block in trial.blocks:
                name = self._job.methods[self._keys[at].index(block.key)]
                numbers = np.repeat(block.replications, block.parts)
                parts = zip(numbers, block.fits["status"], block.fits["message"], strict=True)
                for number, message in {
                    n: m for n, status, m in parts if status == "failed"
                }.items():
                    example = f"replication {number} of {describe_cell(self._labels[at])}"
                    groups.setdefault((name, wording(message)), [name, message, 0, example])[2] += 1
        rows = sorted(groups.values(), key=lambda row: -row[2])
        self._forecast.failures = pd.DataFrame(
            rows, columns=["method", "message", "count", "example"]
        )

    def _project_precision(self) -> None:
        """With a target, this also settles how many fits are missing."""
        target, rows = self._job.study.spec.target, []
        needed = np.full(len(self._cells), np.nan)
        for at, trial in sorted(self._trials.items()):
            tally = self._tally(at, trial)
            total = self._job.study.replications
            if target:
                tally.target = target
                total = needed[at] = max(tally.needed, *self._cells[at].plan.planned.values())
            for name, key in zip(self._job.methods, self._keys[at], strict=True):
                errors = [e for (of, _), e in tally.errors.items() if of == key and e < math.inf]
                if key in trial.pattern.methods:
                    error = max(errors, default=math.nan) * math.sqrt(trial.started / total)
                    rows.append([*self._labels[at].values(), name, total, error])
        self._forecast.precision = self._frame(rows, "replications", "mcse")
        if (fewest := min(trial.started for trial in self._trials.values())) < _FEWEST:
            self._forecast.notices.append(
                f"The Monte Carlo errors are rough: the pilot gave some cells only {fewest} "
                f"replication{'s' * (fewest > 1)}."
            )
        if target:
            needed = np.minimum(fill_in(self._labels, needed), target.max_replications)
            planned = [max(each.plan.planned.values()) for each in self._cells]
            if not self._job.retry_failed:
                self._missing += np.maximum(needed - planned, 0).astype(int)[:, None]
            if capped := int((needed == target.max_replications).sum()):
                self._forecast.notices.append(
                    f"{capped:,} of the cells may reach max_replications before the target."
                )
        self._forecast.fits = int(self._missing.sum())

    def _tally(self, at: int, trial: Trial) -> Tally:
        """The errors of the pilot's replications, taken as one block."""
        study = self._job.study
        size = dict.fromkeys(("block", "max_replications"), trial.started)
        target = (study.spec.target or Target(mcse=1, max_replications=2)).model_copy(update=size)
        study = replace(study, spec=study.spec.model_copy(update={"target": target}))
        names = dict(zip(self._keys[at], self._job.methods, strict=True))
        tally = Tally(study, trial.pattern.cell, {key: names[key] for key in trial.pattern.methods})
        for block in trial.blocks:
            tally.observe(block)
        tally.close_block()
        if trial.started == 1:
            tally.judge_by_one()
        return tally

    def _project_costs(self) -> np.ndarray:
        """One worker's seconds. The first column is for drawing the data."""
        each = np.full((len(self._cells), 1 + len(self._job.methods)), np.nan)
        for at, trial in self._trials.items():
            shares, cost = trial.shares(), trial.cost_without(self._per_task)
            each[at] = [cost * shares.get(k, np.nan) for k in (DRAWING, *self._keys[at])]
        if np.isnan(each).all():
            raise RunError(
                f"Every worker of the pilot died, as in {self._forecast.failures['example'][0]}. "
                "The study's code crashes, or needs more memory than there is."
            )
        counts = np.column_stack([self._missing.max(axis=1), self._missing])
        seconds = self._filled(each) * counts
        rows = [
            [*labels.values(), name, counts[at, to] * bool(to), seconds[at, to], at in self._trials]
            for at, labels in enumerate(self._labels)
            for to, name in enumerate([DATA, *self._job.methods])
            if counts[at, to]
        ]
        ranked = [rows[at] for at in np.argsort([row[-2] for row in rows])[::-1]]
        self._forecast.costs = self._frame(ranked, "fits", "seconds", "piloted")
        return seconds

    def _steps(self, seconds: np.ndarray) -> np.ndarray:
        """The replications that each pass over the grid gives each cell: a row for each pass."""
        counts, total = self._missing.max(axis=1), self._job.study.replications
        grid = (seconds / counts).sum(), len(counts), self._forecast.workers
        stride = self._job.shard.count
        first = 0 if self._forecast.target else max(total // stride - counts.max(), 0)
        ends = [first, first + 1]
        while ends[-1] < first + counts.max():
            ends.append(end_of_pass(ends[-1], total // stride, *grid))
        return np.diff(np.minimum(np.array(ends)[:, None] - first, counts), axis=0)

    def _project_time(self, seconds: np.ndarray, steps: np.ndarray, start_up: float) -> None:
        counts = self._missing.max(axis=1)
        tasks = np.count_nonzero(steps) + (counts // LARGEST_TASK).sum()
        work = seconds.sum() + (_TASK_SECONDS + self._per_task) * tasks
        shared = max(work / min(self._forecast.workers, counts.sum()), (seconds / counts).max())
        # The user's code is checked by computing one replication again.
        first = next(iter(self._trials.values())).pattern
        recheck = seconds[0] / counts[0] if first.functions else 0
        self._forecast.seconds += float(start_up + shared + recheck)

    def _project_disk(self, seconds: np.ndarray, steps: np.ndarray) -> None:
        """Each flush writes a chunk, with a row group for each cell and method that it has met."""
        size = 0.0
        if blocks := [block for trial in self._trials.values() for block in trial.blocks]:
            footprint, fits = Footprint(blocks), Counter[str]()
            for block in blocks:
                fits[block.key] += len(block.replications)
            rows = np.array(
                [[footprint.rows[k] / (fits[k] or np.nan) for k in keys] for keys in self._keys]
            )
            kinds = footprint.groups.total() / len(fits)
            flushes = steps * seconds / steps.sum(axis=0) / self._forecast.workers / FLUSH_SECONDS
            # Passes that are shorter than the time between two flushes share their chunks.
            met = np.minimum(flushes.sum(axis=1, keepdims=True), 1) + flushes
            met = np.minimum(met, steps).sum(axis=0)
            groups = np.maximum(met, 1) @ np.count_nonzero(self._missing, axis=1) * kinds
            chunks = min(flushes.sum() + 1, steps.sum())
            size = (self._filled(rows) * self._missing).sum()
            size += groups * footprint.group + chunks * footprint.chunk
        if self._store.manifest is None:
            size += len(self._manifest.model_dump_json(indent=1))
            size += sum(map(len, self._job.archive.contents.values())) if self._job.archive else 0
        self._forecast.bytes = int(size)
        out = self._store.out.absolute()
        free = shutil.disk_usage(next(p for p in (out, *out.parents) if p.exists())).free
        if size > free:
            self._forecast.notices.append(too_little_disk(size, free, self._store.out))

    def _project_memory(self) -> None:
        runs = [result for t in self._trials.values() for _, result in (*t.cold, *t.timed)]
        own = psutil.Process().memory_info().rss
        worker = max((result.memory for result in runs), default=0) or own
        # Under a time limit, each worker has a second process.
        processes = self._forecast.workers * (2 if self._job.study.spec.time_limit else 1)
        self._forecast.memory = own + processes * worker
        if self._forecast.memory - own > (free := psutil.virtual_memory().available):
            self._forecast.notices.append(
                f"Only {amount(free)} of memory are free here, and a worker takes about "
                f"{amount(worker)}. Give fewer --workers."
            )

    def _filled(self, measured: np.ndarray) -> np.ndarray:
        return np.column_stack([fill_in(self._labels, column) for column in measured.T])

    def _frame(self, rows: list[list[Any]], *names: str) -> pd.DataFrame:
        keys = self._forecast.grid_keys
        return pd.DataFrame(rows, columns=[*keys, "method", *(beside_grid(n, keys) for n in names)])
