"""The paper's study from the command to the report, against a git revision and against flexmix.

    python -m studies.benchmark.whole_study [--out results/benchmark/whole_study.md]

Run it from the root of a clone. It needs Rscript with flexmix.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lvsim.machine import default_workers
from studies.benchmark import flexmix, timing
from studies.benchmark.release import LAST_RELEASE, ROOT, exported
from studies.benchmark.timing import PAPER_GRID, figure, table

REPLICATIONS, SAMPLE = 100, 16  # of the study in each cell, and of flexmix in all
ROUNDS = 2


def run_paper(tree: Path, folder: Path, cache: Path, *flags: str) -> float:
    """The elapsed seconds of `lvsim run paper` in a new `folder`, with the package in `tree`."""
    folder.mkdir()
    environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-P", "-m", "lvsim", "run", "paper", *flags]
    began = time.perf_counter()
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if run.returncode:
        raise SystemExit(run.stderr)
    return time.perf_counter() - began


def flexmix_seconds(peer: flexmix.Flexmix, seed: int, count: int) -> np.ndarray:
    """For one replication in each of `count` random cells, the time of all its arms' fits."""
    seconds = []
    for at in np.random.default_rng(seed).choice(len(PAPER_GRID), count, replace=False):
        arms = range(len(PAPER_GRID[at].versions))
        tasks = [timing.draw_task(PAPER_GRID[at], seed, arm) for arm in arms]
        peer.fit(tasks[0], 3)
        seconds.append(sum(peer.fit(task).seconds for task in tasks))
    return np.array(seconds)


def sections(seed: int, quick: bool, revision: str) -> Iterator[str]:
    replications, workers = 2 if quick else REPLICATIONS, default_workers()
    flags = ["--replications", str(replications)] if quick else []
    yield "# A whole study"
    with tempfile.TemporaryDirectory() as name, exported(revision) as old:
        work, seconds = Path(name), np.zeros((2, 1 if quick else ROUNDS))
        for turn in range(seconds.shape[1]):
            for side in (turn % 2, 1 - turn % 2):
                folders = work / f"run-{side}-{turn}", work / f"cache-{side}-{turn}"
                seconds[side, turn] = run_paper((old, ROOT)[side], *folders, *flags)
        only = "--only", "method=algorithm1"
        one = run_paper(ROOT, work / "one", work / "cache-1-0", *flags, *only)
    yield f"## Against `{revision}`"
    yield (
        f"`lvsim run paper` on {workers} workers, in elapsed time. The sides take turns to go "
        f"first in {seconds.shape[1]} round(s), and figures are geometric means with their range. "
        "Each run starts without compiled kernels and ends with its report."
    )
    times = list(map(timing.spread, (*seconds, seconds[0] / seconds[1])))
    yield table(["revision, s", "checkout, s", "times as fast"], [times])
    with flexmix.running() as peer:
        sample = flexmix_seconds(peer, seed, 2 if quick else SAMPLE)
    scale = len(PAPER_GRID) * replications / workers
    total, error = scale * sample.mean(), scale * sample.std(ddof=1) / np.sqrt(len(sample))
    yield "## Against flexmix"
    yield (
        "The same command with `--only method=algorithm1` and its kernels compiled, which draws "
        "the data, fits them, works out standard errors and writes the report. The time of "
        f"{peer.name} is estimated from one replication in each of {len(sample)} random cells, ± "
        f"its standard error, as if {workers} workers shared it perfectly. It counts only the "
        "mixtures' fits. Each side starts at random and stops by its own default rule."
    )
    ratio = f"{figure(total / one)} ± {figure(error / one)}"
    times = [f"{figure(total)} ± {figure(error)}", figure(one), ratio]
    yield table(["flexmix, s", "lvsim, s", "flexmix / lvsim"], [times])


if __name__ == "__main__":
    timing.main("whole_study", __doc__, sections, revision=LAST_RELEASE)
