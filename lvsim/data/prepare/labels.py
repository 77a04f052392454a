"""Cells to categories under the user's own labels, among them typing errors, and yes and no."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
import pandas as pd

from lvsim.data.prepare import missing
from lvsim.data.read.table import fold
from lvsim.data.request import option

_MOST_NOTES = 5
# A rare label has at most this many rows, or a few more if it is spelled like a common one.
_ALONE, _ALIKE = 2, 5
_COMMON = 10  # A common label has this many times its rows.
_YES = frozenset(["yes", "y", "true", "t", "1", "ja", "oui", "si", "sí", "sim"])
_NO = frozenset(["no", "n", "false", "f", "0", "nein", "non", "não"])
_ABSENCE = re.compile(
    r"[\W\d_]*(no|not|non|none|never|without|absent|negative|failure|failed)(\b|_)", re.I
)


@dataclass
class Labels:
    """A column of categories. `codes` index the sorted `levels`, and are -1 where missing."""

    codes: np.ndarray
    levels: list[str]
    notes: list[str] = field(default_factory=list)
    # The rows of each spelling that was taken for missing, but might be a label.
    doubtful: dict[str, np.ndarray] = field(default_factory=dict)
    # The levels in the order that the table gives them, if it gives one.
    order: list[str] | None = None


def read_labels(
    cells: pd.Series, declared_missing: Collection[str], keep: Collection[str]
) -> Labels:
    """Merge spellings that differ only in case or spacing, except those in `keep`."""
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # cells that hold lists
        codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    values = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    spellings = [spell(value) for value in values]
    absent = missing.SPELLINGS - ({"-", "--"} if "+" in spellings else set())

    groups: dict[tuple[str, bool], list[int]] = defaultdict(list)
    doubtful: dict[str, list[int]] = defaultdict(list)
    for i, spelling in enumerate(spellings):
        key = label_key(spelling)
        if spelling in keep:
            groups[spelling, True].append(i)
        elif not key or key in declared_missing:
            continue
        elif key in absent:
            doubtful[spelling].append(i)
        else:
            groups[key, False].append(i)

    members = {_commonest(group, spellings, counts): group for group in groups.values()}
    levels = sorted(members, key=sort_key)
    recode = np.full(len(distinct) + 1, -1)  # The last entry keeps a missing cell's code at -1.
    for code, level in enumerate(levels):
        recode[members[level]] = code
    rows = {word: np.isin(codes, group) for word, group in doubtful.items()}
    variants = {level: {spellings[i] for i in members[level]} - {level} for level in levels}
    order = None
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered:
        order = [levels[code] for code in pd.unique(recode[distinct.codes.argsort()]) if code >= 0]
    return Labels(recode[codes], levels, _notes(variants, keep), rows, order)


def typed_labels(levels: list[str]) -> np.ndarray:
    """The labels as numbers if each then prints as it was written, so that 10 sorts after 2."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", level, re.ASCII) for level in levels):
        return np.array([int(level) for level in levels])
    if all(
        _is_number(level) and level in (repr(float(level)), spell(float(level))) for level in levels
    ):
        return np.array([float(level) for level in levels])
    return np.array(levels, dtype=object)


def label_key(spelling: str) -> str:
    """What the spellings of one label have in common."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", fold(spelling))


def spell(value: object) -> str:
    if isinstance(value, float | np.floating):
        # Whole codes become floats in a workbook, or beside a NaN.
        if float(value).is_integer():
            return str(int(value))
        # Single precision turns 0.1 into 0.10000000149011612 once it is widened.
        short = float(f"{value:.7g}")
        widened = (
            isinstance(value, float) and abs(value) < 1e30 and float(np.float32(short)) == value
        )
        return str(float(str(np.float32(short))) if widened else value)
    return unicodedata.normalize("NFC", str(value)).strip()


def _commonest(group: list[int], spellings: list[str], counts: np.ndarray) -> str:
    totals: dict[str, int] = defaultdict(int)
    for i in group:
        totals[spellings[i]] += counts[i]
    return min(totals, key=lambda spelling: (-totals[spelling], spelling))


def _is_number(label: str) -> bool:
    return re.fullmatch(r"-?\d+(\.\d+)?", label, re.ASCII) is not None


def sort_key(label: str) -> tuple[float, str, str]:
    return (float(label) if _is_number(label) else np.inf, label.casefold(), label)


def _notes(variants: dict[str, set[str]], keep: Collection[str]) -> list[str]:
    notes = []
    for level, others in variants.items():
        if others:
            notes.append(
                f"merged {', '.join(map(repr, sorted(others)))} into {level!r}; to keep a "
                f"spelling apart use {option('keep_labels', min(others))}"
            )
        if fold(level) in missing.WORDS and level not in keep:
            notes.append(
                f"{level!r} was kept as a label; if it marks a missing value use "
                f"{option('missing', level)}"
            )
        if level[-1:] in ".,;" and level[:-1] in variants:
            notes.append(
                f"{level!r} and {level[:-1]!r} were kept apart; correct one if it is a typing error"
            )
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES:,} more labels have notes like these"]
    return notes


def rare_labels(labels: Labels, keep: np.ndarray, rows: pd.Index) -> Iterator[tuple[str, str]]:
    """Each rare label among the `keep` rows, with a clause that says where it is."""
    codes = labels.codes[keep]
    counts = np.bincount(codes, minlength=len(labels.levels))
    typical = np.median(counts[codes])
    rare = np.flatnonzero((counts > 0) & (counts <= _ALIKE) & (_COMMON * counts <= typical))
    for code in rare[np.argsort(counts[rare], kind="stable")][:_MOST_NOTES]:
        level = labels.levels[code]
        often = np.flatnonzero(counts >= _COMMON * counts[code])
        common = {fold(labels.levels[each]): labels.levels[each] for each in often}
        alike = get_close_matches(fold(level), common, n=1, cutoff=0.7)
        if alike or counts[code] <= _ALONE:
            where = ", ".join(map(str, rows[keep][codes == code]))
            guess = f" (did you mean {common[alike[0]]!r}?)" if alike else ""
            yield level, f"{level!r} occurs only in row{'s' * int(counts[code] > 1)} {where}{guess}"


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


def yes_or_no(cells: pd.Series) -> np.ndarray | None:
    """1 and 0 for a column that holds only booleans, or words for yes and no. Otherwise None."""
    labels = read_labels(cells, (), ())
    found = event_levels(labels)
    return as_events(labels, found[0]) if found and found[1] else None


def first_odd_row(labels: Labels) -> int | None:
    """Where a column that is binary but for a few cells first holds a third label."""
    counts = np.bincount(labels.codes[labels.codes >= 0])
    usual = np.argsort(-counts)[:2]
    # Beside words other than yes and no, a third that is not rare is likely a grade of a scale.
    plain = all(fold(labels.levels[code]) in _YES | _NO for code in usual)
    if len(counts) < 3 or counts[usual].sum() < (0.8 if plain else 0.95) * counts.sum():
        return None
    return int(np.argmax((labels.codes >= 0) & ~np.isin(labels.codes, usual)))
