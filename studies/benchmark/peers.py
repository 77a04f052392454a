"""lvsim against R's flexmix, plain NumPy and JAX, on the same data from the same start.

    python -m studies.benchmark.peers [--out results/benchmark/peers.md]

Run it from the root of a checkout, where the NumPy twin is. It needs Rscript with flexmix, and
the package jax.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from lvsim.model.mixture.fitted import MESSAGES
from lvsim.model.options import SOLVERS
from studies.benchmark import flexmix, timing, twin
from studies.benchmark.adam_epochs import adam
from studies.benchmark.batched import against_jax
from studies.benchmark.timing import (
    CELL,
    CELLS,
    Cell,
    Task,
    cpu_seconds,
    figure,
    geometric_mean,
    interleave,
    table,
    with_range,
)

REPEATS = 2
FAMILIES, DATA_SETS = ("normal", "poisson", "binomial"), 4  # in each cell
TOLERANCE = 1e-6  # flexmix's default, on the relative change of the log-likelihood
# How far the log-likelihoods may differ: in every fit where both sides take the same exact steps,
# and otherwise in the median.
EXACT_GAP, ROUGH_GAP = 0.01, 1.0


class Race(NamedTuple):
    """One task. The contestants "lvsim" and "twin" run for flexmix's number of iterations."""

    iterations: int
    seconds: dict[str, float]
    loglik: dict[str, float]
    separated: bool  # whether lvsim's gate ends without a finite maximum

    def ratio(self, slow: str, fast: str) -> float:
        return self.seconds[slow] / self.seconds[fast]


Races = dict[Cell, list[Race]]


def _twin_fit(task: Task, iterations: int) -> twin.Step:
    design = twin.with_intercept(task.X)
    return next(islice(twin.em_path(design, design, task.y, task.start), iterations - 1, None))


def race(task: Task, peer: flexmix.Flexmix) -> Race:
    """The contestants take turns, flexmix first, whose own stop rule sets the iterations."""
    peer.fit(task, 3)  # R loads and compiles its functions on first use.
    first = peer.fit(task)
    jobs = {"lvsim": partial(task.fit, tol=0, max_iter=first.iterations)}
    if task.family == "normal":
        jobs["twin"] = partial(_twin_fit, task, first.iterations)
        jobs |= {solver: partial(task.fit, solver=solver, tol=TOLERANCE) for solver in SOLVERS}
    fits = {name: job() for name, job in jobs.items()}
    known = [first.seconds]
    timers = {"flexmix": lambda: known.pop() if known else peer.fit(task).seconds}
    timers |= {name: partial(cpu_seconds, job, collect=True) for name, job in jobs.items()}
    return Race(
        first.iterations,
        {name: each.mean() for name, each in interleave(timers, REPEATS).items()},
        {name: fit.loglik for name, fit in fits.items()} | {"flexmix": first.loglik},
        MESSAGES["separated"] in fits["lvsim"].message,
    )


def _all(races: Races) -> list[Race]:
    return [each for group in races.values() for each in group]


def same_iterations(races: Races, family: str) -> Iterator[str]:
    yield f"## The same iterations, with {family} experts"
    names, pairs = ["flexmix", "lvsim"], [("flexmix", "lvsim")]
    if "twin" in _all(races)[0].seconds:
        names.insert(1, "twin")
        pairs += [("twin", "lvsim"), ("flexmix", "twin")]
    rows, by_cell = [], []
    for cell, group in races.items():
        counts = [each.iterations for each in group]
        micros = [
            figure(geometric_mean([1e6 * each.seconds[name] / each.iterations for each in group]))
            for name in names
        ]
        ratios = [[each.ratio(*pair) for each in group] for pair in pairs]
        by_cell.append(list(map(geometric_mean, ratios)))
        rows.append([cell, f"{min(counts)} to {max(counts)}", *micros, *map(timing.spread, ratios)])
    overall = map(timing.spread, np.transpose(by_cell))
    rows.append(["all (range of cells)", *[""] * (1 + len(names)), *overall])
    times = [f"{name}, µs per iteration" for name in names]
    yield table([CELL, "iterations", *times, *(" / ".join(pair) for pair in pairs)], rows)


def agreement(races: dict[str, Races]) -> Iterator[str]:
    yield "## Log-likelihoods"
    yield (
        "The absolute gap between lvsim's log-likelihood and the peer's, after the same "
        "iterations. The twin takes the same steps, and leaves a separated gate by the same rule. "
        "flexmix corrects σ for degrees of freedom and gives its gate at most 100 BFGS steps, so "
        "its path differs a little and can lead to another maximum."
    )
    rows, flaws = [], []
    for family, peer in [("normal", "twin"), *((family, "flexmix") for family in races)]:
        group = _all(races[family])
        ahead = np.array([each.loglik["lvsim"] - each.loglik[peer] for each in group])
        gaps, limit = np.abs(ahead), EXACT_GAP if peer == "twin" else ROUGH_GAP
        which, gap = ("largest", gaps.max()) if peer == "twin" else ("median", np.median(gaps))
        if not gap < limit:
            flaws.append(
                f"**With {family} experts the {which} gap to {peer} is over its limit, so those "
                "times are for the same number of iterations but not along the same path.**"
            )
        sizes = (f"{value:.2g}" for value in (np.median(gaps), gaps.max()))
        counts = len(group), sum(each.separated for each in group)
        rows.append(
            [family, peer, *counts, *sizes, limit, sum(ahead >= limit), sum(ahead <= -limit)]
        )
    header = ["fits", "gate separated", "median gap", "largest gap", "limit"]
    yield table(["experts", "peer", *header, "lvsim higher by more", "lower by more"], rows)
    yield from flaws


def same_loglik(races: Races) -> Iterator[str]:
    yield "## Time to flexmix's final log-likelihood"
    yield (
        "flexmix's time over that of a whole `fit_mixture` call, with normal experts. Each stops "
        f"itself, at a relative change of {TOLERANCE:g}. A fit *arrives* if it ends no more than "
        f"{EXACT_GAP:g} below flexmix, and any other fit counts as a ratio of 0. So the ratio "
        "*per arrival* is the geometric mean over all fits, times the share that arrive."
    )
    rows, group = [], _all(races)
    for solver in SOLVERS:
        ratios = np.array([each.ratio("flexmix", solver) for each in group])
        arrived = np.array(
            [each.loglik[solver] > each.loglik["flexmix"] - EXACT_GAP for each in group]
        )
        counted, per_arrival = ratios * arrived, geometric_mean(ratios) * arrived.mean()
        median = with_range(np.median(counted), counted)
        rows.append(
            [f"`{solver}`", f"{arrived.sum()} of {len(group)}", figure(per_arrival), median]
        )
    yield table(["solver", "arrive", "per arrival", "median (range)"], rows)


def sections(seed: int, quick: bool) -> Iterator[str]:
    timing.keep_to_one_core()
    races: dict[str, Races] = {}
    with flexmix.running() as peer:
        yield "# lvsim against flexmix, plain NumPy and JAX"
        yield (
            f"{peer.name}. Each contestant fits one arm from the same random responsibilities, for "
            f"as many iterations as flexmix takes by default (tolerance {TOLERANCE:g}, at most "
            "200). Times are CPU times of the whole call (`flexmix()`, `lvsim.fit_mixture()`) on "
            f"one thread. All are warm, take turns for {REPEATS} rounds, and run with their "
            "garbage collectors on. flexmix starts its gate afresh at each iteration, while lvsim "
            "and the twin go on from the last one, and that is part of what is timed. Ratios are "
            "geometric means, with their range over the data sets. A binomial outcome has "
            f"{timing.TRIALS} trials."
        )
        for family in FAMILIES:
            indices = range(1 if quick else DATA_SETS)
            races[family] = {
                cell: [race(timing.draw_task(cell, seed, index, family), peer) for index in indices]
                for cell in CELLS
            }
            yield from same_iterations(races[family], family)
            yield f"Data sets per cell: {len(indices)}."
    yield from agreement(races)
    yield from same_loglik(races["normal"])
    yield from against_jax(CELLS[: 1 if quick else None], seed)
    yield from adam(CELLS, seed)


if __name__ == "__main__":
    timing.main("peers", __doc__, sections)
