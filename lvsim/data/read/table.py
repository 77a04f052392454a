"""The wanted columns of a table as they were stored, and how their header is found."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lvsim.data import limits
from lvsim.data.request import Request, option
from lvsim.errors import InputError, suggest

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))


@dataclass
class Table:
    """Cells as they were stored, in one series for each column that was asked for.

    `columns` is keyed by the name as the user typed it, and each series has the name as the table
    spells it. Every series is indexed by the rows' numbers as the user knows them.
    """

    name: str
    columns: dict[str, pd.Series]
    separator: str | None = None
    notices: list[str] = field(default_factory=list)
    # These three go by the table's own name for the column.
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing_ranges: dict[str, list[tuple[Any, Any]]] = field(default_factory=dict)  # now NaN

    @property
    def rows(self) -> pd.Index:
        return next(iter(self.columns.values())).index

    def remove(self, unwanted: np.ndarray) -> pd.Index:
        """Take out the rows of a mask, and return their numbers."""
        numbers = self.rows[unwanted]
        if len(numbers):
            self.columns = {wanted: cells[~unwanted] for wanted, cells in self.columns.items()}
        return numbers


class NoSuchColumnError(InputError):
    """The header lacks a column that was asked for."""


def fold(text: object) -> str:
    """What is left of a name or a label without its case, spacing and choice of Unicode form."""
    plain = unicodedata.normalize("NFKC", str(text)).translate(_INVISIBLE)
    return "".join(plain.casefold().split())


def find_header(records: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[int, int]:
    """The first record that holds the most of the wanted names, and how many it holds.

    Looking for the names passes over titles and notes above the header. If no record holds any,
    the widest is taken for the header, so that the error can list the table's columns.
    """
    keys = {fold(name) for name in wanted}
    found = [len(keys.intersection(map(fold, record))) for record in records]
    if any(found):
        return found.index(max(found)), max(found)
    widths = [sum(cell != "" for cell in record) for record in records]
    return (widths.index(max(widths)) if widths else 0), 0


def locate(header: Sequence[Any], wanted: Sequence[str], name: str) -> dict[str, int]:
    """The position of each wanted column: by its exact name, or else by its folded one."""
    limits.check_limit(
        name, len(header), "columns", limits.FILE_COLUMNS, "Save only the columns that you need."
    )
    titles = [str(cell).strip() for cell in header]
    keys = [fold(title) for title in titles]
    positions = {}
    for column in wanted:
        key = fold(column)
        if not key:
            raise InputError("A column's name is empty. Name each column as its header does.")
        matches = [i for i, title in enumerate(titles) if title == column.strip()]
        matches = matches or [i for i, other in enumerate(keys) if other == key]
        if not matches:
            known = [title[:80] for title in titles if title]
            advice = suggest(column, known) if known else "It is empty."
            raise NoSuchColumnError(f"{name} has no column {column!r}. {advice}")
        if len(matches) > 1:
            raise InputError(
                f"{name}: columns {matches[0] + 1} and {matches[1] + 1} are both called "
                f"{column!r}. Rename one of them."
            )
        positions[column] = matches[0]
    return positions


def choose_table(found: Mapping[str, int], name: str, request: Request, kind: str) -> str:
    """Among a file's sheets or data frames, the one named, or else the one with the most of the
    requested columns. `found` counts those columns in each."""
    if request.sheet is not None:
        return choose_part(request.sheet, found, name, kind)
    best, *others = sorted(found, key=lambda part: -found[part])
    if others and found[others[0]] == found[best] == len(set(map(fold, request.columns))):
        raise InputError(
            f"{name}: the {kind}s {best!r} and {others[0]!r} both have these columns. "
            f"Choose one, as in {option('sheet', best)}."
        )
    return best


def choose_part(wanted: str, parts: Collection[str], name: str, kind: str) -> str:
    """The part of a file with this exact name, or else with this folded one."""
    named = [part for part in parts if fold(part) == fold(wanted)]
    if not named:
        advice = suggest(wanted, parts) if any(parts) else "Leave out --sheet (sheet=)."
        raise InputError(f"{name} has no {kind} {wanted!r}. {advice}")
    return wanted if wanted in named else named[0]
