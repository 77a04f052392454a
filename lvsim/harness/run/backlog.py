"""What is left to do, handed out as tasks of about equal cost."""

import heapq
import re
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lvsim.errors import InputError, check_count
from lvsim.harness.tasks import Method, Task

MAX_SHARDS = 100_000
_WINDOW = 1 << 14
LARGEST_TASK = 2000

# Replications that lack the same methods, after the first of their numbers
_Group = tuple[int, dict[str, Method], np.ndarray]


@dataclass(frozen=True)
class Shard:
    """One of `count` interleaved parts of a study, counted from 1."""

    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, shard: str | tuple[int, int] | None) -> Self:
        """The shard written "2/8" or (2, 8); None is the whole study."""
        if shard is None:
            return cls()
        text = "/".join(map(str, shard)) if isinstance(shard, tuple) else str(shard)
        parts = re.fullmatch(r"\s*([0-9]{1,18})\s*/\s*([0-9]{1,18})\s*", text)
        if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
            raise InputError(f"shard must be I/N with I from 1 to N, such as 2/8, not {text!r}.")
        return cls(
            int(parts[1]), check_count("The number of shards", int(parts[2]), most=MAX_SHARDS)
        )

    def share(self, position: int, start: int, stop: int) -> range:
        """This shard's replications of the cell at `position`."""
        # The offset varies by cell, so that no shard gets the left-over replication of every cell.
        return range(start + (self.number - 1 - position - start) % self.count, stop, self.count)


class Backlog:
    """The replications that one cell lacks, found a window at a time so that memory stays flat."""

    def __init__(self, pattern: Task, done: Mapping[str, np.ndarray]) -> None:
        """Its tasks are `pattern` with some of its methods, and with replications."""
        self.cell = pattern.cell
        self.methods = pattern.methods
        self.waiting = 0
        self.unfinished = 0
        self.asked: Counter[str] = Counter()  # By key, all the fits that have been waiting
        self.foreseen = 0  # The fits that a target is likely to ask for later
        self._done = done
        self._pattern = pattern
        self._groups: list[_Group] = []  # A heap
        self._windows: deque[range] = deque()
        self._fits_timed, self._seconds = 0, 0.0

    @property
    def cost(self) -> float | None:
        """The measured seconds per fit, once there is a measurement."""
        return self._seconds / self._fits_timed if self._fits_timed else None

    @property
    def next(self) -> int:
        """The number of the first replication that is waiting."""
        if not self._groups:
            self._groups += self._grouped(self._windows.popleft())
        return self._groups[0][0]

    def extend(self, replications: range) -> None:
        """Ask for `replications`, as far as they are not stored."""
        for at in range(0, len(replications), _WINDOW):
            window = replications[at : at + _WINDOW]
            counts = self._missing(window).sum(axis=1).tolist()
            self.asked.update(dict(zip(self.methods, counts, strict=True)))
            if missing := sum(counts):
                self._windows.append(window)
                self.waiting += missing
                self.unfinished += missing

    def take(self, seconds: float, slots: int, below: int) -> Task:
        """The next task, worth about `seconds`, and small enough to leave work for all `slots`.

        It ends before replication `below`, unless it has only one.
        """
        below = max(below, self.next + 1)
        _, methods, replications = heapq.heappop(self._groups)
        # A few quick fits say little about the rest, so tasks grow with the evidence.
        fits = min(seconds / self.cost, 8 * self._fits_timed) if self.cost else 1
        fits = min(fits, -(-self.unfinished // slots))
        size = int(np.clip(fits // len(methods), 1, LARGEST_TASK))
        size = min(size, int(replications.searchsorted(below)))
        if size < len(replications):
            heapq.heappush(self._groups, (int(replications[size]), methods, replications[size:]))
        task = replace(self._pattern, methods=methods, replications=replications[:size].tolist())
        self.waiting -= fit_count(task)
        return task

    def finish(self, task: Task, seconds: float | None) -> None:
        """Count `task` as done, in `seconds` unless it never ran to its end."""
        self.unfinished -= fit_count(task)
        if seconds is not None:
            self._fits_timed += fit_count(task)
            self._seconds += seconds

    def _missing(self, window: range) -> np.ndarray:
        """A row for each method, true at the window's replications that it lacks."""
        numbers = np.arange(window.start, window.stop, window.step)
        ends = np.array([window.start, window.stop], np.int32)
        stored = (self._done[key] for key in self.methods)
        return ~np.array([np.isin(numbers, s[slice(*s.searchsorted(ends))]) for s in stored])

    def _grouped(self, window: range) -> Iterator[_Group]:
        """The window's replications by the methods that they lack, which share one data set."""
        numbers, missing = np.arange(window.start, window.stop, window.step), self._missing(window)
        while (open_ := missing.any(axis=0)).any():
            pattern = missing[:, [open_.argmax()]]
            alike = (missing == pattern).all(axis=0)
            missing[:, alike] = False
            lacking = zip(self.methods.items(), pattern.ravel(), strict=True)
            methods = dict(item for item, lacks in lacking if lacks)
            yield int(numbers[alike][0]), methods, numbers[alike]


def fit_count(task: Task) -> int:
    """The rows that `task` will give."""
    return len(task.replications) * len(task.methods)


def single_fits(task: Task) -> list[Task]:
    """`task` as single fits, after it has cost a worker's life."""
    return [
        replace(task, methods={key: method}, replications=[number], deaths=task.deaths + 1)
        for number in task.replications
        for key, method in task.methods.items()
    ]
