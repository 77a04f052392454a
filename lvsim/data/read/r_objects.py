"""A data frame in one of R's `.rds` and `.RData` files.

Only the requested columns are converted, so a workspace may also hold models and functions.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lvsim.data import limits
from lvsim.data.read import r_stream as r
from lvsim.data.read.frames import from_pandas, numbered, wanted_names
from lvsim.data.read.r_stream import Node
from lvsim.data.read.table import Table, choose_table, find_header
from lvsim.data.read.text import detect_encoding
from lvsim.data.request import Request
from lvsim.errors import InputError

_PLAIN = (r.REAL, r.INTEGER, r.LOGICAL, r.TEXT)
_SECONDS = {"Date": 86_400, "POSIXct": 1}
_MISSING_INTEGER64 = np.iinfo(np.int64).min


def read_r(path: Path, name: str, request: Request) -> Table:
    """The data frame that has the requested columns, or the one that `request.sheet` names."""
    size, unit = path.stat().st_size, "bytes when unpacked"
    limits.check_limit(name, size, unit, limits.WORKBOOK_BYTES, "Save the table alone, as CSV.")
    stored, encoding = r.parse(path.read_bytes())
    reader = _Reader(name, request.encoding or encoding)
    frames = reader.frames(stored)
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, save as.data.frame() of the table.")
    headers = {key: reader.attribute(frame, "names") for key, frame in frames.items()}
    found = {key: find_header([header], request.columns)[1] for key, header in headers.items()}
    key = choose_table(found, name, request, "data frame")
    nodes = {
        title: reader.expanded(frames[key].value[headers[key].index(title)])
        for title in wanted_names(headers[key], 0, name, request)
    }
    columns = {title: reader.column(title, node) for title, node in nodes.items()}
    table = from_pandas(numbered(pd.DataFrame(columns)), name, request)
    # The package foreign keeps the labels on the frame, and haven keeps each on its column.
    kept = reader.attribute(frames[key], "var.labels")
    kept = kept or reader.attribute(frames[key], "variable.labels")
    on_frame = dict(zip(headers[key], kept, strict=False))
    for title, node in nodes.items():
        if label := next(iter(reader.attribute(node, "label")), on_frame.get(title)):
            table.variable_labels[title] = str(label).strip()
        if (labels := node.attributes.get("labels")) is not None:
            pairs = zip(reader.values(labels), reader.attribute(labels, "names"), strict=False)
            table.value_labels[title] = dict(pairs)
        table.missing_ranges[title] = reader.missing_ranges(node)
    return table


class _Reader:
    def __init__(self, name: str, encoding: str | None) -> None:
        self.name, self.encoding = name, encoding

    def frames(self, node: Node) -> dict[str, Node]:
        """The file's one object, a workspace's objects or a list's entries that are data frames."""
        objects = node.entries() or {"": node}
        if "data.frame" not in self.attribute(node, "class") and self.expanded(node).kind == r.LIST:
            entries = self.expanded(node).value
            names = self.attribute(node, "names") or map(str, range(1, len(entries) + 1))
            objects = dict(zip(names, entries, strict=True))
        return {
            key: self.expanded(each)
            for key, each in objects.items()
            if "data.frame" in self.attribute(each, "class")
        }

    def expanded(self, node: Node) -> Node:
        """The plain vector that one of R's short forms stands for."""
        if node.kind != r.SHORT:
            return node
        form, state = node.value
        if form in ("compact_intseq", "compact_realseq"):  # 1:n, in three numbers whatever n is
            count, start, step = state.value
            size, remedy = 8 * int(count), "Save the table alone, as CSV."
            limits.check_limit(self.name, size, "bytes unpacked", limits.WORKBOOK_BYTES, remedy)
            return Node(r.REAL, start + step * np.arange(int(count)), node.attributes)
        if form == "deferred_string":  # as.character() of numbers, which R has put off
            numbers = self.values(state.value[0][1])
            texts = [None if np.isnan(each) else f"{each + 0:.15g}".encode() for each in numbers]
            return Node(r.TEXT, [(text, "ascii") for text in texts], node.attributes)
        if form.startswith("wrap_"):
            state = state.value[0][1] if state.kind == r.PAIRS else state.value[0]
        elif not form.startswith("arrow::"):  # Its state is the vector itself.
            raise InputError(
                f"{self.name} holds a vector in the form {form!r}, which only R can read. In R, "
                "save the table as CSV."
            )
        inner = self.expanded(state)
        return Node(inner.kind, inner.value, node.attributes)

    def attribute(self, node: Node, key: str) -> list[Any]:
        found = node.attributes.get(key)
        return [] if found is None else self.values(found).dropna().tolist()

    def values(self, node: Node) -> pd.Series:
        """A plain vector, whatever its class. Other objects are empty."""
        node = self.expanded(node)
        if node.kind == r.TEXT:
            return pd.Series([self._text(*each) for each in node.value], dtype=object)
        if node.kind not in _PLAIN:
            return pd.Series([], dtype=object)
        numbers = pd.Series(node.value.astype(float))
        numbers = numbers if node.kind == r.REAL else numbers.mask(numbers == r.MISSING_INTEGER)
        return numbers.astype("boolean") if node.kind == r.LOGICAL else numbers

    def missing_ranges(self, node: Node) -> list[tuple[Any, Any]]:
        """haven can keep the values that an SPSS file declares missing."""
        ranges = [(value, value) for value in self.attribute(node, "na_values")]
        return ranges + ([(span[0], span[1])] if (span := self.attribute(node, "na_range")) else [])

    def column(self, title: str, node: Node) -> pd.Series:
        classes, shape = self.attribute(node, "class"), self.attribute(node, "dim")
        if node.kind not in _PLAIN or np.prod(shape[1:]) != 1:
            raise InputError(
                f"{self.name}: column {title!r} is a list or a matrix. Split it into plain columns."
            )
        if "integer64" in classes:  # The package bit64 keeps its integers in the bits of doubles.
            whole = node.value.astype(float).view(np.int64)
            return pd.Series(whole, dtype=object).mask(whole == _MISSING_INTEGER64)
        values = self.values(node)
        if "factor" in classes:
            levels = self.values(node.attributes["levels"])
            labels = levels.reindex(values.fillna(0).astype(int) - 1).to_numpy()
            order = levels.dropna().unique()
            return pd.Series(pd.Categorical(labels, order, ordered="ordered" in classes))
        for kind in _SECONDS.keys() & classes:
            return pd.to_datetime(values * _SECONDS[kind], unit="s")
        for low, high in self.missing_ranges(node):
            values = values.mask(values == low if low == high else values.between(low, high))
        return values

    def _text(self, raw: bytes | None, encoding: str | None) -> str | None:
        if raw is None:
            return None
        try:
            return raw.decode(encoding or self.encoding or "utf-8")
        except (UnicodeError, LookupError):
            return raw.decode(detect_encoding(raw), errors="replace")
