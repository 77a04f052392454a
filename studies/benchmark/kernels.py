"""Where an iteration's time goes, how it grows with n and p, and what compiling costs.

python -m studies.benchmark.kernels [--out results/benchmark/kernels.md]
"""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import compress, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lvsim
from lvsim.families import FAMILIES
from lvsim.kernels.linalg.arrays import padded_zeros
from lvsim.model.options import METHODS, SOLVERS
from studies.benchmark import probes, timing
from studies.benchmark.timing import CELL, Cell, cpu_seconds, figure, interleave, table, with_range

DATA_SETS, REPEATS = 6, 7
ROWS, COVARIATES = (1_000, 10_000, 100_000, 1_000_000, 4_000_000), (10, 20, 50, 100)
ITERATIONS = 10
WARM_UP = """
import json, sys
from lvsim.model.options import resolve
from lvsim.model.warmup import compile_for
compile_for([resolve(**options) for options in json.loads(sys.argv[1])], print)
"""


class Tally(NamedTuple):
    """One cell's fits under the stopwatches."""

    iterations: int
    counts: np.ndarray  # (repeats, kernels, 3): calls, seconds and multiply-adds
    peaks: np.ndarray  # (repeats, 1): the highest rate measured between the fits


def _tally(seed: int, count: int, repeats: int) -> dict[Cell, Tally]:
    probes.instrument()
    units, results = (1, probes.ticks_per_second(), 1), {}
    by_row = [probe.by_row for probe in probes.KERNELS.values()]
    for cell in timing.CELLS:
        tasks = [timing.draw_task(cell, seed, index) for index in range(count)]
        iterations = sum(task.fit().iterations for task in tasks)
        tallies, peaks = np.zeros((repeats, *probes.TALLY.shape)), np.zeros((repeats, 1))
        for (tally, peak), task in product(zip(tallies, peaks, strict=True), tasks):
            peak[0] = max(peak[0], probes.peak_rate())
            probes.TALLY[:] = 0
            task.fit()
            probes.TALLY[by_row, 2] *= len(task.y) / padded_zeros(len(task.y)).size
            tally += probes.TALLY / units
        results[cell] = Tally(iterations, tallies, peaks)
    return results


def _bare_seconds(cell: Cell, seed: int, count: int, repeats: int) -> float:
    """The CPU time of the same fits without stopwatches."""
    tasks = [timing.draw_task(cell, seed, index) for index in range(count)]
    return np.median([sum(task.fit().seconds for task in tasks) for _ in range(repeats + 1)])


def shares(seed: int, count: int, repeats: int) -> Iterator[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        results = fresh.submit(_tally, seed, count, repeats).result()
    rates = np.concatenate([each.peaks for each in results.values()]) / 1e9
    yield "## The kernels' shares of an `algorithm1` iteration"
    yield (
        f"One core's peak is {with_range(np.median(rates), rates)} thousand million multiply-adds "
        f"a second, in double precision on vectors of {probes.LANES}. The kernels are timed inside "
        f"whole fits of {count} arms per cell from random starts; figures are medians of {repeats} "
        "repeats, with their range. Each repeat is held against the highest rate measured between "
        "its fits. A kernel's rate counts only the multiply-adds that its job needs, and "
        f"{probes.EXPONENTIAL} for an exponential."
    )
    rows, totals = [], []
    for cell, (iterations, tallies, peaks) in results.items():
        (calls, seconds, work), peak = np.moveaxis(tallies, 2, 0), peaks[:, 0]
        if idle := list(compress(probes.KERNELS, ~calls.all(axis=0))):
            raise SystemExit(f"These kernels of probes.KERNELS were never called: {idle}")
        whole, label = seconds.sum(axis=1), cell
        for index, (name, probe) in enumerate(probes.KERNELS.items()):
            share = 100 * seconds[:, index] / whole
            rate = 100 * work[:, index] / seconds[:, index] / peak
            share, rate = (with_range(np.median(each), each) for each in (share, rate))
            if work[:, index].any():
                often = figure(calls[0, index] / iterations)
                rows.append([label, f"`{name}`: {probe.job}", often, share, rate])
            else:
                rows.append([label, probe.job, "", share, ""])
            label = ""
        rate = 100 * work.sum(axis=1) / whole / peak
        bare = _bare_seconds(cell, seed, count, repeats)
        micros = [figure(1e6 * each / iterations) for each in (np.median(whole), bare)]
        totals.append([cell, *micros, with_range(np.median(rate), rate)])
    yield table([CELL, "kernel", "calls per iteration", "% of time", "% of peak"], rows)
    header = ["µs per iteration, with stopwatches", "without, set-up included", "% of peak"]
    yield table([CELL, *header], totals)


def _per_iteration(data: lvsim.Data) -> np.ndarray:
    """An iteration's passes over the covariates and its seconds; and the seconds of a bare pass."""
    options = {"init": "quantile", "tol": 0, "max_iter": ITERATIONS + 1, "trace": True}
    trace = lvsim.fit_mixture(data.X, data.outcome, 2, method="algorithm1", **options).trace
    flat = data.X.ravel(order="K")
    return np.append((trace[-1] - trace[0])[1:3] / ITERATIONS, cpu_seconds(lambda: flat.dot(flat)))


def _power(sizes: Sequence[int], seconds: np.ndarray, start: int, end: int) -> str:
    powers = np.log(seconds[end] / seconds[start]) / np.log(sizes[end] / sizes[start])
    return with_range(np.median(powers), powers)


def _growth(
    name: str, sizes: Sequence[int], seed: int, repeats: int, **fixed: int
) -> Iterator[str]:
    draw = partial(lvsim.generate, "paper", seed=seed, snr=5, versions=(2,), **fixed)
    timers = {size: partial(_per_iteration, draw(**{name: size})) for size in sizes}
    passes, seconds, bare = np.moveaxis(list(interleave(timers, repeats).values()), 2, 0)
    rows = []
    for at, size in enumerate(sizes):
        by_row = 1e9 / fixed.get("n", size)
        columns = 1e6 * seconds[at], by_row * seconds[at], by_row * bare[at]
        spreads = [with_range(np.median(each), each) for each in columns]
        powers = [_power(sizes, seconds, since, at) if at else "" for since in (at - 1, 0)]
        rows.append([f"{size:,}", figure(passes[at, 0]), *spreads, *powers])
    held = ", ".join(f"{key} = {value:,}" for key, value in fixed.items())
    header = ["passes", "µs per iteration", "ns per iteration and row", "bare pass, ns per row"]
    yield table(
        [f"{name}, at {held}", *header, "power from the size before", "from the first"], rows
    )


def scaling(seed: int, repeats: int, count: int) -> Iterator[str]:
    yield "## Growth with the rows and the covariates"
    yield (
        f"CPU time of iterations 2 to {ITERATIONS + 1} of `algorithm1` on one arm of two versions "
        f"at SNR 5, from the quantile start: the median and range of {repeats} interleaved "
        "repeats. *Passes* are its sweeps over the covariates. A *bare pass* is NumPy's sum of "
        "their squares, which shows what reading them costs as they outgrow the caches. The "
        "*power* is that of the size by which the cost grows: 1 is linear."
    )
    yield from _growth("n", ROWS[:count], seed, repeats, p=10)
    yield from _growth("p", COVARIATES[:count], seed, repeats, n=10_000)


def _replicate(cell: Cell, method: str, seed: int, index: int) -> np.ndarray:
    """The CPU seconds of drawing, of fitting, and of the estimates with their standard errors."""
    times = [time.process_time()]
    data = cell.draw(seed, index)
    times.append(time.process_time())
    arrays = data.X, data.treatment, data.outcome
    fit = lvsim.fit(*arrays, data.versions, method=method, seed=index, true_version=data.version)
    times.append(time.process_time())
    fit.estimates()
    return np.diff([*times, time.process_time()])


def replications(seed: int, count: int) -> Iterator[str]:
    yield "## A whole replication"
    yield (
        f"CPU time of {count} replications of each of the paper's 48 cells, the methods in turn on "
        "each data set. Ratios are of total times, with their range over the cells."
    )
    cells, methods = timing.PAPER_GRID, ("algorithm1", "stable", "oracle")
    seconds = np.zeros((len(methods), len(cells), 3))
    for (at, cell), index, method in product(enumerate(cells), range(count + 1), methods):
        spent = _replicate(cell, method, seed, index)
        seconds[methods.index(method), at] += spent / count if index else 0  # The first warms up.
    rows, baseline = [], seconds[0].sum(axis=1)
    for method, own in zip(methods, seconds, strict=True):
        ratio = with_range(own.sum() / baseline.sum(), own.sum(axis=1) / baseline)
        rows.append([f"`{method}`", *map(figure, 1e3 * own.mean(axis=0)), ratio])
    stages = ["drawing, ms", "fitting, ms", "estimates and errors, ms"]
    yield table(["method", *stages, "over `algorithm1`"], rows)


def _start(methods: list[dict[str, str]], cache: Path, compiles: bool) -> float:
    """The wall time of a new process that gets these methods ready."""
    began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    notice = subprocess.check_output(
        [sys.executable, "-c", WARM_UP, json.dumps(methods)], env=environment
    )
    if bool(notice) != compiles:
        raise SystemExit(f"The process {'did not compile' if compiles else 'compiled again'}.")
    return time.perf_counter() - began


def _first_uses(folder: Path) -> dict[str, list[float]]:
    """The first and a later start of each set of methods, on top of the normal family's cache."""
    usual = [{"method": method} for method in ("algorithm1", "stable", "oracle")]
    solvers = [{"method": "algorithm1", "solver": solver} for solver in SOLVERS]
    further = {"then every method and solver": [*({"method": m} for m in METHODS), *solvers]}
    for family in list(FAMILIES)[1:]:
        further[f"or then the family `{family}`"] = [each | {"family": family} for each in usual]

    def both(methods: list[dict[str, str]], cache: Path) -> list[float]:
        return [_start(methods, cache, compiles) for compiles in (True, False)]

    seconds = {"the `paper` study's methods": both(usual, normal := folder / "normal")}
    if any(path.parent.name.startswith("scoring") for path in normal.rglob("*.nbi")):
        raise SystemExit("The normal family compiled another family's kernels.")
    for at, (name, methods) in enumerate(further.items()):
        seconds[name] = both(methods, shutil.copytree(normal, folder / str(at)))
    return seconds


def compiling(repeats: int) -> Iterator[str]:
    yield "## Compiling and starting"
    yield (
        "Wall time of a new process, from Python's start until each method has fitted a toy data "
        "set. The first row begins with an empty cache. Each other row begins with the cache that "
        "the first left, so a family's time includes the kernels that all families but the normal "
        f"share. The median and range of {repeats} runs."
    )
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(_first_uses(Path(folder)))
    rows = [
        [
            name,
            *(with_range(np.median(each), each) for each in np.transpose([r[name] for r in runs])),
        ]
        for name in runs[0]
    ]
    yield table(["what is needed", "first run, s", "later runs, s"], rows)


def sections(seed: int, quick: bool) -> Iterator[str]:
    yield "# The kernels' costs"
    yield from shares(seed, *((2, 2) if quick else (DATA_SETS, REPEATS)))
    yield from scaling(seed, *((2, 3) if quick else (REPEATS, len(ROWS))))
    yield from replications(seed, 1 if quick else 3)
    yield from compiling(1 if quick else 2)


if __name__ == "__main__":
    timing.main("kernels", __doc__, sections)
