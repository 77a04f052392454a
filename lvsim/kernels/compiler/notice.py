"""Telling the user that a wait is the compiler's."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event

NOTICE = "Compiling the kernels for this machine. That takes up to a minute, only this once."


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[str], None]) -> None:
        self._announce: Callable[[str], None] | None = announce

    def on_start(self, _: event.Event) -> None:
        if self._announce is not None:
            self._announce(NOTICE)
            self._announce = None

    def on_end(self, _: event.Event) -> None:
        pass


def announcing(announce: Callable[[str], None]) -> AbstractContextManager[object]:
    """A block in which the first compilation, if there is one, calls `announce`."""
    return event.install_listener("numba:compile", _Announcer(announce))
