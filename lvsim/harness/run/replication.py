"""A task's replications: draw the data, apply each method, and record what it gave."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from numpy.random import PCG64, Generator, SeedSequence
from threadpoolctl import threadpool_limits

from lvsim.harness.contract import BadReturn, named_failure
from lvsim.harness.faults import RunError
from lvsim.harness.keys import DATA_STREAM, FIT_STREAM, data_rng, fit_seed
from lvsim.harness.run.seeds import ReadySeed, generator_states
from lvsim.harness.tasks import Cell, Method, Record, Recorder, Task
from lvsim.harness.usercode.functions import describe_error
from lvsim.harness.usercode.running import METHOD, SCENARIO, seed_for, user_files
from lvsim.machine import ChildClock, process_seconds, sharing_cores, thread_seconds

# One method, from a replication's data and the seed of its fit to its record
Fitter = Callable[[Any, SeedSequence], Record]
# The key of the rows, the replication, and its record
Row = tuple[str, int, Record]

_warm: set[str] = set()
_MOST_WARNINGS, _WARNING_LENGTH = 20, 500
_lock = threading.Lock()
_heard: dict[int, list[str]] = {}  # the warnings of each thread, since several may fit at once
_diversion = ExitStack()
_children = ChildClock()


def draw(cell: Cell, replication: int) -> Any:
    """What the scenario returns for one replication."""
    scenario = cell.scenario.load()
    seed_for(cell.functions, cell.stream, replication, SCENARIO)
    return scenario(data_rng(cell.stream, replication), **cell.arguments())


def replay(
    cell: Cell, method: Method | None, recorder: Recorder, replication: int
) -> tuple[Any, Any]:
    """One replication's data and what `method` returns for them, with no exception caught."""
    with user_files([*cell.functions, *(method.functions if method else ())]):
        data = draw(cell, replication)
        if method is None:
            return data, None
        estimator = method.bind()
        seed_for(method.functions, cell.stream, replication, METHOD)
        drawn = recorder.accept(data)
        drawn.cell, drawn.debugging = cell, True
        return data, estimator(drawn, fit_seed(cell.stream, replication))


def prepare(task: Task) -> dict[str, Fitter]:
    """Load and compile all that `task` needs, and give its methods by the key of their rows."""
    sharing_cores.set(True)
    try:
        task.cell.scenario.load()
        fitters = {key: _fitter(method, task.recorder) for key, method in task.methods.items()}
        if not _warm.issuperset(method.key for method in task.methods.values()):
            warm_up(task.methods.values(), announce=lambda message: None)
            # A threaded BLAS would fight the other workers for cores, and may sum in another order.
            threadpool_limits(1)
            _warm.update(method.key for method in task.methods.values())
    except Exception as error:
        # This is the worker's fault and no replication's, so it must not be stored as one.
        raise RunError(
            f"A worker cannot load the study's code: {describe_error(error)}. "
            "Install on the workers whatever your files import."
        ) from None
    return fitters


def replicate(task: Task, fitters: dict[str, Fitter], seeding: bool) -> Iterator[Row]:
    """Every method on every replication of `task`, in order. An exception becomes a failed row.

    With `seeding`, the global generators are seeded before each call of the user's code.
    """
    cell, accept, scenario = task.cell, task.recorder.accept, task.cell.scenario.load()
    data_states = generator_states(cell.stream, task.replications, DATA_STREAM)
    fit_states = generator_states(cell.stream, task.replications, FIT_STREAM)
    with _collecting_warnings() as heard:
        for number, for_data, for_fit in zip(
            task.replications, data_states, fit_states, strict=True
        ):
            rng = Generator(PCG64(ReadySeed(cell.stream, (number, DATA_STREAM), for_data)))
            if seeding:
                seed_for(cell.functions, cell.stream, number, SCENARIO)
            try:
                drawn = accept(scenario(rng, **cell.arguments()))
            except (Exception, SystemExit) as error:
                heard.clear()
                record = named_failure(
                    f"In the scenario, {_explain(error, cell.scenario.name, 'the')}"
                )
                yield from ((key, number, record) for key in fitters)
                continue
            drawn.cell = cell
            shared = [f"In the scenario, {text}" for text in heard] if heard else []
            for key, fitter in fitters.items():
                heard.clear()
                if seeding:
                    seed_for(task.methods[key].functions, cell.stream, number, METHOD)
                record = fitter(drawn, ReadySeed(cell.stream, (number, FIT_STREAM), for_fit))
                yield key, number, _warned(record, shared + heard) if shared or heard else record
            heard.clear()


def warm_up(methods: Iterable[Method], announce: Callable[[str], None]) -> None:
    """Load or compile what `methods` need, outside any timer. No notice is given twice."""
    announce = cache(announce)
    for method in methods:
        method.warm_up(announce)


def _fitter(method: Method, recorder: Recorder) -> Fitter:
    estimator = method.bind()
    name = method.functions[0].name if method.functions else ""
    # The user's code may start threads and processes. It runs one call at a time in a process.
    clock, children = (process_seconds, _children.seconds) if name else (thread_seconds, float)

    def fitter(drawn: Any, seed: SeedSequence) -> Record:
        try:
            before, started = children(), clock()
            result = estimator(drawn, seed)
            seconds = clock() - started + max(children() - before, 0.0)
            return recorder.record(result, drawn, seconds, name)
        except (Exception, SystemExit) as error:
            return recorder.failure(_explain(error, name), drawn)

    return fitter


def _explain(error: BaseException, function: str, article: str = "The") -> str:
    if isinstance(error, BadReturn):
        return f"{article} {f'function {function!r}' if function else 'method'} {error}"
    return describe_error(error)


def _warned(record: Record, warnings: list[str]) -> Record:
    fits = [
        part._replace(warnings="\n".join(filter(None, [part.warnings, *warnings])))
        for part in record.fits
    ]
    return record._replace(fits=fits)


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """A list to which this thread's warnings go, each once until the list is cleared."""
    # Python's warning settings belong to the process: the first thread in changes them, and the
    # last one out puts them back.
    with _lock:
        if not _heard:
            _diversion.enter_context(warnings.catch_warnings())
            _divert()
        heard = _heard[threading.get_ident()] = []
    try:
        yield heard
    finally:
        with _lock:
            del _heard[threading.get_ident()]
            if not _heard:
                _diversion.close()


def _divert() -> None:
    show = warnings.showwarning

    def hear(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        heard = _heard.get(threading.get_ident())
        if heard is None:
            return show(message, category, *place, **more)
        text = " ".join(f"{category.__name__}: {message}".split())[:_WARNING_LENGTH]
        text = text.encode(errors="replace").decode()
        if text not in heard and len(heard) < _MOST_WARNINGS:
            heard.append(text)

    # Appended, this filter leaves the user's own in force.
    warnings.simplefilter("always", append=True)
    warnings.showwarning = hear
