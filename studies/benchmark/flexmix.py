"""R's flexmix, in a process that stays up between fits."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from studies.benchmark.timing import Task


class Answer(NamedTuple):
    seconds: float  # CPU time of the call `flexmix()`
    loglik: float
    iterations: int


class Flexmix:
    """`name` holds the versions of flexmix and of R."""

    def __init__(self, process: subprocess.Popen[str], path: Path) -> None:
        self._process, self._path = process, path
        self.name = self._line()

    def _line(self) -> str:
        if not (line := self._process.stdout.readline()):
            raise SystemExit("R stopped; see its message above. Is the package flexmix installed?")
        return line.strip()

    def fit(self, task: Task, iterations: int = 0) -> Answer:
        """From the task's start. With 0 `iterations`, flexmix stops by its own rule."""
        trials = np.ones(len(task.y)) if task.trials is None else task.trials
        np.savetxt(self._path, np.column_stack((task.y, trials, task.start, task.X)))
        family = "gaussian" if task.family == "normal" else task.family
        request = family, iterations, task.start.shape[1], self._path
        print(*request, file=self._process.stdin, flush=True)
        seconds, loglik, done = map(float, self._line().split())
        if iterations not in (0, done):
            raise SystemExit(f"flexmix ran {done:.0f} iterations, not {iterations}.")
        return Answer(seconds, loglik, int(done))


@contextmanager
def running() -> Iterator[Flexmix]:
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs Rscript and flexmix (Debian: r-cran-flexmix).")
    command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process, tempfile.TemporaryDirectory() as folder:
        yield Flexmix(process, Path(folder) / "arm.txt")
