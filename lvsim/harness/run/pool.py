"""Worker processes on this machine, behind the interface that a cluster shares."""

import gc
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import wait
from typing import NamedTuple, Protocol

from lvsim.errors import InputError
from lvsim.harness.faults import RunError
from lvsim.harness.run.child import Child, Lost, Receive, Send
from lvsim.harness.run.replication import warm_up
from lvsim.harness.run.worker import run_task
from lvsim.harness.tasks import Method, Task, TaskResult

_FAILED_STARTS = 3
_CANNOT_START = "The worker processes die as they start. Is there enough memory for --workers?"
# One task runs while the next waits, so that a worker never waits for the driver.
TASKS_PER_WORKER = 2


class Receipt(NamedTuple):
    """A task that has come back. Without a result, it `killed` its worker or never started."""

    task: Task
    result: TaskResult | None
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


class _Worker(Child):
    """It sends None once `ready`, and then a result or an error for each of its `tasks`."""

    def __init__(self, methods: list[Method], number: int | None = None) -> None:
        super().__init__(_serve)
        self.ready = False
        self.tasks: deque[Task] = deque()
        self.send((methods, number))


class LocalPool:
    """`workers` processes for `methods`. The first two compile, and all share the cache."""

    task_seconds = 0.25

    def __init__(
        self, workers: int, methods: list[Method], announce: Callable[[str], None]
    ) -> None:
        self._methods = methods
        self._failed_starts = 0
        self._workers: list[_Worker] = []
        try:
            for number in range(workers):
                self._workers.append(_Worker(methods, number))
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
            if worker.pipe not in readable and not worker.has_died():
                continue
            try:
                message = worker.receive()
            except Lost:
                receipts += self._take_back_tasks(worker)
                self._workers[at] = _Worker(self._methods)
                continue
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
        with suppress(Lost):
            while (notice := worker.receive()) is not None:
                announce(notice)
            worker.ready = True

    def _take_back_tasks(self, worker: _Worker) -> list[Receipt]:
        worker.stop()
        self._failed_starts += not worker.ready
        if self._failed_starts >= _FAILED_STARTS * len(self._workers):
            raise RunError(_CANNOT_START)
        return [
            Receipt(task, None, killed=worker.ready and at == 0)
            for at, task in enumerate(worker.tasks)
        ]


def _serve(receive: Receive, send: Send) -> None:
    gc.disable()  # Imports leave no garbage, and sweeping them would take a fifth of their time.
    methods, number = receive()
    try:
        for method in methods:
            method.preload()
        gc.freeze()
        gc.enable()
        if number == 0:
            warm_up(methods, announce=send)
        for method in methods if number == 1 else ():
            method.help_warm_up()
        send(None)
    except InputError as error:
        send(error)
    while True:
        try:
            send(run_task(receive()))
        except RunError as error:
            send(error)
