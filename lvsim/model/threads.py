"""Working on the arms of one large sample at once. The kernels release Python's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from lvsim.families import is_own
from lvsim.machine import fit_threads
from lvsim.model.options import Options

Item = TypeVar("Item")
Result = TypeVar("Result")

LEAST_ROWS = 20_000  # With fewer, the threads mostly wait for Python's lock.


# Finding the libraries takes milliseconds. NumPy's and SciPy's are loaded before any fit.
_libraries = cache(ThreadpoolController)


def _alone(options: Options) -> bool:
    """A user's code may not bear threads, and a trace reads the whole process's clock."""
    return is_own(options.family) or not isinstance(options.solver, str) or options.trace


def each_arm(
    job: Callable[[Item], Result], arms: Sequence[Item], rows: int, options: Options
) -> list[Result]:
    """`job` on each arm of a sample of so many `rows`. The results do not depend on the threads."""
    if rows < LEAST_ROWS or len(arms) < 2 or _alone(options):
        return [job(arm) for arm in arms]
    # A threaded BLAS would fight these threads for cores, and may sum in another order.
    with _libraries().limit(limits=1):
        if (threads := min(len(arms), fit_threads())) == 1:
            return [job(arm) for arm in arms]
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(copy_context().run, job, arm) for arm in arms]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)
