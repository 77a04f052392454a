"""The means that a two-level model implies, with each site's influence on them."""

from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimated import Columns, Estimated
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.variance import Influence, Sampling
from lvsim.model.parallel import cached_property
from lvsim.model.sample import group_sums
from lvsim.model.sites.arm import SiteArm, levels_of, outcome_means, seen_by
from lvsim.model.sites.likelihood import Belief, Maximum, Weighed
from lvsim.model.sites.model import SiteModel


class Sums(NamedTuple):
    effective: Array
    propensity: Array


class Weights(NamedTuple):
    """What `diagnostics` reads of an arm's `Terms`."""

    weight: Array
    sums: Sums


class Means(NamedTuple):
    """Of one arm at one θ."""

    values: Array  # as `Quantities` lays them out
    direct: Array  # (Q, n): each unit's part in their error, if θ were known
    weight: Array  # (K, m)


def _values(means: dict[Any, Means]) -> Array:
    return np.concatenate([*(each.values for each in means.values()), [0.0]])


def _leverage(best: Maximum) -> Array:
    """Of each site, in the regression of the sites' intercepts on all that describes them."""
    model, cells = best.model, best.model.cells
    terms = (best.found.resp, cells.between[:, cells.of_sites], *(model.level or ())[:1])
    root = np.sqrt(cells.weights * model.precisions(best.theta, best.evidence))
    design = np.column_stack(terms) * root[:, None]
    return np.minimum(np.vecdot(design, np.linalg.pinv(design, 1e-6).T), 0.75)


class SiteEstimation(Estimated):
    """A unit's mean is taken at its own site: with that site's level and its own deviation.

    The weighting estimators take the propensities as known, which errs towards wide intervals.
    """

    doubts: dict[Any, str] = {}  # noqa: RUF012 (No arm's intervals rest on a posterior.)
    model: SiteModel

    def __init__(self, model: SiteModel) -> None:
        self.model, self.by_rows = model, Estimation(model.plain)
        self.target, self._site = self.by_rows.target, np.asarray(model.sample.site)
        cluster, _, stratum = self.by_rows.sampling
        assert cluster is not None
        self.sampling = Sampling(
            cluster[np.unique(self._site, return_index=True)[1]], None, stratum
        )
        # θ is that of the model of the levels, and then that of each arm whose model is another.
        control = model.searches[model.control].single
        self._bests = [control, *(f.best for f in model.fits.values() if f.best is not control)]
        self._theta = np.concatenate([each.theta for each in self._bests])
        self._ends = np.cumsum([0, *(len(each.theta) for each in self._bests)])
        places = {
            id(b): slice(*at) for b, at in zip(self._bests, pairwise(self._ends), strict=True)
        }
        self._places = {label: places[id(arm.best)] for label, arm in model.fits.items()}
        self._gradient, self._means = self._at(self._theta)
        self.sizes = [len(each.values) for each in self._means.values()]
        self.values = _values(self._means)
        self.terms = {}
        for label, (*_, weight) in self._means.items():
            effective = weight.sum(axis=1) ** 2 / np.vecdot(weight, weight)
            chance = self.by_rows.terms[label].sums.propensity
            self.terms[label] = Weights(weight, Sums(effective, chance))

    @property
    def estimation(self) -> "SiteEstimation":
        """It stands in for a fit's `Intervals` too."""
        return self

    @np.errstate(all="ignore")
    def _at(self, whole: Array) -> tuple[Array, dict[Any, Means]]:
        """The gradient of each model's own objective, and each arm's means."""
        model, control, first = self.model, self._bests[0], whole[: self._ends[1]]
        seen = control.model.at(first, control.evidence)
        level, found = (
            levels_of(control, first, seen, model.count),
            dict.fromkeys(model.fits, (first, seen)),
        )
        gradients = [control.model.gradient(first, seen)]
        pull, precision = np.zeros((2, model.count))
        for label, arm in model.fits.items():
            if arm.best is control:
                continue
            theta = whole[self._places[label]]
            two_level, cells = arm.best.model, arm.arm
            if two_level.level:
                two_level = replace(two_level, level=seen_by(cells, level))
            found[label] = theta, (seen := two_level.at(theta, arm.best.evidence))
            gradients.append(two_level.gradient(theta, seen))
            if two_level.level:  # A site's treated rows tell of its level too.
                parts, (moved, left) = two_level.split(theta), seen.deviation
                loading, spread = parts.loading[0], parts.spread[0] ** 2 + 1e-8
                before = spread + loading**2 * two_level.level.variance
                sharp = np.maximum(1 / left - 1 / before, 0)
                kept = loading / cells.unit / (1 + sharp * spread)
                pull[cells.sites] += kept * moved * (sharp + 1 / before)
                precision[cells.sites] += kept * sharp * loading / cells.unit
        variance = level.variance / (1 + precision * level.variance)
        informed = Belief(level.mean + pull * variance, variance)
        means = {k: self._of_arm(k, *each, level, informed) for k, each in found.items()}
        return np.concatenate(gradients), means

    def _of_arm(
        self, label: Any, theta: Array, found: Weighed, level: Belief, informed: Belief
    ) -> Means:
        """The `level` is by the control's rows, and the `informed` one by all rows."""
        arm, site, rows = self.model.fits[label], self._site, self.model.rows[label]
        cells, parts, units = (
            arm.arm,
            arm.best.model.split(theta),
            self.by_rows.reaches[label].units,
        )
        if arm.best is self._bests[0]:
            shift, variance = informed.mean / cells.unit, informed.variance / cells.unit**2
        else:
            loading = parts.loading.sum() / cells.unit
            shift, variance = (
                loading * informed.mean,
                loading**2 * informed.variance + parts.spread**2,
            )
            shift[cells.sites] = loading * level.mean[cells.sites] + found.deviation.mean
            variance[cells.sites] = found.deviation.variance
        eta = arm.predictors(units, theta) + shift[site]
        mean = outcome_means(cells, parts.shape, eta, variance[site], units.size)
        gate = np.exp(arm.log_gate(self.model.population, theta))
        resp, place = gate.copy(), cells.sites.searchsorted(site).clip(0, len(cells.sites) - 1)
        seen = cells.sites[place] == site
        resp[:, seen] = found.resp[place[seen]].T
        share, y = self.target.weights / len(site), self.model.sample.outcome
        weight = np.zeros_like(mean)
        weight[:, rows] = (share / self.by_rows.terms[label].sums.propensity * resp / gate)[:, rows]
        hajek = weight / weight.sum(axis=1, keepdims=True)
        summands = np.array(
            [weight * y, hajek * y, share * mean, share * mean + weight * (y - mean)]
        )
        psi, shares = summands.sum(axis=2), gate @ share
        direct = summands - psi[..., None] * share
        direct[1] = hajek * (y - psi[1, :, None])
        of_shares = shares @ direct + psi @ (share * (gate - shares[:, None]))
        delivered = np.sum(resp * mean, axis=0)
        values = Quantities(psi, psi @ shares, np.array([delivered @ share]))
        direct = Quantities(direct, of_shares, (share * (delivered - values.delivered))[None])
        return Means(values.stacked(), direct.stacked(), weight[:, rows] * len(site))

    @cached_property
    def _influences(self) -> tuple[Array, Array, Array]:
        """Each site's on the `values` and on θ, and the values' covariance by the model."""
        steps = np.concatenate(
            [1e-3 * b.model.information(b.theta, b.evidence) ** -0.5 for b in self._bests]
        )
        scores, information, slopes = np.zeros((len(steps), self.model.count)), [], []
        for best, own in zip(self._bests, np.split(scores, self._ends[1:-1]), strict=True):
            cells = best.model.cells  # The leverage makes up for what fitting took from a score.
            own[:, cells.sites] = best.found.scores.T * cells.weights / np.sqrt(1 - _leverage(best))
        for theta in self._theta + np.diag(steps):
            gradient, means = self._at(theta)
            information.append((self._gradient - gradient) * steps)
            slopes.append(_values(means) - self.values)
        # Here θ is in steps.
        inverse, by_theta = np.linalg.pinv(np.nan_to_num(information).T, 1e-9), np.transpose(slopes)
        on_theta = inverse @ (scores * steps[:, None])
        whole = by_theta @ on_theta
        whole[:-1] += np.vstack(
            [group_sums(each.direct, self._site) for each in self._means.values()]
        )
        assumed, spans = np.zeros((len(whole),) * 2), pairwise(np.cumsum([0, *self.sizes]))
        for at, rows in zip(self._places.values(), starmap(slice, spans), strict=True):
            if at.start or not self.model.paired:  # The levels' errors cancel between the arms.
                assumed[rows, rows] = by_theta[rows, at] @ inverse[at, at] @ by_theta[rows, at].T
        return whole, on_theta * steps[:, None], assumed

    def errors(self, plus: Array, minus: Array, ratio: bool, spread: Array) -> Array:
        """A sandwich of few sites is noisy, so it may not fall below the model's own variance."""
        found = super().errors(plus, minus, ratio, spread)
        if not self.model.options.se:
            return found
        return np.maximum(found, super().errors(plus, minus, ratio, self._influences[2]))

    def _covariance_of(self, influence: Array) -> Array:
        unknown = np.full(len(influence), not self.model.options.se)
        return self.sampling.covariance([Influence(influence, unknown)])

    @cached_property
    def covariance(self) -> Array:
        if not self.model.options.se:
            return np.full((len(self.values),) * 2, np.nan)
        return self._covariance_of(self._influences[0])

    def _freedom_of(self, influence: Array) -> Array:
        """Satterthwaite's, by which a variance that rests on a few sites has few degrees."""
        squares = group_sums(influence, np.asarray(self.sampling.cluster)) ** 2
        squares /= squares.max(axis=1, keepdims=True) + 1e-300
        found = 3 * squares.sum(axis=1) ** 2 / (np.vecdot(squares, squares) + 1e-300) - 1
        most = min(
            self.sampling.freedom, sum(each.freedom - 1 for each in self.model.searches.values())
        )
        return found.clip(min(2, most), most)

    def freedom(self, plus: Array, minus: Array) -> Array | float:
        if not (self.model.options.se and len(plus)):
            return self.sampling.freedom
        return self._freedom_of(self._influences[0][plus] - self._influences[0][minus])

    def of_estimands(self, plus: Array, minus: Array, level: float, ratio: bool = False) -> Columns:
        return self.sandwich(plus, minus, level, ratio) | {
            "interval": np.full(len(plus), "sandwich")
        }

    def of_coefficients(self, level: float) -> Columns:
        parts = []
        for label, arm in self.model.fits.items():
            # The coefficients are linear in θ, but for the origin.
            coef, gate, _ = zip(*map(arm.unpack, np.eye(len(arm.best.theta))), strict=True)
            flat = [
                np.append(a - arm.unpack(0 * arm.best.theta).coef, b[1:])
                for a, b in zip(coef, gate, strict=True)
            ]
            parts.append(np.transpose(flat) @ self._influences[1][self._places[label]])
        influence, estimate = np.vstack(parts), coefficients.estimates(self.model)
        errors = np.sqrt(self._covariance_of(influence).diagonal()) + 0 * estimate
        columns = self.interval(estimate, errors, level, self._freedom_of(influence))
        return columns | {"interval": np.full(len(estimate), "sandwich")}


def spread_of(arm: SiteArm, level: float) -> tuple[float, float, float]:
    """The SD between the sites of a version, and its limits, on the scale of the link.

    The sites' variance with their noise is taken as a multiple of χ². It has fewer degrees of
    freedom where the sites are uneven, or have heavier tails than the normal.
    """
    best, cells, parts = arm.best, arm.arm, arm.best.parts
    precision = best.model.precisions(best.theta, best.evidence)
    pull = cells.weights * precision**2
    pull /= pull.sum()
    squares = np.vecdot(best.found.resp, (best.evidence.own[:, None] - best.found.expected) ** 2)
    variance = np.sum(pull**2 * 2 / precision**2)
    variance = max(variance, np.sum(pull**2 * (squares - 1 / precision) ** 2))
    noise, sites = pull @ (1 / precision) - parts.spread[0] ** 2, len(cells.sites)
    if best.model.level:
        tied = arm.site_variance - parts.spread[0] ** 2
        doubt = arm.level_sd**2 / (precision @ best.model.level.mean**2 + 0.25)
        variance += 4 * tied * doubt + 2 * doubt**2 + 2 * tied**2 / sites
    total, left = arm.site_variance + noise, 1 - _leverage(best).mean()
    freedom = 2 * total**2 / variance * left
    ends = (
        total / left * freedom / special.chdtri(freedom, [(1 - level) / 2, (1 + level) / 2]) - noise
    )
    lower, upper = np.maximum(ends, 0)
    found = arm.site_variance, min(lower, arm.site_variance), max(upper, arm.site_variance)
    return tuple((cells.unit * np.sqrt(found)).tolist())
