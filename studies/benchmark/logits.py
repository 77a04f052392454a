"""Why `algorithm1` and `published` differ: their logits, their weights and their SDs.

python -m studies.benchmark.logits [--out results/benchmark/logits.md]
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import lvsim
from lvsim.scenarios.paper import truth
from studies.benchmark import timing
from studies.benchmark.timing import CELL, Cell, figure, table

CELLS = (
    Cell(500, 10, 5, (2, 2)),
    Cell(1000, 10, 10, (2, 2)),
    Cell(2000, 10, 10, (2, 2)),
    Cell(2000, 10, 10, (3, 3)),
)
METHODS = ("algorithm1", "published", "oracle")
REPLICATIONS = 200
STRENGTH = 2.0


class Replication(NamedTuple):
    """What one fit shows."""

    treatment: float  # the mean coefficient, signed as the truth, of those that are not zero
    gate: float
    largest_weight: float
    errors: np.ndarray  # of the consecutive ht contrasts


def _strength(fitted: np.ndarray, true: np.ndarray) -> float:
    return float((fitted[:, 1:] * np.sign(true))[true != 0].mean())


def examine(cell: Cell, data: lvsim.Data, method: str, seed: int) -> Replication | None:
    """None if the fit failed."""
    arrays = data.X, data.treatment, data.outcome
    fit = lvsim.fit(
        *arrays, cell.versions, method=method, seed=seed, true_version=data.version, se=False
    )
    errors = fit.contrasts("ht", which="consecutive").estimate.to_numpy() - 1
    if not np.isfinite(errors).all():
        return None
    true, model = truth(cell.p, cell.versions, STRENGTH, 0.2, 1.0), fit.model.treatment_model
    return Replication(
        _strength(model.coef @ model.design.to_caller, true.treatment[1:]),
        np.mean([_strength(arm.gate, true.gate[: arm.versions]) for arm in fit.arms.values()]),
        fit.diagnostics().max_weight.max(),
        errors,
    )


def _median_with_tails(values: np.ndarray) -> str:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return timing.with_range(middle, [low, high])


def _mean_sd(errors: np.ndarray) -> float:
    return errors.std(axis=0).mean()


def _summary(used: list[Replication]) -> list[str]:
    treatment, gate, weight, errors = map(np.array, zip(*used, strict=True))
    left_out = [_mean_sd(np.delete(errors, index, axis=0)) for index in range(len(errors))]
    root = np.sqrt(len(errors) - 1)
    return [
        *map(_median_with_tails, (treatment, gate, weight)),
        figure(weight.max()),
        f"{errors.mean():+.2f} ± {errors.mean(axis=1).std() / root:.2f}",
        f"{_mean_sd(errors):.2f} ± {np.std(left_out) * root:.2f}",
    ]


def sections(seed: int, quick: bool) -> Iterator[str]:
    count = 10 if quick else REPLICATIONS
    yield "# Exact and early-stopped logits"
    yield (
        f"{count} replications per cell, the same for each method. `oracle` solves its logits "
        "exactly and sees the versions. A replication's coefficient is the mean of those whose "
        f"true size is {STRENGTH:g}, signed as the truth; the gate's is near 0, or negative, when "
        "EM misses or swaps the versions. Its largest weight is the largest r / (e π) of any "
        "unit. These are given as medians, with their 5% and 95% points. Bias and SD are those "
        "of the consecutive `ht` contrasts, whose truth is 1, averaged over the contrasts, ± a "
        "Monte Carlo error that is itself rough under such heavy tails."
    )
    rows = []
    for cell in CELLS:
        draws = [cell.draw(seed, index) for index in range(count)]
        for method in METHODS:
            fits = [examine(cell, data, method, index) for index, data in enumerate(draws)]
            used = [each for each in fits if each is not None]
            rows.append([cell, f"`{method}`", len(used), *_summary(used)])
    coefficients = ["treatment coefficient", "gate coefficient"]
    weights = ["largest weight", "largest of all"]
    yield table([CELL, "method", "used", *coefficients, *weights, "bias", "SD"], rows)


if __name__ == "__main__":
    timing.main("logits", __doc__, sections)
