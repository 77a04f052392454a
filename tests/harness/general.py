"""A study that has nothing to do with arms or versions, and ways to run parts of it in process."""

import numpy as np

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.run.worker import run_task
from lvsim.harness.store.folder import writing
from lvsim.harness.store.manifest import describe_study
from lvsim.harness.tasks import Task


def normal_sample(rng, *, n=8, mean=0.0):
    return lvsim.Draw(rng.normal(mean, 1, n), truth={"mean": mean})


def t_interval(x):
    return {"mean": lvsim.Estimate(x.mean(), se=x.std(ddof=1) / len(x) ** 0.5, df=len(x) - 1)}


def noisy_median(x, rng):
    return {"mean": np.median(x) + 0.01 * rng.normal(), "spread": lvsim.Estimate(p=rng.random())}


def mean_abs_error(frame):
    return (frame.estimate - frame.truth).abs().mean()


STUDY = {"scenario": normal_sample, "methods": {"t": t_interval}}


def run_here(folder, replications=3, **keys):
    """The results of STUDY with other `keys`, without the cost of starting a worker."""
    study = build_study(STUDY | keys)
    with writing(folder) as store:
        store.save(describe_study(study, None, {}, None))
        for cell in study.cells:
            methods = {study.work_key(cell, name): each for name, each in study.methods.items()}
            task = Task(cell, methods, list(range(replications)), study.recorder)
            store.append(run_task(task).blocks)
        return lvsim.Results(store, trusted=True)
