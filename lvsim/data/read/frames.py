"""Data frames of pandas, polars and Arrow, and the files that store Arrow's tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import pandas as pd
import pyarrow as pa

from lvsim.data import limits
from lvsim.data.read.table import Table, locate
from lvsim.data.request import Request
from lvsim.errors import InputError

_FRAME = "The data frame"


@runtime_checkable
class ArrowStream(Protocol):
    """A table that can hand itself to Arrow, as those of polars, pyarrow and DuckDB can."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


def read_frame(frame: object, request: Request) -> Table:
    """The requested columns of a data frame. Without an index, its rows count from 0."""
    if isinstance(frame, pd.DataFrame):
        return from_pandas(frame, _FRAME, request)
    if isinstance(frame, ArrowStream):
        try:
            stored = pa.table(frame)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass  # A single column is a stream too.
        else:
            return _from_arrow(stored, _FRAME, request, first_row=0)
    advice = " Call its collect() first." if type(frame).__name__ == "LazyFrame" else ""
    raise InputError(
        "The table must be a pandas, polars or Arrow DataFrame or a file's path, not "
        f"{type(frame).__name__}.{advice}"
    )


def from_pandas(frame: pd.DataFrame, name: str, request: Request) -> Table:
    frame = frame.set_axis(frame.index.to_flat_index())
    positions = locate(list(frame.columns), request.columns, name)
    columns = {
        wanted: frame.iloc[:, position].rename(str(frame.columns[position]).strip())
        for wanted, position in positions.items()
    }
    return Table(name, columns)


def numbered(frame: pd.DataFrame, first_row: int = 1) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(first_row, first_row + len(frame)))


def wanted_names(names: Sequence[str], rows: int, name: str, request: Request) -> list[str]:
    """The stored names of the requested columns, unless `rows` of them are too much to read."""
    positions = sorted(set(locate(names, request.columns, name).values()))
    cells = rows * len(positions)
    limits.check_limit(name, cells, "cells to read", limits.DESIGN_CELLS, "Use a sample.")
    return [names[position] for position in positions]


def read_parquet(path: Path, name: str, request: Request) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        stored = file.read(
            wanted_names(file.schema_arrow.names, file.metadata.num_rows, name, request)
        )
    return _from_arrow(stored, name, request)


def read_feather(path: Path, name: str, request: Request) -> Table:
    """Feather of either version, or Arrow's stream format."""
    from pyarrow import dataset, feather

    with path.open("rb") as file:
        start = file.read(4)
        file.seek(0)
        if start == b"ARRO":
            source = dataset.dataset(path, format="feather")
            names = wanted_names(source.schema.names, source.count_rows(), name, request)
            stored = source.to_table(columns=names)
        elif start == b"FEA1":
            stored = feather.read_table(file)
        else:
            stream, batches, rows = pa.ipc.open_stream(file), [], 0
            names = wanted_names(stream.schema.names, rows, name, request)
            for batch in stream:
                rows += len(batch)
                batches.append(batch.select(wanted_names(names, rows, name, request)))
            stored = pa.Table.from_batches(
                batches, stream.schema.empty_table().select(names).schema
            )
    return _from_arrow(stored, name, request)


def _pandas_columns(schema: pa.Schema) -> list[dict[str, Any]]:
    try:
        return schema.pandas_metadata["columns"]
    except (TypeError, ValueError, KeyError):  # There is no such note, or it is damaged.
        return []


def _from_arrow(stored: pa.Table, name: str, request: Request, first_row: int = 1) -> Table:
    stored = stored.select(wanted_names(stored.column_names, len(stored), name, request))
    # Long identifiers beside a null would lose digits as floats.
    frame = stored.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    # Parquet keeps only categories of text. Of the others, there is pandas' note.
    for column in _pandas_columns(stored.schema):
        title = column.get("field_name", column.get("name"))
        if column.get("pandas_type") == "categorical" and title in frame:
            ordered = bool((column.get("metadata") or {}).get("ordered"))
            frame[title] = pd.Categorical(frame[title], ordered=ordered)
    return from_pandas(numbered(frame, first_row), name, request)
