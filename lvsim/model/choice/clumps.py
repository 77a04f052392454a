"""Whether a mixture's versions are separate clumps of outcomes at the same covariates.

A mixture also fits skew, tails and curves, and then its experts overlap, or each hold their own
part of the covariates' range. See Hennig (2010) on components that are not clusters.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice import thresholds as limit
from lvsim.model.choice.view import ArmView
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.surface import neighbours


class Clumps(NamedTuple):
    """Each figure is that of the worst version, or of the worst pair."""

    gap: float  # between the two centres, in the SDs of their facing sides
    valley: float  # z-score of the outcomes at the smaller peak, less those between the peaks
    mixing: float  # the rows that got the less likely version, as a share of the smaller version
    rows: float  # whose outcomes are seen
    tied: float  # the share of a version's rows that have one and the same outcome
    design_effect: float  # of the clusters, on who gets which version
    patchiness: float  # how alike neighbours' versions are, beyond what the gate explains: 0 to 1
    censored: float  # the share of a version's rows


@np.errstate(all="ignore")
def completed(fit: ArmFit, view: ArmView) -> tuple[Array, Array]:
    """The residuals and the responsibilities, with a version and an outcome drawn for each row
    that is censored. At face value such rows would make clumps of their own."""
    arm, residual, resp = fit.arm, fit.residual.copy(), fit.resp.copy()
    if not (censored := fit.censored) or arm.response.side is None or censored.discrete:
        return residual, resp
    rows, chance = np.flatnonzero(arm.response.side), fit.inside(view.jitter)
    version = (1000 * chance[rows] % 1 > resp[:, rows].cumsum(axis=0)[:-1]).sum(axis=0)
    y, side = arm.response.y[rows], arm.response.side[rows]
    eta = arm.family.working(arm.response.y)[rows] - arm.scale * residual[version, rows]
    shapes = [column[version, 0] for column in arm.likelihood.natural(fit.parts.shape)]

    def tail(beyond: Array) -> Array:
        return censored.base.log_tail(y, eta - side * arm.scale * beyond, *shapes, side=side)

    wanted = tail(beyond := np.zeros(len(rows))) + np.log(chance[rows])
    for step in 0.5 ** np.arange(-2, 6):  # A bisection, in residual SDs.
        beyond += step * (tail(beyond + step) > wanted)
    residual[:, rows] += side * beyond
    resp[:, rows] = version == np.arange(len(resp))[:, None]
    return residual, resp


def _distances(fit: ArmFit, view: ArmView) -> Array:
    """(K, m) from each version's mean, on a scale on which the counts' spread is nearly even."""
    arm = fit.arm
    (y, size, _), mean = arm.response, arm.response.y - fit.residuals
    spread = y + fit.inside(view.jitter)
    if arm.family.link != "logit":
        return np.sqrt(np.abs(spread)) - np.sqrt(np.abs(mean) + 0.5)
    most = 1 + (1 if size is None else size)
    return np.sqrt(most) * (
        np.arcsin(np.sqrt(spread / most)) - np.arcsin(np.sqrt((mean + 0.5) / most))
    )


def _quantiles(values: Array, weights: Array, shares: tuple[float, ...]) -> Array:
    order = values.argsort()
    running = weights[order].cumsum() - weights[order] / 2
    return np.interp(np.multiply(shares, weights.sum()), running, values[order])


def _valley(along: Array, weights: Array) -> float:
    """`along` is 0 at one version's centre and 1 at the other's."""
    low, high, *between = (
        weights * (np.abs(along - at) < limit.WINDOW) for at in (0, 1, *limit.VALLEYS)
    )
    narrow = (
        2 * weights * (np.abs(along - 0.5) < limit.WINDOW / 2)
    )  # as between groups with sharp edges
    peak = min(low, high, key=np.sum)
    excess = peak - min(between, key=np.sum), peak - narrow
    return float(max(each.sum() / np.sqrt(each @ each + 1e-300) for each in excess))


def measure(fit: ArmFit, view: ArmView) -> Clumps:
    """For a mixture of two versions or more, fitted to the rows of `view`."""
    distance, resp = completed(fit, view)
    distance = _distances(fit, view) if fit.arm.family.discrete else distance
    prob, rows, side = fit.prob, resp.sum(axis=1) + 1e-9, fit.arm.response.side
    seen = 1.0 if side is None else side == 0
    low, centre, high = np.array(
        [_quantiles(d, r, (0.16, 0.5, 0.84)) for d, r in zip(distance, resp, strict=True)]
    ).T
    distance, below, above = distance - centre[:, None], centre - low, high - centre
    pairs = []
    for a, b in combinations(range(len(resp)), 2):
        # A row counts as far as it could have had either version.
        gap, both = distance[a] - distance[b], prob[a] * prob[b] / (prob[a] + prob[b] + 1e-300)
        facing = np.where(gap > 0, np.hypot(above[a], below[b]), np.hypot(below[a], above[b]))
        apart = np.sqrt(2) * np.abs(gap) / (facing + 1e-300)
        clear = apart > limit.APART
        along, counted = distance[a, clear] / gap[clear], both * (resp[a] + resp[b])
        valley = _valley(along, counted[clear])
        if side is not None:  # Outcomes that were drawn from the mixture are no evidence for it.
            valley = min(valley, max(_valley(along, (counted * seen)[clear]), 0))
        mixing = np.where(prob[a] > prob[b], resp[b], resp[a]).sum() / min(rows[a], rows[b])
        pairs.append((_quantiles(apart, both, (0.5,))[0], valley, mixing))
    place = fit.inside(view.place)
    repeated = (view.counts[place] > 1) * seen
    tied = max(
        np.bincount(place, row * repeated).max() / count
        for row, count in zip(resp, rows, strict=True)
    )
    cluster = view.sample.cluster
    effect = _design_effect(resp - prob, None if cluster is None else fit.inside(cluster))
    gap_, valley_, mixing_ = np.min(pairs, axis=0)
    patchiness = _patchiness(fit.outside(resp - prob, 0.0), view) if gap_ > limit.APART else 0.0
    held = np.sum(resp * seen, axis=1)
    rest = held.min(), tied, effect, patchiness, 1 - np.min(held / rows)
    return Clumps(gap_, valley_ / np.sqrt(effect), mixing_, *rest)


def foretold(fit: ArmFit, view: ArmView) -> float:
    """The rank correlation of a row's residual from the mixture's mean with its neighbours'.

    Neighbours in the row's own cluster are alike for another reason, and do not count.
    """
    values, cluster = fit.inside(view.sample.covariates.values), view.sample.cluster
    if not len(values):
        return 0.0
    y, jitter = fit.arm.response.y, fit.inside(view.jitter)
    near = neighbours(values, y, jitter, limit.NEAR_DIMENSIONS, min(limit.NEIGHBOURS, len(y) - 1))
    left = np.sum(fit.prob * (completed(fit, view)[0] if fit.censored else fit.residuals), axis=0)
    rank = np.lexsort((jitter, left)).argsort() - (len(y) - 1) / 2
    counts = 1 if cluster is None else (own := fit.inside(cluster))[near] != own[:, None]
    theirs = np.sum(rank[near] * counts, axis=1)
    return float(rank @ theirs / (np.linalg.norm(rank) * np.linalg.norm(theirs) + 1e-300))


def _design_effect(surprise: Array, cluster: Array | None) -> float:
    if cluster is None:
        return 1.0
    between = sum(np.sum(np.bincount(cluster, row) ** 2) for row in surprise)
    return max(float(between / (np.sum(surprise**2) + 1e-300)), 1.0)


def _patchiness(surprise: Array, view: ArmView) -> float:
    """The correlation of `resp - prob` between neighbouring rows.

    It is high where each expert fits its own stretches of a curve, which a linear gate cannot show.
    """
    squares = np.vecdot(surprise, surprise) + 1e-300
    alike = [np.max(np.vecdot(surprise, surprise[:, each]) / squares) for each in view.neighbours]
    return float(max(alike, default=0.0))
