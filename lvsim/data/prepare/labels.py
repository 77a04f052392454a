"""Cells to categories, under the labels that the user wrote."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lvsim.data.prepare import missing
from lvsim.data.read.table import fold
from lvsim.data.request import option

_MOST_NOTES = 5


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
        key = re.sub(r"^(-?\d+)\.0+$", r"\1", fold(spelling))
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


def spell(value: object) -> str:
    if isinstance(value, float | np.floating):
        # Whole codes become floats in a workbook, or beside a NaN.
        return str(int(value)) if float(value).is_integer() else str(value)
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
