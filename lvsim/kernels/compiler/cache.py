"""The kernels' disk cache. Code loads only if it was built from these sources for this CPU.

Numba's own cache keeps an index beside numbered data files, and trusts that the two agree. A failed
write, or two machines that compile at once, break that trust. Here each kernel, signature and kind
of CPU has one file, which is replaced whole and carries a seal over its sources and its content.
"""

import hashlib
import pickle
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import llvmlite
import numba
from numba.core import caching, serialize

from lvsim.kernels.compiler.simd import LANES

_PACKAGE = Path(__file__).parents[2]


def _read_sources() -> bytes:
    """A digest of the text of all kernels."""
    paths = sorted((_PACKAGE / "kernels").rglob("[!.]*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


_SOURCES = _read_sources()


def _ingredients(function: Callable[..., Any]) -> list[Any]:
    """`function`, and the values and functions that it encloses, at any depth."""
    found: list[Any] = []
    wanted: list[Any] = [function]
    while wanted:
        value = wanted.pop()
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, tuple):
            wanted += value
        elif not isinstance(value, FunctionType):
            found.append(value)
        elif not any(value is each for each in found):
            found.append(value)
            wanted += [cell.cell_contents for cell in value.__closure__ or ()]
    return found


def _text_of(function: FunctionType) -> bytes:
    """The file of a function that lies outside lvsim, or the code of one that has no file."""
    code, path = function.__code__, Path(function.__code__.co_filename)
    if not path.is_file():
        return serialize.dumps((code.co_code, code.co_consts, code.co_names))
    return b"" if _PACKAGE in path.parents else path.read_bytes()


class _Key(NamedTuple):
    build: bytes  # The kernel, its signature, the kind of CPU, the lanes and the compiler
    sources: bytes

    def seal(self, payload: bytes) -> bytes:
        return hashlib.sha256(self.build + self.sources + payload).digest()


class _SealedFiles:
    """Stands in for Numba's index and data files."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: _Key) -> Any:
        content = self._path(key).read_bytes()
        seal, payload = content[:32], content[32:]
        return pickle.loads(payload) if seal == key.seal(payload) else None

    def save(self, key: _Key, data: Any) -> None:
        if _read_sources() != _SOURCES:  # Edited meanwhile, so this code may be of either text.
            return
        path, payload = self._path(key), serialize.dumps(data)
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            partial.write_bytes(key.seal(payload) + payload)
            partial.replace(path)
        finally:
            # Those of killed writers go too. A live writer loses nothing but a second copy.
            for leftover in self._folder.glob(f"{path.stem}.*.partial"):
                leftover.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbi"):
            path.unlink(missing_ok=True)

    def _path(self, key: _Key) -> Path:
        return self._folder / f"{self._name}-{hashlib.sha256(key.build).hexdigest()[:16]}.nbi"


class Cache(caching.FunctionCache):
    """One kernel's cache. Any edit under kernels/ makes it stale."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The line number goes, so that an edit replaces the file and leaves no old one behind.
        name = re.sub(r"-\d+(?=\.py\d)", "", self._impl.filename_base)
        self._cache_file = _SealedFiles(Path(self._cache_path), name)

    def _index_key(self, sig: Any, codegen: Any) -> _Key:
        ingredients = _ingredients(self._py_func)
        functions = [each for each in ingredients if isinstance(each, FunctionType)]
        names = [(each.__module__, each.__qualname__) for each in functions]
        values = [serialize.dumps(v) for v in ingredients if not isinstance(v, FunctionType)]
        compiler = (numba.__version__, llvmlite.__version__, bool(numba.config.BOUNDSCHECK))
        return _Key(
            repr((names, values, sig, codegen.magic_tuple(), LANES, compiler)).encode(),
            _SOURCES + b"".join(map(_text_of, functions)),
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first import all its implementations, which only compiling needs.
            return self._load_overload(sig, target_context)
        except Exception:  # Absent or unreadable: the kernel is compiled, and saved over it.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run a compilation, no more.
            super().save_overload(sig, data)
