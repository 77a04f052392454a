"""A few seconds of a study's replications, timed and kept in memory."""

import math
import time
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from statistics import linear_regression, median

from lvsim.harness.run.backlog import LARGEST_TASK
from lvsim.harness.run.pool import Pool, Receipt
from lvsim.harness.run.worker import failed_blocks
from lvsim.harness.tasks import Block, Task, TaskResult

# After the first of these, only cells that have had no turn get one. At the second, all is dropped.
USUAL_SECONDS, LONGEST_SECONDS = 7.0, 12.0
DRAWING = ""  # In place of a key, for the time that no method took
_POLL_SECONDS = 0.05
_MOST_PER_TASK = 0.003  # Anything above this is the noise of costly fits.
_TELLING_SECONDS = 1.0  # A task that is dropped sooner says nothing about its cell.
_DEATH = "The worker died in this replication: a crash, or too little memory."


@dataclass(eq=False)
class Trial:
    """One cell's part in a pilot: tasks like `pattern`, for at `most` this many replications.

    If a replication was dropped before its end, `unfinished` is how long it had run.
    """

    pattern: Task
    most: int
    started: int = 0
    unfinished: float = 0.0
    blocks: list[Block] = field(default_factory=list)
    timed: list[tuple[int, TaskResult]] = field(default_factory=list)
    cold: list[tuple[int, TaskResult]] = field(default_factory=list)

    @property
    def cost(self) -> float:
        """The seconds of a replication, or NaN if there is nothing to go by."""
        runs = self.timed or self.cold
        count, seconds = sum(size for size, _ in runs), sum(result.seconds for _, result in runs)
        if self.unfinished:
            count, seconds = count + 1, seconds + self.unfinished
        return max(seconds / count, 1e-9) if count else math.nan

    def cost_without(self, per_task: float) -> float:
        """`cost`, less the seconds that a task takes however small it is."""
        count = sum(size for size, _ in self.timed)
        return max(self.cost - per_task * len(self.timed) / max(count, 1), self.cost / 10)

    def shares(self) -> dict[str, float]:
        """The part of `cost` that goes to each key, and to DRAWING."""
        spent: Counter[str] = Counter()
        for _, result in self.timed or self.cold:
            # Under a time limit the fits run in another process, and only their CPU time is known.
            own = Counter(result.spent or {})
            for block in () if own else result.blocks:
                own[block.key] += block.fits["seconds"].sum()
            spent.update({**own, DRAWING: max(result.seconds - own.total(), 0)})
        if not spent.total():
            spent = Counter(dict.fromkeys(self.pattern.methods, 1))
        return {key: spent[key] / spent.total() for key in (DRAWING, *self.pattern.methods)}


class Pilot:
    """Runs `trials` on `pool`. `loading` is how long a worker took over the study's own code."""

    def __init__(self, trials: list[Trial], pool: Pool) -> None:
        self.loading = 0.0
        self._trials, self._pool = {trial.pattern.cell.key: trial for trial in trials}, pool
        self._untried = deque(trials)
        self._flying: dict[tuple[str, int], float] = {}
        self._began = self._warm = time.monotonic()
        # A worker's first replication may import and compile, so it is timed only for want of more.
        first = [trials[at % len(trials)] for at in range(pool.size())]
        self._cold = {self._submit(trial, 1) for trial in first}

    def run(self) -> None:
        """Go on until the cells are measured well enough, or the time is up."""
        while self._flying and time.monotonic() - self._began < LONGEST_SECONDS:
            for receipt in self._pool.collect(_POLL_SECONDS):
                self._receive(receipt)
            while len(self._flying) < self._pool.size() and (chosen := self._choose()):
                self._submit(*chosen)
        for (key, _), since in self._flying.items():
            if (seconds := time.monotonic() - since) > _TELLING_SECONDS:
                self._trials[key].unfinished = seconds

    def per_task(self) -> float:
        """The seconds that a task takes however small it is, from tasks of different sizes."""
        intercepts = []
        for trial in self._trials.values():
            sizes, seconds = [n for n, _ in trial.timed], [each.seconds for _, each in trial.timed]
            if len(set(sizes)) > 1:
                intercepts.append(linear_regression(sizes, seconds).intercept)
        return min(max(median(intercepts or [0]), 0), _MOST_PER_TASK)

    def _submit(self, trial: Trial, count: int) -> tuple[str, int]:
        name = trial.pattern.cell.key, trial.started
        trial.started += count
        self._flying[name] = time.monotonic()
        self._pool.submit(replace(trial.pattern, replications=[*range(name[1], trial.started)]))
        return name

    def _receive(self, receipt: Receipt) -> None:
        task, result, killed = receipt
        trial, name = self._trials[task.cell.key], (task.cell.key, task.replications[0])
        if result is None and not killed:
            return self._pool.submit(task)
        seconds = time.monotonic() - self._flying.pop(name)
        if result is None:
            trial.blocks += failed_blocks(replace(task, replications=[name[1]]), _DEATH)
            trial.most = 0
            return None
        trial.blocks += result.blocks
        (trial.cold if name in self._cold else trial.timed).append((len(task.replications), result))
        if name in self._cold and not self.loading:
            self.loading, self._warm = seconds - result.seconds, time.monotonic()
        return None

    def _choose(self) -> tuple[Trial, int] | None:
        """Costly cells weigh most in the total, and so get more of the time."""
        now = time.monotonic()
        longest = max((each.cost for each in self._trials.values() if each.timed), default=0)
        if self._untried and now + min(longest, 2) < self._began + LONGEST_SECONDS:
            trial = self._untried.popleft()
            if trial.cold and now + trial.cost > self._warm + USUAL_SECONDS / 2 and self._untried:
                trial = self._untried.popleft()  # A second turn would cost another cell its first.
            return trial, 1
        left = min(self._warm + USUAL_SECONDS, self._began + LONGEST_SECONDS) - now
        able = [t for t in self._trials.values() if t.started < t.most and 2 * t.cost < left]
        if not able:
            return None
        trial = min(able, key=lambda each: each.started * math.sqrt(each.cost))
        count = min(4 * trial.started, trial.most - trial.started, LARGEST_TASK)
        return trial, max(min(count, int(self._pool.task_seconds / 2 / trial.cost)), 1)
