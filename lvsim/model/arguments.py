"""One of the caller's arguments, checked and copied into an array."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError, RowError
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.scaling import all_below
from lvsim.model.sample import Covariates

LARGEST = 1e150  # beyond this, squares overflow


def as_numbers(name: str, values: ArrayLike) -> Array:
    """A finite float64 copy of `values`, transposed so that observations run along the rows."""
    if type(values) is not np.ndarray:
        refuse_masks(name, values)
    try:
        raw = np.asarray(values)
        if raw.dtype.kind in "cmM":
            raise TypeError(f"it holds values of type {raw.dtype}")
        array = np.array(raw.T, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold real numbers with none missing ({error}). "
            "lvsim.fit_table takes categories and missing values."
        ) from None
    if not (np.vdot(array, array) < LARGEST**2 or all_below(array.ravel(), LARGEST)):
        place = np.argwhere(~(np.abs(np.atleast_1d(array).T) < LARGEST))[0]
        value = np.atleast_1d(array).T[tuple(place)]
        kind = "NaN" if np.isnan(value) else "an infinite value" if np.isinf(value) else value
        where = "row {row}" + (f", column {place[1]}" if len(place) > 1 else "")
        cause = f"{name} has {kind} in {where} (counted from 0). Drop or mend that row."
        raise RowError(cause, int(place[0]), name)
    return array


def refuse_masks(name: str, values: Any) -> None:
    """NumPy drops a mask as it converts, and would hand over the values that lie beneath."""
    if isinstance(values, np.ma.MaskedArray):
        rows = np.atleast_1d(np.ma.getmaskarray(values)).nonzero()[0].tolist()
    elif isinstance(values, list | tuple):
        rows = [row for row, each in enumerate(values) if np.ma.is_masked(each)]
    else:
        return
    if rows:
        cause = f"{name} has masked values, first in row {{row}} (counted from 0)."
        raise RowError(f"{cause} Drop or fill those rows.", rows[0], name)


def check_length(name: str, length: int, rows: int) -> None:
    if length != rows:
        raise InputError(
            f"{name} has {length} rows but the outcome has {rows}. All need the same length."
        )


def as_outcome(values: ArrayLike) -> Array:
    outcome = as_numbers("The outcome", values)
    if outcome.ndim == 2 and len(outcome) == 1:
        outcome = outcome[0]
    if outcome.ndim != 1 or outcome.size == 0:
        raise InputError(
            f"The outcome must be one column of numbers, not of shape {outcome.T.shape}."
        )
    if outcome[0] == outcome[-1] and outcome.min() == outcome.max():
        raise InputError(
            f"The outcome is constant (always {outcome[0]:g}), so there is nothing to fit."
        )
    if outcome @ outcome < LARGEST**-2:
        raise InputError(
            f"The outcome's values are all below {1 / LARGEST:g} in size, so their squares "
            "underflow. Rescale the outcome."
        )
    return outcome


def as_matrix(name: str, table: Any, rows: int) -> Array:
    values = as_numbers(name, table)
    if values.ndim not in (1, 2):
        raise InputError(f"{name} must be a matrix with a row per unit, not {values.ndim}-D.")
    check_length(name, values.shape[-1], rows)
    return values if values.ndim == 2 else values[None]


@lru_cache(maxsize=8)
def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def as_covariates(name: str, table: Any, rows: int, names: Sequence[str] | None) -> Covariates:
    values = as_matrix(name, table, rows)
    if names is None and not hasattr(table, "columns"):
        return Covariates(values, _numbered(len(values)))
    if names is None:
        # An Arrow table's `columns` are the data themselves.
        columns = table.columns
        names = getattr(table, "column_names", columns) if hasattr(table, "schema") else columns
    if len(names) != len(values):
        raise InputError(f"{name} has {len(values)} columns but {len(names)} names.")
    return Covariates(values, tuple(map(str, names)))


def as_codes(name: str, values: ArrayLike, rows: int) -> tuple[tuple[Any, ...], Array]:
    """The sorted distinct labels, and each row's index among them."""
    refuse_masks(name, values)
    if hasattr(values, "to_pylist") and hasattr(values, "type"):
        values = values.to_pylist()  # Arrow would give a null among categories some label.
    # NumPy would turn a list's NaN into the text "nan" if the other entries are text.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must be one column of labels, not of shape {array.shape}.")
    check_length(name, len(array), rows)
    if array.dtype.kind not in "iub":
        import pandas as pd

        missing = np.flatnonzero(pd.isna(array))
        if missing.size:
            cause = f"{name} is missing (NaN) in row {{row}}. Drop or mend that row."
            raise RowError(cause, int(missing[0]), name)
    if array.dtype.kind == "i" and array.min() >= 0 and array.max() < rows:  # No need to sort.
        present = np.bincount(array) > 0
        return tuple(np.flatnonzero(present).tolist()), (present.cumsum() - 1)[array]
    try:
        labels, codes = np.unique(array, return_inverse=True)
    except TypeError:
        raise InputError(f"{name} mixes text and numbers. Use one kind of label.") from None
    return tuple(labels.tolist()), codes


def as_sizes(
    trials: ArrayLike | None, exposure: ArrayLike | None, rows: int
) -> tuple[Array | None, Array | None]:
    """The trials and the exposure, checked. One number stands for every row."""
    if trials is not None and exposure is not None:
        raise InputError("Give trials, for successes, or exposure, for counts, but not both.")
    if trials is None and exposure is None:
        return None, None
    name, given = ("exposure", exposure) if trials is None else ("trials", trials)
    matrix = as_matrix(name, np.full(rows, given) if np.ndim(given) == 0 else given, rows)  # type: ignore[arg-type]
    if len(matrix) != 1:
        raise InputError(f"{name} must be one column of numbers, not {len(matrix)}.")
    values, kind = matrix[0], "a positive number" if trials is None else "a whole number from 1 up"
    bad = np.flatnonzero((values <= 0) | ((values != np.rint(values)) & (trials is not None)))
    if bad.size:
        cause = f"{name} is {values[bad[0]]:g}, but must be {kind}. Drop or mend that row."
        raise RowError(cause, int(bad[0]), name)
    return (None, values) if trials is None else (values, None)


def as_column_with_gaps(name: str, values: Any) -> Array:
    """One column of numbers, with NaN for whatever marks a missing value."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(object), np.nan)
    column = np.asarray(values)
    column = column[:, 0] if column.ndim == 2 and column.shape[1] == 1 else column
    if column.ndim != 1:
        raise InputError(f"{name} must be one column of numbers, not of shape {column.shape}.")
    if column.dtype.kind in "fiub":
        return column.astype(np.float64)
    import pandas as pd

    given = pd.Series(np.asarray(values, dtype=object).ravel())
    numbers = pd.to_numeric(given, errors="coerce")
    if (bad := np.flatnonzero(numbers.isna() & given.notna())).size:
        cause = f"{name} is {given[bad[0]]!r}, but must be a number. Mend that row."
        raise RowError(cause, int(bad[0]), name)
    return numbers.to_numpy(np.float64, na_value=np.nan)


def rows_of(name: str, values: Any, rows: Array, length: int) -> Any:
    """Some of the `length` rows of an argument, which keeps its kind and is not yet checked."""
    if values is None or np.isscalar(values):
        return values
    check_length(name, len(values), length)
    if isinstance(values, Sequence):
        return [values[row] for row in rows]
    by_take = hasattr(values, "take") and not isinstance(values, np.ndarray)  # pandas and Arrow
    return values.take(rows) if by_take else values[rows]
