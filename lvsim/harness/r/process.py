"""This process's one R process, which is started when it is first needed and ends with it."""

import atexit
import os
import secrets
import shutil
import subprocess
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from lvsim.errors import InputError
from lvsim.harness.r.values import deserialise, restore, serialise
from lvsim.machine import ChildClock


class RError(Exception):
    """R's `stop`, or the end of R itself."""


class Answer(NamedTuple):
    """What came of a request. `seconds` are R's CPU time."""

    value: Any
    failure: list[str]
    warnings: list[str]
    seconds: float


class RProcess:
    """R, running `server.R`. `loaded` has the functions of each file that it holds."""

    _current: ClassVar[dict[int, "RProcess"]] = {}  # by process, since a fork must not share one

    def __init__(self) -> None:
        program = shutil.which("Rscript")
        if program is None:
            raise InputError(
                "A function in R needs R, but Rscript is not on the PATH. Install R from "
                "https://www.r-project.org, or with `apt install r-base` or `brew install r`."
            )
        self.loaded: dict[str, Any] = {}
        self._mark = secrets.token_hex(8).encode()
        self._process = subprocess.Popen(
            [program, str(Path(__file__).with_name("server.R")), f"lvsim{self._mark.decode()}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        ChildClock.self_timed.add(self._process.pid)

    @classmethod
    def current(cls) -> "RProcess":
        """The one that is running, or else a new one."""
        if os.getpid() not in cls._current:
            cls._current[os.getpid()] = cls()
        return cls._current[os.getpid()]

    @classmethod
    def stop(cls) -> None:
        """End it, if it is running. It ends by itself too, when this process has gone."""
        if running := cls._current.pop(os.getpid(), None):
            process = running._process
            with suppress(OSError), process:
                process.kill()
            ChildClock.self_timed.discard(process.pid)

    def ask(self, request: dict[str, Any]) -> Answer:
        """Send `request`, and pass on what R prints until it answers."""
        content = serialise(request)
        try:
            value, failure, warned, seconds = deserialise(self._exchange(content))
        except BaseException:  # After a time limit or Ctrl-C, R would still be at work.
            self.stop()
            raise
        return Answer(restore(value), failure, warned, float(seconds[0]))

    def _exchange(self, content: bytes) -> bytes:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError):  # If R has ended, its last words say why.
            self._process.stdin.write(len(content).to_bytes(4) + content)
            self._process.stdin.flush()
        last: deque[str] = deque(maxlen=3)
        for line in self._process.stdout:
            printed, mark, answer = line.partition(b"lvsim" + self._mark)
            if printed:
                last.append(printed.decode(errors="replace"))
                print(last[-1], end="", file=sys.stderr)
            if mark:
                return bytes.fromhex(answer.decode())
        raise RError(f"R ended in this call, by quit() or a crash. {''.join(last)}")


atexit.register(RProcess.stop)
