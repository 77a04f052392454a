"""lvsim against R's flexmix and against plain NumPy, on the same data from the same start.

    python -m studies.benchmark.peers [--out results/benchmark/peers.md]

Run it from the root of a checkout, where the NumPy twin is. It needs Rscript with flexmix.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lvsim.kernels.adam import fit_adam, new_adam
from lvsim.kernels.random import new_stream
from lvsim.model.mixture.fitted import MESSAGES
from lvsim.model.options import SOLVERS
from studies.benchmark import timing, twin
from studies.benchmark.timing import (
    CELL,
    Cell,
    Task,
    cpu_seconds,
    figure,
    geometric_mean,
    interleave,
    table,
    with_range,
)

DATA_SETS, REPEATS = 8, 2
PATIENCE = 2000  # iterations that a solver gets to reach flexmix's log-likelihood
EPOCHS = 200  # about what one fit of the published procedure takes
# How far the log-likelihoods may differ: in every fit where both sides take the same exact steps,
# and otherwise in the median.
EXACT_GAP, ROUGH_GAP = 0.01, 1.0

Run = subprocess.Popen[str]


class Race(NamedTuple):
    """One task: the seconds by contestant, and the peers' log-likelihoods."""

    iterations: int
    seconds: dict[str, float]
    ahead_of: dict[str, float]  # lvsim's log-likelihood less the peer's
    separated: bool  # whether lvsim's gate ends without a finite maximum

    def ratios(self, slow: str, fast: str) -> float:
        return self.seconds[slow] / self.seconds[fast]


def _answer(flexmix: Run) -> str:
    if not (line := flexmix.stdout.readline()):
        raise SystemExit("R stopped; see its message above. Is the package flexmix installed?")
    return line.strip()


def _ask(flexmix: Run, path: Path, versions: int, iterations: int) -> tuple[float, float, int]:
    """Seconds, log-likelihood and iterations. With 0 `iterations` flexmix stops by its own rule."""
    print(iterations, versions, path, file=flexmix.stdin, flush=True)
    seconds, loglik, done = map(float, _answer(flexmix).split())
    if iterations not in (0, done):
        raise SystemExit(f"flexmix ran {done:.0f} iterations, not {iterations}.")
    return seconds, loglik, int(done)


def _twin_loglik(task: Task, iterations: int) -> float:
    design = twin.with_intercept(task.X)
    path = twin.em_path(design, design, task.y, task.start)
    return next(islice(path, iterations - 1, None)).loglik


def _iterations_to(target: float, task: Task, solver: str) -> int | None:
    trace = task.fit(solver=solver, tol=1e-12, max_iter=PATIENCE, trace=True).trace
    reached = np.flatnonzero(trace[:, 3] >= target)
    return int(reached[0]) + 1 if reached.size else None


def race(task: Task, flexmix: Run, path: Path, flexmix_stops: bool) -> Race:
    """For as many iterations as flexmix takes by default, or else as `algorithm1` does."""
    np.savetxt(path, np.column_stack((task.y, task.start, task.X)))
    ask = partial(_ask, flexmix, path, task.start.shape[1])
    ask(2)  # R loads and compiles its functions on first use.
    theirs, target, iterations = ask(0 if flexmix_stops else task.fit().iterations)
    plain, ours = partial(_twin_loglik, task, iterations), partial(task.fit, tol=0)
    jobs = {"lvsim": partial(ours, max_iter=iterations)}
    for solver in SOLVERS if flexmix_stops else ():
        if needed := _iterations_to(target, task, solver):
            jobs[solver] = partial(ours, solver=solver, max_iter=needed)
    timers = {name: partial(cpu_seconds, job) for name, job in (jobs | {"twin": plain}).items()}
    seconds = {name: each.mean() for name, each in interleave(timers, REPEATS).items()}
    fit = jobs["lvsim"]()
    ahead = {"flexmix": fit.loglik - target, "twin": fit.loglik - plain()}
    separated = MESSAGES["separated"] in fit.message
    return Race(iterations, seconds | {"flexmix": theirs}, ahead, separated)


def _ratio(races: list[Race], slow: str, fast: str) -> float:
    return geometric_mean([each.ratios(slow, fast) for each in races])


def _spread(races: list[Race], slow: str, fast: str) -> str:
    return with_range(_ratio(races, slow, fast), [each.ratios(slow, fast) for each in races])


def same_iterations(races: dict[Cell, list[Race]], whose: str) -> Iterator[str]:
    yield f"## The same iterations: as many as {whose}"
    pairs = ("flexmix", "lvsim"), ("twin", "lvsim"), ("flexmix", "twin")
    rows = []
    for cell, group in races.items():
        counts = [each.iterations for each in group]
        micros = [
            figure(geometric_mean([1e6 * each.seconds[name] / each.iterations for each in group]))
            for name in ("flexmix", "twin", "lvsim")
        ]
        spreads = [_spread(group, *pair) for pair in pairs]
        rows.append([cell, f"{min(counts)} to {max(counts)}", *micros, *spreads])
    by_cell = [[_ratio(group, *pair) for group in races.values()] for pair in pairs]
    overall = [with_range(geometric_mean(values), values) for values in by_cell]
    rows.append(["all (range of cells)", "", "", "", "", *overall])
    times = [f"{name}, µs per iteration" for name in ("flexmix", "twin", "lvsim")]
    yield table([CELL, "iterations", *times, *(" / ".join(pair) for pair in pairs)], rows)


def _gaps(races: list[Race], peer: str) -> np.ndarray:
    return np.array([each.ahead_of[peer] for each in races])


def _largest(gaps: np.ndarray) -> str:
    return f"{np.abs(gaps).max():.1e} [{gaps.size}]" if gaps.size else "none"


def agreement(races: dict[Cell, list[Race]]) -> Iterator[str]:
    yield "## Log-likelihoods"
    yield (
        "lvsim's final log-likelihood less the peer's. The twin takes the same steps until a gate "
        "separates: that M-step has no maximum, and the two give up at different points. Its "
        "columns hold the largest gap in size, and the number of fits. flexmix corrects σ for "
        "degrees of freedom and gives its gate at most 100 BFGS steps, so its path differs a "
        "little and can lead to another maximum."
    )
    rows, everything = [], [each for group in races.values() for each in group]
    for name, group in (*races.items(), ("all", everything)):
        flexmix, plain = _gaps(group, "flexmix"), _gaps(group, "twin")
        separated = np.array([each.separated for each in group])
        close = f"{np.sum(np.abs(flexmix) < ROUGH_GAP)} of {len(group)}"
        span = f"{np.median(flexmix):+.2f} ({min(flexmix):+.2f} to {max(flexmix):+.2f})"
        rows.append([name, _largest(plain[~separated]), _largest(plain[separated]), span, close])
    header = ["twin", "twin, gate separated", "flexmix, median (range)", f"within {ROUGH_GAP:g}"]
    yield table([CELL, *header], rows)
    rough = [np.median(np.abs(gaps)) for gaps in (flexmix, plain[separated]) if gaps.size]
    if not (np.all(np.abs(plain[~separated]) < EXACT_GAP) and max(rough) < ROUGH_GAP):
        yield "**The log-likelihoods disagree, so the times above do not compare like with like.**"


def same_loglik(races: dict[Cell, list[Race]]) -> Iterator[str]:
    yield "## Time to flexmix's final log-likelihood"
    yield (
        "flexmix's time under its own stop rule, over that of a whole `fit_mixture` call cut off "
        "at the first iteration that is at least as high. A solver that settles lower, or needs "
        f"over {PATIENCE:,} iterations, has no time: a ratio covers only the fits that got there, "
        "whose count follows it."
    )
    rows, everything = [], [each for group in races.values() for each in group]
    for solver in SOLVERS:
        cells = []
        for group in (*races.values(), everything):
            arrived = [each for each in group if solver in each.seconds]
            ratio = figure(_ratio(arrived, "flexmix", solver)) if arrived else "none"
            cells.append(f"{ratio} [{len(arrived)}/{len(group)}]")
        overall = _spread(arrived, "flexmix", solver) if arrived else "none"
        rows.append([f"`{solver}`", *cells[:-1], overall, len(everything) - len(arrived)])
    yield table(["solver", *map(str, races), "all (range)", "never reached"], rows)


def _adam_seconds(X: np.ndarray, labels: np.ndarray, repeats: int) -> dict[str, np.ndarray]:
    rng, design = np.random.default_rng(0), twin.with_intercept(X)
    work = new_adam(design.T, labels.shape[1], new_stream(rng))
    by_class = np.ascontiguousarray(labels.T)
    start = rng.uniform(-1, 1, (len(by_class) - 1, design.shape[1])) / np.sqrt(design.shape[1])

    def plain() -> None:
        epochs = twin.adam_epochs(design, labels, start, partial(rng.permutation, len(X)))
        next(islice(epochs, EPOCHS - 1, None))

    jobs = {"twin": plain, "lvsim": partial(fit_adam, work, by_class, EPOCHS, 0.0)}
    jobs["lvsim"]()
    return interleave({name: partial(cpu_seconds, job) for name, job in jobs.items()}, repeats)


def adam(cells: tuple[Cell, ...], seed: int) -> Iterator[str]:
    yield "## An epoch of the published logit fitter"
    yield (
        f"{EPOCHS} epochs of Adam in single precision. The gate is fitted at every M-step and "
        "the treatment model once. Above 1,024 rows an epoch has several batches, and is shuffled."
    )
    rows, ratios = [], {"gate": [], "treatment": []}
    for cell in cells:
        data, task = cell.draw(seed, 0), timing.draw_task(cell, seed, 0)
        problems = {
            "gate": (task.X, task.fit().responsibilities),
            "treatment": (data.X, np.eye(len(cell.versions))[data.treatment]),
        }
        for model, (X, labels) in problems.items():
            seconds = _adam_seconds(X, labels, 7)
            each = seconds["twin"] / seconds["lvsim"]
            ratios[model].append(geometric_mean(each))
            micros = [figure(1e6 * geometric_mean(values) / EPOCHS) for values in seconds.values()]
            rows.append([cell, model, len(X), *micros, with_range(ratios[model][-1], each)])
    for model, values in ratios.items():
        overall = with_range(geometric_mean(values), values)
        rows.append(["all (range of cells)", model, "", "", "", overall])
    yield table([CELL, "logit", "rows", "twin, µs", "lvsim, µs", "twin / lvsim"], rows)


def sections(seed: int, quick: bool) -> Iterator[str]:
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs Rscript and flexmix (Debian: r-cran-flexmix).")
    count = 1 if quick else DATA_SETS
    command = ["Rscript", str(Path(__file__).with_name("flexmix.R"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as flexmix, tempfile.TemporaryDirectory() as folder:
        yield "# lvsim against flexmix and plain NumPy"
        yield (
            f"{_answer(flexmix)}; {count} data sets per cell. Each contestant fits one arm from "
            "the same random responsibilities. Times are CPU times of the whole call (`flexmix()`, "
            "`lvsim.fit_mixture()`) on one thread, with R started and the kernels loaded. Ratios "
            "are geometric means, with their range over the data sets."
        )
        path = Path(folder) / "arm.txt"
        tasks = {
            cell: [timing.draw_task(cell, seed, index) for index in range(count)]
            for cell in timing.CELLS
        }
        short, races = (
            {cell: [race(task, flexmix, path, stops) for task in tasks[cell]] for cell in tasks}
            for stops in (False, True)
        )
    yield from same_iterations(races, "flexmix takes by default (tolerance 1e-6, at most 200)")
    yield from same_iterations(short, "`algorithm1` takes by default (1e-5, at most 500)")
    yield from agreement(races)
    yield from same_loglik(races)
    yield from adam(timing.CELLS, seed)


if __name__ == "__main__":
    timing.main("peers", __doc__, sections)
