"""Outcomes of many shapes, with one version or two: the trial of the verdict.

There are two arms and three covariates, of which the third is binary. The treatment depends on the
covariates and raises the signal by 0.5. Every shape has a residual SD of about 1 on the signal's
scale, so `gap` is the distance between two versions in residual SDs.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.errors import InputError, check_choice, check_count, check_number
from lvsim.families import FAMILIES
from lvsim.families.censored import Censored
from lvsim.scenarios.data import Data
from lvsim.scenarios.sampling import MAX_ROWS, Array, normal_nodes

Rng = np.random.Generator
EFFECT = 0.5


class OutcomeShape(NamedTuple):
    """`draw` and `mean` take the signal, which includes `bend`, and the (3, n) covariates."""

    draw: Callable[[Rng, Array, Array], Array]
    mean: Callable[[Array, Array], Array] = lambda signal, x: signal
    bend: Callable[[Array], Any] = lambda x: 0
    floor: float | None = None
    ceiling: float | None = None


def _plus(noise: Callable[[Rng, int], Array]) -> OutcomeShape:
    return OutcomeShape(lambda rng, signal, x: signal + noise(rng, len(signal)))


def _bent(bend: Callable[[Array], Array]) -> OutcomeShape:
    return OutcomeShape(lambda rng, signal, x: rng.normal(signal), bend=bend)


def _above(signal: Array, floor: float) -> Array:
    """The mean of a unit normal around `signal`, once raised to at least `floor`."""
    over = signal - floor
    return floor + over * special.ndtr(over) + np.exp(-(over**2) / 2) / np.sqrt(2 * np.pi)


def _rate(signal: Array, x: Array) -> Array:
    """Twice the root of a Poisson count has the SD 1."""
    return 0.1 + (2 + signal / 2) ** 2


def _spread_counts(signal: Array, x: Array) -> Array:
    return np.exp(2.8 + 0.45 * signal)


def _heaped(rng: Rng, signal: Array, x: Array) -> Array:
    """Whole numbers, which half of the units report to the nearest five."""
    value = 50 + 8 * rng.normal(signal)
    return np.where(rng.random(len(signal)) < 0.5, np.round(value), 5 * np.round(value / 5))


def _earns(x: Array) -> Array:
    return special.expit(0.8 + 0.5 * x[0])


SHAPES = {
    "normal": _plus(lambda rng, n: rng.standard_normal(n)),
    "skewed": _plus(lambda rng, n: rng.exponential(size=n) - 1),
    "heavy_tails": _plus(lambda rng, n: rng.standard_t(3, n) / np.sqrt(3)),
    "flat": _plus(lambda rng, n: rng.uniform(-np.sqrt(3), np.sqrt(3), n)),
    "lognormal": OutcomeShape(
        lambda rng, signal, x: np.exp(0.6 * rng.normal(signal)),
        lambda signal, x: np.exp(0.6 * signal + 0.18),
    ),
    "rounded": OutcomeShape(lambda rng, signal, x: np.round(rng.normal(signal))),
    "heaped": OutcomeShape(_heaped, lambda signal, x: 50 + 8 * signal),
    "counts": OutcomeShape(lambda rng, signal, x: rng.poisson(_rate(signal, x)), _rate),
    "overdispersed": OutcomeShape(
        lambda rng, signal, x: rng.poisson(rng.gamma(7, _spread_counts(signal, x) / 7)),
        _spread_counts,
    ),
    "spike": OutcomeShape(
        lambda rng, signal, x: (
            (rng.random(len(signal)) < _earns(x)) * np.exp(0.5 * rng.normal(signal))
        ),
        lambda signal, x: _earns(x) * np.exp(0.5 * signal + 0.125),
    ),
    "floor": OutcomeShape(
        lambda rng, signal, x: np.maximum(rng.normal(signal), -0.5),
        lambda signal, x: _above(signal, -0.5),
        floor=-0.5,
    ),
    "ceiling": OutcomeShape(
        lambda rng, signal, x: -np.maximum(rng.normal(signal), -1),
        lambda signal, x: -_above(signal, -1),
        ceiling=1.0,
    ),
    "curved": _bent(lambda x: 0.8 * x[0] ** 2 + 0.8 * x[0] * x[1]),
    "wavy": _bent(lambda x: 2 * np.sin(2 * x[1])),
    "widening": OutcomeShape(lambda rng, signal, x: rng.normal(signal, np.exp(0.45 * x[0] - 0.2))),
}
# Times of which about a third are censored: the family, and the σ at which their logarithm has the
# SD 0.5. It is half of the signal, plus that noise.
TIMES = {"censored": ("weibull", 0.39), "censored_lognormal": ("lognormal", 0.5)}


def _signal(shape: str, x: Array, treatment: Any, version: Any, gap: float) -> Array:
    linear = 0.6 * x[0] - 0.4 * x[1] + 0.5 * x[2] + EFFECT * treatment + gap * version
    return linear if shape in TIMES else linear + SHAPES[shape].bend(x)


def _horizon(gap: float) -> float:
    """About the median time of the later version."""
    return float(np.exp((0.3 + 0.85 * gap) / 2))


def _mean(shape: str, signal: Array, x: Array, gap: float) -> Array:
    if shape in SHAPES:
        return SHAPES[shape].mean(signal, x)
    name, sigma = TIMES[shape]
    return Censored(FAMILIES[name], horizon=_horizon(gap)).mean(signal / 2, sigma)


def _times(rng: Rng, shape: str, signal: Array, gap: float) -> tuple[Array, Array]:
    """Rows are lost at an even rate until the study ends, at three times the horizon."""
    name, sigma = TIMES[shape]
    time = FAMILIES[name].draw(rng, signal / 2, sigma)
    mean = np.exp(1.04 + 0.27 * gap + 0.28 * (name == "lognormal"))
    end = np.minimum(rng.exponential(mean, len(time)), 3 * _horizon(gap))
    return np.minimum(time, end), 1.0 * (time <= end)


def _share(x: Array, gap: float) -> Array:
    return special.expit(-0.3 + 0.6 * x[1]) * (gap > 0)


@lru_cache(maxsize=128)
def _truth(shape: str, gap: float) -> tuple[Array, dict[tuple[str, Any], float]]:
    """ψ as (arms, versions), and the treatment means."""
    points, weights = normal_nodes(2)
    x = np.vstack((np.tile(points.T, 2), np.repeat([0, 1], len(points))))
    weights = np.concatenate((0.6 * weights, 0.4 * weights))
    mean = np.array(
        [[_mean(shape, _signal(shape, x, t, v, gap), x, gap) for v in (0, 1)] for t in (0, 1)]
    )
    prob, psi, means = np.array([1 - _share(x, gap), _share(x, gap)]), mean @ weights, {}
    for arm in (0, 1):
        means["share_weighted_mean", arm] = float(psi[arm] @ (prob @ weights))
        means["as_delivered_mean", arm] = float((prob * mean[arm]).sum(axis=0) @ weights)
    return psi[:, : 2 if gap else 1], means


def shapes(rng: Rng, *, n: int = 1000, shape: str = "skewed", gap: float = 0) -> Data:
    """Outcomes that are not one normal regression: one version, or two that are `gap` SDs apart."""
    n, shape = check_count("n", n, 2, MAX_ROWS), check_choice("shape", shape, [*SHAPES, *TIMES])
    if check_number("gap", gap) < 0:
        raise InputError(f"gap must be 0 or more, not {gap!r}.")
    x = np.vstack((rng.standard_normal((2, n)), rng.random(n) < 0.4))
    treatment = (rng.random(n) < special.expit(0.4 * x[0] + 0.3 * x[1])).astype(np.int64)
    version = (rng.random(n) < _share(x, gap)).astype(np.int64)
    signal = _signal(shape, x, treatment, version, gap)
    if shape in TIMES:
        outcome, event = _times(rng, shape, signal, gap)
        cut: dict[str, Any] = {"event": event, "horizon": _horizon(gap)}
    else:
        outcome = SHAPES[shape].draw(rng, signal, x)
        cut = {"floor": SHAPES[shape].floor, "ceiling": SHAPES[shape].ceiling}
    levels, means = _truth(shape, float(gap))
    psi = {(t, v): float(level) for t in (0, 1) for v, level in enumerate(np.sort(levels[t]))}
    return Data(
        x.T, treatment, 1.0 * outcome, levels[0].argsort()[version], psi, dict(means), **cut
    )
