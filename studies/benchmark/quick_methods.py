"""What the harness adds to a method that takes microseconds, and the memory of a million of them.

It needs Linux or macOS.
"""

import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import lvsim
from studies.benchmark import timing
from studies.benchmark.scale import command, size

N = 30
MODULE = "studies.benchmark.quick_methods"


def one_sample(rng, *, n):
    return lvsim.Draw(rng.normal(0.5, 1, n), truth={"mean": 0.5})


def mean_alone(x):
    return {"mean": x.mean()}


def t_interval(x):
    return {"mean": lvsim.Estimate(x.mean(), se=x.std(ddof=1) / math.sqrt(len(x)), df=len(x) - 1)}


def two_arms(rng, *, n):
    X, treatment = rng.normal(size=(n, 1)), np.arange(n) % 2
    return lvsim.Data(X, treatment, treatment + rng.normal(size=n), psi={(0, 0): 0.0, (1, 0): 1.0})


def arm_means(X, treatment, outcome):
    return {(arm, 0): outcome[treatment == arm].mean() for arm in (0, 1)}


CASES = {
    "A mean": (one_sample, mean_alone, lambda drawn: (drawn.data,)),
    "A t interval": (one_sample, t_interval, lambda drawn: (drawn.data,)),
    "ψ of two arms": (two_arms, arm_means, lambda data: (data.X, data.treatment, data.outcome)),
}


def plain_loop(case: str, seed: int, count: int) -> None:
    """Seed one generator for each replication and call the two functions. Nothing is kept."""
    scenario, method, arguments = CASES[case]
    for replication in range(count):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replication,)))
        method(*arguments(scenario(rng, n=N)))


def whole_run(case: str, seed: int, count: int) -> None:
    """The same through `lvsim.run` on one worker, into a new store."""
    scenario, method, _ = CASES[case]
    study = {"scenario": scenario, "grid": {"n": N}, "methods": {"m": method}, "seed": seed}
    with tempfile.TemporaryDirectory() as out:
        lvsim.run(study, out, replications=count, workers=1, report=False, quiet=True)


def clocked(job: Callable[..., None], *arguments: object) -> np.ndarray:
    """The elapsed seconds, and the CPU seconds of this process and its workers."""
    before = np.array([time.perf_counter(), sum(os.times()[:4])])
    job(*arguments)
    return np.array([time.perf_counter(), sum(os.times()[:4])]) - before


def overhead(seed: int, count: int, rounds: int) -> Iterator[str]:
    whole_run("A mean", seed, 2)
    start_up = clocked(whole_run, "A mean", seed, 2)[0]
    rows = []
    for case in CASES:
        pairs = [
            [clocked(job, case, seed, count) for job in (plain_loop, whole_run)]
            for _ in range(rounds)
        ]
        loop, run = np.array(pairs).transpose(1, 2, 0)
        times = [f"{1e6 * np.median(each[0]) / count:.1f} µs" for each in (loop, run)]
        rows.append([case, *times, *(timing.with_range(np.median(r), r) for r in run / loop)])
    yield (
        f"{count:,} replications of {N} units, the median of {rounds} rounds. The run is on one "
        f"worker, and its times include the store and a start-up of {start_up:.2f} s:"
    )
    yield timing.table(["Method", "Plain loop", "`lvsim.run`", "Ratio", "Ratio of CPU times"], rows)


def large_run(seed: int, count: int) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        study, out = Path(folder, "large.toml"), Path(folder, "out")
        study.write_text(
            f'seed = {seed}\nreplications = {count}\nscenario = "{MODULE}:one_sample"\n'
            f'grid.n = {N}\nmethods.t.function = "{MODULE}:t_interval"\n'
        )
        usage = command("run", study, "--out", out, "--workers", 2, "--quiet")
        yield (
            f"{count:,} replications of the t interval on two workers, with the report, take "
            f"{usage.seconds:.0f} s. The largest process peaks at {usage.megabytes:.0f} MB, and "
            f"the store holds {size(out / 'store'):.0f} MB."
        )


def sections(seed: int, quick: bool) -> Iterator[str]:
    yield "# Quick methods"
    # A child's peak memory starts from its parent's, so this part goes first.
    yield from large_run(seed, 20_000 if quick else 1_000_000)
    yield from overhead(seed, *((50_000, 1) if quick else (200_000, 5)))


if __name__ == "__main__":
    timing.main("quick_methods", __doc__, sections)
