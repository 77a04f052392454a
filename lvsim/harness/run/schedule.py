"""Which task comes next: the missing work of each cell, retries, and the blocks of a target.

Cells advance together, in passes over the grid. Each pass takes every cell to the same replication.
"""

from collections import deque
from collections.abc import Mapping
from itertools import chain

import numpy as np

from lvsim.harness.faults import DEATHS_ALLOWED
from lvsim.harness.run.backlog import Backlog, Shard, fit_count, single_fits
from lvsim.harness.run.target import Tally
from lvsim.harness.spec.study import Study
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import CellPlan, Manifest
from lvsim.harness.tasks import Block, Task

FLUSH_SECONDS = 2.0  # How often finished work is stored
# Two passes together less than double a cell, so none that is still in flight falls behind by half.
_GROWTH = 1.4
# Tiny tasks cost time and disk. So a pass lasts this long, unless that takes this share of the run.
_SHORTEST_PASS, _LONGEST_STRIDE = 1.0, 1 / 8
# Among this many cells, tasks of less than this many seconds grow as fast as one pass may.
_MANY_CELLS, _SHORT_TASK, _FASTEST_GROWTH = 50, 0.03, 1.9


def end_of_pass(start: int, total: int, cost: float, cells: int, workers: int) -> int:
    """Where a pass from `start` ends, if a replication of all `cells` takes `cost` seconds."""
    ends = [start + 1, _GROWTH * start]
    if cost:
        ends.append(min(_SHORTEST_PASS * workers / cost, _LONGEST_STRIDE * total))
    if cost and cells >= _MANY_CELLS:
        furthest = float(total)  # Counted back from the end, so that no short pass is left over
        while furthest > _FASTEST_GROWTH * max(start + 1, _LONGEST_STRIDE * total):
            furthest /= _FASTEST_GROWTH
        ends.append(min(start + _SHORT_TASK * cells / cost, furthest, 2 * max(start, total / 9)))
    return int(max(ends))


class Schedule:
    """The work that `store` lacks of the cells at `positions`. It keeps `manifest`'s plans.

    `counts` gives each position its own methods, and their numbers of replications.
    If some replications `failed`, by key, then the work is those alone.
    """

    def __init__(
        self,
        study: Study,
        store: Store,
        manifest: Manifest,
        positions: list[int],
        names: list[str],
        shard: Shard,
        counts: Mapping[int, Mapping[str, int]] | None = None,
        failed: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.backlogs: dict[str, Backlog] = {}
        self.in_flight = 0
        self._names = names
        self._tallies: dict[str, tuple[Tally, CellPlan]] = {}
        self._retries: deque[Task] = deque()
        self._last_chances: deque[Task] = deque()
        self._running_alone = False
        for position in positions:
            cell, plan = study.cells[position], manifest.cells[position]
            wanted = counts[position] if counts else dict.fromkeys(names, study.replications)
            methods = {plan.keys[name]: study.methods[name] for name in wanted}
            done = {key: store.done(key) for key in methods}
            pattern = Task(cell, methods, [], study.recorder, time_limit=study.spec.time_limit)
            backlog = self.backlogs[cell.key] = Backlog(pattern, done)
            if failed is not None:
                stop = max(int(failed[key].max(initial=-1)) for key in methods) + 1
                numbers = np.arange(stop, dtype=np.int32)
                done |= {key: np.delete(numbers, failed[key]) for key in methods}
                backlog.extend(range(stop))
                continue
            if study.spec.target is None:
                plan.planned |= wanted
                backlog.extend(shard.share(position, 0, max(wanted.values())))
                continue
            tally = Tally(study, cell, {plan.keys[name]: name for name in names})
            for key in methods:
                for segment in store.segments(key):
                    tally.observe(segment)
            self._tallies[cell.key] = (tally, plan)
            plan.target = "open"
            backlog.extend(tally.replications)
            self._follow_target(backlog)
        # One replication of every cell comes first: it times the cell, and shows faults early.
        self._untimed = deque(backlog for backlog in self.backlogs.values() if backlog.waiting)
        # The cells of this pass, which ends before replication `_end`, and those of the next
        self._queue: deque[Backlog] = deque()
        self._later = list(self._untimed)
        self._end, self._total, self._stride = 0, study.replications, shard.count

    @property
    def unfinished(self) -> bool:
        """Whether any work is waiting or in flight."""
        waiting = any(backlog.waiting for backlog in chain(self._later, self._queue))
        return bool(waiting or self.in_flight or self._retries or self._last_chances)

    def take(self, seconds: float, workers: int) -> Task | None:
        """The next task, or None if there is none to start just now."""
        task = self._next(seconds, workers)
        self.in_flight += task is not None
        return task

    def finish(self, task: Task, blocks: list[Block], seconds: float | None) -> None:
        """Count `task` as done."""
        self.in_flight -= 1
        backlog = self.backlogs[task.cell.key]
        backlog.finish(task, seconds)
        if task.cell.key in self._tallies:
            tally, _ = self._tallies[task.cell.key]
            for block in blocks:
                tally.observe(block)
            if not backlog.unfinished:
                self._follow_target(backlog)
                self._queue.append(backlog)

    def retry(self, task: Task, killed: bool) -> None:
        """Take back a task that gave no result, in pieces if it may have killed its worker."""
        self.in_flight -= 1
        for piece in single_fits(task) if killed else [task]:
            last_chance = piece.deaths == DEATHS_ALLOWED - 1 and fit_count(piece) == 1
            (self._last_chances if last_chance else self._retries).append(piece)

    def _next(self, seconds: float, workers: int) -> Task | None:
        # A last try runs alone, in case other fits took the memory that it needed.
        if self._last_chances or self._running_alone:
            if self.in_flight:
                return None
            self._running_alone = bool(self._last_chances)
            if self._last_chances:
                return self._last_chances.popleft()
        if self._retries:
            return self._retries.popleft()
        if self._untimed:
            return self._untimed.popleft().take(seconds, workers, below=0)
        while self._queue and not (self._queue[0].waiting and self._queue[0].next < self._end):
            if (backlog := self._queue.popleft()).waiting:
                self._later.append(backlog)
        if not self._queue and not self._begin_pass(workers):
            return None
        # Only the last cells are shared out finely, so that all workers end together.
        sharing = -(-workers // (len(self._queue) + len(self._later)))
        return self._queue[0].take(seconds, sharing, self._end)

    def _begin_pass(self, workers: int) -> bool:
        waiting = [backlog for backlog in dict.fromkeys(self._later) if backlog.waiting]
        self._later = []
        if waiting:
            costs = [each.cost * len(each.methods) for each in waiting if each.cost]
            cost = sum(costs) / max(len(costs), 1) * len(waiting) / self._stride
            start = min(each.next for each in waiting)
            self._end = end_of_pass(start, self._total, cost, len(waiting), workers)
            if len(self.backlogs) == 1:
                self._end = max(self._end, self._total)
            for each in waiting:
                (self._queue if each.next < self._end else self._later).append(each)
        return bool(waiting)

    def _follow_target(self, backlog: Backlog) -> None:
        tally, plan = self._tallies[backlog.cell.key]
        while not backlog.unfinished and plan.target == "open":
            plan.target = tally.close_block()
            if plan.target == "open":
                backlog.extend(tally.replications)
        plan.planned |= dict.fromkeys(self._names, tally.replications.stop)
        further = tally.needed - tally.replications.stop if plan.target == "open" else 0
        backlog.foreseen = max(further, 0) * len(self._names)
