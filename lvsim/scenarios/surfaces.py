"""Outcomes that no additive curve of the covariates describes: the trial of the ordinary effect.

There are two arms and no versions. Each design draws independent standard normal traits, which
drive the treatment and the outcome, and shows the analyst something made of them.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.errors import check_choice, check_count
from lvsim.scenarios.data import Data, Truth
from lvsim.scenarios.sampling import MAX_ROWS, Array

Of = Callable[[Array], Array]


class World(NamedTuple):
    """Functions of the (traits, n) traits. Outcomes have an SD of about 1 unless `unit` says."""

    traits: int
    seen: Callable[[Array], list[Array]]
    logit: Of
    untreated: Of
    effect: Of
    noise: float
    unit: float  # the SD of the untreated outcome's mean, by which all is divided


def _long(z: Array) -> Array:
    """With tails like those of Student's t on three degrees of freedom."""
    return z * np.exp(z * z / 7)


WORLDS = {
    # Kang and Schafer (2007), with an effect of 10.
    "kang_schafer": World(
        4,
        lambda z: [
            np.exp(z[0] / 2),
            z[1] / (1 + np.exp(z[0])) + 10,
            (z[0] * z[2] / 25 + 0.6) ** 3,
            (z[1] + z[3] + 20) ** 2,
        ],
        lambda z: np.array([-1, 0.5, -0.25, -0.1]) @ z,
        lambda z: 210 + np.array([27.4, 13.7, 13.7, 13.7]) @ z,
        lambda z: 10 + 0 * z[0],
        1.0,
        36.2,
    ),
    "incomes": World(
        4,
        lambda z: [np.exp(1.5 * z[0]), np.exp(z[0] + z[1]), np.exp(z[2]), z[3]],
        lambda z: 0.8 * z[0] - 0.5 * z[1] + 0.3 * z[2],
        lambda z: 8 + z[0] + 0.7 * z[1] + 0.5 * z[0] * z[2] + 0.3 * z[3],
        lambda z: 0.5 + 0.3 * z[0],
        0.3,
        1.35,
    ),
    "long_tails": World(
        5,
        lambda z: list(_long(z)),
        lambda z: 0.9 * np.tanh(z[0]) + 0.6 * z[1] - 0.4 * z[2],
        lambda z: 2 * np.tanh(z[0] + z[1]) + np.sin(1.5 * z[2]) + 0.5 * z[3],
        lambda z: 1 + 0 * z[0],
        0.3,
        1.68,
    ),
    "ratios": World(
        4,
        lambda z: [np.exp(z[0] - z[1]), np.exp(z[1] / 2), z[2] ** 3, z[3] * np.exp(z[0] / 2)],
        lambda z: -0.7 * z[0] + 0.4 * z[2] + 0.4 * z[3],
        lambda z: 20 + 3 * z[0] + z[1] - 1.5 * z[2] + 2 * z[3],
        lambda z: 2 - 0.5 * z[2],
        0.4,
        4.03,
    ),
    "products": World(
        6,
        list,
        lambda z: 0.6 * z[0] * z[1] + 0.5 * z[2] - 0.3 * z[3],
        lambda z: z[0] * z[1] * (1 + 0.7 * z[2]) + np.abs(z[2] + z[3]) + z[2],
        lambda z: 0.7 + 0.4 * z[1] * z[3],
        0.5,
        1.79,
    ),
    "thresholds": World(
        20,
        lambda z: [*np.exp(z[:4]), *z[4:12], *(z[12:] > 0.4)],
        lambda z: 0.7 * z[0] + 0.9 * (z[4] > 0) * (z[12] > 0.4) - 0.4 * z[1] - 0.3,
        lambda z: 1.5 * (z[0] > 0) * (z[4] > -0.5) + z[1] * (1 + (z[12] > 0.4)) + np.cos(z[5]),
        lambda z: 0.4 + 0.6 * (z[0] > 0.5),
        0.5,
        1.66,
    ),
    "growth": World(
        4,
        lambda z: [np.exp(z[0]), z[1] + z[0] ** 2 / 2, special.expit(2 * z[2]), z[3] > 0],
        lambda z: 0.7 * z[0] + 0.5 * z[1] - 0.4,
        lambda z: np.exp(0.4 * z[0] + 0.3 * z[1] + 0.2 * z[2] * (z[3] > 0)),
        lambda z: 0.2 * np.exp(0.3 * z[1]),
        0.15,
        0.64,
    ),
}


@lru_cache(maxsize=16)
def _truths(design: str) -> dict[str, Truth]:
    """For each target, by quasi-Monte Carlo integration over the traits."""
    from scipy.stats import qmc  # Slow to import.

    world = WORLDS[design]
    z = special.ndtri(qmc.Sobol(world.traits, rng=0).random_base2(17).T + 2.0**-32)
    chance, untreated = special.expit(world.logit(z)), world.untreated(z)
    arms, truths = np.array([untreated, untreated + world.effect(z)]) / world.unit, {}
    for target, tilt in ("all", None), ("treated", chance), ("overlap", chance * (1 - chance)):
        means = np.average(arms, 1, tilt).tolist()
        truths[target] = Truth(
            {(arm, 0): mean for arm, mean in enumerate(means)},
            {
                (estimand, arm): mean
                for estimand in ("share_weighted_mean", "as_delivered_mean")
                for arm, mean in enumerate(means)
            },
        )
    return truths


def surfaces(rng: np.random.Generator, *, n: int = 1000, design: str = "kang_schafer") -> Data:
    """Long-tailed, transformed and interacting covariates, no versions, and outcomes in SDs."""
    n, world = check_count("n", n, 2, MAX_ROWS), WORLDS[check_choice("design", design, WORLDS)]
    z = rng.standard_normal((world.traits, n))
    treatment = (rng.random(n) < special.expit(world.logit(z))).astype(np.int64)
    outcome = rng.normal(world.untreated(z) + treatment * world.effect(z), world.noise) / world.unit
    X, truths = np.array(world.seen(z), np.float64).T, _truths(design)
    psi, means = map(dict, truths["all"])
    return Data(X, treatment, outcome, 0 * treatment, psi, means, targets=dict(truths))
