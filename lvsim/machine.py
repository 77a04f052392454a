"""What this machine offers a run: its cores, and clocks that can time a short fit."""

import os
import time
from collections.abc import Callable
from contextvars import ContextVar

Clock = Callable[[], float]

_READINGS = 2000

# True while fits run side by side in processes, as in a study or a bootstrap.
sharing_cores = ContextVar("sharing_cores", default=False)


def default_workers() -> int:
    """The cores that this process may use, and no more than SLURM has granted to its task."""
    from loky import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "").strip()
    return min(cpu_count(), int(granted)) if granted.isdecimal() and int(granted) else cpu_count()


def fit_threads() -> int:
    """The threads that one fit may use. NUMBA_NUM_THREADS limits them, and joblib sets it."""
    if sharing_cores.get():
        return 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return min(default_workers(), max(int(limit), 1)) if limit.isdecimal() else default_workers()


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


process_seconds = fine_clock(time.process_time)
thread_seconds = fine_clock(time.thread_time)
