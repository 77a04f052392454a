"""Independent refits on several cores, with a progress bar."""

from collections.abc import Callable
from concurrent.futures import as_completed
from contextvars import copy_context
from typing import Any, TypeVar

import loky
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from lvsim.errors import check_count
from lvsim.machine import default_workers, sharing_cores

Result = TypeVar("Result")

_JOB: list[Callable[[int], Any]] = []
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _keep(job: Callable[[int], Any]) -> None:
    _JOB[:] = [job]
    sharing_cores.set(True)


def _run(index: int) -> Any:
    return _JOB[0](index)


def repeat(
    job: Callable[[int], Result], count: int, workers: int | None, label: str | None
) -> list[Result]:
    """`[job(0), ..., job(count - 1)]`. Each worker gets the job, and so its data, only once."""
    workers = min(count, default_workers() if workers is None else check_count("workers", workers))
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
