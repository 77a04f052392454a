"""A binary outcome in words, such as yes and no, as 1 and 0."""

import re

import numpy as np

from lvsim.data.prepare.labels import Labels
from lvsim.data.read.table import fold

_YES = frozenset(["yes", "y", "true", "t", "1", "ja", "oui", "si", "sí", "sim"])
_NO = frozenset(["no", "n", "false", "f", "0", "nein", "non", "não"])
_ABSENCE = re.compile(
    r"[\W\d_]*(no|not|non|none|never|without|absent|negative|failure|failed)(\b|_)", re.I
)


def event_levels(labels: Labels) -> tuple[list[str], bool] | None:
    """The labels that count as 1, and whether the words leave no doubt. None if not binary."""
    levels = labels.levels
    if all(fold(level) in _YES | _NO for level in levels):
        return [level for level in levels if fold(level) in _YES], True
    if len(levels) != 2:
        return None
    present = [level for level in levels if not _ABSENCE.match(level)]
    return present if len(present) == 1 else (labels.order or levels)[1:], False


def as_events(labels: Labels, ones: list[str]) -> np.ndarray:
    """1 for the labels in `ones`, 0 for the others, and NaN where there is none."""
    return np.array([*(float(level in ones) for level in labels.levels), np.nan])[labels.codes]


def first_odd_row(labels: Labels) -> int | None:
    """Where a column that is binary but for a few cells first holds a third label."""
    counts = np.bincount(labels.codes[labels.codes >= 0])
    usual = np.argsort(-counts)[:2]
    if len(counts) < 3 or counts[usual].sum() < 0.8 * counts.sum():
        return None
    return int(np.argmax((labels.codes >= 0) & ~np.isin(labels.codes, usual)))
