"""One side of release.py: it times whichever lvsim it imports, so it uses only released names.

Each line of its input is a JSON list of a job's name and its arguments. Each answer is a line with
the job's CPU seconds and a list of numbers by which the two sides can be compared.
"""

import cProfile
import inspect
import json
import pstats
import sys
import time
from dataclasses import replace

import numpy as np
from lvsim.harness.study import build_study
from lvsim.harness.worker import run_task

import lvsim
from lvsim.harness.tasks import Task

SANDWICH = (
    {"intervals": "sandwich"} if "intervals" in inspect.signature(lvsim.fit).parameters else {}
)


def timed(job, calls=1):
    began = time.process_time()
    for _ in range(calls):
        result = job()
    return (time.process_time() - began) / calls, result


def mixture(cell, seed, iterations, calls=5):
    """`algorithm1` on the first arm from a random start, and its log-likelihood."""
    data = lvsim.generate("paper", seed=seed, **cell)
    rows, count = data.treatment == 0, cell["versions"][0]
    X, y = data.X[rows], data.outcome[rows]
    start = np.random.default_rng(seed).dirichlet(np.ones(count), len(y))
    options = {"method": "algorithm1", "init": start, "tol": 0, "max_iter": iterations}
    seconds, fit = timed(lambda: lvsim.fit_mixture(X, y, count, **options), calls)
    return seconds, [fit.loglik]


def warm_task(cell, seed, method, numbers):
    grid = {key: [value] for key, value in cell.items()}
    table = {"base": "stable", **SANDWICH} if method == "sandwich" else {}
    study = build_study(
        {"scenario": "paper", "seed": seed, "grid": grid, "methods": {method: table}}
    )
    task = Task(study.cells[0], study.methods, numbers, getattr(study, "recorder", "consecutive"))
    # A worker integrates a cell's truth once, and not in every replication.
    run_task(replace(task, replications=[max(numbers) + 1]))
    return task


def in_kernels(*job):
    """The seconds of `replications` that pass in the kernels, which a profiler does not slow."""
    task, profile = warm_task(*job), cProfile.Profile()
    profile.runcall(run_task, task)
    calls = pstats.Stats(profile).stats.items()
    return sum(times[3] for (_, _, name), times in calls if name == "from_python"), []


def replications(cell, seed, method, numbers):
    """What a study's worker does with a task, and the errors of its contrasts."""
    task = warm_task(cell, seed, method, numbers)
    seconds, outcome = timed(lambda: run_task(task))
    errors = []
    for block in outcome.blocks:
        if block.raised:
            raise SystemExit(f"A replication of {method} failed in the cell {cell}.")
        values = getattr(block, "values", vars(block))
        wanted = [quantity[:2] == ("gformula", "contrast") for quantity in block.quantities]
        errors += (values["estimate"] - values["truth"])[:, wanted].ravel().tolist()
    return seconds, errors


def default_fit(cell, seed):
    """`lvsim.fit` with its defaults and a table of contrasts, and the versions that it found."""
    data = lvsim.generate("paper", seed=seed, **cell)

    def job():
        fit = lvsim.fit(data.X, data.treatment, data.outcome)
        fit.contrasts()
        return [arm.versions for arm in fit.arms.values()]

    return timed(job)


def ordinary_effect(file):
    """`lvsim.fit` with its defaults on saved arrays, with its effects and its warnings."""
    given = dict(np.load(file))

    def job():
        fit = lvsim.fit(**given)
        return [*fit.effects()["estimate"], len(fit.warnings)]

    return timed(job)


def home():
    return 0.0, [lvsim.__file__]


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
