"""The caller's arrays, checked and copied into the form that the fitting code expects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.scaling import all_below

LARGEST = 1e150  # beyond this, squares overflow


def as_numbers(name: str, values: ArrayLike) -> Array:
    """A finite float64 copy of `values`, transposed so that observations run along the rows."""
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
        where = f"row {place[0]}" + (f", column {place[1]}" if len(place) > 1 else "")
        raise InputError(f"{name} has {kind} in {where} (counted from 0). Drop or mend that row.")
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
        raise InputError(
            f"{name} has masked values, first in row {rows[0]} (counted from 0). "
            "Drop or fill those rows."
        )


def _check_length(name: str, length: int, rows: int) -> None:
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
    return outcome


@dataclass(frozen=True)
class Covariates:
    """Named covariates, one to an array row."""

    values: Array  # (p, n)
    names: tuple[str, ...]

    def take(self, rows: Array) -> "Covariates":
        return Covariates(self.values.take(rows, axis=1), self.names)


def as_matrix(name: str, table: Any, rows: int) -> Array:
    values = as_numbers(name, table)
    if values.ndim not in (1, 2):
        raise InputError(f"{name} must be a matrix with a row per unit, not {values.ndim}-D.")
    _check_length(name, values.shape[-1], rows)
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
    _check_length(name, len(array), rows)
    if array.dtype.kind not in "iub":
        import pandas as pd

        missing = np.flatnonzero(pd.isna(array))
        if missing.size:
            raise InputError(f"{name} is missing (NaN) in row {missing[0]}. Drop or mend that row.")
    if array.dtype.kind == "i" and array.min() >= 0 and array.max() < rows:  # No need to sort.
        present = np.bincount(array) > 0
        return tuple(np.flatnonzero(present).tolist()), (present.cumsum() - 1)[array]
    try:
        labels, codes = np.unique(array, return_inverse=True)
    except TypeError:
        raise InputError(f"{name} mixes text and numbers. Use one kind of label.") from None
    return tuple(labels.tolist()), codes


@dataclass(frozen=True)
class Sample:
    """One data set. `gate` is `covariates` itself unless the gate has its own."""

    covariates: Covariates
    gate: Covariates
    outcome: Array
    labels: tuple[Any, ...]
    arm: Array  # index into `labels`
    cluster: Array | None = None  # codes from 0
    true_version: Array | None = None
    notices: tuple[str, ...] = ()  # about the caller's objects
    trials: Array | None = None
    exposure: Array | None = None

    @property
    def size(self) -> Array | None:
        """The trials or the exposure, of which there is at most one."""
        return self.exposure if self.trials is None else self.trials

    def all_covariates(self) -> Covariates:
        """The experts' covariates, followed by the gate's if it has its own."""
        if self.gate is self.covariates:
            return self.covariates
        values = np.vstack((self.covariates.values, self.gate.values))
        return Covariates(values, self.covariates.names + self.gate.names)

    def take(self, rows: Array) -> "Sample":
        """The resample made of these rows, without clusters."""
        covariates = self.covariates.take(rows)
        gate = covariates if self.gate is self.covariates else self.gate.take(rows)
        truth, trials, exposure = (
            None if each is None else each[rows]
            for each in (self.true_version, self.trials, self.exposure)
        )
        outcome, arm = self.outcome[rows], self.arm[rows]
        return Sample(
            covariates, gate, outcome, self.labels, arm, None, truth, (), trials, exposure
        )
