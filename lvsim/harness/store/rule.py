"""Which stored rows count, and whether two rows of one replication agree.

Both depend on what the chunks hold, and never on the order in which they came into the store.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lvsim.harness.store.chunks import Segment
from lvsim.harness.tasks import NUMBERS, RowsOfAKind

# Allowances relative to a number, to the largest in its row, and absolute
_RELATIVE, _OF_LARGEST, _ABSOLUTE = 1e-7, 1e-10, 1e-15
# Another processor rounds otherwise, so that an iteration may stop a step sooner or later.
_ELSEWHERE = 1e-4


def standing(
    held: Iterable[Segment], retired: Collection[str], time_limit: float | None
) -> list[Segment]:
    """The rows of one key that may count, the best first.

    Out are those in the `retired` chunks, and fits that were stopped sooner than `time_limit`.
    A result comes before a failure, a failure before a stopped fit, then the later attempt, and
    then the older first. A row that comes after a later attempt of its replication is out too.
    """
    kept = [
        each
        for each in held
        if each.path.name not in retired
        if each.kind.cut_at is None or each.kind.cut_at >= (time_limit or np.inf)
    ]
    kept.sort(key=lambda s: (s.raised, s.kind.cut_at or 0, -s.kind.attempt, s.path.name, s.group))
    if not any(each.kind.attempt for each in kept):
        return kept
    latest, left = np.zeros(max(each.replications.max() for each in kept) + 1, np.int32), []
    for each in kept:
        current = each.keeping(latest[each.replications] <= each.kind.attempt)
        latest[current.replications] = each.kind.attempt
        if len(current.replications):
            left.append(current)
    return left


def counting(ranked: Sequence[Segment]) -> list[Segment]:
    """Of the rows that are `standing`, the best of each replication. No witness counts."""
    segments = [each for each in ranked if not each.kind.witness]
    if len(segments) < 2:
        return segments
    seen = np.zeros(max(segment.replications.max() for segment in segments) + 1, bool)
    unique = []
    for segment in segments:
        new = ~seen[segment.replications]
        seen[segment.replications] = True
        if new.any():
            unique.append(segment.keeping(new))
    return unique


def same_processor(one: RowsOfAKind, other: RowsOfAKind) -> bool:
    """Whether both are known to have been computed with the same rounding."""
    return one.kind.processor == other.kind.processor != ""


def agreeing(one: RowsOfAKind, other: RowsOfAKind, strictly: bool) -> np.ndarray:
    """For each replication in both, whether its results are equal but for rounding."""
    _, here, there = np.intersect1d(one.replications, other.replications, return_indices=True)
    ours, theirs = ([tuple(map(str, q)) for q in each.quantities] for each in (one, other))
    if set(ours) != set(theirs):
        return np.zeros(len(here), bool)
    # Format 1 has no limits or p-values.
    stored = [each.columns for each in (one, other) if isinstance(each, Segment)]
    names = [name for name in NUMBERS if all(name in columns for columns in stored)]
    if not names:
        return np.ones(len(here), bool)
    old = np.array(one.numbers(names))[:, here]
    new = np.array(other.numbers(names))[:, there][..., [theirs.index(q) for q in ours]]
    largest = np.where(np.isfinite(old), np.abs(old), 0).max(axis=2, keepdims=True, initial=0)
    allowed = _OF_LARGEST * largest.max(axis=0) + _ABSOLUTE + (not strictly) * _ELSEWHERE * largest
    return np.isclose(new, old, _RELATIVE, allowed, equal_nan=True).all(axis=(0, 2))


class Overlap(NamedTuple):
    """Two segments that hold results of the same replications, and which of those `agree`."""

    one: Segment
    other: Segment
    agree: np.ndarray


def overlaps(ranked: Sequence[Segment]) -> list[Overlap]:
    """Each result that is stored again, set against the first of its replication."""
    sound = [each for each in ranked if not each.raised]
    if len(sound) < 2:
        return []
    first, found = np.full(max(each.replications.max() for each in sound) + 1, -1, np.int32), []
    for at, segment in enumerate(sound):
        owners = first[segment.replications]
        first[segment.replications[owners < 0]] = at
        for owner in np.unique(owners[owners >= 0]):
            one, other = sound[owner], segment.keeping(owners == owner)
            found.append(Overlap(one, other, agreeing(one, other, same_processor(one, other))))
    return found


def contradiction(found: Iterable[Overlap]) -> Overlap | None:
    """An overlap which shows that the rows had other inputs, such as another data file.

    Between processors a rare fit ends elsewhere, so there most of the results must differ.
    """
    by_source: dict[tuple[str, ...], list[Overlap]] = {}
    for each in found:
        kinds = each.one.kind, each.other.kind
        # Rows without a lineage may be built-in ones, whose mix of versions has its own notice.
        if any(kind.lineage for kind in kinds) or kinds[0].software == kinds[1].software:
            source = tuple(part for kind in kinds for part in (kind.lineage, kind.processor))
            by_source.setdefault(source, []).append(each)
    for alike in by_source.values():
        differing = ~np.concatenate([each.agree for each in alike])
        if differing.mean() > (0 if same_processor(*alike[0][:2]) else 0.5):
            return next(each for each in alike if not each.agree.all())
    return None
