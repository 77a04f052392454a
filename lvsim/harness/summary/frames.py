"""Stacking the pieces of each cell and method into one data frame."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.harness.columns import ESTIMATE_COLUMNS, beside_grid
from lvsim.harness.summary.measures import Numbers, interval
from lvsim.harness.tasks import Quantity

Labels = dict[str, Any]  # the grid values and the method


@dataclass(frozen=True)
class Framer:
    """Makes frames whose rows start with `grid_keys` and the method, and end with `swept`."""

    grid_keys: list[str]
    quantity_columns: list[str]
    swept: dict[str, dict[str, Any]]

    def stack(
        self,
        parts: Sequence[tuple[Labels, dict[str, np.ndarray]]],
        columns: list[str],
        quantities: Sequence[Sequence[Quantity]] = (),
    ) -> pd.DataFrame:
        """Stack `parts` under their labels.

        Each part has its own `quantities`, one to a row unless its column `quantity` indexes them.
        """
        frame, last = self._labelled([(labels, len(part[columns[-1]])) for labels, part in parts])
        for name in columns:
            if name != "quantity":
                frame[beside_grid(name, self.grid_keys)] = _joined(part[name] for _, part in parts)
                continue
            listed: list[Quantity] = []
            positions = []
            for (_, part), own in zip(parts, quantities, strict=True):
                positions.append(len(listed) + part.get(name, np.arange(len(own))))
                listed += own
            rows = _joined(positions)
            for at, field in enumerate(self.quantity_columns):
                labels = [q[at] if at < len(q) else None for q in listed]
                frame[field] = label_array(labels).take(rows)
        return pd.DataFrame(frame | last, copy=False)

    def stack_tables(
        self, tables: list[tuple[Labels, pa.Table]], columns: list[str], encoded: list[str]
    ) -> pd.DataFrame:
        """Stack `tables` under their labels. The `encoded` columns hold labels as JSON."""
        if not tables:
            return self.stack([], columns)
        frame, last = self._labelled([(labels, len(table)) for labels, table in tables])
        joined = pa.concat_tables(table for _, table in tables)
        for name in columns:
            values = decode_labels(joined[name]) if name in encoded else joined[name].to_pandas()
            frame[beside_grid(name, self.grid_keys)] = values
        return pd.DataFrame(frame | last, copy=False)

    def _labelled(self, parts: list[tuple[Labels, int]]) -> tuple[Labels, Labels]:
        """The columns with which a frame starts, and those with which it ends."""
        owners = np.repeat(np.arange(len(parts)), np.array([size for _, size in parts], int))
        first = {
            key: pd.Series([labels[key] for labels, _ in parts]).array.take(owners)
            for key in (*self.grid_keys, "method")
        }
        return first, {
            key: label_array([values[labels["method"]] for labels, _ in parts]).take(owners)
            for key, values in self.swept.items()
        }


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(arrays) or [np.empty(0, int)])


def estimate_columns(numbers: Numbers, level: float) -> dict[str, np.ndarray]:
    """ESTIMATE_COLUMNS, with the limits of the interval by which each estimate is judged."""
    lower, upper = interval(numbers, level)
    df = np.where(numbers["df"] > 0, numbers["df"], np.nan)
    shown = {**numbers, "lower": lower, "upper": upper, "df": df}
    return {name: shown[name] for name in ESTIMATE_COLUMNS}


def label_array(labels: Sequence[Any]) -> Any:
    """Labels as a column in which None does not turn whole numbers into floats."""
    if all(label is None or type(label) is int for label in labels):
        return pd.array(labels, dtype="Int64" if None in labels else "int64")
    return pd.Series(labels).array


def decode_labels(column: pa.ChunkedArray) -> Any:
    """The labels of the fits' parts from their stored JSON."""
    encoded = column.combine_chunks().dictionary_encode()
    labels = label_array([json.loads(text) for text in encoded.dictionary.to_pylist()])
    return labels.take(encoded.indices.to_numpy())
