"""Decide whether each column holds numbers or categories, and stop where that is unclear."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lvsim.data.events import ADVICE, event_code, how_read
from lvsim.data.prepare.labels import (
    Labels,
    as_events,
    event_levels,
    first_odd_row,
    read_labels,
    spell,
    yes_or_no,
)
from lvsim.data.prepare.missing import declared_for
from lvsim.data.prepare.numbers import NumberReader, Numbers
from lvsim.data.prepare.value_labels import Labelled
from lvsim.data.read.table import Table, fold
from lvsim.data.request import Request, option
from lvsim.errors import InputError, suggest
from lvsim.roles import ROLES

# With more distinct values than this, what looks like a measurement is not taken for categories.
_FEW = 10
_MEASUREMENT = re.compile(
    r"[<>~≈≤≥$€£¥]? ?[-+]?\d[\d., ]*[^\d]{0,12}"  # 12 kg, <5
    r"|\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}\b.*"  # dates
    r"|-?\d+:\d\d.*|-?\d+ days?,? .*"  # times and durations
)
_OPPOSITE = re.compile("cens|cnsr|alive|survived", re.I)
_REVERSED = "its name suggests that 1 or yes means censored, but lvsim takes those for an event"
_MANY_LEVELS = 20
_LARGEST = 1e150  # beyond this, squares overflow
_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)


@dataclass
class Conventions:
    """How a table wrote its cells, so that new rows can be read alike. Keys are folded names."""

    request: Request
    mark: str | None = None  # the decimal mark, if it was given or all columns agree on it
    marks: dict[str, str | None] = field(default_factory=dict)
    units: dict[str, set[str]] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    categories: dict[str, dict[str, str]] = field(default_factory=dict)  # by the value's spelling
    missing_ranges: dict[str, list[tuple[Any, Any]]] = field(default_factory=dict)

    def declared(self, column: str) -> set[str]:
        return declared_for(column, self.request.missing, self.request.columns)


@dataclass
class Columns:
    """A table's columns under their own names, interpreted, at their full length."""

    rows: pd.Index
    outcome: tuple[str, np.ndarray]
    treatment: tuple[str, Labels]
    roles: dict[str, tuple[str, np.ndarray | Labels]]
    covariates: dict[str, np.ndarray | Labels]
    titles: dict[str, str]  # the table's name for each name asked for
    conventions: Conventions
    notices: list[str] = field(default_factory=list)
    event: str | None = None  # the label that counts as 1, if the outcome is in words


def interpret(table: Table, request: Request) -> Columns:
    """Read the outcome as numbers, the treatment as labels, and covariates as either."""
    return _Interpreter(table, request).run()


class _Interpreter:
    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request = table, request
        self.titles = {wanted: str(cells.name) for wanted, cells in table.columns.items()}
        self.notices = list(table.notices)
        self.event: str | None = None
        self.numeric = {
            role: name for role, name in request.roles.items() if not ROLES[role].labels
        }
        self._check_roles()
        numeric = (request.outcome, *self.numeric.values())
        self.categorical = {fold(name) for name in request.categorical}
        self.labelled = {
            wanted: Labelled(cells, labels, self._declared(wanted))
            for wanted, cells in table.columns.items()
            if (labels := table.value_labels.get(self.titles[wanted]))
        }
        cells = table.columns | {wanted: each.cells for wanted, each in self.labelled.items()}
        self.readers = {
            wanted: NumberReader(cells[wanted], self._declared(wanted))
            for wanted in (*numeric, *request.predictors)
            if wanted in numeric or not self._is_categorical(wanted)
        }
        self.marks = {
            wanted: request.decimal or reader.decimal_mark()
            for wanted, reader in self.readers.items()
        }
        shown = {mark for mark in self.marks.values() if mark}
        self.conventions = Conventions(
            request,
            mark=shown.pop() if len(shown) == 1 else None,
            marks={fold(wanted): mark for wanted, mark in self.marks.items()},
            value_labels={fold(title): each for title, each in table.value_labels.items()},
            categories={
                fold(wanted): dict(zip(map(spell, each.values), each.levels(), strict=True))
                for wanted, each in self.labelled.items()
            },
            missing_ranges={fold(title): each for title, each in table.missing_ranges.items()},
        )

    def run(self) -> Columns:
        request, titles = self.request, self.titles
        return Columns(
            rows=self.table.columns[request.outcome].index,
            outcome=(titles[request.outcome], self._outcome(request.outcome)),
            treatment=(titles[request.treatment], self._labels(request.treatment)),
            roles={role: (titles[name], self._role(role)) for role, name in request.roles.items()},
            covariates={titles[wanted]: self._covariate(wanted) for wanted in request.predictors},
            titles=titles,
            conventions=self.conventions,
            event=self.event,
            notices=list(dict.fromkeys(self.notices)),
        )

    def _check_roles(self) -> None:
        request, titles = self.request, self.titles
        predictors = [titles[wanted] for wanted in request.predictors]
        if titles[request.outcome] == titles[request.treatment]:
            raise InputError(
                f"Column {request.outcome!r} is both the outcome and the treatment. Choose two."
            )
        for role, wanted in (("outcome", request.outcome), ("treatment", request.treatment)):
            if titles[wanted] in predictors:
                raise InputError(
                    f"Column {titles[wanted]!r} is the {role}. Take it out of the covariates."
                )
        for role, wanted in self.numeric.items():
            if titles[wanted] in (titles[request.outcome], titles[request.treatment]):
                raise InputError(f"Column {titles[wanted]!r} cannot also be the {role}.")
        allowed = {fold(name) for name in request.columns if name != request.outcome}
        for name in request.categorical:
            if fold(name) not in allowed:
                advice = suggest(name, predictors) if predictors else "There are none."
                raise InputError(f"{name!r} is called categorical, but is no covariate. {advice}")

    def _is_categorical(self, wanted: str) -> bool:
        dtype = self.table.columns[wanted].dtype
        declared = fold(wanted) in self.categorical
        if wanted in self.labelled and self.labelled[wanted].is_categorical():
            return True
        return declared or isinstance(dtype, pd.CategoricalDtype) or dtype.kind == "b"

    def _declared(self, wanted: str) -> set[str]:
        return declared_for(wanted, self.request.missing, self.request.columns)

    def _note(self, wanted: str, notes: list[str]) -> None:
        self.notices += [f"Column {self.titles[wanted]!r}: {note}." for note in notes]

    def _cell(self, wanted: str, position: int) -> tuple[str, str]:
        """A cell's text, and the start of a message that says where it is."""
        cells = self.table.columns[wanted]
        text = str(cells.iloc[position]).strip()[:60]
        where = f"{self.table.name}: column {cells.name!r}, row {cells.index[position]}"
        return text, f"{where} holds {text!r}"

    def _labels(self, wanted: str) -> Labels:
        if wanted in self.labelled:
            labels = self.labelled[wanted].categories()
        else:
            cells = self.table.columns[wanted]
            labels = read_labels(cells, self._declared(wanted), self.request.keep_labels)
        self._note(wanted, labels.notes)
        return labels

    def _role(self, role: str) -> np.ndarray | Labels:
        wanted = self.request.roles[role]
        if ROLES[role].labels:
            return self._labels(wanted)
        numbers = self._numbers(wanted)
        if role == "event" and (events := self._events(wanted, numbers)) is not None:
            return events
        if numbers.stray.any() and (events := yes_or_no(self.table.columns[wanted])) is not None:
            return events
        return self._checked(wanted, numbers, may_be_categorical=False)

    def _events(self, wanted: str, numbers: Numbers) -> np.ndarray | None:
        """From words or from a file's value labels. None leaves it to the numbers."""
        if _OPPOSITE.match(self.titles[wanted]):
            self._note(wanted, [_REVERSED])
        if wanted not in self.labelled and not np.isnan(numbers.values).all():
            return None
        labels = self._labels(wanted)
        codes = [event_code(level) for level in labels.levels]
        if None not in codes:
            self._note(wanted, [how_read(dict(zip(labels.levels, codes, strict=True)))])
            return np.array([*codes, np.nan])[labels.codes]
        if np.isin(numbers.values[labels.codes >= 0], (0, 1)).all():
            return None
        _, where = self._cell(wanted, int(np.argmax(labels.codes == codes.index(None))))
        raise InputError(f"{where}, which does not say plainly if there was an event. {ADVICE}")

    def _outcome(self, wanted: str) -> np.ndarray:
        numbers = self._numbers(wanted)
        if (
            not numbers.stray.any()
            or not np.isin(numbers.values[~np.isnan(numbers.values)], (0, 1)).all()
        ):
            return self._checked(wanted, numbers, may_be_categorical=False)
        labels = self._labels(wanted)
        found = event_levels(labels)
        if found and (found[1] or np.isnan(numbers.values).all()):
            ones, plain = found
            self.event = ones[0] if ones else None
            if not plain:
                other = next(level for level in labels.levels if level not in ones)
                self._note(wanted, [f"{self.event!r} counts as 1, and {other!r} as 0"])
            return as_events(labels, ones)
        if np.isnan(numbers.values).all() and (odd := first_odd_row(labels)) is not None:
            text, where = self._cell(wanted, odd)
            raise InputError(
                f"{where}, a third value in an outcome that is otherwise binary. Correct it, or "
                f"if it marks a missing value use {option('missing', text)}. If the words are "
                "ordered grades, score them as numbers."
            )
        return self._checked(wanted, numbers, may_be_categorical=False)

    def _covariate(self, wanted: str) -> np.ndarray | Labels:
        if self._is_categorical(wanted):
            return self._labels(wanted)
        numbers = self._numbers(wanted)
        read = numbers.values[~np.isnan(numbers.values)]
        strays = numbers.stray.sum()
        if not strays or len(read) >= strays or len(np.unique(read)) > _FEW:
            return self._checked(wanted, numbers, may_be_categorical=True)
        labels = self._labels(wanted)
        measurements = sum(bool(_MEASUREMENT.fullmatch(level)) for level in labels.levels)
        unique = len(labels.levels) > max(_FEW, (labels.codes >= 0).sum() / 2)
        if unique or measurements > max(_FEW, len(labels.levels) / 2):
            _, where = self._cell(wanted, int(numbers.stray.argmax()))
            raise InputError(
                f"{where}, one of {len(labels.levels):,} "
                "different texts. They look like measurements, dates or identifiers. Turn them "
                "into plain numbers or leave the column out; if they are categories, use "
                f"{option('categorical', self.titles[wanted])}."
            )
        if len(labels.levels) > _MANY_LEVELS:
            confirm = option("categorical", self.titles[wanted])
            self._note(wanted, [f"read as {len(labels.levels)} categories; {confirm} confirms it"])
        return labels

    def _numbers(self, wanted: str) -> Numbers:
        mark = self.marks[wanted] or self._borrowed_mark(wanted)
        numbers = self.readers[wanted].read(mark)
        self.conventions.units[fold(wanted)] = numbers.units
        unexpected = self.table.separator == "," or "." in self.marks.values()
        if mark == "," and unexpected and self.request.decimal is None:
            numbers.notes.append("its commas were read as decimal marks")
        return numbers

    def _borrowed_mark(self, wanted: str) -> str:
        """The decimal mark for a column that does not show one: that of the other columns."""
        position = self.readers[wanted].first_ambiguous()
        if position is None:
            return "."
        if self.conventions.mark:
            return self.conventions.mark
        text, where = self._cell(wanted, position)
        if any(self.marks.values()) or "," in text or self.table.separator == ";":
            raise InputError(
                f"{where}, which may be a decimal or a number of thousands. Name the decimal "
                f"mark: {option('decimal', '.')} or {option('decimal', ',')}."
            )
        if self.table.separator != ",":
            advice = f"if it marks thousands use {option('decimal', ',')}"
            self._note(wanted, [f"the point in {text!r} was read as a decimal mark; {advice}"])
        return "."

    def _checked(self, wanted: str, numbers: Numbers, may_be_categorical: bool) -> np.ndarray:
        title = self.titles[wanted]
        faulty = numbers.stray | (np.abs(numbers.values) >= _LARGEST)
        if faulty.any():
            position = int(faulty.argmax())
            text, where = self._cell(wanted, position)
            words = self.table.columns[wanted][numbers.stray].map(str).unique()
            read = np.isfinite(numbers.values).sum()
            # One or two words among numbers may well mark missing values.
            if not may_be_categorical and faulty.sum() > read and len(words) > 1 + bool(read):
                listed = ", ".join(repr(word[:20]) for word in words[:5]) + ", ..." * (
                    len(words) > 5
                )
                raise InputError(
                    f"{where}, which is not a usable number, like most of the column ({listed}). "
                    "Write plain numbers instead. Score ordered grades as 0, 1, 2 and so on, or "
                    "make an outcome binary, and give durations or amounts in one unit."
                )
            others = f" (nor are {faulty.sum() - 1:,} more cells)" if faulty.sum() > 1 else ""
            categories = f"; if the column holds categories, {option('categorical', title)}"
            raise InputError(
                f"{where}, which is not a usable number{others}. Correct it, or leave the row out "
                f"with --skip-rows. If it marks a missing value, use {option('missing', text)}"
                f"{categories if may_be_categorical else ''}."
            )
        codes = self.labelled[wanted].notes("read as a number") if wanted in self.labelled else []
        self._note(wanted, numbers.notes + (codes or _suspect_codes(title, numbers.values)))
        return numbers.values


def _suspect_codes(title: str, values: np.ndarray) -> list[str]:
    """Notes on values such as -999 that lie outside the others' range by more than its width."""
    coded = np.isin(values, _CODES)
    if not coded.any():
        return []
    rest = values[~coded & ~np.isnan(values)]
    if not rest.size or not (width := np.ptp(rest)):
        return []
    return [
        f"{code} was read as a number, but lies far from all others; if it marks a missing value "
        f"use {option('missing', f'{title}={code}')}"
        for code in _CODES
        if not rest.min() - width <= code <= rest.max() + width and (values == code).any()
    ]
