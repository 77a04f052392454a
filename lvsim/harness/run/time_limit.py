"""A time limit on each fit.

Compiled code cannot be interrupted, and a thread of a cluster's worker cannot be killed. So the
fits run in a child of the worker, which reports each as it starts and ends. An alarm in the child
stops Python code; if that fails, the worker kills the child and starts another.
"""

import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from types import FrameType
from typing import Any

from lvsim.harness.contract import named_failure
from lvsim.harness.faults import DEATH, DEATHS_ALLOWED, RunError
from lvsim.harness.r import loading
from lvsim.harness.run.child import Child, Lost, Receive, Send
from lvsim.harness.run.replication import Fitter, Row, prepare, replicate
from lvsim.harness.tasks import Record, Task
from lvsim.harness.usercode.running import user_files

_HAS_ALARM = hasattr(signal, "setitimer")
_GRACE_SECONDS = 1.0 if _HAS_ALARM else 0.0
# A new process must import and compile again, which could make every one of its fits overdue.
_SETTING_UP = ("importlib._bootstrap", "numba.core.dispatcher", loading.__name__)
_SETTING_UP_SECONDS = 120.0
_STARTED = "started"
_CANNOT_LOAD = "The process that applies time_limit dies as it loads the study."
_idle = threading.local()


def replicate_within_limit(task: Task) -> tuple[list[Row], float]:
    """The rows of `task`, and the seconds that they took without the child's start-up."""
    rows: list[Row] = []
    seconds, waiting = 0.0, deque([replace(task, deaths=0)])
    while waiting:
        part, before = waiting.popleft(), len(rows)
        try:
            with _child_for(part) as child:
                started = time.perf_counter()
                try:
                    for _ in range(len(part.replications) * len(part.methods)):
                        rows.append(_next_row(child, part))
                finally:
                    seconds += time.perf_counter() - started
        except (Lost, TimeoutError) as error:
            stopped, *rest = _split(part, len(rows) - before)
            waiting += [each for each in rest if each.methods and each.replications]
            if isinstance(error, Lost) and stopped.deaths < DEATHS_ALLOWED:
                waiting.append(stopped)
            else:
                record = named_failure(DEATH) if isinstance(error, Lost) else _overdue(task)
                rows.append((next(iter(stopped.methods)), stopped.replications[0], record))
    return rows, seconds


@contextmanager
def _child_for(task: Task) -> Iterator[Child]:
    """This thread's child, once it has loaded `task`. If anything goes wrong, it is killed."""
    child, _idle.child = getattr(_idle, "child", None) or Child(_serve), None
    try:
        child.send(task)
        try:
            child.receive()
        except Lost:
            raise RunError(_CANNOT_LOAD) from None
        yield child
    except BaseException:
        child.stop()
        raise
    _idle.child = child


def _next_row(child: Child, task: Task) -> Row:
    assert task.time_limit is not None
    # Drawing the data has no limit, so the wait has none until the fit has started.
    message = child.receive()
    while message == _STARTED:
        message = child.receive(timeout=task.time_limit + _GRACE_SECONDS)
    return message


def _split(task: Task, finished: int) -> list[Task]:
    """The fit that ended the child, the rest of its replication, and the later replications."""
    row, column = divmod(finished, len(task.methods))
    methods, (number, *later) = list(task.methods.items())[column:], task.replications[row:]
    return [
        replace(task, methods=dict(methods[:1]), replications=[number], deaths=task.deaths + 1),
        replace(task, methods=dict(methods[1:]), replications=[number]),
        replace(task, replications=later),
    ]


def _overdue(task: Task) -> Record:
    message = f"The fit was stopped at the time limit of {task.time_limit:g} s (time_limit)."
    return named_failure(message)._replace(cut_at=task.time_limit)


class _Overdue(BaseException):
    """Not an Exception, so that a method's own `except Exception` lets it pass."""


def _limited(fitter: Fitter, task: Task, send: Send) -> Fitter:
    started, overdue = 0.0, False

    def start_clock() -> None:
        send(_STARTED)
        if _HAS_ALARM:
            signal.signal(signal.SIGALRM, on_alarm)
            signal.setitimer(signal.ITIMER_REAL, task.time_limit or 0)

    def on_alarm(number: int, frame: FrameType | None) -> None:
        nonlocal overdue
        modules = {each.f_globals.get("__name__") for each, _ in traceback.walk_stack(frame)}
        if modules.intersection(_SETTING_UP) and time.monotonic() - started < _SETTING_UP_SECONDS:
            return start_clock()
        overdue = True
        raise _Overdue

    def limited(drawn: Any, seed: Any) -> Record:
        nonlocal started, overdue
        started, overdue = time.monotonic(), False
        with suppress(_Overdue):
            start_clock()
            record = fitter(drawn, seed)
            if _HAS_ALARM:
                signal.setitimer(signal.ITIMER_REAL, 0)
        return _overdue(task) if overdue else record

    return limited


def _serve(receive: Receive, send: Send) -> None:
    """For each task, send an error, or None and then the rows."""
    while True:
        task = receive()
        with user_files(task.functions):
            try:
                fitters = {key: _limited(f, task, send) for key, f in prepare(task).items()}
            except RunError as error:
                send(error)
                continue
            send(None)
            for row in replicate(task, fitters, seeding=True):
                send(row)
