"""The labels that Stata, SPSS and R put on values. A label names a value and never changes it."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lvsim.data.prepare import missing
from lvsim.data.prepare.labels import Labels, sort_key, spell
from lvsim.data.read.table import fold
from lvsim.data.request import option

_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|(do ?n.?t|not) know|\bdk\b|\bn/?a\b|inapplicable|skip"
    r"|\bno (answer|response|data)|\bnot (applic|answer|ask|ascert|avail|report|stated|record)",
    re.IGNORECASE,
)
_USUAL_CODE = re.compile(r"-\d+|9*[6-9]|77+|88+")
_GAP = 2  # A usual code is suspect if it lies further than this above the other values.
_MOST_NAMED = 5


class Labelled:
    """A column with value labels. The user may declare a value missing by itself or its label."""

    def __init__(
        self, cells: pd.Series, labels: Mapping[Any, str], declared_missing: Collection[str]
    ) -> None:
        self.title = str(cells.name)
        given = {value: str(label).strip() for value, label in labels.items() if str(label).strip()}
        present = sorted(cells.dropna().unique().tolist(), key=lambda v: (isinstance(v, str), v))
        absent = [
            value
            for value in present
            if not spell(value)
            or any(
                fold(text) in declared_missing for text in (spell(value), given.get(value, value))
            )
        ]
        self.cells = cells.mask(cells.isin(absent))
        self.values = [value for value in present if value not in absent]
        self.names = {value: given[value] for value in self.values if value in given}

    def is_categorical(self) -> bool:
        """Whether the labels name categories, and not just a few points of a scale or a count."""
        suspects = self._suspects()
        named = [value in self.names for value in self.values if value not in suspects]
        anchors = not all(named) and named[0] and named == named[::-1]
        return 2 * sum(named) > len(named) and not anchors

    def levels(self) -> list[str]:
        """The category of each value. Where two share a label, each also shows its value."""
        names = [self.names.get(value, spell(value)) for value in self.values]
        uses = Counter(map(fold, names))
        return [
            f"{name} ({spell(value)})" if uses[fold(name)] > 1 else name
            for name, value in zip(names, self.values, strict=True)
        ]

    def categories(self) -> Labels:
        names = self.levels()
        levels = sorted(names, key=sort_key)
        places = {name: place for place, name in enumerate(levels)}
        codes = self.cells.map(dict(zip(self.values, map(places.get, names), strict=True)))
        codes = np.array(codes.astype(float).fillna(-1), int)
        return Labels(codes, levels, self.notes("kept as a category"), order=names)

    def notes(self, fate: str) -> list[str]:
        """A note on the labelled values that may stand for no answer."""
        if not (suspects := self._suspects()):
            return []
        listed = ", ".join(
            f"{spell(value)} ({self.names[value]!r})" for value in suspects[:_MOST_NAMED]
        )
        remedy = option("missing", f"{self.title}={spell(suspects[0])}")
        return [
            f"{'each of the labelled values' if suspects[1:] else 'the labelled value'} {listed} "
            f"was {fate}; if it marks a missing value use {remedy}"
        ]

    def _suspects(self) -> list[Any]:
        """The values whose label says that there is no answer, or that look like a code for it."""
        numbers = [value for value in self.values if not isinstance(value, str)]
        coded = [v for v in numbers if v in self.names and _USUAL_CODE.fullmatch(spell(v))]
        rest = [value for value in numbers if value not in coded]
        if not rest or numbers[0] == -numbers[-1]:  # as in a scale from -3 to 3
            coded = []
        far = [value for value in coded if value < 0 <= rest[0] or value > rest[-1] + _GAP]
        return [
            value
            for value, name in self.names.items()
            if value in far or fold(name) in missing.SPELLINGS or _NO_ANSWER.search(name)
        ]
