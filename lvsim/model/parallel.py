"""Using several cores: threads for the arms of one large sample, and processes for many refits."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

from lvsim.errors import check_count
from lvsim.families import is_own
from lvsim.machine import fit_threads, pool_size, sharing_cores
from lvsim.model.options import Options

Item = TypeVar("Item")
Result = TypeVar("Result")

LEAST_ROWS = 20_000  # With fewer, the threads mostly wait for Python's lock.


# Finding the libraries takes milliseconds. NumPy's and SciPy's are loaded before any fit.
_libraries = functools.cache(ThreadpoolController)
_JOB: list[Callable[[int], Any]] = []
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Unlocked(functools.cached_property[Result]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value


def cached_property(method: Callable[[Any], Result]) -> functools.cached_property[Result]:
    """In Python 3.11 all instances of a class would share one lock. Later ones have none."""
    return _Unlocked(method)


def _alone(options: Options) -> bool:
    """A user's code may not bear threads, and a trace reads the whole process's clock."""
    return is_own(options.family) or options.owns_process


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


def _keep(job: Callable[[int], Any]) -> None:
    _JOB[:] = [job]
    sharing_cores.set(True)


def _run(index: int) -> Any:
    return _JOB[0](index)


def repeat(
    job: Callable[[int], Result], count: int, workers: int | None, label: str | None
) -> list[Result]:
    """`[job(0), ..., job(count - 1)]`. Each worker gets the job, and so its data, only once."""
    import loky  # Slow to import, and a lone fit needs neither.
    from tqdm.auto import tqdm

    workers = min(count, pool_size(None if workers is None else check_count("workers", workers)))
    progress = {"total": count, "desc": label, "disable": label is None, "leave": False}
    if workers <= 1:
        context = copy_context()
        context.run(sharing_cores.set, True)
        with threadpool_limits(1):
            return [context.run(job, index) for index in tqdm(range(count), **progress)]
    pool = loky.ProcessPoolExecutor(workers, initializer=_keep, initargs=(job,), env=_ONE_THREAD)
    try:
        futures = [pool.submit(_run, index) for index in range(count)]
        for future in tqdm(as_completed(futures), **progress):
            future.result()
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()
    return [future.result() for future in futures]
