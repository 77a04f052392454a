"""The likelihood of an arm's sites, with each site's intercept u integrated out.

Under version k, u is the site's covariate means times the slopes, plus `means[k]`, plus `loading`
times its level in the control arm, plus `spread` times a draw from the spread's form. Each form is
a mixture of normals, so each integral is a normal's against a site's `Evidence`. That is exact for
normal outcomes, and otherwise found by adaptive Gauss-Hermite quadrature.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from lvsim.families.contract import shape_bounds
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.parallel import cached_property
from lvsim.model.sites.cells import Cells, Evidence

# The SDs of the normal priors. The loading's is about 1, and holds it where levels hardly differ.
# That of the slopes and means is only for discrete outcomes, which may lack events.
GATE_SLOPE, GATE_INTERCEPT, LOADING, DISCRETE = 1.5, 3.0, 2.0, 20.0
NORMAL, BENT, FLAT = "normal", "skewed or heavy-tailed", "flat"
_BENDS = (-1.5, 1.5), (0.0, 0.6)
_GRID, _BLUR = np.linspace(-3.6, 3.6, 19), 0.3
_SHARES = special.log_softmax(-(_GRID**2) / (2 - 2 * _BLUR**2))


def quadrature(count: int) -> tuple[Array, Array]:
    """Nodes and weights for the mean of a function of a standard normal."""
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


_EXACT, _CLOSE = quadrature(2), quadrature(11)


def _pieces(form: str, bends: Array) -> tuple[Array, Array, Array]:
    """The log shares, means and variances of the form's normals. BENT is Tukey's g-and-h."""
    if form == NORMAL:
        return np.zeros(1), np.zeros(1), np.ones(1)
    if form == FLAT:
        return np.full(19, -np.log(19)), np.linspace(-1.64, 1.64, 19), np.full(19, 0.012)
    g, h = bends
    skewed, tails = _GRID * special.exprel(g * _GRID), np.exp(h * _GRID**2 / 2)
    rise = (np.exp(g * _GRID) + skewed * h * _GRID) * tails
    return _SHARES, skewed * tails, (_BLUR * rise) ** 2


def _normalise(logs: Array) -> tuple[Array, Array]:
    """Along the last axis: the logarithm of the sum, and the shares."""
    top = logs.max(axis=-1, keepdims=True)
    total = (shares := np.exp(logs - top)).sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], shares / total


class Belief(NamedTuple):
    """The mean and the variance of something about each site."""

    mean: Array
    variance: Array


class Parts(NamedTuple):
    """θ. The `shape` is the family's, and `gate` is flat, without its first version."""

    slopes: Array
    shape: Array
    loading: Array  # empty if the arm does without the control's levels
    means: Array
    spread: Array
    bends: Array
    gate: Array


class Weighed(NamedTuple):
    """What the sites say at one θ."""

    loglik: Array  # (J,)
    scores: Array  # (J, ·)
    resp: Array  # (J, K)
    expected: Array  # (J, K): the mean of u before the site's rows are seen
    deviation: Belief  # of u from that, once they are


@dataclass(frozen=True, eq=False)
class TwoLevel:
    """One model of an arm. `level` is that of its sites in the control arm, in the arm's units."""

    cells: Cells
    level: Belief | None = None
    versions: int = 1
    form: str = NORMAL
    gated: bool = False  # whether the gate has slopes

    @cached_property
    def gate_terms(self) -> Array:
        return self.cells.gate.values[: None if self.gated else 1]

    @cached_property
    def _places(self) -> list[slice]:
        cells, count = self.cells, self.versions
        sizes = (len(cells.varies), len(cells.family.shapes), int(self.level is not None), count, 1)
        sizes += (2 * (self.form == BENT), (count - 1) * len(self.gate_terms))  # type: ignore[assignment]
        return [slice(*span) for span in pairwise(np.cumsum((0, *sizes)).tolist())]

    def split(self, theta: Array) -> Parts:
        return Parts._make(theta[place] for place in self._places)

    def join(self, *parts: Array | float) -> Array:
        """θ from its parts, of which each may be one number for all its entries."""
        theta = np.empty(self._places[-1].stop)
        for place, part in zip(self._places, parts, strict=True):
            theta[place] = part
        return theta

    def whole_gate(self, theta: Array) -> Array:
        """(K, all of the gate's terms)"""
        gate = np.zeros((self.versions, len(self.cells.gate.kept)))
        gate[1:, : len(self.gate_terms)] = theta[self._places[-1]].reshape(-1, len(self.gate_terms))
        return gate

    @cached_property
    def prior(self) -> Belief:
        """With precisions in the place of variances."""
        weak = self.cells.family.discrete / DISCRETE**2
        gate = np.where(np.arange(len(self.gate_terms)), GATE_SLOPE, GATE_INTERCEPT) ** -2.0
        precision = self.join(weak, 0, LOADING**-2, weak, weak, 0, np.tile(gate, self.versions - 1))
        return Belief(self.join(0, 0, 1, 0, 0, 0, 0), precision)

    @cached_property
    def barred(self) -> Array:
        """(J, K): what rules out the other versions of a site whose own is recorded."""
        known = self.cells.known[:, None]
        return -1e9 * ((self.versions > 1) & (known >= 0) & (known != np.arange(self.versions)))

    def weigh(self, theta: Array, evidence: Evidence, through_rows: bool = True) -> Weighed:
        """Unless `through_rows`, the scores leave out how θ would change the `evidence`."""
        cells, parts, count = self.cells, self.split(theta), len(self.cells.sites)
        log_shares, offsets, widths = _pieces(self.form, parts.bends)
        level, spread = self.level or Belief(*np.zeros((2, count))), parts.spread[0]
        loading = parts.loading.sum()
        expected = (cells.between @ parts.slopes + loading * level.mean)[:, None] + parts.means
        # The axes are sites, versions, the form's normals and the quadrature's nodes.
        mean = expected[:, :, None] + spread * offsets
        variance = (loading**2 * level.variance + 1e-8)[:, None, None] + spread**2 * widths
        centre, height, slope, bend = (each[:, None, None] for each in evidence[:4])
        rise, kept = slope - bend * (mean - centre), 1 / (1 + bend * variance)
        logs = height + (slope + rise) * (mean - centre) / 2
        logs += (rise**2 * variance * kept + np.log(kept)) / 2
        by_mean = rise * kept
        by_variance = (by_mean**2 - bend * kept) / 2
        nodes, chance = _CLOSE if evidence.excess else _EXACT
        width = np.sqrt(variance * kept)
        u = (mean + variance * by_mean)[..., None] + width[..., None] * nodes
        if evidence.excess:
            excess, tilt = (each.reshape(u.shape) for each in evidence.excess(u.reshape(count, -1)))
            correction, chance = _normalise(excess + np.log(chance))
            logs, tilt = logs + correction, tilt * chance
            by_variance += kept**2 * (rise * tilt.sum(axis=-1) + tilt @ nodes / (2 * width))
            by_mean = by_mean + kept * tilt.sum(axis=-1)
        gate = self.gate_terms.T @ self.whole_gate(theta)[:, : len(self.gate_terms)].T
        total, prob = _normalise(gate)
        logs += (gate - total[:, None] + self.barred)[:, :, None] + log_shares
        loglik, shares = _normalise(logs.reshape(count, -1))
        shares = shares.reshape(logs.shape)
        resp, by_mean, by_variance = shares.sum(axis=2), shares * by_mean, shares * by_variance
        of_means, at, across = by_mean.sum(axis=2), by_mean.sum(axis=1), by_variance.sum(axis=1)
        pull, scores = of_means.sum(axis=1), np.zeros((len(theta), count))
        into = self.split(scores)
        into.slopes[:], into.means[:] = cells.between.T * pull, of_means.T
        into.loading[:] = level.mean * pull + 2 * loading * level.variance * across.sum(axis=1)
        into.spread[:] = at @ offsets + 2 * spread * across @ widths
        for row, step in zip(into.bends, 1e-6 * np.eye(len(parts.bends)), strict=True):
            _, moved, widened = _pieces(self.form, parts.bends + step)
            row[:] = spread * (at @ (moved - offsets) + spread * across @ (widened - widths)) / 1e-6
        into.gate[:] = ((resp - prob).T[1:, None] * self.gate_terms).reshape(-1, count)
        chance, apart = shares[..., None] * chance, u - expected[:, :, None, None]
        chance, apart = chance.reshape(count, -1), apart.reshape(count, -1)
        if through_rows and evidence.scores:
            scores[: self._places[1].stop] += evidence.scores(u.reshape(count, -1), chance).T
        moved = np.vecdot(chance, apart)
        deviation = Belief(moved, np.maximum(np.vecdot(chance, apart**2) - moved**2, 0))
        return Weighed(loglik, scores.T, resp, expected, deviation)

    def at(self, theta: Array, parabola: Evidence) -> Weighed:
        return self.weigh(theta, self.cells.touching(parabola, *self.split(theta)[:2]))

    def gradient(self, theta: Array, found: Weighed) -> Array:
        return self.cells.weights @ found.scores - self.prior.variance * (theta - self.prior.mean)

    def precisions(self, theta: Array, evidence: Evidence) -> Array:
        """Of each site's own u about its version's mean."""
        parts = self.split(theta)
        unsure = parts.loading.sum() ** 2 * self.level.variance if self.level else 0.0
        return 1 / (1 / evidence.bend + parts.spread**2 + unsure)

    def information(self, theta: Array, evidence: Evidence) -> Array:
        """A rough diagonal, which gives the optimiser its units."""
        cells = self.cells
        each = cells.weights * self.precisions(theta, evidence)
        slopes = cells.varies * (cells.weights @ evidence.bend) + each @ cells.between**2
        loading = each @ self.level.mean**2 if self.level else 0.0
        rows, sites = cells.weights @ cells.counts, cells.weights.sum()
        shape = rows / (20 if cells.family.discrete else 1)
        rough = slopes, shape, loading, each.sum() / self.versions, each.sum(), sites, sites / 5
        return self.join(*rough) + self.prior.variance + 1e-8

    def climb(self, theta: Array, evidence: Evidence, whole: bool) -> "Maximum":
        """Unless `whole`, the parameters that act within sites stay, and no row is touched."""
        from scipy import optimize  # Slow to import.

        cells, (centre, precision) = self.cells, self.prior
        free = self.join(cells.of_sites | whole, whole, 1, 1, 1, 1, 1) > 0
        unit = self.information(theta, evidence)[free] ** -0.5
        shapes, bends = shape_bounds(cells.family.shapes), np.array(_BENDS).T
        limits = [
            self.join(far, shapes[side], far, far, far, bends[side, : 2 * (self.form == BENT)], far)
            for side, far in enumerate((-np.inf, np.inf))
        ]
        theta = theta.clip(*limits)

        def weigh(values: Array) -> Weighed:
            theta[free] = values * unit
            return self.at(theta, evidence) if whole else self.weigh(theta, evidence, False)

        def loss(values: Array) -> tuple[float, Array]:
            found = weigh(values)
            value = cells.weights @ (found.loglik - evidence.height)
            value -= precision @ (theta - centre) ** 2 / 2
            return -value, -self.gradient(theta, found)[free] * unit

        with np.errstate(all="ignore"):
            end = optimize.minimize(
                loss,
                theta[free] / unit,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(*(each[free] / unit for each in limits)),
                options={"gtol": 1e-5 if whole else 1e-2, "ftol": 1e-13, "maxiter": 300},
            )
            found = weigh(end.x)
        inside = (theta > limits[0] + 1e-9) & (theta < limits[1] - 1e-9)
        steep = float(np.abs(end.jac[inside[free]]).max())
        return Maximum(self, theta, evidence, found, end.nit, steep < 0.05)

    def settle(self, theta: Array, centre: Array) -> "Maximum":
        """The maximum in all parameters, with the quadrature moved to where the sites lie."""
        iterations = 0
        for _ in range(6):
            best = self.climb(theta, self.cells.evidence(*self.split(theta)[:2], centre), True)
            theta, iterations = best.theta, iterations + best.iterations
            moved, centre = best.intercepts - centre, best.intercepts
            doubt = best.found.deviation.variance + 0.01
            if best.converged and not (best.evidence.excess and np.any(moved**2 > doubt / 4)):
                break
        evidence = self.cells.touching(best.evidence, *self.split(theta)[:2])
        return best._replace(evidence=Evidence(*evidence[:4]), iterations=iterations)

    def like(self, other: "Maximum", **changes: object) -> tuple["TwoLevel", Array]:
        """This model with `changes`, and its θ that is nearest to `other`'s."""
        model = replace(self, **changes)  # type: ignore[arg-type]
        gate = other.model.whole_gate(other.theta)[1:, : len(model.gate_terms)].ravel()
        return model, model.join(*other.parts[:5], 0.1, gate)


class Maximum(NamedTuple):
    model: TwoLevel
    theta: Array
    evidence: Evidence
    found: Weighed
    iterations: int
    converged: bool

    @property
    def parts(self) -> Parts:
        return self.model.split(self.theta)

    @property
    def loglik(self) -> float:
        return float(np.nan_to_num(self.model.cells.weights @ self.found.loglik, nan=-np.inf))

    @property
    def bic(self) -> float:
        """Evidence is counted in sites."""
        return len(self.theta) * np.log(self.model.cells.weights.sum()) - 2 * self.loglik

    @property
    def intercepts(self) -> Array:
        """The mean of each site's u, given its rows."""
        return np.vecdot(self.found.resp, self.found.expected) + self.found.deviation.mean
