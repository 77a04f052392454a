"""The forecast against the run, the cost of advancing all cells together, and a large export.

It needs Linux or macOS. The bias from the exported file needs R.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import lvsim
from lvsim.harness.run.schedule import Schedule
from lvsim.harness.store.folder import Store
from studies.benchmark import timing
from studies.benchmark.quick_methods import one_sample, t_interval
from studies.benchmark.scale import command


def medians(x, *, rng):
    again = [np.median(rng.choice(x, len(x))) for _ in range(10)]
    return {"mean": lvsim.Estimate(np.median(x), se=np.std(again))}


UNEQUAL = {
    "scenario": one_sample,
    "grid": {"n": [10, 100, 1000, 10_000, 100_000]},
    "methods": {"t": t_interval, "medians": medians},
}
# Each study, its cells, and its replications for about 15 s on two cores
STUDIES: dict[str, tuple[Any, dict[str, Any], int]] = {
    "paper": ("paper", {"p": 10, "snr": 10}, 24),
    "em-variants": ("em-variants", {}, 8),
    "unequal": (UNEQUAL, {}, 400),
}


def timed_run(study: Any, options: dict[str, Any], together: bool) -> tuple[Any, ...]:
    """Elapsed and CPU seconds, bytes, estimates, and the emptiest cell over the fullest halfway."""
    finished, finish = [], Schedule.finish

    def noting(schedule, task, blocks, seconds):
        finished.append((time.perf_counter(), task.cell.key, len(task.replications)))
        finish(schedule, task, blocks, seconds)

    one_pass = patch("lvsim.harness.run.schedule.end_of_pass", lambda start, total, *_: total)
    order = nullcontext() if together else one_pass
    with tempfile.TemporaryDirectory() as out, patch.object(Schedule, "finish", noting), order:
        began, used = time.perf_counter(), sum(os.times()[:4])
        results = lvsim.run(study, out, report=False, **options)
        results.summary()
        seconds, size = time.perf_counter() - began, Store(Path(out)).size()
        cpu, estimates = sum(os.times()[:4]) - used, results.estimates()
    halftime = (finished[0][0] + finished[-1][0]) / 2
    counts = dict.fromkeys((key for _, key, _ in finished), 0)
    for when, key, count in finished:
        counts[key] += count * (when <= halftime)
    return seconds, cpu, size, estimates, min(counts.values()) / max(counts.values())


def compare(name: str, seed: int, scale: float, workers: int) -> list[str]:
    study, only, count = STUDIES[name]
    options = {"seed": seed, "only": only, "workers": workers, "quiet": True}
    options["replications"] = max(round(scale * count), 2)
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        forecast = lvsim.forecast(study, out, **options)
        pilot = time.perf_counter() - began
    seconds, cpu, size, estimates, balance = timed_run(study, options, together=True)
    in_turn, its_cpu, _, expected, _ = timed_run(study, options, together=False)
    ratios = [forecast.seconds / seconds, forecast.bytes / size, balance]
    ratios += [seconds / in_turn, cpu / its_cpu]
    same = "yes" if estimates.equals(expected) else "NO"
    return [name, f"{seconds:.1f}", f"{pilot:.1f}", *(f"{each:.2f}" for each in ratios), same]


def export(seed: int, count: int, workers: int) -> str:
    study = {"scenario": one_sample, "grid": {"n": 30}, "methods": {"t": t_interval}, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        out, file = Path(folder, "out"), Path(folder, "estimates.csv")
        options = {"workers": workers, "report": False, "quiet": True}
        results = lvsim.run(study, out, replications=count, **options)
        cost = command("export", out, "--out", file)
        bias = results.summary()["bias"].item()
        row = [f"{count:,}", f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}", f"{bias:.12g}", "no R"]
        if shutil.which("Rscript"):
            code = f'd <- read.csv("{file}"); cat(sprintf("%.12g", mean(d$estimate - d$truth)))'
            row[-1] = subprocess.check_output(["Rscript", "-e", code], text=True)
    return timing.table(["replications", "seconds", "MB", "lvsim's bias", "R's bias"], [row])


def sections(seed: int, quick: bool, parts: str, scale: str, workers: str) -> Iterator[str]:
    size, chosen = float(scale) / (10 if quick else 1), parts.split(",")
    yield "# Long runs"
    if "export" in chosen:  # First, since a child's peak memory starts from that of its parent
        yield "## Export"
        yield export(seed, round(1_000_000 * size), int(workers))
    if names := [name for name in STUDIES if name in chosen]:
        yield "## The forecast, and cells that advance together"
        header = ["study", "run (s)", "forecast took (s)", "time: forecast / run"]
        header += ["disk: forecast / run", "emptiest / fullest cell at halftime"]
        header += ["time: together / cell after cell", "the same in CPU time", "same bits"]
        yield timing.table(header, [compare(name, seed, size, int(workers)) for name in names])


if __name__ == "__main__":
    every = ",".join([*STUDIES, "export"])
    timing.main("long_runs", __doc__, sections, parts=every, scale="1", workers="2")
