"""Which task comes next: the missing work of each cell, retries, and the blocks of a target."""

from collections import deque
from collections.abc import Mapping

from lvsim.harness.faults import DEATHS_ALLOWED
from lvsim.harness.run.backlog import Backlog, Shard, fit_count, single_fits
from lvsim.harness.run.target import Tally
from lvsim.harness.spec.study import Study
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import CellPlan, Manifest
from lvsim.harness.tasks import Block, Task


class Schedule:
    """The work that `store` lacks of the cells at `positions`. It keeps `manifest`'s plans.

    `counts` gives each position its own methods, and their numbers of replications.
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
        self._queue = deque(self._untimed)

    @property
    def unfinished(self) -> bool:
        """Whether any work is waiting or in flight."""
        waiting = any(backlog.waiting for backlog in self._queue)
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
            return self._untimed.popleft().take(seconds, workers)
        while self._queue and not self._queue[0].waiting:
            self._queue.popleft()
        if not self._queue:
            return None
        # Only the last cells are shared out finely, so that all workers end together.
        sharing = -(-workers // len(self._queue))
        return self._queue[0].take(seconds, sharing)

    def _follow_target(self, backlog: Backlog) -> None:
        tally, plan = self._tallies[backlog.cell.key]
        while not backlog.unfinished and plan.target == "open":
            plan.target = tally.close_block()
            if plan.target == "open":
                backlog.extend(tally.replications)
        plan.planned |= dict.fromkeys(self._names, tally.replications.stop)
