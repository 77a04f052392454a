"""A data frame in one of R's `.rds` and `.RData` files.

Only the requested columns are converted, so a workspace may also hold models and functions.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lvsim.data import limits
from lvsim.data.read.frames import from_pandas, numbered, wanted_names
from lvsim.data.read.table import Table, choose_table, find_header
from lvsim.data.read.text import detect_encoding
from lvsim.data.request import Request
from lvsim.errors import InputError

Node = Any  # an object of rdata's parser
_SECONDS = {"Date": 86_400, "POSIXct": 1}
_MISSING_INTEGER64 = np.iinfo(np.int64).min


def read_r(path: Path, name: str, request: Request) -> Table:
    """The data frame that has the requested columns, or the one that `request.sheet` names."""
    size, unit = path.stat().st_size, "bytes when unpacked"
    limits.check_limit(name, size, unit, limits.WORKBOOK_BYTES, "Save the table alone, as CSV.")
    parsed = _parse(path.read_bytes(), name)
    reader = _Reader(name, request.encoding or parsed.extra.encoding)
    frames = reader.frames(parsed.object)
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, save as.data.frame() of the table.")
    headers = {key: reader.attribute(frame, "names") for key, frame in frames.items()}
    found = {key: find_header([header], request.columns)[1] for key, header in headers.items()}
    key = choose_table(found, name, request, "data frame")
    nodes = {
        title: _resolved(frames[key].value[headers[key].index(title)])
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
        if (labels := _attributes(node).get("labels")) is not None:
            pairs = zip(reader.values(labels), reader.attribute(labels, "names"), strict=False)
            table.value_labels[title] = dict(pairs)
    return table


def _parse(raw: bytes, name: str) -> Any:
    from rdata import parser

    def within_limit(expand: Any) -> Any:
        def checked(state: Node) -> Any:
            length = int(state.value[0])  # R stores 1:n in three numbers, whatever n is.
            remedy = "Save the table alone, as CSV."
            limits.check_limit(name, 8 * length, "bytes unpacked", limits.WORKBOOK_BYTES, remedy)
            return expand(state)

        return checked

    constructors = {
        kind: within_limit(expand) if kind.startswith(b"compact_") else expand
        for kind, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    with warnings.catch_warnings(action="ignore"):
        return parser.parse_data(raw, altrep_constructor_dict=constructors)


def _resolved(node: Node) -> Node:
    return node.referenced_object or node


def _pairs(node: Node) -> dict[str, Node]:
    """The entries of one of R's linked lists, by name."""
    entries = {}
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            key = _resolved(node.tag).value.value.decode(errors="replace")
            entries[key] = _resolved(node.value[0])
        node = node.value[1]
    return entries


def _attributes(node: Node) -> dict[str, Node]:
    return _pairs(node.attributes)


class _Reader:
    def __init__(self, name: str, encoding: str | None) -> None:
        self.name, self.encoding = name, encoding

    def frames(self, node: Node) -> dict[str, Node]:
        """The file's one object, a workspace's objects or a list's entries that are data frames."""
        objects = _pairs(node) or {"": node}
        if node.info.type.name == "VEC" and "data.frame" not in self.attribute(node, "class"):
            names = self.attribute(node, "names") or map(str, range(1, len(node.value) + 1))
            objects = dict(zip(names, map(_resolved, node.value), strict=True))
        return {
            key: each
            for key, each in objects.items()
            if "data.frame" in self.attribute(each, "class")
        }

    def attribute(self, node: Node, key: str) -> list[Any]:
        found = _attributes(node).get(key)
        return [] if found is None else self.values(found).dropna().tolist()

    def values(self, node: Node) -> pd.Series:
        """A plain vector, whatever its class. Other objects are empty."""
        kind = node.info.type.name
        if kind == "STR":
            return pd.Series([self._text(each) for each in node.value], dtype=object)
        if kind not in ("REAL", "INT", "LGL"):
            return pd.Series([], dtype=object)
        numbers = pd.Series(np.ma.filled(node.value.astype(float), np.nan))
        return numbers.astype("boolean") if kind == "LGL" else numbers

    def column(self, title: str, node: Node) -> pd.Series:
        classes, shape = self.attribute(node, "class"), self.attribute(node, "dim")
        if node.info.type.name not in ("REAL", "INT", "LGL", "STR") or np.prod(shape[1:]) != 1:
            raise InputError(
                f"{self.name}: column {title!r} is a list or a matrix. Split it into plain columns."
            )
        if "integer64" in classes:  # The package bit64 keeps its integers in the bits of doubles.
            whole = np.ma.getdata(node.value).astype(float).view(np.int64)
            return pd.Series(whole, dtype=object).mask(whole == _MISSING_INTEGER64)
        values = self.values(node)
        if "factor" in classes:
            levels = self.values(_attributes(node)["levels"])
            labels = levels.reindex(values.fillna(0).astype(int) - 1).to_numpy()
            order = levels.dropna().unique()
            return pd.Series(pd.Categorical(labels, order, ordered="ordered" in classes))
        for kind in _SECONDS.keys() & classes:
            return pd.to_datetime(values * _SECONDS[kind], unit="s")
        # haven can keep the values that an SPSS file declares missing.
        if span := self.attribute(node, "na_range"):
            values = values.mask(values.between(*span))
        return values.mask(values.isin(self.attribute(node, "na_values")))

    def _text(self, node: Node) -> str | None:
        from rdata.parser import CharFlags

        if node.value is None:
            return None
        marked = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        own = next((name for flag, name in marked.items() if node.info.gp & flag), self.encoding)
        try:
            return node.value.decode(own or "utf-8")
        except (UnicodeError, LookupError):
            return node.value.decode(detect_encoding(node.value), errors="replace")
