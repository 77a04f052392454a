"""A child process on a pipe: a worker of the local pool, or the one that applies a time limit.

An executor will not do here: one death breaks all its workers, and it cannot say whose task it was.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker as standard_tracker
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from loky.backend import get_context, resource_tracker
from loky.backend.utils import kill_process_tree

Receive = Callable[[], Any]
Send = Callable[[Any], None]

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_starting = threading.Lock()


class Lost(Exception):
    """The child has died."""


class Child:
    """A process that runs `serve(receive, send)`. It ignores Ctrl-C, and ends with its parent."""

    def __init__(self, serve: Callable[[Receive, Send], None]) -> None:
        context = get_context("loky")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_live, args=(serve, theirs), env=_ONE_THREAD, daemon=True
        )
        with theirs, _children_allowed(), _ctrl_c_blocked():
            self._process.start()

    def send(self, message: Any) -> None:
        """Send `message`. A death shows at the next `receive`."""
        with suppress(OSError):
            self.pipe.send(message)

    def receive(self, timeout: float | None = None) -> Any:
        """The next message, which is raised if it is an error. Raises Lost or TimeoutError too."""
        try:
            arrived = timeout is None or self.pipe.poll(timeout)
            message = self.pipe.recv() if arrived else TimeoutError()
        except (EOFError, OSError):
            raise Lost from None
        if isinstance(message, Exception):
            raise message
        return message

    def stop(self) -> None:
        """Kill it, and all that it has started."""
        # A closed pipe would end it first, and its own children could no longer be found.
        kill_process_tree(self._process)
        self.pipe.close()


@contextmanager
def _children_allowed() -> Iterator[None]:
    """Python forbids a daemon, such as a Dask worker, to have children, lest they outlive it."""
    current = multiprocessing.current_process()
    with _starting:
        was_daemon, current.daemon = current.daemon, False
        try:
            yield
        finally:
            current.daemon = was_daemon


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Ctrl-C reaches the whole process group. A child that inherits this mask leaves it to us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting a resource tracker lifts the mask, so both must be running before it is set.
    resource_tracker.ensure_running()
    standard_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _live(serve: Callable[[Receive, Send], None], pipe: Connection) -> None:
    """The child's whole life."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    multiprocessing.current_process().daemon = False  # A user's method may start processes.
    inbox: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        # Reading at once means that the parent never blocks, and that its death is seen.
        try:
            while True:
                inbox.put(pipe.recv())
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(BrokenPipeError, ConnectionResetError):
        serve(inbox.get, pipe.send)
