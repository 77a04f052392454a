"""R's serialised objects, as "R Internals" describes them under "Serialization Formats".

A workspace may hold anything, and its objects carry no lengths, so every kind must be read to get
past it. Only vectors and lists are kept. The package rdata stops at several kinds that ordinary
models hold, and expands some of R's short forms wrongly.
"""

import re
import struct
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SYMBOL, PAIRS, CHAR, LOGICAL, INTEGER, REAL, TEXT, LIST, SHORT = 1, 2, 9, 10, 13, 14, 16, 19, 238
_ENVIRONMENT, _CALL, _COMPLEX, _EXPRESSION, _BYTECODE = 4, 6, 15, 20, 21
_POINTER, _WEAK_REFERENCE, _RAW, _S4, _REFERENCE = 22, 23, 24, 25, 255
_LINKED = (PAIRS, 3, 5, _CALL, 17)  # with functions, promises and a function's dots
_PRIMITIVES = (7, 8)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the fixed environments and the like
_BY_NAME = (247, 248, 249)  # such as packages
_WITH_ATTRIBUTES, _REPEAT, _REPEATED = (239, 240), 243, 244  # calls within byte code
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_ENCODINGS = {1 << 14: "cp1252", 1 << 15: "utf-8"}
MISSING_INTEGER = -(2**31)


@dataclass(eq=False, repr=False)
class Node:
    """An object. Text is a list of (bytes or None, its own encoding or None), a linked list holds
    (name, node) pairs, and a short form, which R calls ALTREP, is (its class, its state)."""

    kind: int
    value: Any = None
    attributes: dict[str, "Node"] = field(default_factory=dict)

    def entries(self) -> dict[str, "Node"]:
        return dict(self.value) if self.kind == PAIRS else {}


# A step yields each step that it depends on and is sent its result, since R's objects may be
# nested more deeply than Python's calls can be.
Step = Generator[Any, Any, Any]


def parse(raw: bytes) -> tuple[Node, str | None]:
    """The file's one object, which for a workspace is a linked list, and its default encoding."""
    start = re.match(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n", raw)
    if start is None:
        raise ValueError("its header is damaged")
    source = _Text(raw[start.end() :]) if start[2] == b"A" else _Binary(raw, start.end(), start[2])
    version, _, _ = (source.integer() for _ in range(3))
    encoding = source.string(source.integer()).decode() if version > 2 else None
    steps, result = [_Parser(source).item()], None
    while True:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as done:
            steps.pop()
            if not steps:
                return done.value, encoding
            result = done.value


class _Binary:
    def __init__(self, raw: bytes, at: int, form: bytes) -> None:
        self.raw, self.at, self.order = memoryview(raw), at, ">" if form == b"X" else "<"

    def _take(self, size: int) -> memoryview:
        self.at += size
        if size < 0 or self.at > len(self.raw):
            raise EOFError("it ends too early")
        return self.raw[self.at - size : self.at]

    def integer(self) -> int:
        return struct.unpack(self.order + "i", self._take(4))[0]

    def numbers(self, count: int, code: str) -> np.ndarray:
        return np.frombuffer(self._take(count * int(code[1])), self.order + code)

    def string(self, size: int) -> bytes:
        return bytes(self._take(size))


class _Text:
    def __init__(self, raw: bytes) -> None:
        self.words = re.finditer(rb"\S+", raw)

    def _take(self) -> bytes:
        if (word := next(self.words, None)) is None:
            raise EOFError("it ends too early")
        return word[0]

    def integer(self) -> int:
        return MISSING_INTEGER if (word := self._take()) == b"NA" else int(word)

    def _real(self) -> float:
        word = self._take().decode()
        return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def numbers(self, count: int, code: str) -> np.ndarray:
        read = {"i4": self.integer, "f8": self._real, "u1": lambda: int(self._take(), 16)}[code]
        return np.array([read() for _ in range(count)], code)

    def string(self, size: int) -> bytes:
        escaped = (
            re.sub(rb"\\(.)", lambda m: m[1] if m[1] == b"?" else m[0], self._take())
            if size
            else b""
        )
        return escaped.decode("unicode_escape").encode("latin-1")


class _Parser:
    def __init__(self, source: _Binary | _Text) -> None:
        self.source, self.integer = source, source.integer
        self.seen: list[Node] = []  # what later objects refer to by number

    def item(self, flags: int | None = None) -> Step:
        flags = self.integer() if flags is None else flags
        node = Node(kind := flags & 255)
        if kind in _CONSTANTS:
            return node
        if kind == _REFERENCE:
            return self.seen[(flags >> 8 or self.integer()) - 1]
        if kind in _LINKED:
            return (yield self._linked(flags))
        if kind in (SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_BY_NAME):
            self.seen.append(node)
        node.value = yield self._value(kind, flags)
        if flags & _HAS_ATTRIBUTES or kind in (SHORT, _ENVIRONMENT):
            node.attributes = (yield self.item()).entries()
        return node

    def _value(self, kind: int, flags: int) -> Step:
        if kind in (LOGICAL, INTEGER, REAL, _COMPLEX, _RAW):
            code = "u1" if kind == _RAW else "f8" if kind in (REAL, _COMPLEX) else "i4"
            return self.source.numbers(self._length() * (1 + (kind == _COMPLEX)), code)
        if kind == CHAR or kind in _PRIMITIVES:
            return self._string(flags)
        if kind == SYMBOL:
            return (self._string(self.integer())[0] or b"").decode(errors="replace")
        if kind in (_ENVIRONMENT, *_BY_NAME):
            self.integer()  # whether it is locked, or a 0
        if kind in (TEXT, *_BY_NAME):
            return [self._string(self.integer()) for _ in range(self._length())]
        if kind == _BYTECODE:
            self.integer()  # how many of its calls are repeated
            return (yield self._bytecode())
        parts = {SHORT: 2, _POINTER: 2, _ENVIRONMENT: 3, _WEAK_REFERENCE: 0, _S4: 0}
        if kind not in (LIST, _EXPRESSION, *parts):
            raise ValueError(f"R has no object of type {kind}")
        items = []
        for _ in range(parts[kind] if kind in parts else self._length()):
            items.append((yield self.item()))
        return (items[0].value[0][1].value, items[1]) if kind == SHORT else items

    def _length(self) -> int:
        length = self.integer()
        return (self.integer() << 32) + self.integer() % 2**32 if length == -1 else length

    def _string(self, flags: int) -> tuple[bytes | None, str | None]:
        size = self.integer()
        return None if size == -1 else self.source.string(size), _ENCODINGS.get(flags & 3 << 14)

    def _linked(self, flags: int) -> Step:
        node = Node(flags & 255, [])
        while flags & 255 in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else None
            name = tag.value if tag and tag.kind == SYMBOL else ""
            node.value.append((name, (yield self.item())))
            flags = self.integer()
        yield self.item(flags)
        return node

    def _bytecode(self) -> Step:
        yield self.item()
        for _ in range(self.integer()):
            kind = self.integer()
            yield self._bytecode() if kind == _BYTECODE else self._compiled_call(kind)

    def _compiled_call(self, kind: int) -> Step:
        if kind in (_REPEAT, _REPEATED):
            self.integer()  # its number
            if kind == _REPEAT:
                return
            kind = self.integer()
        if kind in _WITH_ATTRIBUTES:
            yield self.item()
        yield self.item()  # the tag of a call, or else the constant itself
        if kind in (PAIRS, _CALL, *_WITH_ATTRIBUTES):
            for _ in ("head", "tail"):
                yield self._compiled_call(self.integer())
