"""The ways in which a run ends early although its input was sound."""

import signal
import threading
from types import FrameType
from typing import Any, Self

# A fit is given up when it has killed this many workers, the last with nothing else in flight.
DEATHS_ALLOWED = 3
DEATH = f"The worker died in this fit {DEATHS_ALLOWED} times: a crash, or too little memory."


class RunError(RuntimeError):
    """The run cannot go on. The message says why; the command exits with code 1."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. The message says how to go on."""


class StopSignals:
    """Turns SIGINT and SIGTERM into KeyboardInterrupt, at once or, if `deferred`, at `check`."""

    def __init__(self) -> None:
        self.deferred = False
        self._received = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def check(self) -> None:
        """Raise if a signal has come, even one that a library swallowed."""
        if self._received:
            raise KeyboardInterrupt

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self._received = True
        if not self.deferred:
            raise KeyboardInterrupt
