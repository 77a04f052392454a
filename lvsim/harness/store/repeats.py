"""Telling replications that repeat one another from distinct ones that agree by chance.

A discrete estimate takes the same value again and again, and must count each time. So equal rows
are repeats only if chance cannot explain the way in which they are equal.
"""

from collections.abc import Sequence

import numpy as np

from lvsim.harness.store.chunks import Segment
from lvsim.harness.tasks import NUMBERS, is_named

_FEWEST_CONSTANT = 5
# A pattern counts if it is seen this often, and this many times as often as chance would have it.
_FEWEST_COINCIDENCES, _TIMES_CHANCE = 8, 10


def is_constant(segments: Sequence[Segment]) -> bool:
    """Whether all rows are equal in a number that has too many digits to have been typed."""
    sound = [segment for segment in segments if not segment.raised]
    if sum(len(segment.replications) for segment in sound) < _FEWEST_CONSTANT:
        return False
    first = _values(sound[0])[0]
    if _is_real_table(sound[0]):
        return False
    estimated = first[: -len(sound[0].quantities)]  # The truths come last.
    return any(float(f"{x:.10g}") != x for x in estimated[np.isfinite(estimated)]) and all(
        np.array_equal(values, np.resize(first, values.shape), equal_nan=True)
        for values in map(_values, sound)
    )


def repeated(segments: Sequence[Segment]) -> np.ndarray:
    """The replications that repeat an earlier one."""
    sound = [segment for segment in segments if not segment.raised]
    if not sound or _is_real_table(sound[0]):
        return np.empty(0, int)
    rows = np.array([hash(row.tobytes()) for segment in sound for row in _values(segment)])
    if not (is_constant(sound) or beyond_chance(rows)):
        return np.empty(0, int)
    replications = np.concatenate([segment.replications for segment in sound])
    order = replications.argsort()
    return np.delete(replications[order], np.unique(rows[order], return_index=True)[1])


def beyond_chance(rows: np.ndarray) -> bool:
    """Whether equal values, in the order of their computing, show a generator that restarted.

    A later run then gives a stretch of them again, and two workers give them side by side.
    """
    size = len(rows)
    _, codes, counts = np.unique(rows, return_inverse=True, return_counts=True)
    chance = (counts * (counts - 1)).sum() / max(size * (size - 1), 1)
    stretches = (np.unique(codes[:-1] * size + codes[1:], return_counts=True)[1] > 1).sum()
    side_by_side = len(np.unique(codes[1:][codes[1:] == codes[:-1]]))
    return any(
        seen >= max(_FEWEST_COINCIDENCES, _TIMES_CHANCE * expected)
        for seen, expected in [(stretches, (size * chance) ** 2 / 2), (side_by_side, size * chance)]
    )


def _is_real_table(segment: Segment) -> bool:
    """Whether a model was fitted where nothing is true. Its fits to one table may well be equal."""
    return not all(map(is_named, segment.quantities)) and bool(
        np.isnan(segment.numbers(["truth"])[0]).all()
    )


def _values(segment: Segment) -> np.ndarray:
    return np.hstack(segment.numbers(NUMBERS))
