"""What rows take on disk, measured by encoding some of them."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lvsim.harness.store import chunks
from lvsim.harness.tasks import Block
from lvsim.harness.units import amount

_PAGE_HEADER = 40  # The bytes of a column in a row group that do not grow with its rows
_LARGEST_GROUP_HEADER, _LONGEST_TEXT = 20_000, 1000


class Footprint:
    """The bytes of a `chunk` without rows, of each row `group` in it, and by key of the `rows`.

    `groups` counts, by key, the row groups that `blocks` fall into.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.rows: Counter[str] = Counter()
        self.groups: Counter[str] = Counter()
        size, sizes = _measure(blocks)
        for key, rows in sizes:
            self.rows[key] += rows
            self.groups[key] += 1
        whole = size - self.rows.total()
        size, [(_, rows)] = _measure(blocks[:1])
        single = size - rows
        self.group = (whole - single) / (len(sizes) - 1) if len(sizes) > 1 else single / 2
        self.chunk = max(single - self.group, 0)

    @staticmethod
    def at_most(blocks: Sequence[Block]) -> int:
        """A generous bound on the bytes of `blocks`, which takes no time to work out."""
        total = len(blocks) * _LARGEST_GROUP_HEADER
        for block in blocks:
            total += sum(each.nbytes for each in block.values.values())
            total += _LONGEST_TEXT * int(block.parts.sum())
            traces = (*block.fits.get("trace", ()), *block.fits.get("trace_costs", ()))
            total += sum(each.nbytes for each in traces if each is not None)
        return total


def too_little_disk(needed: float, free: float, out: Path) -> str:
    """The warning for a run that will not fit."""
    return (
        f"This run needs about {amount(needed)} of disk, but only {amount(free)} are free in "
        f"{out}. It will stop when the disk is full, and keep what it has stored. Free some "
        "space, or choose another --out."
    )


def _measure(blocks: Sequence[Block]) -> tuple[int, list[tuple[str, int]]]:
    """The size of `blocks` as a chunk, and for each row group its key and the size of its rows."""
    _, content = chunks.encode(blocks, {})
    file = pq.ParquetFile(pa.BufferReader(content))
    sizes = []
    for at, group in enumerate(json.loads(file.schema_arrow.metadata[b"lvsim"])["groups"]):
        stored = file.metadata.row_group(at)
        columns = (stored.column(each).total_compressed_size for each in range(stored.num_columns))
        sizes.append((group["key"], sum(max(size - _PAGE_HEADER, 0) for size in columns)))
    return content.size, sizes
