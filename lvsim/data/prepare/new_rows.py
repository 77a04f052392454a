"""New rows of a table's covariates, read and encoded as the prepared table's were."""

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.data.prepare.columns import Conventions
from lvsim.data.prepare.labels import label_key, read_labels, spell
from lvsim.data.prepare.matrix import Matrix
from lvsim.data.prepare.numbers import NumberReader
from lvsim.data.prepare.value_labels import Labelled
from lvsim.data.read.frames import ArrowStream
from lvsim.data.read.table import fold, locate
from lvsim.errors import InputError, suggest

_NAME = "The new table"


def as_pandas(table: object) -> pd.DataFrame | None:
    """A data frame of any library as one of pandas. None if `table` is no data frame."""
    if isinstance(table, pd.DataFrame):
        return table
    is_frame = isinstance(table, ArrowStream) and hasattr(table, "columns")
    return pa.table(table).to_pandas(integer_object_nulls=True) if is_frame else None


def encode(frame: pd.DataFrame, matrix: Matrix, conventions: Conventions) -> np.ndarray:
    """The columns of `matrix` for the rows of `frame`, with the table's own covariates."""
    values = np.empty((len(frame), len(matrix.terms)))
    codes: dict[str, np.ndarray] = {}
    for j, term in enumerate(matrix.terms):
        name = term.covariate
        if term.level is None:
            centre, spread = matrix.scales.get(name, (0.0, 1.0))
            values[:, j] = (numbers_of(frame, name, conventions) - centre) / spread
            continue
        if name not in codes:
            codes[name] = _codes(_column(frame, name), matrix.levels[name], conventions)
        values[:, j] = codes[name] == matrix.levels[name].index(term.level)
    return values


def numbers_of(frame: pd.DataFrame, name: str, conventions: Conventions) -> np.ndarray:
    given = _column(frame, name)
    cells = given.astype("Float64") if given.dtype.kind == "b" else given
    declared, key = conventions.declared(name), fold(name)
    if labels := conventions.value_labels.get(key):
        cells = Labelled(_as_values(cells, labels), labels, declared).cells
    reader = NumberReader(cells, declared)
    mark = conventions.marks.get(key) or conventions.mark or reader.decimal_mark()
    if mark is None and (at := reader.first_ambiguous()) is not None:
        unclear = (np.arange(len(given)) == at) & ("," in str(given.iloc[at]))
        _refuse(given, unclear, "which may be a decimal or a number of thousands. Give a number.")
    numbers = reader.read(mark or ".")
    cause = f"which is not a number{f' under the decimal mark {mark!r}' if mark else ''}."
    _refuse(given, numbers.stray | np.isinf(numbers.values), f"{cause} Drop or mend that row.")
    for unit in numbers.units - conventions.units.get(key, set()):
        marked = given.map(str).str.contains(unit, regex=False).to_numpy(bool)
        _refuse(given, marked, f"but the fitted table had no {unit} there. Give a plain number.")
    missing = np.isnan(numbers.values)
    for low, high in conventions.missing_ranges.get(key, ()):
        if not isinstance(low, str):
            missing |= (low <= numbers.values) & (numbers.values <= high)
    _refuse(given, missing, "which marks a missing value. Drop or mend that row.")
    return numbers.values


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame.iloc[:, locate(list(frame.columns), [name], _NAME)[name]].rename(name)


def _as_values(cells: pd.Series, labels: dict[object, str]) -> pd.Series:
    """The cells, with each label that names a single value replaced by that value."""
    uses = [fold(label) for label in labels.values()]
    values = {spell(value): value for value in labels}
    values |= {key: value for key, value in zip(uses, labels, strict=True) if uses.count(key) == 1}
    found = [values.get(fold(cell), cell) if isinstance(cell, str) else cell for cell in cells]
    return pd.Series(found, cells.index, object, cells.name)


def _codes(given: pd.Series, levels: list[str], conventions: Conventions) -> np.ndarray:
    name, cells = str(given.name), given
    declared, kept = conventions.declared(name), conventions.request.keep_labels
    if labels := conventions.value_labels.get(fold(name)):
        cells = Labelled(_as_values(cells, labels), labels, declared).cells
        names = conventions.categories.get(fold(name), {})
        cells = cells.map(lambda cell: names.get(spell(cell), cell), na_action="ignore")
        declared, kept = set(), tuple(levels)  # A label never makes its value missing by itself.
    read = read_labels(cells, declared, kept)
    _refuse(given, read.codes < 0, "which marks a missing value. Drop or mend that row.")
    # A spelling that was kept apart is matched by itself alone.
    merged = {
        label_key(level): at for at, level in enumerate(levels) if labels or level not in kept
    }
    exact = {level: at for at, level in enumerate(levels)}
    found = [exact.get(text, merged.get(label_key(text), -1)) for text in read.levels]
    codes = np.array(found, int)[read.codes]
    if (codes < 0).any():
        advice = suggest(given.iloc[codes.argmin()], levels)
        _refuse(given, codes < 0, f"a category that the fit has not seen. {advice}")
    return codes


def _refuse(cells: pd.Series, faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        at = int(faulty.argmax())
        raise InputError(
            f"{_NAME}: column {cells.name!r}, row {cells.index[at]} holds "
            f"{str(cells.iloc[at])!r}, {cause}"
        )
