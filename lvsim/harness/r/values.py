"""Values on their way to R and back, in R's own serialisation (R Internals, section 1.8).

Only vectors and lists are ever written, so nothing that is sent can be code.
"""

import dataclasses
import struct
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np

from lvsim.harness.contract import BadReturn, Estimate, kind_of
from lvsim.harness.vectors import is_labelled

_SYMBOL, _PAIR, _CHARS, _LOGICAL, _INTEGER, _DOUBLE, _STRINGS, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_NULL = 254
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _UTF_8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
_HEADER = b"X\n" + struct.pack(">3i", 2, 0x030500, 0x020300)
_MISSING_INTEGER = -(2**31)


class Integers(bytes):
    """Big-endian words, which R gets as its integers bit for bit."""


class Rows(dict[str, np.ndarray]):
    """Arrays with a row for each unit, which R gets as a data frame. A column may be a matrix."""


class Arguments(list[tuple[str, Any]]):
    """The names and values of a call. A positional argument has an empty name."""


def serialise(value: Any) -> bytes:
    """What R's `unserialize` turns into the counterpart of `value`."""
    return _HEADER + _item(value)


def deserialise(content: bytes) -> Any:
    """Lists, doubles and strings without attributes, as `server.R` sends them."""
    return _read(BytesIO(content[len(_HEADER) :]))


def restore(plain: Any) -> Any:
    """The Python counterpart of what `plain` in `server.R` has made of a value."""
    if plain is None:
        return None
    values, names, shape, (kind,) = plain
    if kind == "list":
        items = list(map(restore, values))
        return dict(zip(names, items, strict=True)) if names else items
    if kind == "character":
        return values[0] if len(values) == 1 else np.array(values, object)
    if len(values) == 1 and not names:
        return float(values[0])
    if names:
        import pandas as pd

        return pd.Series(values, names)
    return values.reshape(shape.astype(int), order="F") if len(shape) else values


def as_estimate(value: Any) -> Any:
    """An Estimate for `list(estimate = , se = )` or `c(estimate = , se = )`; else `value`."""
    if isinstance(value, dict) or is_labelled(value):
        parts = dict(value.items())
        if parts and parts.keys() <= {*Estimate._fields, "null"}:
            return Estimate(**{name: _unnamed(part) for name, part in parts.items()})
    return _unnamed(value)


def _unnamed(value: Any) -> Any:
    """R's functions leave all sorts of names on a single number."""
    return float(value.iloc[0]) if is_labelled(value) and len(value) == 1 else value


def _item(value: Any) -> bytes:
    if value is None:
        return _words(_NULL)
    if isinstance(value, Integers):
        return _vector(_INTEGER, len(value) // 4, value)
    if isinstance(value, str):
        return _strings([value])
    if isinstance(value, bool | int | float | np.generic):
        return _array(np.array([float(value) if type(value) is int else value]))
    if isinstance(value, np.ndarray):
        return _array(value, **({"dim": np.array(value.shape)} if value.ndim > 1 else {}))
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        return _frame({name: _column(column) for name, column in value.items()}, len(value))
    if is_labelled(value):
        return _column(value, names=list(map(str, value.index)))
    if dataclasses.is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return _named_list(list(map(str, value)), list(value.values()))
    if isinstance(value, list | tuple | range):
        kinds = {float if type(item) is int else type(item) for item in value}
        if len(kinds) == 1 and issubclass(kind := kinds.pop(), bool | float | str | np.generic):
            return _array(np.array(value, kind))
        return _vector(_LIST, len(value), b"".join(map(_item, value)))
    raise _cannot_send(kind_of(value))


def _named_list(names: Sequence[str], values: Sequence[Any]) -> bytes:
    """A list whose `names` may be empty or repeat."""
    return _vector(_LIST, len(values), b"".join(map(_member, values)), names=np.array(names, str))


def _member(value: Any) -> bytes:
    if isinstance(value, Rows):
        columns = {name: _item(column) for name, column in value.items()}
        return _frame(columns, len(next(iter(value.values()))))
    if isinstance(value, Arguments):
        return _named_list([name for name, _ in value], [each for _, each in value])
    return _item(value)


def _frame(columns: Mapping[Any, bytes], rows: int) -> bytes:
    row_names = Integers(_words(_MISSING_INTEGER, -rows))
    attributes = {"names": list(map(str, columns)), "class": "data.frame", "row.names": row_names}
    return _vector(_LIST, len(columns), b"".join(columns.values()), **attributes)


def _column(series: Any, **attributes: Any) -> bytes:
    if series.dtype == "category":
        codes = series.cat.codes.to_numpy(np.int64)
        words = np.where(codes < 0, _MISSING_INTEGER, codes + 1).astype(">i4").tobytes()
        attributes["levels"] = list(map(str, series.cat.categories))
        attributes["class"] = ["ordered", "factor"] if series.cat.ordered else "factor"
        return _vector(_INTEGER, len(codes), words, **attributes)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return _array(series.to_numpy(), **attributes)
    return _array(series.to_numpy(object, na_value=None), **attributes)


def _array(array: np.ndarray, **attributes: Any) -> bytes:
    flat, kind = array.ravel("F"), array.dtype.kind
    if kind == "O":
        known = [item for item in flat if item is not None and item == item]
        if known and all(isinstance(item, str) for item in known):
            return _strings([x if isinstance(x, str) else None for x in flat], **attributes)
        if not all(isinstance(item, int | float | np.number | np.bool_) for item in known):
            return _vector(_LIST, len(flat), b"".join(map(_item, flat)), **attributes)
        flat, kind = flat.astype(float), "f"
    if kind == "U":
        return _strings(flat.tolist(), **attributes)
    if kind == "b" or (kind in "iu" and np.abs(flat, dtype=float).max(initial=0) < 2**31):
        code = _LOGICAL if kind == "b" else _INTEGER
        return _vector(code, len(flat), flat.astype(">i4").tobytes(), **attributes)
    if kind not in "iuf":
        raise _cannot_send(f"an array of {array.dtype}")
    return _vector(_DOUBLE, len(flat), flat.astype(">f8").tobytes(), **attributes)


def _strings(texts: Sequence[str | None], **attributes: Any) -> bytes:
    return _vector(_STRINGS, len(texts), b"".join(map(_chars, texts)), **attributes)


def _chars(text: str | None) -> bytes:
    if text is None:
        return _words(_CHARS, -1)
    if "\0" in text:
        raise _cannot_send("a string with a NUL character")
    content = text.encode(errors="replace")
    return _words(_CHARS | _UTF_8, len(content)) + content


def _vector(code: int, length: int, content: bytes, **attributes: Any) -> bytes:
    if not attributes:
        return _words(code, length) + content
    pairs = (
        _words(_PAIR | _HAS_TAG, _SYMBOL) + _chars(name) + _item(value)
        for name, value in attributes.items()
    )
    flags = code | _HAS_ATTRIBUTES | _IS_OBJECT * ("class" in attributes)
    return b"".join([_words(flags, length), content, *pairs, _words(_NULL)])


def _words(*words: int) -> bytes:
    return struct.pack(f">{len(words)}i", *words)


def _cannot_send(what: str) -> BadReturn:
    return BadReturn(
        f"is in R, which cannot be given {what}. Let the data be numbers, strings, arrays and "
        "data frames, or dicts and lists of them."
    )


def _read(stream: BytesIO) -> Any:
    code = stream.read(4)[-1]
    if code == _NULL:
        return None
    length = int.from_bytes(stream.read(4), signed=True)
    if code == _CHARS:
        return None if length < 0 else stream.read(length).decode(errors="replace")
    if code == _DOUBLE:
        values = np.frombuffer(stream.read(8 * length), ">f8")
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN.
    return [_read(stream) for _ in range(length)]
