"""The user's files, carried as text and imported under their own names, as plain Python would.

They stand in `sys.modules` only while their code runs. So two studies may each have a `helper.py`,
an edit is seen by the next run, and the modules that a notebook has imported are left alone.
"""

import secrets
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib import invalidate_caches
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from lvsim.errors import InputError
from lvsim.harness.usercode.origin import is_installed
from lvsim.harness.usercode.sources import Source, read

_reading: ContextVar[str | None] = ContextVar("reading", default=None)
# The table of modules and the global generators belong to the whole process.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def one_reading() -> Iterator[None]:
    """The functions found in this block share their modules, which are imported afresh."""
    invalidate_caches()
    token = _reading.set(secrets.token_hex(8))
    try:
        yield
    finally:
        _reading.reset(token)


@dataclass(frozen=True)
class Files:
    """The `sources` that one function needs, and the study's `folder` if it was named there."""

    folder: str | None
    sources: dict[str, Source]
    reading: str = field(default_factory=lambda: _reading.get() or secrets.token_hex(8))

    @property
    def workspace(self) -> "Workspace":
        """What this process has imported of them."""
        return _workspace(self.reading)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """A block in which `import` finds these files."""
        with _ONE_AT_A_TIME, ExitStack() as stack:
            workspace = self.workspace
            if not workspace.is_entered:
                stack.enter_context(workspace.standing_in())
            workspace.add(self.sources)
            # For what is not carried, such as an extension module beside the study.
            if self.folder and self.folder not in sys.path:
                sys.path.append(self.folder)
                stack.callback(_leave_path, self.folder)
            yield


class Workspace(MetaPathFinder, Loader):
    """Imports the files of one reading, and keeps their modules and the `loaded` functions."""

    def __init__(self) -> None:
        self.users_sources: dict[str, Source] = {}
        self.loaded: dict[Any, Any] = {}
        self._modules: dict[str, ModuleType] = {}
        self._displaced: dict[str, ModuleType] = {}

    @property
    def is_entered(self) -> bool:
        """Whether `import` finds its files just now."""
        return self in sys.meta_path

    @contextmanager
    def standing_in(self) -> Iterator[None]:
        """Put its modules into `sys.modules`, and afterwards take out the user's new ones."""
        self._displace([*self.users_sources, *self._modules])
        before = set(sys.modules)
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            before -= self._displaced.keys()
            new = [name for name in sys.modules.keys() - before if _top(name) not in before]
            own = [
                name for name in new if sys.modules[name] and not is_installed(sys.modules[name])
            ]
            self._modules = {name: sys.modules.pop(name) for name in own}
            sys.modules.update(self._displaced)
            self._displaced = {}

    def add(self, sources: dict[str, Source]) -> None:
        """Have `import` find `sources` too."""
        known = self.users_sources.keys() | self._modules.keys()
        self._displace([name for name in sources if _top(name) not in known])
        self.users_sources |= sources

    def _displace(self, names: list[str]) -> None:
        if taken := {_top(name) for name in names} & sys.modules.keys():
            for name in [name for name in list(sys.modules) if _top(name) in taken]:
                self._displaced.setdefault(name, sys.modules.pop(name))

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if (source := self.users_sources.get(name)) is None:
            return None
        folders = [str(source.package_folder)] if source.package_folder else None
        return spec_from_file_location(
            name, source.path, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        # Compiled from the text: a .pyc file misses an edit of equal size within one second.
        source = self.users_sources[module.__name__]
        if source.text:
            code = compile(source.text, self._file_with(module.__name__), "exec", dont_inherit=True)
            exec(code, vars(module))

    def _file_with(self, name: str) -> str:
        """A file that holds this very text, which tracebacks and Numba's cache both need."""
        source = self.users_sources[name]
        with suppress(OSError, InputError):
            if read(Path(source.path)) == source.text:
                return source.path
        copy = Path(self._scratch.name, name, Path(source.path).name)
        copy.parent.mkdir(exist_ok=True)
        copy.write_text(source.text, encoding="utf-8")
        return str(copy)

    @cached_property
    def _scratch(self) -> TemporaryDirectory[str]:
        return TemporaryDirectory(prefix="lvsim-", ignore_cleanup_errors=True)


@lru_cache(maxsize=8)
def _workspace(reading: str) -> Workspace:
    return Workspace()


def _top(name: str) -> str:
    return name.partition(".")[0]


def _leave_path(folder: str) -> None:
    with suppress(ValueError):
        sys.path.remove(folder)
