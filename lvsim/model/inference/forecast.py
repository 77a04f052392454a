"""What predicts the outcome for the ordinary effect: the fitted model, a surface, or both.

A quick glance looks for a pattern in the model's residuals. Only if it finds one is the surface of
`model/surface.py` fitted, and the two are then compared on held-out rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice import thresholds as limit
from lvsim.model.design import standardize
from lvsim.model.inference.balancing import Balancing
from lvsim.model.inference.estimation import Estimation
from lvsim.model.logits import fit_logit, log_size
from lvsim.model.plan import CausalModel
from lvsim.model.surface import Surface, evenly, glance

_CHUNK = 8192  # units


class Choice(NamedTuple):
    doubted: bool = False  # whether the model's residuals show a pattern
    share: float = 0.0  # of the surface in the prediction
    errors: tuple[float, float] = (np.nan, np.nan)  # the model's and the surface's, held out

    @property
    def name(self) -> str:
        return {0: "model", 1: "surface"}.get(self.share, "both")  # type: ignore[call-overload]


class Forecast(NamedTuple):
    choice: Choice
    means: Array  # (J, n) each unit's outcome under each arm
    prob: Array  # (J, n) its propensities
    terms: Callable[[int], list[Array]]  # by arm, the (n,) terms that the weights are to balance
    held_out: Array | None = None  # (n,) residuals from fits without the row, if there is a surface
    refinement: Array | None = None  # (J, n) what the surface's finer centres add to `means`

    @property
    def doubted(self) -> bool:
        return self.choice.doubted


def forecast_of(
    estimation: Estimation, like: Choice | None = None, groups: Array | None = None
) -> Forecast:
    """A resample follows the choice that it is `like`, and holds out its `groups` of copies."""
    model, sample = estimation.model, estimation.model.sample
    y, groups = model.outcome, sample.cluster if groups is None else groups
    means = np.array([terms.delivered for terms in estimation.terms.values()])
    broken = ~np.isfinite(means.sum(axis=1))
    means[broken] = y.mean()

    def terms(index: int) -> list[Array]:
        fit = model.arms[label := sample.labels[index]]
        straight = fit.versions == 1 and fit.spike is None and fit.arm.family.linear
        return [
            *estimation.targets[label].units.design.values[1:],
            *[means[index]] * (not straight),
        ]

    plain = Forecast(like or Choice(), means, model.treatment_model.prob, terms)
    values, size = sample.all_covariates().values, log_size(sample.size)
    values = values if size is None else np.vstack((values, size))
    fewest = min(len(rows) for rows in model.rows.values())
    if (like and not like.share) or not len(values) or fewest < limit.LEAST_SURFACE_ROWS:
        return plain
    left = y - np.take_along_axis(means, sample.arm[None], 0)[0]
    if not (like or broken.any() or _shows_a_pattern(estimation, values, left, groups)):
        return plain
    parts = [
        _some(rows, values, y, limit.SURFACE_ROWS // len(means)) for rows in model.rows.values()
    ]
    rows = np.concatenate(parts)
    surface = Surface(values[:, rows], y[rows], sample.arm[rows], _of(groups, rows))
    left[rows] /= np.concatenate(
        [_spare(model, *each) for each in zip(model.arms, parts, strict=True)]
    )
    choice = like or _choose(left[rows], surface.left, model.population.design.weights[rows])
    if not choice.share:
        return plain._replace(choice=choice)
    return _with_surface(model, choice, surface, values, rows, means, left)


def _of(groups: Array | None, rows: Array) -> Array | None:
    return None if groups is None else groups[rows]


def _some(rows: Array, values: Array, y: Array, count: int) -> Array:
    return rows[evenly((column[rows] for column in values), y[rows], count)]


def _shows_a_pattern(
    estimation: Estimation, values: Array, left: Array, groups: Array | None
) -> bool:
    model, y = estimation.model, estimation.model.outcome
    short = min(len(rows) for rows in model.rows.values()) < limit.GLANCE_ROWS
    if short and len({frozenset(names) for names in model.curves}) >= limit.MANY_CURVES:
        return True
    for label, members in model.rows.items():
        if estimation.reaches[label].drawn_in.size:
            return True
        rows = _some(members, values, y, limit.GLANCE_ROWS)
        if (before := left[rows].var()) > 1e-20 * y.var():
            after = np.mean(glance(values[:, rows], y[rows], left[rows], _of(groups, rows)) ** 2)
            if after < before * (1 - limit.PATTERN - limit.PATTERN_BY_CHANCE / len(rows)):
                return True
    return False


def _spare(model: CausalModel, label: object, rows: Array) -> Array:
    """One less each row's leverage in its arm: the ratio of its residual to a held-out one."""
    terms = model.population.design.values[:, rows]
    leverage = Balancing(terms, np.ones(len(rows)), terms[:, 0]).leverage
    return np.maximum(1 - leverage * len(rows) / len(model.rows[label]), limit.LEAST_SPARE)


def _choose(of_model: Array, of_surface: Array, weights: Array) -> Choice:
    """The blend with the least squared error on held-out rows, unless it is nearly one of them."""
    apart = of_model - of_surface
    share = (weights * apart) @ of_model / ((weights * apart) @ apart + 1e-300)
    share = round(share, 1) if abs(share - 0.5) < 0.5 - limit.LEAST_SHARE else float(share > 0.5)
    model, surface = np.sqrt(np.average(np.square([of_model, of_surface]), 1, weights))
    return Choice(True, float(share), (model, surface))


def _with_surface(
    model: CausalModel,
    choice: Choice,
    surface: Surface,
    values: Array,
    rows: Array,
    means: Array,
    left: Array,
) -> Forecast:
    """The surface was fitted to `rows`. The treatment gets a logit on its terms and its means."""
    sample, share = model.sample, choice.share
    arms = sample.arm[rows] == np.arange(len(means))[:, None]

    def of_treatment(scores: Array, fine: Array) -> Array:
        return np.vstack((surface.small.terms(scores), fine.mean(axis=0)))

    scores = surface.scores(values[:, rows])
    weights = model.population.design.weights
    terms = of_treatment(scores, surface(scores)[0])
    design = standardize(terms, None, weights[rows] / weights[rows].mean())
    design, logit, _ = fit_logit(design, arms * 1.0, limit.TREATMENT_RIDGE * len(terms))
    thinned = np.log(np.bincount(sample.arm, weights) / (arms @ weights[rows]))[:, None]
    prob, refinement, normal = np.empty_like(means), np.empty_like(means), np.empty_like(values)
    left, coef = left * (1 - share), logit.coef @ design.to_caller
    for start in range(0, len(left), _CHUNK):
        part = np.s_[:, start : start + _CHUNK]
        fine, coarse = surface(scores := surface.scores(values[part]))
        odds = coef[:, :1] + coef[:, 1:] @ of_treatment(scores, fine)
        prob[part] = special.softmax(np.vstack((0 * fine[0], odds)) + thinned, axis=0)
        means[part] += share * (fine - means[part])
        refinement[part], normal[part] = share * (fine - coarse), scores[: len(values)]
    held_out = model.outcome - np.take_along_axis(means, sample.arm[None], 0)[0]
    held_out[rows] = left[rows] + share * surface.left

    def balanced(arm: int) -> list[Array]:
        curved = normal[surface.curved]
        room = np.sum(sample.arm == arm) >= limit.ROWS_PER_TERM * len(curved) + 2 * len(normal)
        return [*normal, *(curved**2 if room else ()), means[arm]]

    return Forecast(choice, means, prob, balanced, held_out, refinement)
