"""What a worker does with a task, whether it is a local process or part of a cluster."""

import time
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from itertools import chain
from typing import Any

import numpy as np

from lvsim.harness.contract import named_failure
from lvsim.harness.run.replication import Fitter, Row, prepare, replicate
from lvsim.harness.run.time_limit import replicate_within_limit
from lvsim.harness.tasks import NUMBERS, Block, Kind, Record, Task, TaskResult
from lvsim.harness.usercode.running import seeding_if_needed, user_files
from lvsim.machine import peak_memory
from lvsim.provenance import __version__, arithmetic

_ARRAY_TYPES = {int: np.int64, float: np.float64}
_processor = cache(arithmetic)


def run_task(task: Task) -> TaskResult:
    """Every method on every replication of `task`. An exception becomes a failed row."""
    if task.time_limit is not None:
        rows, seconds = replicate_within_limit(task)
        return TaskResult(_pack(rows), seconds, memory=peak_memory() if task.timed else 0)
    with user_files(task.functions):
        fitters = prepare(task)
        spent = dict.fromkeys(fitters, 0.0)
        if task.timed:
            fitters = {key: _timed(fitter, spent, key) for key, fitter in fitters.items()}
        started = time.perf_counter()
        blocks = seeding_if_needed(
            task.functions,
            len(task.replications) * len(task.functions),
            lambda seeding: _pack(replicate(task, fitters, seeding)),
        )
        seconds = time.perf_counter() - started
    if task.timed:
        return TaskResult(blocks, seconds, spent, peak_memory())
    return TaskResult(blocks, seconds)


def failed_blocks(task: Task, message: str) -> list[Block]:
    """Failed rows for a task that no worker survives."""
    record = named_failure(message)
    return _pack([(key, number, record) for key in task.methods for number in task.replications])


@cache
def software() -> str:
    """The versions on which this process's numbers depend."""
    return f"lvsim {__version__}, NumPy {np.__version__}, Numba {version('numba')}"


def _timed(fitter: Fitter, spent: dict[str, float], key: str) -> Fitter:
    """A fit's own clock counts CPU time, which leaves out its waits."""

    def timed(drawn: Any, seed: Any) -> Record:
        started = time.perf_counter()
        record = fitter(drawn, seed)
        spent[key] += time.perf_counter() - started
        return record

    return timed


def _pack(rows: Iterable[Row]) -> list[Block]:
    groups: dict[Any, tuple[list[int], list[Record]]] = defaultdict(lambda: ([], []))
    for key, number, record in rows:
        numbers, records = groups[key, record.quantities, record[3:]]
        numbers.append(number)
        records.append(record)
    return [_block(key, *group) for (key, _, _), group in groups.items()]


def _block(key: str, replications: list[int], records: list[Record]) -> Block:
    first = records[0]
    values = np.array([record.numbers for record in records], float)
    values = values.reshape(len(records), len(first.quantities), len(NUMBERS))
    numbers = {
        name: values[..., at].copy()
        for at, name in enumerate(NUMBERS)
        if not np.isnan(values[..., at]).all()
    }
    parts = [record.fits for record in records]
    columns = zip(*chain.from_iterable(parts), strict=True)
    fits = {
        name: np.array(items, _ARRAY_TYPES[kind]) if kind in _ARRAY_TYPES else items
        for (name, kind), items in zip(
            type(parts[0][0]).__annotations__.items(), columns, strict=True
        )
    }
    kind = Kind(
        key, first.quantities, software(), first.raised, first.notes, first.cut_at, _processor()
    )
    counts = np.fromiter(map(len, parts), np.int32)
    return Block(kind, np.array(replications, np.int32), numbers, counts, fits)
