"""What a worker does with a task, whether it is a local process or part of a cluster."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import version

import numpy as np
from threadpoolctl import threadpool_limits

import lvsim
from lvsim.harness.faults import RunError
from lvsim.harness.run.replication import apply, draw
from lvsim.harness.tasks import Block, FitRow, Method, Outcome, Record, Task
from lvsim.harness.usercode.functions import describe_error

_warm: set[str] = set()


def run_task(task: Task) -> Outcome:
    """Every method on every replication of `task`. An exception becomes a failed row."""
    try:
        task.cell.scenario.load()
        estimators = {key: method.bind() for key, method in task.methods.items()}
        _warm_up_once(list(task.methods.values()))
    except Exception as error:
        # This is the worker's fault and no replication's, so it must not be stored as one.
        raise RunError(
            f"A worker cannot load the study's code: {describe_error(error)}. "
            "Install on the workers whatever your files import."
        ) from None

    started = time.perf_counter()
    records: list[tuple[str, int, Record]] = []
    for replication in task.replications:
        try:
            data = task.recorder.accept(draw(task.cell, replication))
        except (Exception, SystemExit) as error:
            record = _without_data(f"In the scenario, {describe_error(error)}")
            records += [(key, replication, record) for key in estimators]
            continue
        for key, estimator in estimators.items():
            try:
                record = apply(estimator, data, task.cell, replication, task.recorder)
            except (Exception, SystemExit) as error:
                record = task.recorder.failure(describe_error(error), data)
            records.append((key, replication, record))
    return Outcome(_pack(records), time.perf_counter() - started)


def lost(task: Task, message: str) -> list[Block]:
    """Failed rows for a task that no worker survives."""
    record = _without_data(message)
    return _pack([(key, number, record) for key in task.methods for number in task.replications])


def warm_up(methods: Iterable[Method], announce: Callable[[str], None]) -> None:
    """Load or compile what `methods` need, outside any timer. No notice is given twice."""
    announce = cache(announce)
    for method in methods:
        method.warm_up(announce)


@cache
def software() -> str:
    """The versions on which this process's numbers depend."""
    return f"lvsim {lvsim.__version__}, NumPy {np.__version__}, Numba {version('numba')}"


def _without_data(message: str) -> Record:
    return Record((), [], [], [], [FitRow("null", "failed", message=message)], raised=True)


def _warm_up_once(methods: list[Method]) -> None:
    if not _warm.issuperset(method.key for method in methods):
        warm_up(methods, announce=lambda message: None)
        # A threaded BLAS would fight the other workers for cores, and may sum in another order.
        threadpool_limits(1)
        _warm.update(method.key for method in methods)


def _pack(records: list[tuple[str, int, Record]]) -> list[Block]:
    groups = defaultdict(list)
    for key, replication, record in records:
        groups[key, record.quantities, record.raised].append((replication, record))
    return [
        Block(
            key,
            quantities,
            software(),
            raised,
            np.array([replication for replication, _ in rows], np.int32),
            np.array([record.estimate for _, record in rows], float),
            np.array([record.se for _, record in rows], float),
            np.array([record.truth for _, record in rows], float),
            [record.fits for _, record in rows],
        )
        for (key, quantities, raised), rows in groups.items()
    ]
