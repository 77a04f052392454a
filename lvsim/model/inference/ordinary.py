"""Each treatment's mean as delivered, from which the ordinary effects follow. It needs no mixture.

The default is doubly robust. It averages a prediction of the outcome over the target, and adds what
that prediction leaves over in the arm, under weights that start from the inverse propensities and
then balance the covariates exactly. `forecast.py` chooses the prediction.
"""

from typing import Any

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.balancing import Balancing
from lvsim.model.inference.estimated import Estimated
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.forecast import Forecast
from lvsim.model.inference.targets import through_treatment_model
from lvsim.model.inference.variance import Influence
from lvsim.model.parallel import cached_property

# Before balancing, the propensities may leave an arm of m rows no fewer effective rows than these
# times √m: where the fitted model has shown no fault, and where it has (Ionides, 2008).
FEWEST_IF_TRUSTED, FEWEST_IF_DOUBTED = 5.0, 1.0
# The weights balance a term as far as this share of its range beyond the arm's values.
BALANCED_PAST = 0.5
# A subgroup with fewer rows for each term in an arm is not balanced on the terms.
ROWS_PER_TERM = 2
# The bias that a surface leaves is taken to be this multiple of what its finer centres removed. On
# Kang and Schafer's design the ratio is about this, and on smoother ones it is less.
BIAS_LEFT = 1.6


class _Means(Estimated):
    """One mean for each arm, in the target of an `Estimation`."""

    precisions: Any = None

    def __init__(self, estimation: Estimation) -> None:
        self.estimation, self.model = estimation, estimation.model
        self.sampling, self.sizes = estimation.sampling, [1] * len(self.model.arms)
        self.share = estimation.target.weights / len(estimation.target.weights)

    def _covariance_of(self, influences: list[Array], known: list[bool]) -> Array:
        result = np.zeros((len(self.values),) * 2)
        with np.errstate(all="ignore"):
            whole = Influence(np.array(influences), ~np.array(known))
            result[:-1, :-1] = self.sampling.covariance([whole])
        return result


class WeightedMeans(_Means):
    """By "ht", "hajek" or "aipw", with the fit's own propensities and means."""

    @np.errstate(all="ignore")
    def __init__(self, estimation: Estimation, estimator: str) -> None:
        super().__init__(estimation)
        model, values, self._parts = self.model, [], []
        for label, rows in model.rows.items():
            chance = estimation.terms[label].sums.propensity
            weights, y = self.share[rows] / chance[rows], model.outcome[rows]
            mean = np.zeros(len(chance))
            if estimator == "hajek":
                mean += (weights := weights / weights.sum()) @ y
            elif estimator == "aipw":
                mean = estimation.terms[label].delivered
            values.append(self.share @ mean + weights @ (y - mean[rows]))
            self._parts.append((mean, weights * (y - mean[rows])))
        self.values, self.precisions = np.append(values, 0.0), estimation.precisions

    @cached_property
    @np.errstate(all="ignore")
    def covariance(self) -> Array:
        model, (_, blend, treated), influences = self.model, self.estimation.tilt, []
        fitted, arms = model.treatment_model, np.eye(len(self.sizes))
        for index, (rows, (mean, left)) in enumerate(
            zip(model.rows.values(), self._parts, strict=True)
        ):
            own = np.zeros((1, len(mean)))
            own[0, rows] = left
            direct = own + self.share * (mean - self.values[index])
            moved = -through_treatment_model(fitted, own, arms[:, [index]])
            if blend is not None:
                moved += through_treatment_model(fitted, direct if treated is None else own, blend)
            if self.precisions:
                direct[0, rows] += (self.precisions[index].scale - 1) * left
            influences.append((direct + moved)[0])
        known = [fitted.inverse is not None and count > 1 for count in model.clusters.values()]
        return self._covariance_of(influences, known)


class RobustMeans(_Means):
    """The default where lvsim has chosen the model. `weights` are those of each arm's rows."""

    def __init__(self, estimation: Estimation, forecast: Forecast) -> None:
        super().__init__(estimation)
        model, self.forecast = self.model, forecast
        self._tilt = model.population.design.weights
        if model.sample.target_weights is not None:
            self._tilt = self._tilt * model.sample.target_weights
        self._blend, self._towards = estimation.tilt.blend, 1.0
        if (treated := estimation.tilt.treated) is not None:
            self._blend, self._towards = None, forecast.prob[treated]
        elif self._blend is not None:
            self._towards = 1 / np.sum(1 / np.maximum(forecast.prob, 1e-300), axis=0)
            self.share = self._tilt * self._towards / (self._tilt @ self._towards)
        self.weights: list[Array] = []
        self._influences: list[Array] = []
        self.precisions, self._doubts = [], np.zeros(len(self.sizes) + 1)
        self.values = np.array([*map(self._add_arm, range(len(self.sizes))), 0.0])

    def _prior(self, index: int, rows: Array) -> Array:
        """The inverse propensities are capped. Sampling weights and the user's own are not."""
        given = self._tilt[rows] / self._tilt[rows].sum()
        inverse = (self._towards / np.maximum(self.forecast.prob[index], 1e-12))[rows] + 1e-12
        own, fewest = (
            1 / (given @ given),
            FEWEST_IF_DOUBTED if self.forecast.doubted else FEWEST_IF_TRUSTED,
        )
        most = max(own / (fewest * np.sqrt(min(own, 1 / (self.share @ self.share)))), 1)
        for _ in range(8):
            if inverse.max() <= (cap := most * (given @ inverse)):
                break
            inverse = np.minimum(inverse, cap)
        return given * inverse / (given @ inverse)

    def _add_arm(self, index: int) -> float:
        model, forecast = self.model, self.forecast
        rows, mean = model.rows[model.sample.labels[index]], forecast.means[index]
        prior, columns = self._prior(index, rows), forecast.terms(index)
        if np.count_nonzero(prior) < min(ROWS_PER_TERM * len(columns), len(rows)):
            columns = []
        terms, centre = np.ones((1 + len(columns), len(rows))), np.eye(1 + len(columns))[0]
        held = []
        for j, column in enumerate(columns, start=1):
            own = column[rows]
            low, high, middle = own.min(), own.max(), prior @ own
            span = high - low if high - low > 1e-12 * abs(high) else np.inf
            margin = BALANCED_PAST * (high - low)
            if column.min() < low - margin or column.max() > high + margin:
                column = column.clip(low - margin, high + margin)
            terms[j], centre[j] = (own - middle) / span, (self.share @ column - middle) / span
            held.append((column, span))
        balancing, left = Balancing(terms, prior, centre), model.outcome[rows] - mean[rows]
        weights, line = balancing.weights, balancing.solver @ left
        value, whole = self.share @ mean + weights @ left, mean.copy()
        for slope, (column, span) in zip(line[1:], held, strict=True):
            whole += slope / span * column
        influence = self.share * (whole - self.share @ whole)
        if self._blend is not None:
            influence += through_treatment_model(
                model.treatment_model, influence[None], self._blend
            )[0]
        self.precisions.append(precision := self.precision_of(index, balancing))
        unseen = left if forecast.held_out is None else forecast.held_out[rows]
        influence[rows] += weights * precision.scale * (unseen - balancing.solver @ unseen @ terms)
        if forecast.refinement is not None:
            change = forecast.refinement[index]
            self._doubts[index] = BIAS_LEFT * (self.share @ change - weights @ change[rows])
        self.weights.append(weights)
        self._influences.append(influence)
        return model.outcome[rows[0]] if index in self.eventless else value

    @cached_property
    def covariance(self) -> Array:
        """With the square of a surface's likely bias."""
        known = [self.model.options.se and count > 1 for count in self.model.clusters.values()]
        return self._covariance_of(self._influences, known) + np.outer(self._doubts, self._doubts)
