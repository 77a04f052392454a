"""What a run says on standard error while it works."""

import sys
import time
from collections.abc import Collection

from tqdm import tqdm

from lvsim.harness.run.backlog import Backlog
from lvsim.harness.store.pulse import Pace

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} fits [{elapsed}{postfix}]"


def warn(message: str) -> None:
    """Say something that `--quiet` must not hide."""
    tqdm.write(message, file=sys.stderr)


class ProgressBar:
    """A bar whose time left comes from each cell's measured cost, not from the count of fits."""

    def __init__(self, name: str, backlogs: Collection[Backlog], quiet: bool) -> None:
        self._backlogs = backlogs
        self._fits, self._work, self._elapsed = 0, 0.0, 0.0
        self._began: float | None = None
        self._shown = time.monotonic()
        # A log file has no use for five lines a second.
        self._interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
        total = sum(backlog.unfinished for backlog in backlogs)
        self._bar = tqdm(desc=name, total=total, bar_format=_FORMAT, disable=quiet)

    def advance(self, fits: int, seconds: float) -> None:
        """Count `fits` that took a worker `seconds`."""
        now = time.monotonic()
        self._began = self._began or now - seconds
        self._fits += fits
        self._work += seconds
        self._elapsed = now - self._began
        if now - self._shown > self._interval and (pace := self.pace(0)):
            self._shown = now
            self._show(f"{tqdm.format_interval(pace.left)} left")

    def pace(self, workers: int) -> Pace | None:
        """The rate so far and the time left, once a task has been timed."""
        if not (self._work and self._elapsed):
            return None
        typical = self._work / self._fits
        left = sum((b.unfinished + b.foreseen) * (b.cost or typical) for b in self._backlogs)
        seconds = left * self._elapsed / self._work
        return Pace(rate=self._fits / self._elapsed, left=seconds, workers=workers)

    def close(self) -> None:
        """Leave the bar at its final count."""
        self._show("")
        self._bar.close()

    def _show(self, time_left: str) -> None:
        self._bar.n = self._fits
        self._bar.total = self._fits + sum(backlog.unfinished for backlog in self._backlogs)
        self._bar.set_postfix_str(time_left, refresh=bool(time_left))
