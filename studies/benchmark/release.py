"""This checkout against a git revision, side by side.

    python -m studies.benchmark.release [--revision e074881] [--out results/benchmark/release.md]

Run it from the root of a clone. The revision is exported to a temporary folder and compiled there.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from studies.benchmark import timing
from studies.benchmark.timing import CELL, Cell, figure, geometric_mean, table

ROOT, LAST_RELEASE = Path(__file__).resolve().parents[2], "e074881"
ITERATIONS, DATA_SETS = 100, 40
REPLICATIONS = {"stable": 4, "sandwich": 6, "algorithm1": 8, "oracle": 8}  # in each cell
LARGE = {10_000: 4, 100_000: 2}  # rows, and data sets
TIMES = ["revision, ms", "checkout, ms", "times as fast"]


class Sides:
    """Two warm processes, the revision's and then the checkout's. They take turns to go first."""

    def __init__(self, processes: list[subprocess.Popen[str]]) -> None:
        self._processes, self._orders = processes, cycle([(0, 1), (1, 0)])

    def ask(self, side: int, *job: object) -> list[Any]:
        process = self._processes[side]
        print(json.dumps(job), file=process.stdin, flush=True)
        if not (line := process.stdout.readline()):
            raise SystemExit("One side stopped; see its message above.")
        return json.loads(line)

    def run(self, *job: object) -> tuple[np.ndarray, list[list[Any]]]:
        """Each side's seconds, and its numbers."""
        seconds, numbers = np.zeros(2), [[], []]
        for side in next(self._orders):
            seconds[side], numbers[side] = self.ask(side, *job)
        return seconds, numbers


@contextmanager
def exported(revision: str) -> Iterator[Path]:
    """A temporary folder that holds the revision's package and studies."""
    command = ["git", "archive", "--end-of-options", revision, "lvsim", "studies"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"git cannot export {revision!r}. Is this a clone with its whole history?")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder).resolve()


@contextmanager
def both_sides(revision: str) -> Iterator[Sides]:
    with ExitStack() as stack:
        folder = stack.enter_context(exported(revision))
        command = [sys.executable, "-P", str(Path(__file__).with_name("release_side.py"))]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environments = [os.environ | {"PYTHONPATH": str(tree)} for tree in (folder, ROOT)]
        sides = Sides(
            [
                stack.enter_context(subprocess.Popen(command, env=env, **pipes))
                for env in environments
            ]
        )
        if [Path(path).parents[1] for (path,) in sides.run("home")[1]] != [folder, ROOT]:
            raise SystemExit("A side imported another lvsim than its own.")
        yield sides


def _times(seconds: Any) -> list[str]:
    """From an array with a row for each case and a column for each side."""
    theirs, ours = np.transpose(seconds)
    ratios = theirs / ours
    means = [figure(1e3 * geometric_mean(each)) for each in (theirs, ours)]
    return [*means, timing.spread(ratios)]


def mixtures(sides: Sides, seed: int, count: int) -> Iterator[str]:
    yield "## One mixture"
    yield (
        f"`fit_mixture` with `algorithm1`, for {ITERATIONS} iterations from the same random start, "
        f"on {count} data sets per cell. The gap is the largest between the two log-likelihoods."
    )
    sides.run("mixture", timing.CELLS[0]._asdict(), seed, ITERATIONS)
    rows, by_cell = [], []
    for cell in timing.CELLS:
        runs = [sides.run("mixture", cell._asdict(), seed + at, ITERATIONS) for at in range(count)]
        seconds, logliks = map(np.array, zip(*runs, strict=True))
        by_cell.append([geometric_mean(each) for each in seconds.T])
        rows.append([cell, *_times(seconds), f"{np.ptp(logliks, axis=1).max():.1e}"])
    yield table([CELL, *TIMES, "gap"], [*rows, ["all (range of cells)", *_times(by_cell), ""]])


def tiny_fits(sides: Sides, seed: int, count: int) -> Iterator[str]:
    yield "## The cost of a call"
    yield (
        "`fit_mixture` with `algorithm1`, for one iteration from a given start, on "
        f"{count} data sets of about 30 rows and 2 covariates."
    )
    cell = Cell(60, 2, 10, (2, 2))._asdict()
    seconds = [sides.run("mixture", cell, seed + at, 1, 200)[0] for at in range(count + 1)]
    yield table(TIMES, [_times(seconds[1:])])


def replications(sides: Sides, seed: int, cells: list[Cell]) -> Iterator[str]:
    yield "## A whole replication"
    yield (
        "All that a study's worker does: it draws the data, fits them, and records the estimates "
        "with their intervals. `sandwich` is `stable` with no other intervals than those. "
        f"The range is over {len(cells)} cells of the paper's grid. "
        "The RMSE is that of the contrasts under `gformula`, on the same data sets. The share "
        "in kernels is the checkout's, as a mean over the cells; it leaves out NumPy's own code."
    )
    rows = []
    for method, count in REPLICATIONS.items():
        job = seed, method, list(range(count))
        runs, shares = [], []
        for cell in cells:
            runs.append(sides.run("replications", cell._asdict(), *job))
            shares.append(sides.ask(1, "in_kernels", cell._asdict(), *job)[0] / runs[-1][0][1])
        seconds = [each / count for each, _ in runs]
        errors = np.hstack([each for _, each in runs])
        rmse = (f"{value:.4f}" for value in np.sqrt(np.mean(errors**2, axis=1)))
        share = f"{np.mean(shares):.0%}"
        rows.append([f"`{method}`", count * len(cells), *_times(seconds), share, *rmse])
    accuracy = ["revision's RMSE", "checkout's RMSE"]
    yield table(["method", "replications", *TIMES, "in kernels", *accuracy], rows)


def default_fits(sides: Sides, seed: int, sizes: dict[int, int]) -> Iterator[str]:
    yield "## The default fit"
    yield (
        "`lvsim.fit` with no options, and its contrasts, on the paper's design with p = 10, SNR 10 "
        "and two arms of two versions. Each side chooses the versions by its own default rule."
    )
    sides.run("default_fit", {"n": 1000}, seed)
    rows = []
    for size, count in sizes.items():
        runs = [sides.run("default_fit", {"n": size}, seed + at) for at in range(count)]
        seconds, found = map(np.array, zip(*runs, strict=True))
        right = (f"{each} of {2 * count}" for each in (found == 2).sum(axis=(0, 2)))
        rows.append([f"{size:,}", count, *_times(seconds), *right])
    yield table(["rows", "data sets", *TIMES, "revision, arms right", "checkout, arms right"], rows)


def sections(seed: int, quick: bool, revision: str) -> Iterator[str]:
    timing.keep_to_one_core()
    with both_sides(revision) as sides:
        yield f"# This checkout against `{revision}`"
        yield (
            "CPU times of two warm processes, which take turns on one core and the same data. "
            "Times and ratios are geometric means, with their range. A ratio above 1 is in the "
            "checkout's favour."
        )
        yield from mixtures(sides, seed, 1 if quick else DATA_SETS)
        yield from tiny_fits(sides, seed, 1 if quick else DATA_SETS)
        yield from replications(sides, seed, timing.PAPER_GRID[:: 9 if quick else 1])
        yield from default_fits(sides, seed, {5_000: 1} if quick else LARGE)


if __name__ == "__main__":
    timing.main("release", __doc__, sections, revision=LAST_RELEASE)
