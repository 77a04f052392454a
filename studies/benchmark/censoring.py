"""What censoring costs: an iteration on censored rows, and the fits that have none.

python -m studies.benchmark.censoring [--revision 4fcb27c] [--quick]
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lvsim
from studies.benchmark import timing
from studies.benchmark.release import both_sides

BEFORE_CENSORING = "4fcb27c"
ITERATIONS, DATA_SETS, REPEATS = 30, 6, 3
SHAPES = "normal", "skewed", "counts", "overdispersed", "lognormal", "spike", "floor", "ceiling"


def _variants(task: timing.Task, rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    """One gamma outcome as it is, and with about a third of its rows censored."""
    y, log = task.y, np.log(task.y)
    end = rng.permutation(y) * np.exp(0.6 * log.std())
    times, floor = {"y": np.minimum(y, end), "event": y <= end}, float(np.quantile(log, 1 / 3))
    return {
        "gamma": {"y": y, "family": "gamma"},
        "weibull, event": times | {"family": "weibull"},
        "lognormal, event": times | {"family": "lognormal"},
        "normal, floor": {"y": np.maximum(log, floor), "family": "normal", "floor": floor},
        "skewed, uncensored": {"y": log, "family": "skewed"},
        "skewed, floor": {"y": np.maximum(log, floor), "family": "skewed", "floor": floor},
    }


def _per_iteration(task: timing.Task, given: dict[str, Any]) -> float:
    options = {"method": "algorithm1", "init": task.start, "tol": 0, "max_iter": ITERATIONS}
    fit = lvsim.fit_mixture(task.X, versions=task.start.shape[1], **options, **given)
    return fit.seconds / fit.iterations


def _iterations(seed: int, quick: bool) -> str:
    rows = []
    for cell in timing.CELLS[:1] if quick else timing.CELLS:
        seconds = []
        for index in range(1 if quick else DATA_SETS):
            task = timing.draw_task(cell, seed, index, "gamma")
            variants = _variants(task, np.random.default_rng([seed, index]))
            timers = {name: partial(_per_iteration, task, each) for name, each in variants.items()}
            seconds.append([each.min() for each in timing.interleave(timers, REPEATS).values()])
        gamma, *others = np.transpose(seconds)
        ratios = (timing.spread(each / gamma) for each in others)
        rows.append([cell, timing.figure(1e6 * gamma.mean()), *ratios])
    return timing.table([timing.CELL, "gamma, µs", *list(variants)[1:]], rows)


def _default_fits(seed: int, quick: bool, revision: str) -> str:
    cases = {"paper": ("paper", {})} | {each: ("shapes", {"shape": each}) for each in SHAPES}
    rows = []
    with both_sides(revision) as sides, tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "data.npz"))
        for name, (scenario, given) in list(cases.items())[: 1 if quick else None]:
            seconds = []
            for index in range(1 if quick else 2 * DATA_SETS):
                gap = {"gap": 4 * (index % 2)} if given else {}
                data = lvsim.generate(scenario, n=1000, seed=seed + index, **given | gap)
                np.savez(file, X=data.X, treatment=data.treatment, outcome=data.outcome)
                runs = [sides.run("ordinary_effect", file)[0] for _ in range(REPEATS)]
                seconds.append(np.min(runs, axis=0))
            before, now = 1e3 * np.mean(seconds, axis=0)
            rows.append([name, *map(timing.figure, (before, now, now / before))])
    return timing.table(["data", "revision, ms", "checkout, ms", "times as long"], rows)


def sections(seed: int, quick: bool, revision: str) -> Iterator[str]:
    yield (
        f"CPU time of one of the first {ITERATIONS} EM iterations from a random start, with a "
        "third of the rows censored, as a multiple of that of `gamma` on the same design."
    )
    yield _iterations(seed, quick)
    yield (
        f"CPU time of the default fit with `effects()` and `warnings`, here and at `{revision}`, "
        "on 1,000 rows. Half of each shape's data sets have two versions."
    )
    yield _default_fits(seed, quick, revision)


if __name__ == "__main__":
    timing.main("censoring", __doc__, sections, revision=BEFORE_CENSORING)
