"""A time limit on each fit.

Compiled code cannot be interrupted, and a thread of a cluster's worker cannot be killed. So the
fits run in a child of the worker, which reports each as it starts and ends. An alarm in the child
stops Python code; if that fails, the worker kills the child and starts another.
"""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections import deque
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from queue import SimpleQueue
from types import FrameType
from typing import Any

from loky.backend import get_context
from loky.backend.utils import kill_process_tree

from lvsim.harness.contract import named_failure
from lvsim.harness.faults import RunError
from lvsim.harness.limits import DEATH, DEATHS_ALLOWED
from lvsim.harness.run.replication import Fitter, Row, prepare, replicate
from lvsim.harness.tasks import Record, Task
from lvsim.harness.usercode.running import at_hand

_HAS_ALARM = hasattr(signal, "setitimer")
_GRACE_SECONDS = 1.0 if _HAS_ALARM else 0.0
# A new process must import and compile again, which could make every one of its fits overdue.
_SETTING_UP = ("importlib._bootstrap", "numba.core.dispatcher")
_SETTING_UP_SECONDS = 120.0
_STARTED = "started"
_children = threading.local()


def replicate_within_limit(task: Task) -> tuple[list[Row], float]:
    """The rows of `task`, and the seconds that they took without the child's start-up."""
    rows: list[Row] = []
    seconds, waiting = 0.0, deque([replace(task, deaths=0)])
    while waiting:
        part = waiting.popleft()
        if getattr(_children, "child", None) is None:
            _children.child = _Child()
        # Whatever goes wrong, a child that is in the middle of a task is not used again.
        child, _children.child = _children.child, None
        try:
            child.load(part)
            started = time.perf_counter()
            finished, overdue = child.collect(part)
            seconds += time.perf_counter() - started
            if len(finished) == len(part.replications) * len(part.methods):
                _children.child = child
        finally:
            if _children.child is None:
                child.stop()
        rows += finished
        if _children.child is None:
            stopped, *rest = _split(part, len(finished))
            waiting += [each for each in rest if each.methods and each.replications]
            if overdue or stopped.deaths == DEATHS_ALLOWED:
                record = _overdue(task) if overdue else named_failure(DEATH)
                rows.append((*stopped.methods, *stopped.replications, record))  # type: ignore[arg-type]
            else:
                waiting.append(stopped)
    return rows, seconds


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


class _Child:
    def __init__(self) -> None:
        context, current = get_context("loky"), multiprocessing.current_process()
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        # Dask's workers are daemons, which may have no children. This one ends with its parent.
        was_daemon, current.daemon = current.daemon, False
        with theirs:
            self._process.start()
        current.daemon = was_daemon

    def load(self, task: Task) -> None:
        """Hand over `task`, and wait until its code is loaded."""
        try:
            self._pipe.send(task)
            error = self._pipe.recv()
        except (EOFError, OSError):
            error = RunError("The process that applies time_limit dies as it loads the study.")
        if error is not None:
            raise error

    def collect(self, task: Task) -> tuple[list[Row], bool]:
        """The rows until the task ends or the child is lost, and whether a fit is overdue."""
        assert task.time_limit is not None
        rows: list[Row] = []
        patience = None
        with suppress(EOFError, OSError):
            while len(rows) < len(task.replications) * len(task.methods):
                if patience is not None and not self._pipe.poll(patience):
                    return rows, True
                message = self._pipe.recv()
                patience = task.time_limit + _GRACE_SECONDS if message == _STARTED else None
                if patience is None:
                    rows.append(message)
        return rows, False

    def stop(self) -> None:
        kill_process_tree(self._process)
        self._pipe.close()


class _Overdue(BaseException):
    """Not an Exception, so that a method's own `except Exception` lets it pass."""


def _limited(fitter: Fitter, task: Task, pipe: Connection) -> Fitter:
    started, overdue = 0.0, False

    def start_clock() -> None:
        pipe.send(_STARTED)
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


def _serve(pipe: Connection) -> None:
    """The child's whole life. For each task it sends None or an error, and then the rows."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    multiprocessing.current_process().daemon = False
    inbox = inbox_of(pipe)
    with suppress(BrokenPipeError, ConnectionResetError):
        while True:
            task = inbox.get()
            with at_hand(task.functions):
                try:
                    fitters = {key: _limited(f, task, pipe) for key, f in prepare(task).items()}
                except RunError as error:
                    pipe.send(error)
                    continue
                pipe.send(None)
                for row in replicate(task, fitters, seeding=True):
                    pipe.send(row)


def inbox_of(pipe: Connection) -> SimpleQueue[Any]:
    """All that arrives on `pipe`, so that the sender never blocks. This process ends with it."""
    inbox: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                inbox.put(pipe.recv())
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    return inbox
