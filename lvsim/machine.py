"""What this machine offers a run: its cores, and clocks that can time a short fit."""

import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import ClassVar

if sys.platform != "win32":
    import resource

Clock = Callable[[], float]

_READINGS = 2000
# In seconds. No child starts and ends in the first, and a search for them takes milliseconds.
_BETWEEN_READINGS, _BETWEEN_SEARCHES = 0.0005, 0.02

# True while fits run side by side in processes, as in a study or a bootstrap.
sharing_cores = ContextVar("sharing_cores", default=False)


def default_workers() -> int:
    """The cores that this process may use, and no more than SLURM has granted to its task."""
    from loky import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "").strip()
    return min(cpu_count(), int(granted)) if granted.isdecimal() and int(granted) else cpu_count()


def pool_size(wanted: int | None) -> int:
    """The processes to share work among. A daemon, such as a pool's worker, may start none."""
    from multiprocessing import current_process

    return 1 if current_process().daemon else wanted or default_workers()


def fit_threads() -> int:
    """The threads that one fit may use. NUMBA_NUM_THREADS limits them, and joblib sets it."""
    if sharing_cores.get():
        return 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return min(default_workers(), max(int(limit), 1)) if limit.isdecimal() else default_workers()


def peak_memory() -> int:
    """The most bytes that this process has held at once."""
    import psutil

    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # On Linux, the figure of `getrusage` starts from that of the parent.
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def fine_clock(cpu_clock: Clock) -> Clock:
    """`cpu_clock` if it moves between close readings, and otherwise the clock of elapsed time.

    On Windows the CPU clocks tick every 15.6 ms, which is longer than most fits take.
    """
    seen = set()
    for _ in range(_READINGS):
        seen.add(cpu_clock())
        if len(seen) > 20:
            return cpu_clock
    return time.perf_counter


class ChildClock:
    """The CPU time of the processes that this one has started, whether ended or running.

    The processes in `self_timed` are passed over, since they report their own time. That goes to
    `credited`, as does the time of work that was done once for several fits.
    """

    credited = 0.0
    self_timed: ClassVar[set[int]] = set()

    def __init__(self) -> None:
        self._ended = self._running = 0.0
        self._read = self._searched = -math.inf

    def seconds(self) -> float:
        """Their total so far. On Windows `fine_clock` counts the wait for them instead."""
        if sys.platform == "win32":
            return self.credited
        if (now := time.monotonic()) - self._read < _BETWEEN_READINGS:
            return self._ended + self._running + self.credited
        self._read, usage = now, resource.getrusage(resource.RUSAGE_CHILDREN)
        before, self._ended = self._ended, usage.ru_utime + usage.ru_stime
        if not _may_have_children():
            self._running = 0.0
        elif self._ended != before or now - self._searched > _BETWEEN_SEARCHES:
            self._running, self._searched = _seconds_of_descendants(), time.monotonic()
        return self._ended + self._running + self.credited


def _may_have_children() -> bool:
    try:
        if hasattr(os, "waitid"):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def _seconds_of_descendants() -> float:
    import psutil

    # Linux lists a process's children, which saves the search where R is the only one.
    with suppress(OSError):
        lists = [path.read_text() for path in Path("/proc/self/task").glob("*/children")]
        if lists and {*map(int, " ".join(lists).split())} <= ChildClock.self_timed:
            return 0.0
    total = 0.0
    for process in psutil.Process().children(recursive=True):
        if process.pid in ChildClock.self_timed:
            continue
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])  # Its own, and those of its ended children
    return total


process_seconds = fine_clock(time.process_time)
thread_seconds = fine_clock(time.thread_time)
