"""Times that may be censored: their checks, the horizon, and what Kaplan and Meier make of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.data.events import ADVICE, event_code, how_read
from lvsim.errors import InputError, RowError
from lvsim.families.contract import Response
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arguments import as_column_with_gaps, check_length
from lvsim.model.design import standardize
from lvsim.model.sample import Sample

# At a horizon that lvsim chooses, each arm still has this share of its rows, and this many.
FOLLOWED_SHARE, FOLLOWED_ROWS = 0.1, 10
# If the covariates predict an arm's censoring at this level, its rows are put in groups that are
# censored alike: at most so many, of at least so many rows.
DEPENDENCE, MOST_GROUPS, GROUP_ROWS = 0.01, 20, 50


def with_events(sample: Sample, values: Any) -> Sample:
    """The sample with `values` as its events, checked against its times and its arms."""
    for name, other in (
        ("version_by", sample.site),
        ("trials", sample.trials),
        ("exposure", sample.exposure),
    ):
        if other is not None:
            raise InputError(f"event cannot be combined with {name}. Leave one of them out.")
    raw, read = np.ravel(np.asarray(values, dtype=object)), ""
    if raw.size and any(isinstance(each, str) for each in raw[:: len(raw) // 50 + 1]):
        codes = {word: event_code(word) for word in dict.fromkeys(raw.tolist())}
        values = np.array([codes.get(word) for word in raw], float)
        read = how_read({word: code for word, code in codes.items() if code is not None})
    event = as_column_with_gaps("event", values)
    check_length("event", len(event), len(sample.arm))
    if np.array_equal(np.unique(event), (1, 2)):
        event, read = event - 1, f"{how_read({1: 0, 2: 1})}, as in R's survival"
    if (bad := np.flatnonzero(~np.isin(event, (0, 1)))).size:
        value = repr(raw[bad[0]]) if isinstance(raw[bad[0]], str) else f"{event[bad[0]]:g}"
        raise RowError(f"The event is {value}. {ADVICE}", int(bad[0]), "event")
    if (bad := np.flatnonzero(sample.outcome <= 0)).size:
        raise RowError(
            f"The time is {sample.outcome[bad[0]]:g}, but times must be positive. Mend that row, "
            f"or give a time of 0 half of the smallest unit. {len(bad):,} row(s) are like this.",
            int(bad[0]),
        )
    for index in np.flatnonzero(np.bincount(sample.arm, event) == 0):
        raise InputError(
            f"Arm {sample.labels[index]!r} has no events: all its times are censored, so no "
            f"model of them can be fitted. Leave that arm out, or check the event. {ADVICE}"
        )
    notices = (("event_coding", f"In the event, {read}."),) if read else ()
    return replace(sample, event=event, notices=sample.notices + notices)


def with_horizon(sample: Sample, horizon: float | None) -> Sample:
    """The one that was asked for, or else the latest at which enough rows are still followed."""
    if sample.event is None and horizon is not None:
        raise InputError("horizon needs event, which says whether each time was seen or censored.")
    if sample.event is None or sample.horizon is not None:
        return sample
    time, latest = sample.outcome, np.inf
    for index, label in enumerate(sample.labels):
        own = time[rows := sample.arm == index]
        followed = max(int(FOLLOWED_SHARE * len(own)), min(FOLLOWED_ROWS, len(own) // 2), 1)
        latest = min(latest, np.sort(own)[-followed])
        if horizon and (horizon > time.max() or _ends_early(own, sample.event[rows], horizon)):
            raise InputError(
                f"The horizon {horizon:g} lies beyond all follow-up in arm {label!r}, which ends "
                f"at {own.max():g}. Choose an earlier one, or leave horizon out."
            )
    horizon, first = horizon or float(latest), time[sample.event == 1].min()
    if horizon <= first:
        raise InputError(
            f"No event comes before the horizon {horizon:g}, so every mean would equal it. The "
            f"first is at {first:g}: give a later horizon."
        )
    return replace(sample, horizon=horizon)


def _ends_early(time: Array, event: Array, horizon: float) -> bool:
    """Whether the curve stops before the horizon with some rows still alive."""
    return bool(time.max() < horizon and not event[time == time.max()].all())


class KaplanMeier:
    """`survival` holds from each of the distinct `times` up to the next."""

    def __init__(self, time: Array, event: Array, weights: Array) -> None:
        self.times, self.place = np.unique(time, return_inverse=True)
        self.event, self.events = event, np.bincount(self.place, weights * event)
        self.at_risk = np.bincount(self.place, weights)[::-1].cumsum()[::-1]
        self.hazard = self.events / self.at_risk
        self.survival = np.cumprod(1 - self.hazard)

    def pseudo_values(self, horizon: float) -> Array:
        """The area under the curve up to the horizon, plus each row's influence on it.

        Without censoring these are min(time, horizon). With it, each has that mean.
        """
        widths = np.diff(np.minimum(self.times, horizon), append=horizon)
        later = (self.survival * widths)[::-1].cumsum()[::-1]
        left = self.at_risk - self.events
        pull = self.at_risk[0] * np.divide(later, left, np.zeros(len(left)), where=left > 0)
        influence = (pull * self.hazard).cumsum()[self.place] - self.event * pull[self.place]
        return horizon - (1 - self.survival) @ widths + influence


def ends_of_follow_up(response: Response, weights: Array) -> Array:
    """(2, ·): the times at which follow-up may end, and the chance that it has by each."""
    assert response.side is not None
    curve = KaplanMeier(response.y, 1 - response.side, weights)
    staying = curve.at_risk[1:] / (curve.at_risk - curve.events)[:-1]
    last = curve.times[-1] if response.side[response.y == curve.times[-1]].any() else np.inf
    return np.array([np.append(curve.times[:-1], last), np.append(1 - np.cumprod(staying), 1)])


class PseudoValues(NamedTuple):
    values: Array
    groups: int  # of rows that are censored alike
    merged: bool  # whether some group was not followed to the horizon, and joined the next


def pseudo_values(sample: Sample, rows: Array) -> PseudoValues:
    """For an arm's rows, what stands in for min(time, horizon) wherever a mean is taken."""
    assert sample.event is not None and sample.horizon is not None
    time, event, horizon = sample.outcome[rows], sample.event[rows], sample.horizon
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    terms = standardize(sample.all_covariates().values[:, rows]).values
    group = _censored_alike(terms, time, (1 - event) * (time < horizon), weights)
    values, count = np.empty(len(rows)), 0
    for each in (wanted := np.unique(group))[::-1]:  # The most censored come first.
        own = group == each
        if each > wanted[0] and _ends_early(time[own], event[own], horizon):
            group[own] = wanted[wanted < each][-1]
            continue
        values[own] = KaplanMeier(time[own], event[own], weights[own]).pseudo_values(horizon)
        count += 1
    return PseudoValues(values, count, count < len(wanted))


def _censored_alike(terms: Array, time: Array, lost: Array, weights: Array) -> Array:
    """Each row's group, by the first step of a Cox regression of being `lost` on the terms."""
    count, one = min(len(time) // GROUP_ROWS, MOST_GROUPS), np.zeros(len(time), np.intp)
    if count < 2 or len(terms) < 2 or not lost.any():
        return one
    curve = KaplanMeier(time, lost, weights)
    expected = weights * curve.hazard.cumsum()[curve.place]
    score = terms @ (weights * lost - expected)
    coef = np.linalg.lstsq(terms * expected @ terms.T, score)[0]
    statistic = score @ np.linalg.lstsq(terms * (weights * expected) @ terms.T, score)[0]
    if special.chdtrc(len(terms) - 1, statistic) > DEPENDENCE:
        return one
    risk = np.round(coef @ terms, 9)
    cuts = np.quantile(risk, np.arange(1, count) / count, method="lower")
    return cuts.searchsorted(risk)
