"""An arm as the choice of its model sees it: in a fixed order, thinned, with its ties spread out.

Nothing here depends on the order of the rows or the columns, or on a seed, and so neither does the
verdict. The rows count alike and alone, without their sites and recorded versions. Sampling weights
thin them: a row is kept in proportion to its weight, and no more are kept than they are worth.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lvsim.families import FAMILIES, Family
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arm_fit import Form
from lvsim.model.choice import thresholds as limit
from lvsim.model.design import standardize
from lvsim.model.options import rows_needed
from lvsim.model.parallel import cached_property
from lvsim.model.sample import Covariates, Sample

_OF_TIMES = FAMILIES["weibull"], FAMILIES["lognormal"]


def find_piles(values: Array, counts: Array) -> list[float]:
    """Of the sorted distinct outcomes, the floor, ceiling and inner value at which rows pile up.

    The largest pile comes first.
    """
    if len(values) <= limit.SHORT_SCALE:
        return []
    second, first = 1 + np.argsort(counts[1:-1], kind="stable")[-2:]
    least = max(limit.PILE_ROWS, limit.PILE_SHARE * counts.sum())
    pairs = (0, 1), (-1, -2), (first, second)
    piles = [
        at for at, rival in pairs if counts[at] >= max(least, limit.PILE_RATIO * counts[rival])
    ]
    return [float(values[at]) for at in sorted(piles, key=lambda at: -counts[at])]


def _cells(values: Array) -> tuple[Array, Array]:
    """How far below and above each distinct outcome lies what would be rounded to it."""
    gaps = np.diff(values) if len(values) > 1 else np.ones(1)
    before, after = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    below, above = np.minimum(before / 2, after), np.minimum(after / 2, before)
    return np.where(values > 0, np.minimum(below, values / 2), below), above


class ArmView:
    """`spike`, `floor` and `ceiling` are the options of those names, with None for "auto".

    Every form has the `cuts`. The largest pile may be the `spike`, or else one of `other_cuts`.
    """

    def __init__(
        self,
        sample: Sample,
        rows: Array,
        spike: float | str | None,
        floor: float | str = "none",
        ceiling: float | str = "none",
    ) -> None:
        self.has_sites = sample.site is not None and len(np.unique(sample.site[rows])) < len(rows)
        self.recorded = 0 if sample.known_version is None else sample.known_version[rows].max() + 1
        weights, sample = (
            sample.weights,
            replace(sample, weights=None, site=None, known_version=None),
        )
        self._orders = (
            _column_order(sample.covariates, sample, rows),
            _column_order(sample.gate, sample, rows),
        )
        y = sample.outcome[rows]
        self.values, self.counts = np.unique(y, return_counts=True)
        self.chooses_spike = spike in (None, "auto") and sample.event is None
        asked = {"floor": (floor, self.values[0]), "ceiling": (ceiling, self.values[-1])}
        self.cuts = {name: cut for name, (cut, _) in asked.items() if isinstance(cut, float)}
        ends = {end: name for name, (cut, end) in asked.items() if cut == "auto" and end != spike}
        piles = [
            pile
            for pile in (find_piles(self.values, self.counts) if sample.event is None else [])
            if pile not in self.cuts.values() and (self.chooses_spike or pile in ends)
        ]
        if np.sum(~np.isin(y, piles)) < limit.ROOM_BESIDE_SPIKE * rows_needed(
            1, len(sample.covariates.names)
        ):
            piles = []
        self.spike, self.other_cuts = spike if isinstance(spike, float) else None, {}
        if self.chooses_spike and piles:
            self.spike = piles.pop(0)
            self.other_cuts = {ends[self.spike]: self.spike} if self.spike in ends else {}
        self.cuts |= {ends[pile]: pile for pile in piles if pile in ends}
        # An arm has one spike. Rows at a further pile would pass for a version, so they sit out.
        piles = [pile for pile in piles if pile not in ends]
        rows = _in_order(sample, rows[~np.isin(y, piles)], self._orders)
        least = limit.LEAST_REGRESSIONS * rows_needed(1, len(sample.covariates.names))
        kept = _thinned(np.ones(len(rows)) if weights is None else weights[rows], least)
        self.thinned, rows = len(kept) < len(rows), rows[kept]
        self.sample, self.outside = self.arranged(sample.take(rows)), _beyond(sample, rows)
        self.range = sample.outcome.min(), sample.outcome.max()  # over all arms
        self.place = np.searchsorted(self.values, self.sample.outcome)  # among `values`
        self.jitter = np.random.default_rng(0).random(len(rows))

    def arranged(self, sample: Sample) -> Sample:
        """With the covariates in this view's order."""
        own, gate = (
            Covariates(given.values[order], tuple(given.names[j] for j in order))
            for given, order in zip((sample.covariates, sample.gate), self._orders, strict=True)
        )
        return replace(
            sample, covariates=own, gate=own if sample.gate is sample.covariates else gate
        )

    @property
    def short(self) -> bool:
        return len(self.values) <= limit.SHORT_SCALE

    @cached_property
    def _jittered(self) -> tuple[Sample, float]:
        y, (below, above) = self.sample.outcome, _cells(self.values)
        counts, width = self.counts[self.place], (below + above)[self.place]
        moved = (counts > 1) & (y != self.spike) & ~np.isin(y, list(self.cuts.values()))
        if self.sample.event is not None:
            moved &= self.sample.event == 1
        spread = np.where(moved, y - below[self.place] + self.jitter * width, y)
        widths = (
            np.log(width[moved & (counts >= limit.ROUNDED_ROWS)]).sum() if self.counted else 0.0
        )
        return replace(self.sample, outcome=spread), float(widths)

    def sample_for(self, family: Family) -> tuple[Sample, float]:
        """The rows to fit, and what makes their log-likelihood comparable across the families.

        A density would collapse on ties. They are taken as rounding, and spread over their cells.
        """
        return (self.sample, 0.0) if family.discrete else self._jittered

    @cached_property
    def counted(self) -> bool:
        """Whether the outcome may be a count."""
        whole = self.values[0] >= 0 and np.array_equal(self.values, np.rint(self.values))
        small = np.median(self.sample.outcome) <= limit.LARGEST_COUNT
        return bool(whole and (small or self.sample.size is not None) and self.sample.event is None)

    @cached_property
    def residuals(self) -> Array:
        """Those of least squares, measured from their median."""
        design, y = standardize(self.sample.covariates.values).values.T, self.sample.outcome
        rest = y - design @ np.linalg.lstsq(design, y)[0]
        return rest - np.median(rest)

    @cached_property
    def neighbours(self) -> list[Array]:
        """Each row's next row along each covariate and, if those are few, its nearest in all."""
        values, found = self.sample.covariates.values, []
        for column in values:
            order, after = _by(column, lambda: self.jitter), np.empty(len(column), np.intp)
            after[order] = np.roll(order, -1)
            found.append(after)
        if 1 < len(values) <= limit.NEAR_DIMENSIONS:
            from scipy.spatial import KDTree  # Slow to import, and seldom needed.

            points = (values.T - values[:, 0]) / (np.ptp(values, axis=1) + 1e-300)
            points = np.column_stack((points, 1e-5 * self.jitter))
            found.append(KDTree(points).query(points, [2])[1][:, 0])
        return found

    def forms(self, family: Family | None) -> list[Form]:
        """The forms of this family that suit the outcome, or those of every family that does."""
        others = self.values[self.values != self.spike]
        positive = others.size and others[0] > 0 and not self.short
        names = ["gamma", "lognormal"] if positive else []
        names += ["poisson", "negative_binomial"] if self.counted else []
        if self.sample.exposure is None:
            # On very few rows, free tails can pile the density on a handful of them.
            few = len(self.place) < limit.ROWS_PER_PARAMETER * (
                len(self.sample.covariates.names) + 4
            )
            names = ["normal", *([] if self.short or few else ["student", "skewed"]), *names]
        families = [family] if family else [FAMILIES[name] for name in names or ["gamma"]]
        if self.sample.event is not None:
            return [Form(each) for each in ([family] if family else _OF_TIMES)]
        # Where it is cut off, the Weibull stands in for the gamma, whose tail is not compiled.
        quick = [FAMILIES["weibull"] if each.name == "gamma" else each for each in families]
        quick = [family] if family else [each for each in quick if each.compiled_tail]
        whole = (quick or families) if self.cuts else families
        options = [(each, spike, self.cuts) for each in whole for spike in self._spikes(each)]
        options += [(each, None, self.cuts | self.other_cuts) for each in quick if self.other_cuts]
        forms = [
            Form(each, spike, False, cuts.get("floor"), cuts.get("ceiling"))
            for each, spike, cuts in options
            if not cuts or (each.takes(np.array([*cuts.values()])).all())
        ]
        return forms or [Form(families[0], self.spike)]

    def _spikes(self, family: Family) -> list[float | None]:
        """Counts have zeros of their own, so for them a spike at 0 has to prove its worth."""
        if family.discrete and self.cuts:
            return [None]
        if not (self.chooses_spike and family.discrete and self.spike in (None, 0)):
            return [self.spike]
        zeros, rows = np.sum(self.sample.outcome == 0), len(self.place)
        room = rows - zeros >= limit.ROOM_BESIDE_SPIKE * rows_needed(
            1, len(self.sample.covariates.names)
        )
        many = (
            zeros >= max(limit.PILE_ROWS, limit.PILE_SHARE * rows)
            and len(self.values) >= limit.LEAST_COUNT_VALUES
        )
        return [None, 0.0] if room and many else [None]


def _thinned(weights: Array, least: int) -> Array:
    """A systematic sample by weight, of at most Kish's effective number of rows, none twice."""
    chance = weights * (
        min(weights.sum() ** 2 / (weights @ weights), limit.MOST_ROWS) / weights.sum()
    )
    while np.minimum(chance, 1).sum() < min(least, len(weights)) - 0.5:
        chance = chance * 1.5
    ends = np.minimum(chance, 1).cumsum()
    return np.searchsorted(ends, np.arange(0.5, ends[-1], 1.0) + 1e-7).clip(max=len(ends) - 1)


def _beyond(sample: Sample, rows: Array) -> Sample:
    """The units, of any arm, with a covariate beyond the range that it has in `rows`."""
    beyond = np.zeros(len(sample.outcome), bool)
    for column in sample.covariates.values:
        own = column[rows]
        beyond |= (column < own.min()) | (column > own.max())
    return sample.take(np.flatnonzero(beyond))


def _by(values: Array, among_ties: Callable[[], Array]) -> Array:
    """The order of `values`. Sorting on a second key is ten times as slow, and seldom needed."""
    order = values.argsort()
    return order if np.diff(values[order]).all() else np.lexsort((among_ties(), values))


def _column_order(given: Covariates, sample: Sample, rows: Array) -> Array:
    """By the size of their correlations with the outcome and with its square, and then by name."""
    y, keys = sample.outcome[rows] - sample.outcome[rows].mean(), []
    y /= np.abs(y).max() or 1
    for name, column in zip(given.names, given.values, strict=True):
        z = (z := column[rows] - column[rows].mean()) / (np.linalg.norm(z) or 1)
        keys.append((round(abs(z @ y), 8), round(abs(z @ y**2), 8), round(z**2 @ z**2, 10), name))
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.intp)


def _in_order(sample: Sample, rows: Array, orders: tuple[Array, Array]) -> Array:
    """By outcome, and among equal outcomes by a blend of all else that is known of a row."""
    return rows[_by(sample.outcome[rows], lambda: _blend(sample, rows, orders))]


def _blend(sample: Sample, rows: Array, orders: tuple[Array, Array]) -> Array:
    blend = np.zeros(len(rows))
    columns = [sample.covariates.values[j] for j in orders[0]]
    columns += (
        [] if sample.gate is sample.covariates else [sample.gate.values[j] for j in orders[1]]
    )
    columns += [each for each in (sample.size, sample.cluster, sample.event) if each is not None]
    for index, column in enumerate(columns):
        own = column[rows]
        blend += (own - own.min()) / (np.ptp(own) or 1) * np.sqrt(index + np.pi)
    return blend
