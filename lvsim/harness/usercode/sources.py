"""Finding the user's Python files: a module, and all that it imports of the user's own."""

import ast
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import decode_source, find_spec, resolve_name
from pathlib import Path

from lvsim.data.read.text import decode
from lvsim.harness.usercode.origin import is_library

# Code that names one of these may import any of its neighbours.
IMPORTERS = frozenset({"import_module", "__import__"})


@dataclass(frozen=True)
class Source:
    """One module's file. For a package without `__init__.py`, its folder and no text."""

    path: str
    text: str

    @property
    def package_folder(self) -> Path | None:
        """Where its submodules lie, if it is a package."""
        path = Path(self.path)
        return path.parent if path.name == "__init__.py" else None if path.suffix else path


def collect(folder: Path | None, *modules: str) -> dict[str, Source]:
    """The user's files among `modules` and all that they import, by name. `folder` comes first."""
    found: dict[str, Source] = {}
    wanted, tried, any_neighbour = list(modules), set(), False
    while wanted:
        name = wanted.pop()
        parent, _, last = name.rpartition(".")
        if parent and parent not in tried:
            wanted += [name, parent]
            continue
        if name not in tried:
            tried.add(name)
            home = found[parent].package_folder if parent in found else None
            if path := _within(home, last) if parent else _locate(name, folder):
                source = found[name] = Source(str(path), read(path) if path.is_file() else "")
                package = name if source.package_folder else parent
                imported, by_name = imported_names(source.text, package)
                wanted += imported
                any_neighbour |= by_name
        if any_neighbour and not wanted:
            wanted = [name for name in _neighbours(folder, found) if name not in tried]
    return found


def read(path: Path) -> str:
    """A Python file's text, also if an editor saved it in a Windows code page."""
    raw = path.read_bytes()
    try:
        return decode_source(raw)
    except (SyntaxError, UnicodeError):
        return decode(raw, path.name)


def absolute_names(module: str, level: int, names: Iterable[str], package: str) -> list[str]:
    """The modules that `from module import names` may load, with `level` leading dots."""
    try:
        module = resolve_name("." * level + module, package)
    except ImportError:
        return []
    return [module, *(f"{module}.{name}" for name in names)]


def _within(folder: Path | None, name: str) -> Path | None:
    if folder is None or not name:
        return None
    files = (folder / name / "__init__.py", folder / f"{name}.py")
    return next(filter(Path.is_file, files), folder / name if (folder / name).is_dir() else None)


def _locate(name: str, folder: Path | None) -> Path | None:
    """As Python would find it, with `folder` at the head of its path; None for a library."""
    if name in ("lvsim", "__main__", *sys.builtin_module_names):
        return None
    beside = _within(folder and folder.absolute(), name)
    if beside and beside.is_file():
        return beside
    # A bare folder counts only if no module of its name is found anywhere else.
    with suppress(ImportError, ValueError):
        if spec := find_spec(name):
            places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
            if spec.origin and not spec.origin.endswith(".py"):
                return None
            if not places or any(is_library(name, place) for place in places):
                return None
            path = Path(places[0]).absolute()
            return path if path.is_file() else beside or (path if path.is_dir() else None)
    return beside


@lru_cache(maxsize=4096)
def imported_names(text: str, package: str) -> tuple[list[str], bool]:
    """The modules that `text` may import, and whether it also imports by a computed name."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError):  # The import itself will report it, if it comes.
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                members = [alias.name for alias in node.names]
                names += absolute_names(node.module or "", node.level, members, package)
    return names, any(word in text for word in IMPORTERS)


def _neighbours(folder: Path | None, found: dict[str, Source]) -> list[str]:
    """The modules in the same folders as those `found`, but for the running script."""
    homes = {("", folder)} | {
        (f"{name}.", source.package_folder)
        if source.package_folder
        else ("", Path(source.path).parent)
        for name, source in found.items()
        if source.package_folder or "." not in name
    }
    script = Path(getattr(sys.modules["__main__"], "__file__", None) or "").absolute()
    return [
        prefix + path.stem
        for prefix, home in homes
        for path in (home.iterdir() if home else ())
        if path.stem.isidentifier() and not path.stem.startswith("__") and path != script
        if path.suffix == ".py" or (prefix and path.is_dir())
    ]
