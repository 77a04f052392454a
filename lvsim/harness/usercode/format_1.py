"""The fingerprint by which store format 1 named the rows of a user's function.

It serves only to find those rows again, so it must never change. It misses many edits, which is
why such rows are checked before they are taken over.
"""

import dis
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from lvsim.harness.usercode.origin import is_installed, released_home
from lvsim.harness.usercode.sources import read

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic)


def format_1_fingerprint(function: Callable[..., Any], folder: Path | None) -> str:
    """Empty if that release could not have run `function`. `folder` is the one it was named in."""
    try:
        return _Walk(function, folder).digest
    except Exception:
        return ""


class _Walk:
    def __init__(self, function: Callable[..., Any], folder: Path | None) -> None:
        self._folder = folder
        self._home = str(getattr(function, "__module__", "")).partition(".")[0]
        self._seen: dict[int, tuple[int, Any]] = {}
        self._hash = hashlib.sha256()
        self._add(function)
        self.digest = self._hash.hexdigest()[:32]

    def _note(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _is_users(self, name: str | None) -> bool:
        if is_installed(sys.modules.get(name or "")):
            return str(name).partition(".")[0] == self._home not in ("lvsim", "functools")
        return True

    def _add(self, value: Any) -> None:
        if isinstance(value, _SCALARS):
            self._note(value)
        elif isinstance(value, tuple):
            self._note("tuple", len(value))
            for item in value:
                self._add(item)
        elif isinstance(value, set | frozenset):
            self._add(tuple(sorted(value, key=repr)))
        elif id(value) in self._seen:
            self._note("again", self._seen[id(value)][0])
        else:
            # Holding the value keeps Python from reusing its id.
            self._seen[id(value)] = (len(self._seen), value)
            self._add_object(value)

    def _add_object(self, value: Any) -> None:
        if isinstance(value, list):
            self._add(tuple(value))
        elif isinstance(value, Mapping):
            self._add(tuple(value.items()))
        elif isinstance(value, np.ndarray):
            content = tuple(value.flat) if value.dtype.hasobject else value.tobytes()
            self._add((str(value.dtype), value.shape, content))
        elif isinstance(value, partial):
            self._add((value.func, value.args, value.keywords))
        elif isinstance(value, MethodType):
            self._add((value.__func__, value.__self__))
        elif isinstance(value, property):
            self._add(value.fget)
        elif isinstance(value, ModuleType):
            self._note(value.__name__.rpartition(".")[2])
        elif isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__")):
            self._add_function(value)
        elif isinstance(value, type) and self._is_users(value.__module__):
            members = vars(value).items()
            own = [(k, v) for k, v in members if inspect.isfunction(v) or not k.startswith("_")]
            self._add((value.__bases__, own))
        elif callable(value) and hasattr(value, "__wrapped__"):
            self._add(value.__wrapped__)
        elif isinstance(value, type | FunctionType):
            self._note(released_home(value.__module__), value.__qualname__)
        elif self._is_users(type(value).__module__):
            self._add((type(value), getattr(value, "__dict__", None)))
        else:
            self._note(type(value).__qualname__)
            with suppress(Exception):
                self._hash.update(pickle.dumps(value, protocol=4))

    def _add_function(self, function: FunctionType) -> None:
        steps = list(_instructions(function.__code__))
        self._add((tuple(steps), function.__defaults__, function.__kwdefaults__))
        names = sorted({name for _, name in steps if isinstance(name, str)})
        used = sorted({name for step, name in steps if step in ("LOAD_GLOBAL", "LOAD_NAME")})
        values = [function.__globals__[name] for name in used if name in function.__globals__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                values.append(cell.cell_contents)
        opened = set()
        for value in values:
            self._add(value)
            if isinstance(value, ModuleType) and value not in opened:
                opened.add(value)
                if self._is_users(value.__name__):
                    values += [vars(value)[name] for name in names if name in vars(value)]
        # An import inside the function leaves no object to follow, so its whole text counts.
        imported = {name.partition(".")[0] for step, name in steps if step == "IMPORT_NAME"}
        for path in _files(self._folder, imported - {"", "lvsim"}) if self._folder else ():
            self._note(read(path))


def _files(folder: Path, packages: set[str]) -> list[Path]:
    found = {}
    for top in packages:
        is_package = (folder / top / "__init__.py").is_file()
        for path in (folder / top).rglob("*.py") if is_package else folder.glob(f"{top}.py"):
            name = ".".join(path.relative_to(folder).with_suffix("").parts)
            found[name.removesuffix(".__init__")] = path
    return [found[name] for name in sorted(found)]


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Each step with its argument's value, which a docstring does not shift as it does indices."""
    yield "ARGUMENTS", code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname == "KW_NAMES":
            yield step.opname, code.co_consts[step.arg or 0]
        else:
            yield step.opname, step.argval
