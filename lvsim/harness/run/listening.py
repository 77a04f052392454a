"""Collecting the warnings of each fit, where several threads may be fitting at once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_MOST, _LENGTH = 20, 500
_lock = threading.Lock()
_heard: dict[int, list[str]] = {}  # by thread
_diversion = ExitStack()


@contextmanager
def listening() -> Iterator[list[str]]:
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
        text = " ".join(f"{category.__name__}: {message}".split())[:_LENGTH]
        text = text.encode(errors="replace").decode()
        if text not in heard and len(heard) < _MOST:
            heard.append(text)

    # Appended, this filter leaves the user's own in force.
    warnings.simplefilter("always", append=True)
    warnings.showwarning = hear
