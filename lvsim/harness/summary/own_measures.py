"""The user's own measures, with Monte Carlo errors from resampling the replications.

Opening a store runs none of its code. Whoever writes a store works out its measures and leaves
their values in it, and a reader finds them there.
"""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvsim.harness.contract import as_float, kind_of
from lvsim.harness.keys import content_key
from lvsim.harness.store.folder import Store
from lvsim.harness.summary.frames import estimate_columns
from lvsim.harness.summary.measures import Numbers, answered
from lvsim.harness.summary.rows import Rows
from lvsim.harness.tasks import NUMBERS
from lvsim.harness.usercode.functions import describe_error

RESAMPLES = 200
_FILE = "measures.json"


class MeasureValue(NamedTuple):
    """One measure of one quantity. `problem` says why the function gave no value."""

    value: float = math.nan
    mcse: float = math.nan
    problem: str = ""


def quantity_frame(
    labels: Mapping[str, Any], replications: np.ndarray, numbers: Numbers, level: float
) -> pd.DataFrame:
    """The estimates of one quantity, whose `numbers` are vectors, without the failed fits."""
    columns = {**labels, "replication": replications, **estimate_columns(numbers, level)}
    return pd.DataFrame(columns)[answered(numbers)].reset_index(drop=True)


def measure(function: Callable[..., Any], frame: pd.DataFrame) -> MeasureValue:
    """`function(frame)`, and its standard deviation over resamples of the rows."""
    if frame.empty:
        return MeasureValue()
    # The function is applied to every quantity, and NumPy would warn at those it does not suit.
    with warnings.catch_warnings(action="ignore"):
        try:
            returned = function(frame.copy())
        except Exception as error:
            return MeasureValue(problem=f"raised {describe_error(error)}")
        try:
            value = as_float(returned)
        except TypeError:
            return MeasureValue(problem=f"returned {kind_of(returned)}, not one number")
        if not math.isfinite(value) or len(frame) < 2:
            return MeasureValue(value)
        rng, again = np.random.default_rng(0), np.full(RESAMPLES, np.nan)
        for at in range(RESAMPLES):
            resample = frame.take(rng.integers(len(frame), size=len(frame)))
            resample.index = frame.index
            with suppress(Exception):
                again[at] = as_float(function(resample))
        return MeasureValue(value, float(again[np.isfinite(again)].std(ddof=1)))


class OwnMeasures:
    """The measures of a store's study. Their code is run only if the store is `trusted`."""

    def __init__(self, store: Store, trusted: bool) -> None:
        assert store.manifest is not None
        self._store, self._trusted = store, trusted
        self._measures, self._level = store.manifest.measures, store.manifest.level
        self._known: dict[str, list[MeasureValue]] = {}
        with suppress(OSError, ValueError, TypeError, AttributeError):
            saved = json.loads((store.folder / _FILE).read_bytes())
            self._known = {key: [MeasureValue(*each) for each in row] for key, row in saved.items()}

    def of(self, rows: Rows, name: str) -> list[MeasureValue] | None:
        """The measure `name` of each quantity of `rows`; None if neither saved nor trusted."""
        key = self._key(rows, name)
        if key not in self._known and self._trusted:
            function, found = self._measures[name].load(), []
            for quantity in rows.quantities:
                numbers = {k: each[0] for k, each in rows.numbers(NUMBERS, [quantity]).items()}
                frame = quantity_frame(
                    rows.labels | rows.describe(quantity), rows.replications, numbers, self._level
                )
                found.append(measure(function, frame))
            self._known[key] = found
        return self._known.get(key)

    def notices(self, all_rows: list[Rows]) -> list[str]:
        """Which measures are not known, and why."""
        told = []
        for name, stored in self._measures.items():
            found = [self.of(rows, name) for rows in all_rows]
            if None in found:
                told.append(
                    f"The measure {name!r} is not worked out for the newest rows, since opening a "
                    "store runs none of its code. Run the study again to add it."
                )
            if problems := [each.problem for row in found for each in row or [] if each.problem]:
                told.append(
                    f"The measure {name!r} is empty in {len(problems):,} rows of the summary: the "
                    f"function {stored.function!r} {problems[0]}. It must take the frame of one "
                    "quantity's estimates and return one number. Mend it and run the study again."
                )
        return told

    def save(self, all_rows: list[Rows]) -> None:
        """Leave the values for `all_rows` in the store, whose lock the caller must hold."""
        if self._measures:
            pairs = [(rows, name) for rows in all_rows for name in self._measures]
            values = {self._key(*pair): found for pair in pairs if (found := self.of(*pair))}
            self._store.write(self._store.folder / _FILE, json.dumps(values).encode())

    def _key(self, rows: Rows, name: str) -> str:
        sources = [(each.path.name, each.group, len(each.replications)) for each in rows.segments]
        chosen = [rows.replications.tolist()] if rows.narrowed else []
        return content_key(self._measures[name].fingerprint, rows.labels, sources, *chosen)
