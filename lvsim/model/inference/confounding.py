"""How strong an unmeasured confounder must be to explain an ordinary effect away.

The measure is the robustness value of Cinelli and Hazlett (2020), in the form that Chernozhukov and
others (2022) give it for any weighted mean of residuals.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.ordinary import RobustMeans
from lvsim.model.plan import CausalModel


def robustness_value(bias: float, scale: float) -> float:
    """The share r at which a confounder's greatest bias, scale · r / √(1 - r), equals `bias`."""
    f = bias / scale
    return 0.0 if f == 0 else 2 / (1 + np.sqrt(1 + 4 / f**2))


def _partial_shares(gram: Array, response: int, used: list[int], groups: list[list[int]]) -> Array:
    """Each group's partial R² with one column of a Gram matrix, given the other `used` ones."""

    def left(columns: list[int]) -> float:
        cross = gram[columns, response]
        solved = np.linalg.lstsq(gram[np.ix_(columns, columns)], cross, rcond=1e-10)[0]
        return max(gram[response, response] - cross @ solved, 1e-300)

    without = np.array([left([j for j in used if j not in group]) for group in groups])
    return np.clip(1 - left(used) / without, 0, 1 - 1e-12)


def _strongest(
    model: CausalModel, arms: list[int], owners: Sequence[str]
) -> tuple[str | None, float, float]:
    """The covariate whose like would bias most, and its partial R² with treatment and outcome."""
    sample, names = model.sample, list(dict.fromkeys(owners))
    if not names:
        return None, np.nan, np.nan
    rows = np.flatnonzero(np.isin(sample.arm, arms))
    values, weights = sample.all_covariates().values, model.population.design.weights[rows]
    table = np.vstack((values[:, rows], sample.arm[rows] == arms[0], model.outcome[rows]))
    table -= np.average(table, 1, weights)[:, None]
    table *= np.sqrt(weights)
    gram, count = table @ table.T, len(values)
    gram /= np.outer(*[np.sqrt(gram.diagonal()) + 1e-100] * 2)
    groups = [[j for j, owner in enumerate(owners) if owner == name] for name in names]
    treatment, outcome = (
        _partial_shares(gram, j, list(range(j)), groups) for j in (count, count + 1)
    )
    best = np.argmax(outcome * treatment / (1 - treatment))
    return names[best], treatment[best], outcome[best]


@np.errstate(all="ignore")
def confounding(means: RobustMeans, effects: pd.DataFrame, owners: Sequence[str]) -> pd.DataFrame:
    """For the fit's `effects`. `owners` names the covariate that each column belongs to."""
    model, records = means.model, []
    labels, sampled = model.sample.labels, model.population.design.weights
    for effect in effects.itertuples():
        arms = [labels.index(effect.treatment), labels.index(effect.control)]
        squares = spread = 0.0
        for arm in arms:
            rows = model.rows[labels[arm]]
            left = model.outcome[rows] - means.forecast.means[arm, rows]
            squares += sampled[rows] @ (left - np.average(left, weights=sampled[rows])) ** 2
            spread += means.weights[arm] ** 2 @ (1 / sampled[rows])
        scale, nearer = (
            np.sqrt(squares * spread),
            np.maximum(np.maximum(effect.lower, -effect.upper), 0),
        )
        name, of_treatment, of_outcome = _strongest(model, arms, owners)
        records.append(
            {
                "robustness": robustness_value(abs(effect.estimate), scale),
                "robustness_of_interval": robustness_value(nearer, scale),
                "strongest": name,
                "r2_treatment": of_treatment,
                "r2_outcome": of_outcome,
                "bias_if_alike": scale * np.sqrt(of_outcome * of_treatment / (1 - of_treatment)),
            }
        )
    return effects[["treatment", "control", "estimate"]].join(pd.DataFrame(records))
