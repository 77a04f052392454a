"""One frame of a run's results as a file for other programs, written a part at a time."""

import gzip
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from lvsim.errors import InputError, check_choice
from lvsim.harness.faults import RunError
from lvsim.harness.summary.results import StoredResults
from lvsim.harness.summary.rows import Rows
from lvsim.report.tables import defuse

ENDINGS = (".csv", ".csv.gz", ".parquet")
ROWS_AT_ONCE = 100_000
# For the frames that grow with the replications, about how many rows each replication gives
_ROWS_EACH: dict[str, Callable[[Rows], int]] = {
    "estimates": lambda rows: len(rows.quantities),
    "fits": lambda rows: 4,
    "traces": lambda rows: 1000,
}
FRAMES = (*_ROWS_EACH, "summary", "paired", "warnings", "tallies")


class _TooNarrow(Exception):
    """A later part has values that only `schema` can hold, such as text after numbers."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema = schema


def export_frame(results: StoredResults, frame: str, out: Path, overwrite: bool) -> int:
    """Write the frame to `out` whole or not at all, and give the number of its rows."""
    check_choice("frame", frame, FRAMES)
    ending = _check_place(out, results.out / "store", overwrite)
    draft = out.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # The grid's types are known beforehand, which spares most second attempts.
        schema = _as_table(pd.DataFrame(results.cells())).schema
        while True:
            try:
                count = _write(_alike(_tables(results, frame), schema), draft, ending)
                break
            except _TooNarrow as wider:
                schema = wider.schema
        _check_place(out, results.out / "store", overwrite)
        draft.replace(out)
    except OSError as error:
        raise RunError(
            f"Cannot write {out}: {error.strerror or error}. Nothing was changed. If the disk is "
            "full, free some space or write a .parquet file, which is smaller."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    return count


def _check_place(out: Path, store: Path, overwrite: bool) -> str:
    """The ending of `out`, if a file may be written there."""
    if out.is_dir():
        raise InputError(f"{out} is a folder. Name a file, such as {out / 'estimates.csv'}.")
    ending = next((each for each in ENDINGS if out.name.lower().endswith(each)), None)
    if ending is None:
        raise InputError(
            f"Cannot tell the format of {out.name} by its ending. "
            f"Use one of {', '.join(ENDINGS)}. Stata and spreadsheets read .csv."
        )
    if out.resolve().is_relative_to(store.resolve()):
        raise InputError(f"{out} lies inside the store, which is lvsim's. Choose another place.")
    if blocking := [each for each in out.parents if each.exists() and not each.is_dir()]:
        raise InputError(f"{blocking[0]} is a file, not a folder. Choose another place.")
    if (out.exists() or out.is_symlink()) and not (overwrite and out.is_file()):
        raise InputError(
            f"{out} exists already, and is left as it is. Choose another name, or give "
            "--overwrite to replace a file."
        )
    return ending


def _tables(results: StoredResults, frame: str) -> Iterator[pa.Table]:
    """The frame in parts. If it has no rows, one empty part still gives its columns."""
    parts = results.parts(ROWS_AT_ONCE, _ROWS_EACH[frame]) if frame in _ROWS_EACH else [results]
    empty = True
    for part in parts:
        if len(found := getattr(part, frame)()):
            empty = False
            yield _as_table(found)
    if empty:
        yield _as_table(getattr(results, frame)())


def _as_table(frame: pd.DataFrame) -> pa.Table:
    return pa.table({str(name): _as_column(frame[name]) for name in frame.columns})


def _as_column(values: pd.Series) -> pa.Array:
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Labels of several types
        column = pa.array(values.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    return column.cast(pa.string()) if pa.types.is_large_string(column.type) else column


def _alike(tables: Iterable[pa.Table], known: pa.Schema) -> Iterator[pa.Table]:
    """`tables` under one schema, with types at least as wide as the `known` ones."""
    for at, table in enumerate(tables):
        types = dict(zip(known.names, known.types, strict=True))
        schema = pa.schema(
            (each.name, _wider(each.type, types.get(each.name, pa.null()))) for each in table.schema
        )
        if at and schema != known:
            raise _TooNarrow(schema)
        known = schema
        yield table.cast(schema, safe=False)


def _wider(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    kinds = {one, other} - {pa.null()}
    if len(kinds) < 2:
        return next(iter(kinds), one)
    numbers = all(pa.types.is_integer(each) or pa.types.is_floating(each) for each in kinds)
    return pa.float64() if numbers else pa.string()


def _write(tables: Iterable[pa.Table], path: Path, ending: str) -> int:
    count, writer = 0, None
    with ExitStack() as opened:
        file: Any = opened.enter_context(path.open("wb"))
        if ending == ".csv.gz":
            # Digits hardly shrink further at a higher level, which takes several times as long.
            file = opened.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
        for table in tables if ending == ".parquet" else map(_without_formulas, tables):
            if writer is None:
                kind = pq.ParquetWriter if ending == ".parquet" else pyarrow.csv.CSVWriter
                writer = opened.enter_context(kind(file, table.schema))
            writer.write_table(table)
            count += len(table)
    return count


def _without_formulas(table: pa.Table) -> pa.Table:
    columns = []
    for column in table.columns:
        if pa.types.is_string(column.type):
            coded = column.combine_chunks().dictionary_encode()
            texts = pa.array(map(defuse, coded.dictionary.to_pylist()), pa.string())
            column = texts.take(coded.indices)
        columns.append(column)
    return pa.table(columns, list(map(defuse, table.column_names)))
