"""Each arm's outcomes beside what its fitted versions expect, counted into bins."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lvsim.families import Family
from lvsim.families.contract import given_to
from lvsim.model.inference.prediction import arm_world
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.plan import CausalModel
from lvsim.model.survival import KaplanMeier
from lvsim.report.real_data.findings import Picture, Survival
from lvsim.scenarios.fitted import ArmWorld

_DRAWS = 600_000  # from an arm's fit; enough for a smooth curve
_FINE_BINS = 90
_FAR = 1.0  # an outcome is left out if it lies this many widths beyond the bulk


def possible_arms(model: CausalModel, other: CausalModel) -> list[Any]:
    """The arms whose best mixture is not in the main estimates, and is shown as a possibility."""
    return [label for label, arm in model.arms.items() if other.arms[label].versions > arm.versions]


def pictures(
    model: CausalModel, other: CausalModel | None = None
) -> list[Picture] | list[Survival]:
    """One for each arm whose fit did not fail. `other` is the model of the possibility."""
    possible = possible_arms(model, other := other or model)
    sources = {label: other if label in possible else model for label in model.arms}
    worlds = {
        label: arm_world(source.arms[label], source.population)
        for label, source in sources.items()
        if source.arms[label].status != "failed"
    }
    if not worlds:
        return []
    if model.sample.event is not None:
        return [_survival(model, *each, each[0] in possible) for each in worlds.items()]
    shifts = _shifts(model, worlds)
    outcome = model.sample.outcome - shifts
    edges = _edges(outcome, min(len(rows) for rows in model.rows.values()))
    result, rng = [], np.random.default_rng(0)
    for label, world in worlds.items():
        rows, mixture = model.rows[label], Mixture(sources[label].arms[label])
        piles = [at for at in (mixture.floor, mixture.spike, mixture.ceiling) if at is not None]
        weights, plain = model.population.design.weights[rows], ~np.isin(outcome[rows], piles)
        seen, counted = outcome[rows][plain], weights * plain
        discrete = world.family.discrete
        fine = edges if discrete else np.linspace(edges[0], edges[-1], _FINE_BINS + 1)
        centres, width = (fine[1:] + fine[:-1]) / 2, edges[1] - edges[0]
        if type(getattr(world.family, "base", world.family)).draw is Family.draw:
            density = _density(
                world, rows[:: len(rows) // 1000 + 1], centres, shifts, model.sample.size
            )
        else:
            units = np.resize(rows, max(_DRAWS, len(rows)))
            version, drawn = world.draw(rng, units, model.sample.size)
            drawn = np.where(np.isin(drawn, piles), np.inf, drawn - shifts[units])
            each = np.resize(weights, len(units))
            counts = [
                np.histogram(drawn, fine, weights=each * (version == v))[0]
                for v in range(len(world.eta))
            ]
            density = np.array(counts) / each.sum() / (fine[1] - fine[0])
        result.append(
            Picture(
                treatment=label,
                edges=edges,
                observed=np.histogram(outcome[rows], edges, weights=counted)[0] / weights.sum(),
                centres=centres,
                expected=density * width,
                discrete=discrete,
                adjusted=bool(shifts.any()),
                possible=label in possible,
                piles={at: weights @ (outcome[rows] == at) / weights.sum() for at in piles},
                outside=int(np.sum((seen < edges[0]) | (seen > edges[-1]))),
            )
        )
    return result


def _survival(model: CausalModel, label: Any, world: ArmWorld, possible: bool) -> Survival:
    """A version's curve is that of the arm's rows that had it."""
    sample, rows, weights = model.sample, model.rows[label], model.population.design.weights
    assert sample.event is not None and sample.horizon is not None
    curve = KaplanMeier(sample.outcome[rows], sample.event[rows], weights[rows])
    steps = np.array([np.append(0, curve.times), np.append(1, curve.survival)])
    grid, rows = np.linspace(0, curve.times[-1], _FINE_BINS), rows[:: len(rows) // 2000 + 1]
    with np.errstate(all="ignore"):
        ended = world.family.cdf(grid[:, None, None], world.eta[:, rows], *world.shape[:, :, None])
    shares = np.exp(world.log_prob[:, rows]) * weights[rows] / weights[rows].sum()
    parts = np.sum(shares * (1 - ended), axis=2).T
    versions = parts / shares.sum(axis=1)[:, None]
    steps = steps[:, :: steps.shape[1] // 2000 + 1]
    return Survival(label, steps, grid, versions, parts.sum(axis=0), sample.horizon, possible)


def _density(
    world: ArmWorld, rows: np.ndarray, at: np.ndarray, shifts: np.ndarray, size: np.ndarray | None
) -> np.ndarray:
    """Each version's part of the arm's density, for a user's family that cannot draw."""
    y = (at.round() if world.family.discrete else at)[:, None, None] + shifts[rows]
    given = given_to(world.family, None if size is None else size[rows])
    with np.errstate(all="ignore"):
        logs = world.family.log_density(y, world.eta[:, rows], *world.shape[:, :, None], **given)
        density = np.nan_to_num(np.exp(logs + world.log_prob[:, rows]))
    return (density * (1 - world.spike_prob[rows])).mean(axis=2).T


def _shifts(model: CausalModel, worlds: Mapping[Any, ArmWorld]) -> np.ndarray:
    """What the covariates add to each outcome, if that is enough to hide versions; else zeros.

    All versions of an arm get the same shift, so it cannot make clumps that are not in the data.
    """
    shifts = np.zeros(len(model.sample.outcome))
    if any(not world.family.linear or world.spike_prob.any() for world in worlds.values()):
        return shifts
    for label, world in worlds.items():
        mean = np.exp(world.log_prob).mean(axis=1) @ world.eta
        shifts[model.rows[label]] = (mean - mean.mean())[model.rows[label]]
    arms = [model.arms[label] for label in worlds]
    noise = np.concatenate([arm.residuals[arm.resp > 0.5] for arm in arms])
    return shifts if noise.size and shifts.std() > 0.6 * noise.std() else np.zeros_like(shifts)


def _edges(outcome: np.ndarray, rows: int) -> np.ndarray:
    """Bins for an arm of `rows` rows. Each holds equally many of a rounded outcome's values."""
    tail = min(max(0.01, 2 / len(outcome)), 0.1)
    low, high = np.quantile(outcome, [tail, 1 - tail])
    reach = _FAR * (high - low) or np.inf
    values = np.unique(outcome[(outcome >= low - reach) & (outcome <= high + reach)])
    span, step = np.ptp(values), np.diff(values).min()
    bins = np.clip(2 * np.sqrt(rows), 12, 45)
    width = span / bins if step < span / 1e4 else step * np.ceil(span / bins / step)
    return values[0] - step / 2 + width * np.arange((span + step / 2) // width + 2)
