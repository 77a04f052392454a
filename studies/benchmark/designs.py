"""How often the intervals cover with few clusters, in a survey, and for each target.

python -m studies.benchmark.designs [--quick] [--out results/benchmark/designs.md]
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

import lvsim
from studies.benchmark import timing

REPLICATIONS = 500
UNEVEN = (3, 5, 8, 12, 18, 25, 40, 60, 110, 220)


def units(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, ...]:
    """Covariates, the chance of treatment, the untreated mean, and an effect that varies."""
    X = rng.normal(size=(rows, 3))
    return X, expit(X @ (0.9, -0.5, 0) - 0.6), X @ (1, 0.5, -0.5), 1 + X[:, 0]


def clustered(
    rng: np.random.Generator, sizes: tuple[int, ...], treated: int | None, spread: float = 0.5
) -> dict[str, Any]:
    """So many whole clusters are `treated`, or else half of each one's rows. The effect is 1."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    X, _, mean, _ = units(rng, len(cluster))
    arm = rng.random(len(X)) < 0.5 if treated is None else rng.permutation(10)[cluster] < treated
    shared = spread * rng.normal(size=(2, len(sizes)))[arm * 1, cluster]
    outcome = mean + arm + shared + rng.normal(size=len(X))
    return {"X": X, "treatment": arm, "outcome": outcome, "cluster": cluster}


def survey(rng: np.random.Generator) -> dict[str, Any]:
    """Eight strata of two units each, whose rows are drawn in part by their effect, which is 1."""
    unit = np.arange(4000) // 250
    X, chance, mean, _ = units(rng, len(unit))
    arm, gain = rng.random(len(X)) < chance, rng.normal(size=len(X))
    effect = 1 + gain + (unit // 2 - 3.5) / 4 + 0.3 * rng.normal(size=16)[unit]
    drawn = rng.random(len(X)) < (share := np.where(gain > 0, 0.3, 0.1))
    given = {"X": X, "treatment": arm, "outcome": mean + arm * effect + rng.normal(size=len(X))}
    given |= {"weights": 1 / share, "strata": unit // 2, "cluster": unit % 2}
    return {name: values[drawn] for name, values in given.items()}


DESIGNS = {
    "10 even clusters, 5 treated": partial(clustered, sizes=(30,) * 10, treated=5),
    "10 even clusters, 3 treated": partial(clustered, sizes=(30,) * 10, treated=3),
    "10 uneven clusters, 3 treated": partial(clustered, sizes=UNEVEN, treated=3),
    "10 uneven clusters, both arms in each": partial(clustered, sizes=UNEVEN, treated=None),
    "a survey of 8 strata and 16 units": survey,
}


def tilts(X: np.ndarray, chance: np.ndarray) -> dict[str, np.ndarray]:
    overlap = chance * (1 - chance)
    return {"all": 1 + 0 * chance, "treated": chance, "overlap": overlap, "a subgroup": X[:, 0] > 0}


def _covers(fit: lvsim.Fit, truth: float) -> list[bool]:
    """The default effect's interval, and those under the g-formula and aipw."""
    frames = (fit.effects(estimator) for estimator in (None, "gformula", "aipw"))
    return [frame["lower"][0] < truth < frame["upper"][0] for frame in frames]


def _row(name: str, covered: list[list[bool]]) -> list[str]:
    shares = np.mean(covered, axis=0)
    errors = np.sqrt(shares * (1 - shares) / len(covered))
    return [name, *(f"{100 * p:.1f} ({100 * e:.1f})" for p, e in zip(shares, errors, strict=True))]


def sections(seed: int, quick: bool, replications: str) -> Iterator[str]:
    count, rng = 3 if quick else int(replications), np.random.default_rng(seed)
    yield (
        f"The coverage of 95% intervals for the ordinary effect of the default fit, in percent of "
        f"{count} data sets, with its Monte Carlo error."
    )
    rows = []
    for name, draw in DESIGNS.items():
        fits = (lvsim.fit(**draw(rng), intervals="sandwich") for _ in range(count))
        rows.append(_row(name, [_covers(fit, 1) for fit in fits]))
    X, chance, _, effect = units(rng, 2_000_000)
    truths = {name: np.average(effect, weights=h) for name, h in tilts(X, chance).items()}
    covered: dict[str, list[list[bool]]] = {name: [] for name in truths}
    for _ in range(count):
        X, chance, mean, effect = units(rng, 600)
        arm = rng.random(len(X)) < chance
        fit = lvsim.fit(X, arm, rng.normal(mean + arm * effect), intervals="sandwich")
        for name, truth in truths.items():
            target = X[:, 0] > 0 if name == "a subgroup" else name
            covered[name].append(_covers(fit.for_target(target), truth))
    rows += [_row(f"600 rows, target: {name}", each) for name, each in covered.items()]
    yield timing.table(["design", "default", "gformula", "aipw"], rows)


if __name__ == "__main__":
    timing.main("designs", __doc__, sections, replications=str(REPLICATIONS))
