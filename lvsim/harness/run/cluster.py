"""Workers on a Dask cluster, behind the same interface as the local ones."""

import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from queue import Empty, SimpleQueue
from typing import Any

from lvsim.errors import InputError
from lvsim.harness.faults import RunError
from lvsim.harness.run.pool import Receipt
from lvsim.harness.run.worker import run_task
from lvsim.harness.tasks import Task
from lvsim.provenance import __version__

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 1.0


class DaskPool:
    """`scheduler` is an address, or a `distributed.Client` that stays open afterwards."""

    task_seconds = 1.0

    def __init__(self, scheduler: Any) -> None:
        self._owns_client = isinstance(scheduler, str)
        self._client = _connect(scheduler)
        self._returned: SimpleQueue[Any] = SimpleQueue()
        self._tasks: dict[Any, Task] = {}
        self._size, self._counted = 0, -_RECOUNT_SECONDS
        self._call = _guarded_call()
        try:
            found = self._client.run(self._call, __version__, None, on_error="ignore")
            for address, version in found.items():
                _check_version(version, f"The worker at {address}")
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._size = sum(self._ask(self._client.nthreads).values())
            self._counted = time.monotonic()
        return self._size

    def submit(self, task: Task) -> None:
        work = pickle.dumps((run_task, task))
        future = self._ask(self._client.submit, self._call, __version__, work, pure=False)
        self._tasks[future] = task
        future.add_done_callback(self._fetch)

    def collect(self, timeout: float) -> list[Receipt]:
        from distributed import KilledWorker

        try:
            future, result = self._returned.get(timeout=timeout)
        except Empty:
            return []
        task = self._tasks.pop(future)
        future.release()
        if isinstance(result, KilledWorker):
            return [Receipt(task, None, killed=True)]
        if isinstance(result, CancelledError | OSError):
            self._ask(self._client.nthreads)
            return [Receipt(task, None)]
        if isinstance(result, BaseException):
            raise result
        if isinstance(result, str):
            _check_version(result, "A worker that has joined")
        return [Receipt(task, result)]

    def close(self) -> None:
        if self._owns_client:
            self._client.close(timeout=2)
        elif self._client.status == "running":
            self._client.cancel(list(self._tasks))

    def _fetch(self, future: Any) -> None:
        """Download a result, however long that takes, while the driver's loop goes on.

        A worker cannot answer while its next task holds the interpreter's lock. If the result dies
        with its worker, Dask computes it again.
        """

        def wait() -> None:
            try:
                self._returned.put((future, future.result()))
            except BaseException as error:
                self._returned.put((future, error))

        threading.Thread(target=wait, daemon=True).start()

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            if self._client.status != "running":
                raise OSError("the connection has closed")
            return request(*arguments, **options)
        except (OSError, CancelledError) as error:
            raise RunError(
                f"Lost the Dask scheduler ({error}). Finished work is stored; "
                "run the same command to go on."
            ) from error


def _connect(scheduler: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'Running on a cluster needs Dask. Install it: pip install "dask[distributed]"'
        ) from None
    if isinstance(scheduler, Client):
        return scheduler
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(
            f"scheduler must be an address or a distributed.Client, not {scheduler!r}."
        )
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler!r} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None


def _guarded_call() -> Callable[[str, bytes | None], Any]:
    # A nested function is sent by value, so it runs where lvsim is absent or of another version.
    def lvsim_task(wanted: str, work: bytes | None) -> Any:
        try:
            # Every release has this name here.
            from lvsim.provenance import __version__ as found
        except ImportError:
            return ""
        if work is None or found != wanted:
            return found
        function, task = pickle.loads(work)
        return function(task)

    return lvsim_task


def _check_version(found: str, worker: str) -> None:
    if found != __version__:
        raise InputError(
            f"{worker} has {f'lvsim {found}' if found else 'no lvsim'}, but this is lvsim "
            f"{__version__}. Install the same version on every worker."
        )
