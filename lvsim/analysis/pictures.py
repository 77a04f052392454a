"""Each arm's outcomes beside what its fitted versions expect, counted into bins."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lvsim.families import Family
from lvsim.model.inference.prediction import arm_world
from lvsim.model.result import Fit
from lvsim.report.real_data.findings import Picture
from lvsim.scenarios.fitted import ArmWorld

_DRAWS = 600_000  # from an arm's fit; enough for a smooth curve, and every family can supply them
_FINE_BINS = 90
_FAR = 1.0  # an outcome is left out if it lies this many widths beyond the bulk


def possible_arms(fit: Fit) -> list[Any]:
    """The arms whose best mixture is not in the main estimates, and is shown as a possibility."""
    other = fit.possibility or fit
    return [label for label, arm in fit.arms.items() if other.arms[label].versions > arm.versions]


def pictures(fit: Fit) -> list[Picture]:
    """One for each arm whose fit did not fail."""
    possible = possible_arms(fit)
    sources = {
        label: (fit.possibility or fit) if label in possible else fit for label in fit.labels
    }
    worlds = {
        label: arm_world(source.arms[label], source.population)
        for label, source in sources.items()
        if source.arms[label].status != "failed"
    }
    if not worlds:
        return []
    shifts = _shifts(fit, worlds)
    outcome = fit.sample.outcome - shifts
    edges = _edges(outcome, min(len(rows) for rows in fit.rows.values()))
    result, rng = [], np.random.default_rng(0)
    for label, world in worlds.items():
        rows, spike = fit.rows[label], sources[label].arms[label].spike
        seen = outcome[rows] if spike is None else outcome[rows][outcome[rows] != spike]
        discrete = world.family.discrete
        fine = edges if discrete else np.linspace(edges[0], edges[-1], _FINE_BINS + 1)
        expected = np.zeros((0, len(fine) - 1))
        if type(getattr(world.family, "base", world.family)).draw is not Family.draw:
            units = np.resize(rows, _DRAWS) if len(rows) < _DRAWS else rows
            version, drawn = world.draw(rng, units, fit.sample.size)
            drawn = np.where(drawn == spike, np.inf, drawn - shifts[units])
            counts = [np.histogram(drawn[version == v], fine)[0] for v in range(len(world.eta))]
            expected = np.array(counts) / len(units) * (len(fine) - 1) / (len(edges) - 1)
        result.append(
            Picture(
                treatment=label,
                edges=edges,
                observed=np.histogram(seen, edges)[0] / len(rows),
                centres=(fine[1:] + fine[:-1]) / 2,
                expected=expected,
                discrete=discrete,
                adjusted=bool(shifts.any()),
                possible=label in possible,
                spike=None if spike is None else (spike, 1 - len(seen) / len(rows)),
                outside=int(np.sum((seen < edges[0]) | (seen > edges[-1]))),
            )
        )
    return result


def _shifts(fit: Fit, worlds: Mapping[Any, ArmWorld]) -> np.ndarray:
    """What the covariates add to each outcome, if that is enough to hide versions; else zeros.

    All versions of an arm get the same shift, so it cannot make clumps that are not in the data.
    """
    shifts = np.zeros(len(fit.sample.outcome))
    if any(not world.family.linear or world.spike_prob.any() for world in worlds.values()):
        return shifts
    for label, world in worlds.items():
        mean = np.exp(world.log_prob).mean(axis=1) @ world.eta
        shifts[fit.rows[label]] = (mean - mean.mean())[fit.rows[label]]
    arms = [fit.arms[label] for label in worlds]
    noise = np.concatenate([arm.residuals[arm.responsibilities > 0.5] for arm in arms])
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
