"""New rows of a table's covariates, encoded as the prepared table's were."""

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.data.prepare.labels import spell
from lvsim.data.prepare.matrix import Matrix
from lvsim.data.read.frames import ArrowStream
from lvsim.data.read.table import fold, locate
from lvsim.errors import InputError, suggest

_NAME = "The new table"


def as_pandas(table: object) -> pd.DataFrame | None:
    """A data frame of any library as one of pandas. None if `table` is no data frame."""
    if isinstance(table, pd.DataFrame):
        return table
    is_frame = isinstance(table, ArrowStream) and hasattr(table, "columns")
    return pa.table(table).to_pandas() if is_frame else None


def encode(frame: pd.DataFrame, matrix: Matrix) -> np.ndarray:
    """The columns of `matrix` for the rows of `frame`, with the table's own covariates."""
    values = np.empty((len(frame), len(matrix.terms)))
    codes: dict[str, np.ndarray] = {}
    for j, term in enumerate(matrix.terms):
        name = term.covariate
        if term.level is None:
            centre, spread = matrix.scales.get(name, (0.0, 1.0))
            values[:, j] = (numbers_of(frame, name) - centre) / spread
            continue
        if name not in codes:
            codes[name] = _codes(_column(frame, name), matrix.levels[name])
        values[:, j] = codes[name] == matrix.levels[name].index(term.level)
    return values


def numbers_of(frame: pd.DataFrame, name: str) -> np.ndarray:
    cells = _column(frame, name)
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse(cells, ~np.isfinite(values), "which is not a number. Drop or mend that row.")
    return values


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame.iloc[:, locate(list(frame.columns), [name], _NAME)[name]]


def _codes(cells: pd.Series, levels: list[str]) -> np.ndarray:
    exact, folded = ({form(level): at for at, level in enumerate(levels)} for form in (str, fold))
    places, distinct = pd.factorize(cells)
    found = [exact.get(text, folded.get(fold(text), -1)) for text in map(spell, distinct)]
    codes = np.array([*found, -1])[places]
    if (codes < 0).any():
        advice = suggest(cells.iloc[codes.argmin()], levels)
        _refuse(cells, codes < 0, f"a category that the fit has not seen. {advice}")
    return codes


def _refuse(cells: pd.Series, faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        at = int(faulty.argmax())
        raise InputError(
            f"{_NAME}: column {cells.name!r}, row {cells.index[at]} holds "
            f"{str(cells.iloc[at])!r}, {cause}"
        )
