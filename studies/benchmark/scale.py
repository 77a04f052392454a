"""Measure the harness: a million replications, its overhead, and two workers against one.

Run `python -m studies.benchmark.scale` on an idle machine with at least two cores. It prints
Markdown. It needs about 1 GB of temporary disk space, and Linux or macOS.
"""

import argparse
import importlib.util
import os
import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from threadpoolctl import threadpool_limits

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.keys import data_rng, fit_seed
from lvsim.harness.run.schedule import Schedule
from lvsim.scenarios import SCENARIOS
from studies.benchmark import timing

SMALL_CELL = {"n": 100, "p": 2, "snr": 10}
PAPER_CELL = {"n": 500, "p": 10, "snr": 5, "versions": [2, 2]}
METHOD = "algorithm1"
ROUNDS = 12
IDLE_SECONDS = 20


class Usage(NamedTuple):
    """What one command took. `megabytes` is the peak of its largest process."""

    seconds: float
    megabytes: float


class Timing(NamedTuple):
    """What one call of `lvsim.run` took."""

    seconds: float
    driver_seconds: float
    tasks: int


def command(*arguments: object) -> Usage:
    """Run `lvsim` with `arguments`."""
    started = time.perf_counter()
    words = [sys.executable, "-m", "lvsim", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{shlex.join(words)} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Usage(time.perf_counter() - started, usage.ru_maxrss * unit / 1e6)


def size(path: Path) -> float:
    """The megabytes in a folder."""
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) / 1e6


def large_runs(folder: Path, counts: list[int], versions: list[int]) -> list[str]:
    """Run, report and rerun one small cell at each count, as a user would."""
    cell = SMALL_CELL | {"versions": versions}
    grid = "\n".join(f"{key} = [{value}]" for key, value in cell.items())
    study = folder / "scale.toml"
    study.write_text(f'scenario = "paper"\n[grid]\n{grid}\n[methods.{METHOD}]\nse = false\n')

    def run(name: str, count: int, *options: str) -> Usage:
        where = ("--out", folder / name, "--replications", count)
        return command("run", study, *where, "--workers", 2, "--quiet", *options)

    run("compile", 2, "--no-report")
    start_up = run("start", 2, "--no-report").seconds
    columns, each = [], []
    for count in counts:
        name = str(count)
        sweep, report, rerun = run(name, count, "--no-report"), run(name, count), run(name, count)
        each.append((sweep.seconds - start_up) / count)
        counted = lvsim.load(folder / name).fit_counts()
        failed = counted["count"][counted.status == "failed"].sum() / counted["count"].sum()
        columns.append(
            {
                "Replications": f"{count:,}",
                "Run, two workers": f"{sweep.seconds:.1f} s",
                f"Per replication, less the {start_up:.1f} s start-up": f"{1e6 * each[-1]:.0f} µs",
                "Largest process while running": f"{sweep.megabytes:.0f} MB",
                "Summary, figures and page": f"{report.seconds:.1f} s",
                "Largest process while reporting": f"{report.megabytes:.0f} MB",
                "Rerun with nothing to do": f"{rerun.seconds:.1f} s",
                "Failed fits": f"{failed:.2%}",
                "Store": f"{size(folder / name / 'store'):.0f} MB",
                "Figures": f"{size(folder / name / 'figures'):.2f} MB",
            }
        )
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return [
        f"One cell ({words(cell)}), `{METHOD}` with `se = false`:",
        *table(rows),
        f"The time per replication at {counts[-1]:,} is {each[-1] / each[0]:.3f} times that at "
        f"{counts[0]:,}.",
    ]


def bare_loop(count: int) -> float:
    """The seconds that the harness's very fits take in a plain loop that keeps nothing."""
    threadpool_limits(1)
    (cell,) = build_study(paper_study()).cells
    seeds = [(data_rng(cell.stream, r), fit_seed(cell.stream, r)) for r in range(count)]
    started = time.perf_counter()
    for rng, seed in seeds:
        data = SCENARIOS["paper"](rng, **PAPER_CELL)
        arrays = (data.X, data.treatment, data.outcome)
        lvsim.fit(*arrays, data.versions, method=METHOD, seed=seed).estimates("consecutive")
    return time.perf_counter() - started


def harness(folder: Path, count: int, **where: Any) -> Timing:
    """The same fits through `lvsim.run`, into a fresh store."""
    out, tasks, finish = tempfile.mkdtemp(dir=folder), [], Schedule.finish

    def counting(*arguments: Any) -> None:
        tasks.append(None)
        finish(*arguments)

    started, cpu = time.perf_counter(), time.process_time()
    with patch.object(Schedule, "finish", counting):
        lvsim.run(paper_study(), out, replications=count, report=False, quiet=True, **where)
    return Timing(time.perf_counter() - started, time.process_time() - cpu, len(tasks))


def overhead(folder: Path, seconds: float) -> list[str]:
    """Time the plain loop, one worker and two, in turns, so that drift affects all alike."""
    bare_loop(2)
    count = max(4, round(seconds / ROUNDS / bare_loop(100) * 100))
    start_ups = {n: min(harness(folder, 2, workers=n) for _ in range(2)) for n in (1, 2)}
    loops, halved, runs = [], 0.0, {1: [], 2: []}
    with ProcessPoolExecutor(2, get_context("spawn"), initializer=bare_loop, initargs=(2,)) as pair:
        for _ in range(ROUNDS):
            loops.append(bare_loop(count))
            for workers, timings in runs.items():
                timings.append(harness(folder, count, workers=workers))
            halved += sum(pair.map(bare_loop, [count // 2] * 2)) / 2 / ROUNDS
    whole = {n: sum(run.seconds for run in runs[n]) / ROUNDS for n in runs}
    steady = {n: whole[n] - start_ups[n].seconds for n in runs}
    bare = sum(loops) / ROUNDS
    by_round = [
        1 - loop / (run.seconds - start_ups[1].seconds)
        for loop, run in zip(loops, runs[1], strict=True)
    ]
    rows = [["", "Whole run", "Less start-up", "Per replication"]]
    for name, total, net in (
        ("Plain loop, nothing stored", bare, bare),
        ("One worker", whole[1], steady[1]),
        ("Two workers", whole[2], steady[2]),
        ("Two plain loops at once, half each", halved, halved),
    ):
        rows.append([name, f"{total:.2f} s", f"{net:.2f} s", f"{1e6 * net / count:.0f} µs"])

    feeding = [["", "Task length", "Driver's CPU per task", "Workers fed (an estimate)"]]
    feeding.append(["Local", *feeding_rate(runs[2][-1], bare)])
    if importlib.util.find_spec("distributed"):
        run = on_dask(folder, ROUNDS * count)
        feeding.append(["Dask, scheduler included", *feeding_rate(run, ROUNDS * bare)])
    return [
        f"The paper's smallest cell ({words(PAPER_CELL)}), `{METHOD}`, the mean of {ROUNDS} runs "
        f"of {count:,} replications:",
        *table(rows),
        f"Start-up aside, the harness's overhead is {1 - bare / steady[1]:.1%} of one worker's "
        f"time ({min(by_round):.0%} to {max(by_round):.0%} run by run), and two workers are "
        f"{steady[1] / steady[2]:.2f} times as fast as one. "
        f"Two plain loops are {bare / halved:.2f} times as fast as one, which is all that this "
        "machine's cores allow.",
        *table(feeding),
        "The last column is the task's length over the driver's cost, on Dask less what the idle "
        "cluster costs. It is an estimate: only two workers were run.",
    ]


def on_dask(folder: Path, count: int) -> Timing:
    """The run on two Dask workers, whose scheduler shares the driver's process and CPU time.

    What that process spends with nothing to do is taken off, since it does not grow with the tasks.
    """
    from distributed import Client

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", **loopback) as client:
        harness(folder, 20, scheduler=client)
        run = harness(folder, count, scheduler=client)
        cpu = time.process_time()
        time.sleep(IDLE_SECONDS)
        idle = (time.process_time() - cpu) / IDLE_SECONDS * run.seconds
    return run._replace(driver_seconds=run.driver_seconds - idle)


def feeding_rate(run: Timing, work: float) -> list[str]:
    """The mean task's length, what it costs the driver, and their ratio."""
    length, cost = work / run.tasks, run.driver_seconds / run.tasks
    return [f"{length:.2f} s", f"{1e3 * cost:.1f} ms", f"{length / cost:.0f}"]


def paper_study() -> dict[str, Any]:
    grid = {key: [value] for key, value in PAPER_CELL.items()}
    return {"scenario": "paper", "grid": grid, "methods": {METHOD: {}}}


def words(cell: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in cell.items())


def table(rows: list[list[str]]) -> list[str]:
    """One paragraph: a Markdown table whose first row is the header."""
    return [timing.table(rows[0], rows[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["large", "overhead"], help="one part only")
    parser.add_argument("--small", type=int, default=100_000, help="replications to compare with")
    parser.add_argument("--large", type=int, default=1_000_000, help="replications of the long run")
    parser.add_argument("--versions", type=int, nargs="+", default=[2], help="of its cell, by arm")
    parser.add_argument("--seconds", type=float, default=120, help="length of the plain loop")
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the Markdown here")
    options = parser.parse_args()

    paragraphs = ["# Large runs"]
    with tempfile.TemporaryDirectory() as folder:
        # A child's peak memory starts from its parent's, so this part goes first.
        if options.part != "overhead":
            paragraphs += large_runs(Path(folder), [options.small, options.large], options.versions)
        if options.part != "large":
            paragraphs += overhead(Path(folder), options.seconds)
    text = "\n\n".join([*paragraphs, timing.provenance("scale", 0)]) + "\n"
    print(text, end="")
    if options.out:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        options.out.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
