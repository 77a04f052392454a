"""Whole calls: `newton` against `em`, and one large default fit on one thread and on all.

python -m studies.benchmark.whole_fits [--only solvers] [--out results/benchmark/whole_fits.md]
"""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial

import numpy as np

import lvsim
from lvsim.machine import fit_threads, sharing_cores
from studies.benchmark import timing
from studies.benchmark.timing import Cell, cpu_seconds, figure, interleave, spread, table

SOLVED, AS_HIGH = Cell(2000, 10, 5, (3, 3)), 0.01
DATA_SETS, LARGE_SETS, REPEATS = 40, 6, 3


def solvers(seed: int, count: int) -> Iterator[str]:
    yield "## `newton` against `em`"
    yield (
        f"CPU times of `fit_mixture` with `algorithm1` on one arm of the cell ({SOLVED}), from "
        "responsibilities halfway between the truth and noise. A fit is as high if it ends no "
        f"more than {AS_HIGH:g} below `em`'s log-likelihood."
    )
    rows = []
    for tol in (None, 1e-8, 1e-9):
        ratios, as_high = [], 0
        for index in range(count):
            data, task = SOLVED.draw(seed, index), timing.draw_task(SOLVED, seed, index)
            truth = np.eye(task.start.shape[1])[data.version[data.treatment == index % 2]]
            task = task._replace(start=(truth + task.start) / 2)
            jobs = {name: partial(task.fit, solver=name, tol=tol) for name in ("em", "newton")}
            as_high += jobs["newton"]().loglik > jobs["em"]().loglik - AS_HIGH
            times = interleave({name: partial(cpu_seconds, job) for name, job in jobs.items()}, 2)
            ratios.append(times["em"].mean() / times["newton"].mean())
        rows.append([tol or "the default", spread(ratios), f"{as_high} of {count}"])
    yield table(["tolerance", "em / newton", "as high"], rows)


def _default_fit(data: lvsim.Data, alone: bool, results: list[bytes]) -> float:
    sharing_cores.set(alone)
    began = time.perf_counter()
    contrasts = lvsim.fit(data.X, data.treatment, data.outcome).contrasts()
    results.append(contrasts.select_dtypes("number").to_numpy().tobytes())
    return time.perf_counter() - began


def _two_kernels(task: timing.Task, iterations: int, threads: int) -> float:
    """Work that is all in the kernels, in two equal parts."""
    began = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: task.fit(tol=0, max_iter=iterations), range(2)))
    return time.perf_counter() - began


def cores(seed: int, count: int, rows: int) -> Iterator[str]:
    yield "## One large fit"
    yield (
        "Elapsed times of `lvsim.fit` with no options, and its contrasts, on the paper's design "
        f"with p = 10, SNR 10 and two arms of two versions. This machine gives it {fit_threads()} "
        f"threads. Each of {count} data sets is timed {REPEATS} times. The machine's limit is "
        "what a second thread gains, in the same turns, on two equal runs of EM that never leave "
        "the kernels."
    )
    seconds, same = [], 0
    for index in range(count):
        whole, tenth = (Cell(n, 10, 10, (2, 2)).draw(seed, index) for n in (rows, rows // 10))
        bits: list[bytes] = []
        jobs = {"one": (whole, True, bits), "all": (whole, False, bits), "tenth": (tenth, True, [])}
        timers = {
            name: partial(copy_context().run, _default_fit, *job) for name, job in jobs.items()
        }
        task = timing.draw_task(Cell(rows // 10, 10, 10, (3, 3)), seed, index)
        timers |= {str(k): partial(_two_kernels, task, rows // 200, k) for k in (1, 2)}
        timers["one"]()
        seconds.append([np.median(each) for each in interleave(timers, REPEATS).values()])
        same += len(set(bits)) == 1
    one, threaded, small, in_turn, at_once = np.transpose(seconds)
    times = [figure(timing.geometric_mean(each)) for each in (one, threaded)]
    ratios = {
        "one / all": one / threaded,
        "the machine's limit": in_turn / at_once,
        "one thread / a tenth": one / small,
    }
    header = ["rows", "one thread, s", "all, s", *ratios, "same bits"]
    row = [f"{rows:,}", *times, *map(spread, ratios.values()), f"{same} of {count}"]
    yield table(header, [row])


def sections(seed: int, quick: bool, only: str = "") -> Iterator[str]:
    yield "# Whole fits"
    yield "The contestants take turns. Ratios are geometric means, with their range."
    yield from solvers(seed, 2 if quick else DATA_SETS)
    if only != "solvers":
        yield from cores(seed, *((1, 20_000) if quick else (LARGE_SETS, 100_000)))


if __name__ == "__main__":
    timing.main("whole_fits", __doc__, sections, only="")
