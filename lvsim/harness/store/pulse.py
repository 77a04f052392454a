"""A run's sign of life: a small file that it renews, so that any machine can tell how it goes."""

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from pydantic import BaseModel

_FILE = ".running.json"
_BEAT_SECONDS = 1.0
# This allows for a busy machine, a network's disk, and clocks that differ a little.
_SILENCE_SECONDS = 120.0


class Pace(BaseModel):
    """Fits per second, and the seconds that are `left`."""

    rate: float
    left: float
    workers: int


class Pulse(BaseModel):
    """Who writes to a store. The times are seconds since the epoch."""

    host: str
    process: int
    folder: str
    began: float
    seen: float
    pace: Pace | None = None

    def is_alive(self) -> bool:
        """Whether the run goes on. On its own machine, a death shows at once."""
        if time.time() - self.seen > _SILENCE_SECONDS:
            return False
        if self.host != socket.gethostname():
            return True
        with suppress(psutil.Error, ValueError):
            return psutil.Process(self.process).status() != psutil.STATUS_ZOMBIE
        return False


_paces: dict[Path, Pace | None] = {}


def report_pace(folder: Path, pace: Pace | None) -> None:
    """Have the next beats in the store `folder` tell of `pace`."""
    _paces[folder] = pace


def read_pulse(folder: Path) -> Pulse | None:
    """That of the run in the store `folder`, or of the last one if it was killed."""
    with suppress(OSError, ValueError):
        pulse = Pulse.model_validate_json((folder / _FILE).read_bytes())
        # A copy that was taken during a run is not that run's folder.
        if pulse.host != socket.gethostname() or pulse.folder == str(folder.resolve()):
            return pulse
    return None


@contextmanager
def beating(folder: Path) -> Iterator[None]:
    """Give signs of life in the store `folder`, whose lock the caller must hold."""
    now, ended = time.time(), threading.Event()
    pulse = Pulse(
        host=socket.gethostname(),
        process=os.getpid(),
        folder=str(folder.resolve()),
        began=now,
        seen=now,
    )
    draft = folder / f"{_FILE}.new"

    def beat() -> None:
        pulse.seen, pulse.pace = time.time(), _paces.get(folder)
        with suppress(OSError):  # A full disk is for the store's own writes to report.
            draft.write_text(pulse.model_dump_json(), encoding="utf-8")
            draft.replace(folder / _FILE)

    def keep_beating() -> None:
        while not ended.wait(_BEAT_SECONDS):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        _paces.pop(folder, None)
        for path in (draft, folder / _FILE):
            with suppress(OSError):
                path.unlink()
