"""The part of peers.py that times the published logit fitter against its NumPy twin."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from lvsim.kernels.adam import fit_adam, new_adam
from lvsim.kernels.random import new_stream
from studies.benchmark import timing, twin
from studies.benchmark.timing import (
    CELL,
    Cell,
    cpu_seconds,
    figure,
    geometric_mean,
    interleave,
    table,
    with_range,
)

EPOCHS = 200  # about what one fit of the published procedure takes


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
        overall = timing.spread(values)
        rows.append(["all (range of cells)", model, "", "", "", overall])
    yield table([CELL, "logit", "rows", "twin, µs", "lvsim, µs", "twin / lvsim"], rows)
