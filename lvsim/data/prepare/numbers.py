"""Cells to numbers, under either decimal mark, without guessing where it matters."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lvsim.data.prepare import missing
from lvsim.data.read.table import fold

_SAMPLE = 1000
_UNIT = r"[$€£¥₹%]"


def _pattern(mark: str) -> str:
    """A number whose decimal mark is `mark`, with or without groups of thousands."""
    group = r"[, '’]" if mark == "." else r"[. '’]"
    # The groups of two are India's lakhs and crores.
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    return rf"^[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


@dataclass
class Numbers:
    """A column read as numbers: NaN where it is missing, and where `stray` marks other text."""

    values: np.ndarray
    stray: np.ndarray
    notes: list[str] = field(default_factory=list)
    units: set[str] = field(default_factory=set)  # the symbols that were taken off


class NumberReader:
    """One column, split into the numbers that were stored as such and the text to be read."""

    def __init__(self, cells: pd.Series, declared_missing: Collection[str]) -> None:
        self.declared = declared_missing
        self.stored, self.text = _split(cells)
        self.narrow = "f8" if cells.dtype.kind in "iu" else "f2" if cells.dtype == "f2" else "f4"

    def decimal_mark(self) -> str | None:
        """The mark that the column itself shows, or None if it reads under both alike."""
        if self.text is None:
            return None
        for text in (self.text[:_SAMPLE], self.text):
            marked = _tidy(text.filter(pc.match_substring_regex(text, "[.,]")))[0]
            point, comma = (_count(_matches(marked, mark)) for mark in ".,")
            if point != comma:
                return "." if point > comma else ","
        return None

    def first_ambiguous(self) -> int | None:
        """The position of the first value, such as 1,234, that the two marks read differently."""
        if self.text is None:
            return None
        marked = pc.match_substring_regex(self.text, r"\d[.,]\d")
        if not _count(marked):
            return None
        text = _tidy(self.text)[0]
        both = pc.and_(marked, pc.and_(_matches(text, "."), _matches(text, ",")))
        return pc.index(both, True).as_py() if _count(both) else None

    def read(self, mark: str) -> Numbers:
        if self.text is None:
            numbers = Numbers(self.stored.copy(), np.zeros(len(self.stored), bool))
        else:
            numbers = self._read_text(self.text, mark)
            if self.stored.size:
                numbers.values = np.where(np.isnan(self.stored), numbers.values, self.stored)
        codes = _read_plain(pa.array(list(self.declared), pa.string()), mark)
        # Single precision stores 99.9 as 99.90000153, and files often widen it without a trace.
        with np.errstate(over="ignore"):
            stored = self.stored if codes.size else self.stored[:0]
            if stored.size and np.array_equal(stored.astype(self.narrow), stored, equal_nan=True):
                codes = np.append(codes, codes.astype(self.narrow))
        numbers.values[np.isin(numbers.values, codes)] = np.nan
        return numbers

    def _read_text(self, text: pa.ChunkedArray, mark: str) -> Numbers:
        values = _read_plain(text, mark)
        numbers = Numbers(values, np.zeros(len(values), bool))
        # Only what the plain reading leaves over takes the slow path.
        left = np.flatnonzero(np.isnan(values) & _mask(text.is_valid()))
        if not left.size:
            return numbers
        rest = text.take(left)
        absent = missing.SPELLINGS | missing.WORDS | {"", *self.declared}
        spellings = [word for word in rest.unique().to_pylist() if fold(word) in absent]
        present = ~_mask(pc.is_in(rest, pa.array(spellings, rest.type)))
        left, rest = left[present], rest.filter(present)

        tidy, units = _tidy(rest)
        ungrouped = pc.replace_substring_regex(tidy, r"[, '’]" if mark == "." else r"[. '’]", "")
        read = np.where(_mask(_matches(tidy, mark)), _read_plain(ungrouped, mark), np.nan)
        has_unit = _mask(pc.match_substring_regex(rest, _UNIT))
        bare = np.isfinite(values).any() or np.isfinite(read[~has_unit]).any()
        if len(units) > 1 or ("%" in units and bare):
            read[has_unit] = np.nan  # 45% beside 0.45, or $ beside €, share no scale.
        values[left], numbers.units = read, units
        numbers.stray[left] = np.isnan(read)
        altered = np.isfinite(read) & _mask(pc.not_equal(pc.utf8_trim_whitespace(rest), ungrouped))
        if altered.any():
            at = int(altered.argmax())
            numbers.notes.append(
                f"values such as {rest[at].as_py()!r} were read as {read[at]:.15g}"
            )
        return numbers


def _split(cells: pd.Series) -> tuple[np.ndarray, pa.ChunkedArray | None]:
    """(stored numbers, text). The first is empty for a column of text, the second None for one
    of numbers, and a column of both kinds has each at full length."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), None
    if cells.dtype != object and pd.api.types.is_string_dtype(cells.dtype):
        text = pa.array(cells)
        return np.empty(0), text if isinstance(text, pa.ChunkedArray) else pa.chunked_array([text])
    stored = np.full(len(cells), np.nan)
    words: list[str | None] = [None] * len(cells)
    for i, (cell, absent) in enumerate(zip(cells.astype(object), cells.isna(), strict=True)):
        if absent:
            continue
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            stored[i] = cell
        else:
            words[i] = str(cell)
    return stored, pa.chunked_array([pa.array(words, pa.string())])


def _read_plain(text: pa.ChunkedArray, mark: str) -> np.ndarray:
    """Numbers with no groups or symbols, rounded correctly; NaN for everything else."""
    if mark == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    try:
        numbers = text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(text)
        plain = pc.match_substring_regex(text, r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)$")
        numbers = pc.if_else(plain, text, None).cast(pa.float64())
    return np.array(numbers.to_numpy(zero_copy_only=False))


def _tidy(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, set[str]]:
    """The text with plain digits, spaces and minus signs, and the unit symbols taken off it."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.chunked_array([[_plain_characters(cell) for cell in text.to_pylist()]])
    found = text.filter(pc.match_substring_regex(text, _UNIT))
    units = set(pc.replace_substring_regex(found, r"[^$€£¥₹%]", "").unique().to_pylist())
    text = pc.utf8_trim_whitespace(text)
    if units:
        text = pc.replace_substring_regex(text, rf"^([-+(]?){_UNIT} *| *{_UNIT}(\)?)$", r"\1\2")
    # Accountants write a negative number in brackets, or with the sign behind it.
    return pc.replace_substring_regex(text, r"^\((\d[^()]*)\)$|^(\d.*)-$", r"-\1\2"), units


def _plain_characters(cell: str | None) -> str | None:
    if cell is None:
        return None
    # NFKC on the whole would turn 10² into 102.
    cell = re.sub(r"[\uff01-\uff5e\s]", lambda c: unicodedata.normalize("NFKC", c[0]), cell)
    return re.sub(r"[\u200b\u200e\u200f\ufeff]", "", cell).replace("−", "-").replace("–", "-")


def _matches(text: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(text, _PATTERNS[mark])


def _mask(flags: pa.ChunkedArray) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def _count(flags: pa.ChunkedArray) -> int:
    return pc.sum(flags, min_count=0).as_py()
