"""A bounded smoother of an outcome on all covariates at once, with its held-out errors.

It is a kernel ridge regression on the covariates' normal scores, so that long tails and monotone
transformations do not matter. The kernel is 1 / (1 + d²), which fades to nothing far from the data,
and it is approximated at a few hundred centres, as by Nyström. All arms share one surface, and each
adds a smaller one of its own. Nothing depends on a seed, or on the order of the rows or columns.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.sample import recoded

# The kernel's centres: for a glance, while its shape is learnt, and for the surface itself.
GLANCE, ROUGH, FINE = 40, 80, 240
ROUGH_ROWS = 1500  # on which the kernel's shape is learnt
REACHES = (2.0, 1.0)  # of the kernel, in the root mean square distance between two rows
MOST_COVARIATES = 12  # that the kernel joins; the others act alone
FOLDS = 5  # in which clusters are held out
_PENALTIES = 10.0 ** np.arange(-8, 1.6, 0.5)  # for each row
_KNOTS = 200  # of a covariate's map to its scores
_BLOCK = 256  # units whose nearness to every centre fits in the cache


def evenly(values: Iterable[Array], outcome: Array, count: int) -> Array:
    """At most `count` rows, spread evenly along a blend of the (p, n) `values` and the outcome."""
    if len(outcome) <= count:
        return np.arange(len(outcome))
    blend = np.pi * outcome / (outcome.std() or 1)
    for column in values:
        blend += (column - column.mean()) / (column.std() or 1)
    return blend.argsort()[((np.arange(count) + 0.5) * len(blend) / count).astype(np.intp)]


class Scores:
    """Bounded forms of any units' covariates, learnt from these (p, n) values.

    `many` says which covariates have over two values.
    """

    def __init__(self, values: Array) -> None:
        self._maps, self.many = [], []
        for column in values:
            levels, counts = np.unique(column, return_counts=True)
            scores = special.ndtri((counts.cumsum() - counts / 2) / len(column))
            scores -= scores @ counts / len(column)
            scores /= max(np.sqrt(scores**2 @ counts / len(column)), 0.5)
            kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS)))
            self._maps.append((levels[kept], scores[kept]))
            self.many.append(len(levels) > 2)
        own = values[self.many]
        self._low, self._high = own.min(axis=1)[:, None], own.max(axis=1)[:, None]
        self._centre, self._spread = own.mean(axis=1)[:, None], own.std(axis=1)[:, None]
        self.owner = np.concatenate((range(len(values)), *[np.flatnonzero(self.many)] * 2))

    def __call__(self, values: Array) -> Array:
        """The p normal scores; then, of those with over two values, a square and the value itself.

        `owner` says which covariate each of these terms is of.
        """
        z = np.array([np.interp(x, *own) for x, own in zip(values, self._maps, strict=True)])
        plain = (values[self.many].clip(self._low, self._high) - self._centre) / self._spread
        return np.vstack((z, (z[self.many] ** 2 - 1) / 3, plain / 2))


class Ridge(NamedTuple):
    coef: Array
    level: float
    left: Array  # each row's residual from a fit without it, or without its cluster

    @property
    def loss(self) -> float:
        return float(self.left @ self.left)


def _path(terms: Array, y: Array, gram: Array) -> tuple[Array, Array, Array]:
    """The Gram matrix's axes; and on those, for each penalty, its inverse and the coefficients."""
    lengths, axes = np.linalg.eigh(gram)
    inverse = 1 / (np.maximum(lengths, 0) + _PENALTIES[:, None] * len(y))
    return axes, inverse, inverse * (terms @ y @ axes)


def ridge(terms: Array, y: Array, cluster: Array | None) -> Ridge:
    """On (d, n) terms and a free level, under the penalty that predicts held-out rows best."""
    centre, level = terms.mean(axis=1), y.mean()
    terms, y = terms - centre[:, None], y - level
    axes, inverse, coef = _path(terms, y, gram := terms @ terms.T)
    if cluster is None or cluster.min() == cluster.max():
        turned = axes.T @ terms
        left = (y - coef @ turned) / np.maximum(1 - 1 / len(y) - inverse @ turned**2, 1e-6)
    else:
        left, fold = np.empty((len(coef), len(y))), recoded(cluster) % FOLDS
        for out in (fold == each for each in range(fold.max() + 1)):
            own, rest = terms[:, out], np.sum(~out)
            shift, lift = own.sum(axis=1) / rest, y[out].sum() / rest
            others = gram - own @ own.T - rest * np.outer(shift, shift)
            turn, _, path = _path(terms[:, ~out], y[~out] + lift, others)
            left[:, out] = y[out] + lift - path @ turn.T @ (own + shift[:, None])
    best = np.vecdot(left, left).argmin()
    return Ridge(axes @ coef[best], level - centre @ axes @ coef[best], left[best])


class Kernel:
    """The terms of a surface: those of `Scores`, and then one for each centre.

    `metric` maps the terms of `Scores` to the space in which distance is measured.
    """

    def __init__(self, scores: Array, y: Array, metric: Array, count: int) -> None:
        self.metric, points = metric, metric @ scores
        self._centres = points[:, evenly(points, y, min(count, len(y) // 2))]
        # One product with this gives 1 + d².
        squares = np.sum(self._centres**2, axis=0)
        self._lifted = np.vstack((-2 * self._centres, np.ones(len(squares)), 1 + squares)).T
        near = self._near(self._centres) + 1e-7 * np.eye(self._centres.shape[1])
        self._whiten = 10 * linalg.lapack.dtrtri(np.linalg.cholesky(near), lower=1)[0]

    def _near(self, points: Array) -> Array:
        near = self._lifted @ np.vstack(
            (points, np.sum(points**2, axis=0), np.ones(points.shape[1]))
        )
        return np.reciprocal(near, near)

    def terms(self, scores: Array) -> Array:
        return np.vstack((scores, self._whiten @ self._near(self.metric @ scores)))

    def times(self, coef: Array, scores: Array) -> Array:
        """`coef @ terms(scores)`, without the cost of the terms."""
        plain, pulls = coef[:, : len(scores)], coef[:, len(scores) :] @ self._whiten
        blocks = np.array_split(self.metric @ scores, 1 + scores.shape[1] // _BLOCK, axis=1)
        return plain @ scores + np.hstack([pulls @ self._near(block) for block in blocks])

    def slopes(self, coef: Array, scores: Array) -> Array:
        """Of the centres' part of a surface, by each of the scores in each row."""
        points = self.metric @ scores
        pulls = (coef[len(scores) :] @ self._whiten)[:, None] * self._near(points) ** 2
        return 2 * self.metric.T @ (self._centres @ pulls - points * pulls.sum(axis=0))


def _metric(matter: Array, scores: Array, reach: float) -> Array:
    """Distance along the covariates that `matter` most, each counted by the root of that."""
    used = np.flatnonzero(matter >= np.sort(matter)[-MOST_COVARIATES:][0])
    metric = np.eye(len(scores))[used] * matter[used, None] ** 0.25
    return metric / (reach * np.sqrt(2 * np.var(metric @ scores, axis=1).sum()) + 1e-100)


def _matter_alone(scores: Array, owner: Array, y: Array) -> Array:
    """How much of `y` each covariate explains by its own terms."""
    gram = scores @ scores.T + 0.05 * len(y) * np.eye(len(scores))
    return np.bincount(owner, np.linalg.solve(gram, scores @ (y - y.mean())) ** 2)


def glance(values: Array, y: Array, left: Array, cluster: Array | None) -> Array:
    """What a small, quick surface leaves, on held-out rows, of a model's residuals `left`."""
    scores = (scale := Scores(values))(values)
    matter = _matter_alone(scores, scale.owner, y / (y.std() or 1))
    matter += _matter_alone(scores, scale.owner, left**2 / (np.mean(left**2) or 1)) / 4
    kernel = Kernel(scores, y, _metric(matter, scores, 1.0), GLANCE)
    return ridge(kernel.terms(scores), left, cluster).left


class Surface:
    """Fitted to (p, n) covariates and the outcomes of arms that are coded from 0.

    `left` holds the rows' held-out residuals, and `curved` marks the covariates along which the
    kernel bends. `small` is the same kernel with few centres.
    """

    def __init__(self, values: Array, y: Array, arm: Array, cluster: Array | None) -> None:
        self.scores, self._range = Scores(values), (y.min(), y.max())
        scores, arms = self.scores(values), arm == np.arange(arm.max() + 1)[:, None]
        # The arms' levels are all but free of the penalty.
        levels = 100.0 * arms[1:]
        few = evenly(values, y, ROUGH_ROWS)
        own = None if cluster is None else cluster[few]
        metric = self._learn(scores[:, few], levels[:, few], y[few], own)
        self.curved = (np.abs(metric).sum(axis=0)[: len(values)] > 0) & self.scores.many
        self._kernel = Kernel(scores, y, metric, FINE)
        self.small = Kernel(scores, y, metric, GLANCE)
        small = self.small.terms(scores)
        shared = ridge(np.vstack((levels, self._kernel.terms(scores))), y, cluster)
        self._shared, self.left = shared.coef[None, len(levels) :], shared.left.copy()
        self._levels = shared.level + np.append(0, 100 * shared.coef[: len(levels)])
        coarse, coefs = ridge(np.vstack((levels, small)), y, cluster), []
        self._coarse = coarse.coef[None, len(levels) :]
        for index, rows in enumerate(arms):
            own = None if cluster is None else cluster[rows]
            part = ridge(small[:, rows], shared.left[rows], own)
            self._levels[index] += part.level
            self.left[rows] = part.left
            coefs.append(part.coef)
        self._own = np.array(coefs)

    def _learn(self, scores: Array, levels: Array, y: Array, cluster: Array | None) -> Array:
        """The metric. Each round weighs the covariates by the last surface's squared slopes."""
        matter = _matter_alone(scores, self.scores.owner, y)
        tried, count = [], len(matter)
        for reach in (1.0, *REACHES):
            kernel = Kernel(scores, y, _metric(matter, scores, reach), ROUGH)
            fit = ridge(np.vstack((levels, kernel.terms(scores))), y, cluster)
            tried.append((fit.loss, kernel.metric))
            coef = fit.coef[len(levels) :]
            slopes = kernel.slopes(coef, scores)[:count] + coef[:count, None]
            matter = np.mean(slopes**2, axis=1)
        return min(tried, key=lambda each: each[0])[1]

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """The (J, n) mean outcomes of units with these `scores`, within the range of those seen.

        The second result is the same from few centres, but for a constant in each arm.
        """
        small = self.small.times(np.vstack((self._coarse, self._own)), scores)
        shared, own = self._kernel.times(self._shared, scores), small[1:] + self._levels[:, None]
        means = (own + shared).clip(*self._range)
        return means, means + small[0] - shared


def neighbours(values: Array, y: Array, jitter: Array, most: int, count: int) -> Array:
    """(n, count): each row's nearest rows, by the scores of the `most` covariates that matter most.

    `jitter` breaks the ties.
    """
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    scores = (scale := Scores(values))(values)
    used = np.argsort(-_matter_alone(scores, scale.owner, y), kind="stable")[:most]
    points = np.column_stack((*scores[used], 1e-5 * jitter))
    return KDTree(points).query(points, range(2, count + 2), eps=0.5)[1]
