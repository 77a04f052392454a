"""Worker processes on this machine, behind the interface that a cluster shares.

An executor will not do here: one death breaks all its workers, and it cannot say whose task it was.
"""

import signal
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, Protocol

from loky.backend import get_context, resource_tracker
from loky.backend.utils import kill_process_tree

from lvsim.errors import InputError
from lvsim.harness.faults import RunError
from lvsim.harness.run.limit import inbox_of
from lvsim.harness.run.replication import warm_up
from lvsim.harness.run.worker import run_task
from lvsim.harness.tasks import Method, Outcome, Task

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_FAILED_STARTS = 3
_CANNOT_START = "The worker processes die as they start. Is there enough memory for --workers?"
# One task runs while the next waits, so that a worker never waits for the driver.
TASKS_PER_WORKER = 2


class Receipt(NamedTuple):
    """A task that has come back. Without an outcome, it `killed` its worker or never started."""

    task: Task
    outcome: Outcome | None
    killed: bool = False


class Pool(Protocol):
    """Somewhere to run tasks, each of which should take about `task_seconds`."""

    task_seconds: float

    def size(self) -> int:
        """How many tasks can run at once."""

    def submit(self, task: Task) -> None:
        """Start `task`, or queue it."""

    def collect(self, timeout: float) -> list[Receipt]:
        """Some tasks that have come back, after waiting at most `timeout` seconds for one."""

    def close(self) -> None:
        """Abandon the tasks in flight."""


class _Worker:
    """A spawned process. It sends None once `ready`, then an outcome or an error for each task."""

    def __init__(self, methods: list[Method], compiles: bool) -> None:
        self.ready = False
        self.tasks: deque[Task] = deque()
        context = get_context("loky")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), env=_ONE_THREAD)
        with theirs, _deaf_to_ctrl_c():
            self._process.start()
        self.send((methods, compiles))

    def send(self, message: Any) -> None:
        # A death shows when the pipe is next read.
        with suppress(OSError):
            self.pipe.send(message)

    def stop(self) -> None:
        self.pipe.close()
        kill_process_tree(self._process)


class LocalPool:
    """`workers` processes for `methods`. One compiles the kernels, and the rest load its cache."""

    task_seconds = 0.25

    def __init__(
        self, workers: int, methods: list[Method], announce: Callable[[str], None]
    ) -> None:
        self._methods = methods
        self._failed_starts = 0
        self._workers: list[_Worker] = []
        try:
            for number in range(workers):
                self._workers.append(_Worker(methods, compiles=number == 0))
            self._await_compiler(self._workers[0], announce)
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        return len(self._workers)

    def submit(self, task: Task) -> None:
        worker = min(self._workers, key=lambda worker: len(worker.tasks))
        worker.tasks.append(task)
        worker.send(task)

    def collect(self, timeout: float) -> list[Receipt]:
        readable = wait([worker.pipe for worker in self._workers], timeout)
        receipts = []
        for at, worker in enumerate(self._workers):
            if worker.pipe not in readable:
                continue
            try:
                message = worker.pipe.recv()
            except (EOFError, OSError):
                receipts += self._bury(worker)
                self._workers[at] = _Worker(self._methods, compiles=False)
                continue
            if isinstance(message, InputError | RunError):
                raise message
            if message is None:
                worker.ready, self._failed_starts = True, 0
            else:
                receipts.append(Receipt(worker.tasks.popleft(), message))
        return receipts

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()

    def _await_compiler(self, worker: _Worker, announce: Callable[[str], None]) -> None:
        # If it dies here, `collect` finds that out and replaces it like any other.
        with suppress(EOFError, OSError):
            while (notice := worker.pipe.recv()) is not None:
                if isinstance(notice, InputError):
                    raise notice
                announce(notice)
            worker.ready = True

    def _bury(self, worker: _Worker) -> list[Receipt]:
        worker.stop()
        self._failed_starts += not worker.ready
        if self._failed_starts >= _FAILED_STARTS * len(self._workers):
            raise RunError(_CANNOT_START)
        return [
            Receipt(task, None, killed=worker.ready and at == 0)
            for at, task in enumerate(worker.tasks)
        ]


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Ctrl-C reaches the whole process group. A child that inherits this mask leaves it to us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting these helpers lifts the mask, so they must be running before it is set.
    resource_tracker.ensure_running()
    import_module("multiprocessing.resource_tracker").ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(pipe: Connection) -> None:
    """A worker's whole life."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    inbox = inbox_of(pipe)
    methods, compiles = inbox.get()
    with suppress(BrokenPipeError, ConnectionResetError):
        try:
            for method in methods:
                method.preload()
            if compiles:
                warm_up(methods, announce=pipe.send)
            pipe.send(None)
        except InputError as error:
            pipe.send(error)
        while True:
            try:
                pipe.send(run_task(inbox.get()))
            except RunError as error:
                pipe.send(error)
