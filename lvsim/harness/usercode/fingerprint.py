"""A digest of all that a user's function holds, so that an edit makes its stored rows stale.

Objects are taken apart as `pickle` would, so a wrapper, an instance or a class counts with all that
is in it. A function counts with its code and the globals that it names. Where it is in doubt what
the code reaches, whole modules count. What no walk can see is left to `run/recheck.py`.
"""

import ast
import dis
import hashlib
import re
import sys
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

from lvsim.harness.usercode.generators import GENERATORS, is_global
from lvsim.harness.usercode.origin import is_installed, is_users, released_home
from lvsim.harness.usercode.sources import IMPORTERS, absolute_names, collect

_ATOMS = frozenset({type(None), type(...), bool, int, float, complex, str, range})
_MADE_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_DOTTED = re.compile(r"[\w.]{1,100}")
_CACHES = (weakref.WeakKeyDictionary, weakref.WeakValueDictionary, weakref.WeakSet)
# Code that names one of these can reach any member of a module, or any global of its own.
_ANY_MEMBER = frozenset({"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "getmembers"})
_ANY_GLOBAL = frozenset({"globals", "eval", "exec"})
_origin = ContextVar("origin", default="")


@contextmanager
def copied_from(folder: str) -> Iterator[None]:
    """In this block, a path in `folder` counts as it did when the study lay there."""
    token = _origin.set(folder)
    try:
        yield
    finally:
        _origin.reset(token)


class Fingerprint:
    """Walks from `function` through all that it holds. `folder` is the study's, if it lies there.

    On the way it meets the user's `modules`, the `files` that are imported inside a function, and
    random `generators` other than the global ones. `reads_globals` is true if some function looks
    its globals up by a computed name.
    """

    def __init__(self, function: Any, folder: Path | None = None) -> None:
        self.modules: set[ModuleType] = set()
        self.generators: list[Any] = []
        self.reads_globals = False
        self._folders = [str(folder.absolute()), _origin.get()] if folder else []
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._names: set[str] = set()
        self._imports: list[str] = []
        self._unread: list[dict[str, Any]] = []

        # The code of an installed function counts too, if it is the one that was named.
        wanted = [function, getattr(function, "__code__", None)]
        while wanted:
            while wanted:
                wanted += reversed(self._visit(wanted.pop()))
            wanted = self._named_members()
        self.files = collect(folder, *self._imports)
        for name, source in sorted(self.files.items()):
            self._note(name, _without_layout(source.text))
        self.digest = self._hash.hexdigest()[:32]

    def _note(self, *parts: object) -> None:
        self._hash.update(ascii(parts).encode())

    def _visit(self, value: Any) -> Sequence[Any]:
        """Count `value` itself, and give its parts."""
        kind = type(value)
        if kind is str or isinstance(value, PurePath):
            # A study may move with its folder.
            home = next(filter(str(value).startswith, self._folders), "")
            self._note(str(value).removeprefix(home))
        elif kind in (bytes, bytearray):
            self._note(hashlib.sha256(value).digest())
        elif kind in _ATOMS or (kind in (tuple, list) and _ATOMS.issuperset(map(type, value))):
            self._note(value)
        elif kind is not tuple and id(value) in self._seen:
            self._note("again", self._seen[id(value)][0])
        else:
            # Holding the value keeps Python from reusing its id.
            self._seen.setdefault(id(value), (len(self._seen), value))
            parts = self._parts(value)
            self._note(kind.__qualname__, len(parts))
            return parts
        return ()

    def _parts(self, value: Any) -> Sequence[Any]:
        kind = type(value)
        if kind in (tuple, list):
            return value
        if kind in (dict, MappingProxyType):
            return [part for item in value.items() for part in item]
        if kind in (set, frozenset):
            return sorted(value, key=repr)
        if isinstance(value, GENERATORS):
            # Its state does not count, since it is seeded for each replication.
            self.generators += [] if is_global(value) else [value]
            return ()
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, CodeType):
            return [(step.opname, _argument(step, value)) for step in _steps(value)] + [
                value.co_varnames[: value.co_argcount + value.co_kwonlyargcount],
                value.co_exceptiontable,
            ]
        if name := _library_name(value):
            return name
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return _contents(value)

    def _module(self, module: ModuleType) -> Sequence[Any]:
        if not is_installed(module):
            self.modules.add(module)
            self._unread.append(_members(vars(module)))
        return [module.__name__]

    def _named_members(self) -> list[Any]:
        """Those members of the modules met so far that the code met so far may reach."""
        everything = not _ANY_MEMBER.isdisjoint(self._names)
        return [
            (name, members.pop(name))
            for members in self._unread
            for name in sorted(members)
            if everything or name in self._names
        ]

    def _class(self, kind: type) -> Sequence[Any]:
        self._meet(kind.__module__)
        members = {
            name: member
            for name, member in vars(kind).items()
            if not name.startswith(("__", "_abc_"))
            or isinstance(member, FunctionType | classmethod | staticmethod)
        }
        return [type(kind), kind.__bases__, members]

    def _function(self, function: FunctionType) -> Sequence[Any]:
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                parts.append(cell.cell_contents)
        namespace = function.__globals__
        if not is_users(namespace):  # A library's wrapper, whose closure holds what it wraps.
            return parts[1:]
        self._meet(namespace.get("__name__"))
        steps = list(_all_steps(function.__code__))
        names = {step.argval for step in steps if isinstance(step.argval, str)}
        used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        self._names |= names
        self._imports += _imported(steps, namespace.get("__package__") or "")
        if names & IMPORTERS:
            self._imports += [str(namespace.get("__name__")), *filter(_DOTTED.fullmatch, names)]
        if (used & _ANY_GLOBAL or "modules" in names) and namespace.get("__name__") != "__main__":
            self.reads_globals = True
            used |= _members(namespace).keys()
        return [*parts, {name: namespace[name] for name in sorted(used & namespace.keys())}]

    def _meet(self, name: str | None) -> None:
        if (module := sys.modules.get(name or "")) and not is_installed(module):
            self.modules.add(module)


def _members(namespace: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in namespace.items() if not name.startswith("__")}


def _library_name(value: Any) -> tuple[str, str] | None:
    """Where a library keeps this class or function, if it is one of a library's."""
    if not callable(value) or (isinstance(value, FunctionType) and is_users(value.__globals__)):
        return None
    home, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (
        isinstance(home, str) and isinstance(name, str) and is_installed(sys.modules.get(home))
    ):
        return None
    if isinstance(value, FunctionType):
        return None if "<" in name else (released_home(home), name)
    is_built_in = isinstance(value, type) and not value.__flags__ & _MADE_AT_RUN_TIME
    is_there = is_built_in or vars(sys.modules[home]).get(name) is value
    return (released_home(home), name) if is_there else None


def _contents(value: Any) -> Sequence[Any]:
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, classmethod | staticmethod):
        return [value.__func__]
    if isinstance(value, _CACHES):
        return []
    attributes = getattr(value, "__dict__", {})
    if "__wrapped__" in attributes and _library_name(type(value)):
        return [attributes["__wrapped__"]]  # The rest is a cache or a compiler's state.
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        reduced = None
    if not isinstance(reduced, tuple):
        return [type(value), reduced, attributes if reduced is None else None]
    return [type(value), *(list(each) if isinstance(each, Iterator) else each for each in reduced)]


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def _all_steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from _steps(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_steps(constant)


def _argument(step: dis.Instruction, code: CodeType) -> Any:
    """The argument's value, which a new docstring does not shift as it does the index."""
    return code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval


def _imported(steps: list[dis.Instruction], package: str) -> Iterator[str]:
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield from absolute_names(step.argval, level.argval, members.argval or (), package)


def _without_layout(text: str) -> str:
    try:
        return ast.dump(ast.parse(text))
    except (SyntaxError, ValueError):
        return text
