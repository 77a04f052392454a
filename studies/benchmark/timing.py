"""What the speed benchmarks share: one thread, interleaved repeats, and their Markdown."""

# Evaluating the annotations would import the kernels before probes.py can instrument them.
from __future__ import annotations

import argparse
import gc
import os
import shlex
import sys
import time
import timeit
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import lvsim
from lvsim.provenance import describe

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
SHORTEST_SAMPLE = 0.02  # seconds
TRIALS = 50  # of a binomial outcome


class Cell(NamedTuple):
    """A cell of the paper's grid."""

    n: int
    p: int
    snr: int
    versions: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.n}, {self.p}, {self.snr}, {'x'.join(map(str, self.versions))}"

    def draw(self, seed: int, index: int, family: str = "normal") -> lvsim.Data:
        stream = np.random.SeedSequence([seed, index, self.n, self.p, self.snr, *self.versions])
        trials = TRIALS if family == "binomial" else 1
        return lvsim.generate("paper", seed=stream, family=family, trials=trials, **self._asdict())


CELL = "n, p, SNR, versions"
CELLS = (
    Cell(500, 10, 5, (2, 2)),
    Cell(1000, 10, 10, (2, 2)),
    Cell(1000, 20, 10, (3, 3)),
    Cell(2000, 10, 5, (2, 2, 2)),
    Cell(2000, 20, 5, (3, 3, 3)),
)
_STRUCTURES = (2, 2), (3, 3), (2, 2, 2), (3, 3, 3)
PAPER_GRID = [Cell(*each) for each in product((500, 1000, 2000), (10, 20), (5, 10), _STRUCTURES)]


class Task(NamedTuple):
    """One arm of one data set, with a random start."""

    X: np.ndarray
    y: np.ndarray
    start: np.ndarray
    family: str = "normal"
    trials: np.ndarray | None = None

    def fit(self, **options: object) -> lvsim.Mixture:
        count = self.start.shape[1]
        options |= {"family": self.family, "trials": self.trials}
        return lvsim.fit_mixture(
            self.X, self.y, count, method="algorithm1", init=self.start, **options
        )


def draw_task(cell: Cell, seed: int, index: int, family: str = "normal") -> Task:
    """The data sets of a cell take its arms in turn."""
    data, arm = cell.draw(seed, index, family), index % len(cell.versions)
    rows = data.treatment == arm
    start = np.random.default_rng([seed, index]).dirichlet(np.ones(cell.versions[arm]), rows.sum())
    trials = None if data.trials is None else data.trials[rows]
    return Task(data.X[rows], data.outcome[rows], start, family, trials)


def cpu_seconds(job: Callable[[], object], *, collect: bool = False) -> float:
    """The CPU time of one call; a short one is repeated and averaged.

    The garbage collector's rare full sweep takes longer than many calls, so it is held off unless
    it is to `collect`.
    """
    timer = timeit.Timer(job, gc.enable if collect else "pass", time.process_time)
    calls, seconds = 0, 0.0
    while seconds < SHORTEST_SAMPLE:
        batch = max(calls, 1)
        seconds, calls = seconds + timer.timeit(batch), calls + batch
    return seconds / calls


def interleave(timers: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, np.ndarray]:
    """Run the timers in turn, so that a slow spell of the machine falls on all of them."""
    seconds = defaultdict(list)
    for _ in range(repeats):
        for name, timer in timers.items():
            seconds[name].append(timer())
    return {name: np.array(values) for name, values in seconds.items()}


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def with_range(centre: float, values: Sequence[float]) -> str:
    return f"{figure(centre)} ({figure(np.min(values))} to {figure(np.max(values))})"


def spread(ratios: Sequence[float]) -> str:
    """The geometric mean, with the range."""
    return with_range(geometric_mean(ratios), ratios)


def keep_to_one_core() -> None:
    """For this process and its children. Two cores of a shared machine can differ in speed."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def provenance(name: str, seed: int) -> str:
    command = shlex.join(["python", "-m", f"studies.benchmark.{name}", *sys.argv[1:]])
    listed = "\n".join(f"- {key}: `{value}`" for key, value in describe(command, seed).items())
    return f"## Provenance\n\n{listed}"


def main(name: str, description: str, sections: Callable[..., Iterable[str]], **own: str) -> None:
    """Print the blocks of `sections(seed, quick)` as they come, and then their provenance.

    `own` are the benchmark's further options with their defaults, which `sections` gets by name.
    """
    program = f"python -m studies.benchmark.{name}"
    parser = argparse.ArgumentParser(program, description=description.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a small trial, not a measurement")
    parser.add_argument("--out", type=Path, help="also write the Markdown to this file")
    for option, default in own.items():
        parser.add_argument(f"--{option}", default=default, help=f"default: {default}")
    arguments = parser.parse_args()
    own = {option: getattr(arguments, option) for option in own}
    if arguments.seed < 0:
        parser.error("--seed must be 0 or more")
    os.environ.update(ONE_THREAD)
    blocks = []
    with threadpool_limits(1):
        for block in sections(arguments.seed, arguments.quick, **own):
            blocks.append(block)
            print(block, end="\n\n", flush=True)
    blocks.append(provenance(name, arguments.seed))
    print(blocks[-1])
    if arguments.out:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        arguments.out.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
