"""The store's Parquet files: a row per replication and method, a row group per run of like rows.

Beside `key` and `replication`, each column holds a list: of a number for each quantity, or of an
entry for each part of the fit. A file's metadata give each row group's `Kind` and the columns that
it fills, and by key the earlier chunks that it retires.
Format 1 had no `notes`, `cut_at` or `columns`, and filled every column of its files.
"""

import json
import re
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lvsim.harness.tasks import Block, Kind, RowsOfAKind

CHUNK_NAME = re.compile(r"[0-9a-f]{16}-([0-9a-f]{8})\.parquet")
_REPETITIVE = ("truth", "status", "message", "warnings")
# These fields of a `Kind` are listed apart, where a reader that lacks them passes them over.
_ORIGIN = ("processor", "lineage", "witness", "attempt")
_FLOATS = pa.list_(pa.float64())
_SMALL_CHUNK, _RECENT_BYTES, _COLUMN_BYTES = 2_000_000, 32_000_000, 2000


@dataclass(frozen=True)
class Segment(RowsOfAKind):
    """A row group. `rows` picks those that count, if another chunk holds the rest already."""

    path: Path
    group: int
    columns: frozenset[str]
    rows: np.ndarray | None = None

    def keeping(self, chosen: np.ndarray) -> Self:
        """The part of this segment at which `chosen` is true."""
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen) if self.rows is None else self.rows[chosen]
        return replace(self, replications=self.replications[chosen], rows=rows)

    def read(self, columns: Iterable[str]) -> pa.Table:
        """Some of its `columns`, a row per replication."""
        table = _read_group(self.path, self.group, list(columns))
        return table if self.rows is None else table.take(self.rows)

    def failed(self) -> np.ndarray:
        """For each replication, whether any part of its fit failed."""
        statuses = self.read(["status"])["status"].combine_chunks()
        parts = np.flatnonzero(pc.equal(statuses.flatten(), "failed"))
        failed = np.zeros(len(self.replications), bool)
        failed[pc.list_parent_indices(statuses).to_numpy()[parts]] = True
        return failed

    def _held(self, names: list[str]) -> dict[str, np.ndarray]:
        held = [name for name in names if name in self.columns]
        table = self.read(held) if held else {}
        return {name: flatten(table[name]).to_numpy() for name in held}


class Index(NamedTuple):
    """What a chunk holds: its rows and, by key, the chunks whose rows it `retires`."""

    segments: list[Segment]
    retires: dict[str, list[str]]


def flatten(lists: pa.ChunkedArray) -> pa.Array:
    """The items of a column of lists."""
    return (lists.chunk(0) if lists.num_chunks == 1 else lists.combine_chunks()).flatten()


def encode(blocks: Iterable[Block], retires: Mapping[str, list[str]]) -> tuple[str, pa.Buffer]:
    """A chunk's name and bytes. The name sorts by age and ends in the checksum of the bytes."""
    groups: dict[Any, list[Block]] = defaultdict(list)
    for block in blocks:
        groups[block.kind, *block.values, *block.fits].append(block)
    tables = [(group[0].kind, _table(group)) for group in groups.values()]
    layouts = {quantities: at for at, quantities in enumerate({k.quantities: 0 for k, _ in tables})}
    listed = [
        kind._asdict() | {"quantities": layouts[kind.quantities], "columns": table.column_names}
        for kind, table in tables
    ]
    origins = [{name: group.pop(name) for name in _ORIGIN} for group in listed]
    index = {"quantities": list(layouts), "groups": listed, "origins": origins, "retires": retires}
    schema = pa.unify_schemas([table.schema for _, table in tables])
    schema = schema.with_metadata({"lvsim": json.dumps(index, default=_native)})
    repetitive = ["key", *(f"{name}.list.element" for name in _REPETITIVE)]
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink, schema, compression="zstd", use_dictionary=repetitive, write_statistics=False
    ) as writer:
        for _, table in tables:
            whole = pa.concat_tables([schema.empty_table(), table], promote_options="default")
            writer.write_table(whole, row_group_size=len(table))
    content = sink.getvalue()
    return f"{time.time_ns():016x}-{zlib.crc32(content):08x}.parquet", content


def read_index(path: Path) -> Index | None:
    """What a chunk holds, or None if its bytes are not those that were written."""
    content = path.read_bytes()
    if f"-{zlib.crc32(content):08x}." not in path.name:
        return None
    file = pq.ParquetFile(pa.BufferReader(content))
    index = json.loads(file.schema_arrow.metadata[b"lvsim"])
    layouts = [_shared(tuple(map(tuple, quantities))) for quantities in index["quantities"]]
    numbers = np.array(file.read(["replication"], use_threads=False)["replication"])
    sizes = [file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)]
    segments = []
    for at, rows in enumerate(np.split(numbers, np.cumsum(sizes)[:-1])):
        group = index["groups"][at] | (index["origins"][at] if "origins" in index else {})
        columns = _shared(frozenset(group.pop("columns", None) or file.schema_arrow.names))
        group |= {"quantities": layouts[group["quantities"]], "notes": (*group.get("notes", ()),)}
        segments.append(Segment(Kind(**group), rows, path, at, columns))
    return Index(segments, index.get("retires", {}))


def _read_group(path: Path, group: int, names: list[str]) -> pa.Table:
    """A read costs more than a few rows do, so a chunk of many small groups is read whole."""
    footer, starts = _footer(path)
    if starts is None:
        with pq.ParquetFile(path, metadata=footer) as file:
            return file.read_row_group(group, names, use_threads=False)
    columns = {name: _recent.get((path, name)) for name in names}
    if lacking := [name for name, column in columns.items() if column is None]:
        with pq.ParquetFile(path, metadata=footer) as file:
            table = file.read(lacking, use_threads=False).combine_chunks()
        for name in lacking:
            columns[name] = _recent.keep((path, name), table[name])
    return pa.table(columns).slice(starts[group], starts[group + 1] - starts[group])


def _table(blocks: list[Block]) -> pa.Table:
    first, replications = blocks[0], np.concatenate([block.replications for block in blocks])
    columns = {"key": pa.repeat(first.key, len(replications)), "replication": replications}
    offsets = np.arange(len(replications) + 1) * len(first.quantities)
    for name in first.values:
        values = np.concatenate([block.values[name] for block in blocks]).ravel()
        columns[name] = pa.ListArray.from_arrays(offsets, values)
    offsets = np.concatenate([[0], *(block.parts for block in blocks)]).cumsum()
    for name, example in first.fits.items():
        pieces = [block.fits[name] for block in blocks]
        if isinstance(example, np.ndarray):
            items = pa.array(np.concatenate(pieces))
        else:
            kind = pa.string() if isinstance(example[0], str) else _FLOATS
            items = pa.array(list(chain.from_iterable(pieces)), kind)
        columns[name] = pa.ListArray.from_arrays(offsets, items)
    return pa.table(columns)


def _native(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else str(label)


@lru_cache(maxsize=1024)
def _shared(layout: Any) -> Any:
    """One copy of a layout, however many thousand chunks repeat it."""
    return layout


@lru_cache(maxsize=256)
def _footer(path: Path) -> tuple[pq.FileMetaData, list[int] | None]:
    """With the first row of each group, if the chunk is one to be read whole."""
    footer = pq.read_metadata(path)
    groups = [footer.row_group(at) for at in range(footer.num_row_groups)]
    if len(groups) == 1 or sum(each.total_byte_size for each in groups) > _SMALL_CHUNK:
        return footer, None
    return footer, [0, *accumulate(each.num_rows for each in groups)]


class _Recent(dict[tuple[Path, str], pa.ChunkedArray]):
    """The columns that were read last, by their chunk and name."""

    size = 0

    def keep(self, key: tuple[Path, str], column: pa.ChunkedArray) -> pa.ChunkedArray:
        if self.size > _RECENT_BYTES:
            self.clear()
            self.size = 0
        self[key] = column
        self.size += column.nbytes + _COLUMN_BYTES
        return column


_recent = _Recent()
