"""The store's Parquet files: a row per replication and method, a row group per run of like rows."""

import json
import re
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lvsim.harness.tasks import Block, FitRow, Quantity

CHUNK_NAME = re.compile(r"[0-9a-f]{16}-([0-9a-f]{8})\.parquet")
NUMBERS = ("estimate", "se", "truth")
FIT_TYPES = {
    "treatment": pa.string(),
    "status": pa.string(),
    "iterations": pa.int64(),
    "loglik": pa.float64(),
    "seconds": pa.float64(),
    "message": pa.string(),
    "versions_fitted": pa.int64(),
    "versions_true": pa.int64(),
    "passes": pa.float64(),
    "objective": pa.float64(),
    "trace": pa.list_(pa.float64()),
}
_SCHEMA = pa.schema(
    {"key": pa.string(), "replication": pa.int32()}
    | {name: pa.list_(pa.float64()) for name in NUMBERS}
    | {name: pa.list_(kind) for name, kind in FIT_TYPES.items()}
)
_REPETITIVE = ["key", *(f"{name}.list.element" for name in ("truth", "treatment", "status"))]


@dataclass(frozen=True)
class Segment:
    """A row group. `rows` picks those that count, if another chunk holds the rest already."""

    path: Path
    group: int
    key: str
    quantities: tuple[Quantity, ...]
    software: str
    raised: bool
    replications: np.ndarray
    rows: np.ndarray | None = None

    def read(self, columns: Iterable[str]) -> pa.Table:
        """The named columns, a row per replication."""
        with pq.ParquetFile(self.path, metadata=_footer(self.path)) as file:
            table = file.read_row_group(self.group, list(columns), use_threads=False)
        return table if self.rows is None else table.take(self.rows)

    def numbers(self, columns: Iterable[str]) -> list[np.ndarray]:
        """Some of NUMBERS, each with a row per replication and a column per quantity."""
        table, shape = self.read(columns), (len(self.replications), len(self.quantities))
        return [flatten(table[name]).to_numpy().reshape(shape) for name in columns]


def flatten(lists: pa.ChunkedArray) -> pa.Array:
    """The items of a column of lists."""
    return lists.combine_chunks().flatten()


def encode(blocks: Iterable[Block]) -> tuple[str, pa.Buffer]:
    """A chunk's name and bytes. The name sorts by age and ends in the checksum of the bytes."""
    groups = defaultdict(list)
    for block in blocks:
        groups[block.key, block.quantities, block.software, block.raised].append(block)
    layouts = {quantities: None for _, quantities, _, _ in groups}
    number = {quantities: at for at, quantities in enumerate(layouts)}
    index = {
        "quantities": list(layouts),
        "groups": [
            {"key": key, "quantities": number[quantities], "software": software, "raised": raised}
            for key, quantities, software, raised in groups
        ],
    }
    schema = _SCHEMA.with_metadata({"lvsim": json.dumps(index, default=_native)})
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink, schema, compression="zstd", use_dictionary=_REPETITIVE, write_statistics=False
    ) as writer:
        for group in groups.values():
            table = _table(group)
            writer.write_table(table, row_group_size=len(table))
    content = sink.getvalue()
    return f"{time.time_ns():016x}-{zlib.crc32(content):08x}.parquet", content


def read_index(path: Path) -> list[Segment] | None:
    """The segments of a chunk, or None if its bytes are not those that were written."""
    content = path.read_bytes()
    if f"-{zlib.crc32(content):08x}." not in path.name:
        return None
    file = pq.ParquetFile(pa.BufferReader(content))
    index = json.loads(file.schema_arrow.metadata[b"lvsim"])
    layouts = [_shared(tuple(map(tuple, quantities))) for quantities in index["quantities"]]
    numbers = np.array(file.read(["replication"], use_threads=False)["replication"])
    sizes = [file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)]
    return [
        Segment(path, at, g["key"], layouts[g["quantities"]], g["software"], g["raised"], rows)
        for at, (g, rows) in enumerate(
            zip(index["groups"], np.split(numbers, np.cumsum(sizes)[:-1]), strict=True)
        )
    ]


def _table(blocks: list[Block]) -> pa.Table:
    replications = np.concatenate([block.replications for block in blocks])
    columns = {"key": pa.repeat(blocks[0].key, len(replications)), "replication": replications}
    offsets = np.arange(len(replications) + 1) * len(blocks[0].quantities)
    for name in NUMBERS:
        values = np.concatenate([getattr(block, name) for block in blocks]).ravel()
        columns[name] = pa.ListArray.from_arrays(offsets, values)
    rows = [parts for block in blocks for parts in block.fits]
    offsets = np.cumsum([0, *map(len, rows)])
    fields = zip(*(fit for parts in rows for fit in parts), strict=True)
    for name, items in zip(FitRow._fields, fields, strict=True):
        columns[name] = pa.ListArray.from_arrays(offsets, pa.array(items, FIT_TYPES[name]))
    return pa.table(columns, schema=_SCHEMA)


def _native(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else str(label)


@lru_cache(maxsize=1024)
def _shared(quantities: tuple[Quantity, ...]) -> tuple[Quantity, ...]:
    """One copy of a layout, however many thousand chunks repeat it."""
    return quantities


@lru_cache(maxsize=256)
def _footer(path: Path) -> pq.FileMetaData:
    return pq.read_metadata(path)
