"""A child process on a pipe: a worker of the local pool, or the one that applies a time limit.

An executor will not do here: one death breaks all its workers, and it cannot say whose task it was.
"""

import math
import multiprocessing
import os
import signal
import threading
import time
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
_POLL_SECONDS = 0.2
_HAS_GROUPS = hasattr(os, "killpg")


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
            message = self.pipe.recv() if self._wait(timeout) else TimeoutError()
        except (EOFError, OSError):
            raise Lost from None
        if isinstance(message, Exception):
            raise message
        return message

    def stop(self) -> None:
        """Kill it, and all that it has started."""
        # A closed pipe would end it first, and its own children could no longer be found.
        if not self.has_died():
            kill_process_tree(self._process)
        _kill_group(self._process.pid)
        self.pipe.close()

    def has_died(self) -> bool:
        """Whether it has ended. Its pipe cannot tell, if a child of its own holds that open."""
        return not self._process.is_alive()

    def _wait(self, timeout: float | None) -> bool:
        end = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self.has_died():
            left = end - time.monotonic()
            if self.pipe.poll(min(max(left, 0), _POLL_SECONDS)):
                return True
            if left <= _POLL_SECONDS:
                return False
        _kill_group(self._process.pid)  # So that half a message is not waited for.
        if not self.pipe.poll():
            raise Lost
        return True


def _kill_group(leader: int) -> None:
    """End the processes that a child has started, even those that have outlived it."""
    if _HAS_GROUPS:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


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
    """Ctrl-C reaches a child until it has its own process group. This mask leaves it to us."""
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
    if _HAS_GROUPS:
        os.setpgid(0, 0)
        for number in (signal.SIGTTIN, signal.SIGTTOU):  # The terminal would stop another group.
            signal.signal(number, signal.SIG_IGN)
        os.set_inheritable(pipe.fileno(), False)
        os.register_at_fork(after_in_child=pipe.close)
    inbox: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        # Reading at once means that the parent never blocks, and that its death is seen.
        try:
            while True:
                inbox.put(pipe.recv())
        finally:
            _kill_group(os.getpid())
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(BrokenPipeError, ConnectionResetError):
        serve(inbox.get, pipe.send)
