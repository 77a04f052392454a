"""A scenario made from a fit: a world like the user's own data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import InputError, check_count, check_number
from lvsim.families import Family
from lvsim.families.contract import given_to
from lvsim.scenarios.data import Data
from lvsim.scenarios.sampling import MAX_ROWS, Array, draw_classes


class ArmWorld(NamedTuple):
    """What one treatment does to each of the world's n kinds of unit."""

    family: Family
    eta: Array  # (K, n) the linear predictors
    shape: Array  # (S, K)
    log_prob: Array  # (K, n) of the versions
    spread: float  # the residual SD on the link's scale
    spike: float
    spike_prob: Array  # (n,)
    follow_up: Array | None = (
        None  # for times: where it may end, and the chance that it has by then
    )

    def means(self, size: Array | None) -> Array:
        with np.errstate(all="ignore"):
            mean = self.family.mean(
                self.eta, *self.shape[:, :, None], **given_to(self.family, size)
            )
        if not np.isfinite(mean).all():
            raise InputError(
                "The fitted mean overflows for some units, so the fit cannot be simulated. Take "
                "the log of a skewed covariate, or use fewer curves."
            )
        return mean + self.spike_prob * (self.spike - mean)

    def split(self, gap: float) -> ArmWorld:
        """A single version as two equally likely ones, `gap` residual SDs apart."""
        if not gap or len(self.eta) > 1:
            return self
        eta = self.eta + np.array([[-0.5], [0.5]]) * gap * self.spread
        even = np.full(eta.shape, np.log(0.5))
        return self._replace(eta=eta, shape=self.shape.repeat(2, axis=1), log_prob=even)

    def draw(
        self, rng: np.random.Generator, units: Array, size: Array | None
    ) -> tuple[Array, Array]:
        """A version and an outcome for each of `units`."""
        version = draw_classes(rng, self.log_prob[:, units].T)
        given = given_to(self.family, None if size is None else size[units])
        outcome = self.family.draw(rng, self.eta[version, units], *self.shape[:, version], **given)
        return version, np.where(
            rng.random(len(units)) < self.spike_prob[units], self.spike, outcome
        )


def followed(rng: np.random.Generator, time: Array, follow_up: Array) -> tuple[Array, Array]:
    """The times as a study with this `follow_up` would record them, and their events."""
    end = follow_up[0, follow_up[1].searchsorted(rng.random(len(time)), "right")]
    return np.minimum(time, end), 1.0 * (time <= end)


@dataclass(frozen=True, eq=False)
class FittedWorld:
    """Its units are drawn from the data's own rows, with replacement. All else follows the fit."""

    X: Array  # (n, p)
    labels: tuple[Any, ...]
    log_propensity: Array  # (J, n)
    arms: tuple[ArmWorld, ...]
    trials: Array | None
    exposure: Array | None
    form: dict[str, Any]  # the rest of `Data`: the covariates' names, and the fit's own options
    weights: Array | None = None  # by which the units are drawn

    __name__ = "fit"

    def __call__(self, rng: np.random.Generator, *, n: int | None = None, gap: float = 0) -> Data:
        """By default `n` is the data's. A `gap` splits each arm's single version in two."""
        n = check_count("n", len(self.X) if n is None else n, 2, MAX_ROWS)
        gap, size = (
            abs(check_number("gap", gap)),
            self.exposure if self.trials is None else self.trials,
        )
        chances = None if self.weights is None else self.weights / self.weights.sum()
        units = rng.choice(len(self.X), n, p=chances)
        arm = draw_classes(rng, self.log_propensity[:, units].T)
        version, outcome = np.zeros(n, np.int64), np.zeros(n)
        event = None if self.arms[0].follow_up is None else np.zeros(n)
        psi: dict[tuple[Any, int], float] = {}
        means = {}
        for index, (label, whole) in enumerate(zip(self.labels, self.arms, strict=True)):
            world, rows = whole.split(gap), arm == index
            mean, prob = world.means(size), np.exp(world.log_prob)
            levels, shares = (np.average(each, 1, chances) for each in (mean, prob))
            drawn, outcome[rows] = world.draw(rng, units[rows], size)
            if event is not None and world.follow_up is not None:
                outcome[rows], event[rows] = followed(rng, outcome[rows], world.follow_up)
            version[rows] = levels.argsort().argsort()[drawn]
            psi |= {(label, v): float(level) for v, level in enumerate(np.sort(levels))}
            means["share_weighted_mean", label] = float(shares @ levels)
            means["as_delivered_mean", label] = float(np.average(prob * mean, 1, chances).sum())
        trials, exposure = (
            None if each is None else each[units] for each in (self.trials, self.exposure)
        )
        arrays = self.X[units], np.array(self.labels)[arm], outcome, version
        return Data(*arrays, psi, means, trials, exposure, event=event, **self.form)
