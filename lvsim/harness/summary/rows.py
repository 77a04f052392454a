"""The stored rows of one cell and method, as arrays in the order of their replications."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lvsim.harness.columns import OWN_ESTIMATOR, Vocabulary
from lvsim.harness.store.chunks import Segment, flatten
from lvsim.harness.tasks import Quantity

# Medians need whole columns, so a large cell is read a few quantities at a time: this many numbers.
_NUMBERS_AT_ONCE = 8_000_000


class Rows:
    """`estimators` are the method's, which a row that raised an exception cannot tell."""

    def __init__(
        self,
        cell: dict[str, Any],
        method: str,
        segments: list[Segment],
        estimators: list[str],
        vocabulary: Vocabulary,
    ) -> None:
        self.cell, self.method, self.segments = cell, method, segments
        self._estimators = estimators
        names = (*vocabulary.estimators, OWN_ESTIMATOR, *vocabulary.estimands)
        self._ranks = {name: rank for rank, name in enumerate(names)}
        self._layouts: dict[int, dict[Quantity, int]] = {}

    @property
    def labels(self) -> dict[str, Any]:
        """The columns with which each of these rows starts in a frame."""
        return {**self.cell, "method": self.method}

    @cached_property
    def replications(self) -> np.ndarray:
        """The stored replication numbers, in order."""
        return np.sort(np.concatenate([segment.replications for segment in self.segments]))

    @cached_property
    def quantities(self) -> list[Quantity]:
        """All that any replication estimates, in an order that no accident of storage affects."""
        layouts = {id(segment.quantities): segment for segment in self.segments}
        return sorted(
            {q for each in layouts.values() for q in self._columns(each)}, key=self._order
        )

    def gather(self, names: Sequence[str], quantities: Sequence[Quantity]) -> list[np.ndarray]:
        """For each of `names`, a row per quantity and a column per replication; NaN if absent.

        The names are estimate, se, truth, error (estimate less truth) and stored (1 if present).
        """
        arrays = [np.full((len(quantities), len(self.replications)), np.nan) for _ in names]
        derived = {"error": ["estimate", "truth"], "stored": []}
        needed = sorted({column for name in names for column in derived.get(name, [name])})
        for segment in self.segments:
            columns = self._columns(segment)
            present = [at for at, quantity in enumerate(quantities) if quantity in columns]
            if not present:
                continue
            picked = [columns[quantities[at]] for at in present]
            numbers = zip(needed, segment.numbers(needed), strict=True)
            values: dict[str, Any] = {name: each[:, picked].T for name, each in numbers}
            values["stored"] = 1.0
            if "error" in names:
                values["error"] = values["estimate"] - values["truth"]
            place = np.ix_(np.array(present), self.replications.searchsorted(segment.replications))
            for name, array in zip(names, arrays, strict=True):
                array[place] = values[name]
        return arrays

    def batches(self, count: int) -> Iterator[slice]:
        """Slices of `count` quantities, each of which is few enough to gather at once."""
        size = max(1, _NUMBERS_AT_ONCE // len(self.replications))
        return (slice(at, at + size) for at in range(0, count, size))

    def fits(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """The named fit columns with a row per replication and part, a segment at a time."""
        for segment in self.segments:
            table = segment.read(columns)
            owners = pc.list_parent_indices(table[columns[0]].combine_chunks()).to_numpy()
            replications = segment.replications[owners].astype(np.int64)
            yield pa.table({"replication": replications} | {c: flatten(table[c]) for c in columns})

    def _order(self, quantity: Quantity) -> tuple[Any, ...]:
        names = [self._ranks.get(name, len(self._ranks)) for name in quantity[:2]]
        return (*names, *((x is not None, isinstance(x, str), x) for x in quantity[2:]))

    def _columns(self, segment: Segment) -> dict[Quantity, int]:
        if id(segment.quantities) not in self._layouts:
            self._layouts[id(segment.quantities)] = {
                (estimator, *quantity[1:]): at
                for at, quantity in enumerate(segment.quantities)
                for estimator in (self._estimators if segment.raised else quantity[:1])
            }
        return self._layouts[id(segment.quantities)]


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
