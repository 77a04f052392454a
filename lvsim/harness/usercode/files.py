"""The Python files beside a study, carried as text so that workers need no shared disk."""

import ast
import builtins
import linecache
import sys
from dataclasses import dataclass
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from lvsim.data.read.text import decode
from lvsim.harness.keys import content_key

PREFIX = "_lvsim_user_"


@dataclass(frozen=True)
class Source:
    """One module's file."""

    path: str
    text: str


def collect(folder: Path, module: str) -> dict[str, Source]:
    """`module` and all that it imports from `folder`, by name; empty if it is not there."""
    found: dict[str, Source] = {}
    wanted = [module]
    while wanted:
        top = wanted.pop().partition(".")[0]
        if top in found or top == "lvsim":
            continue
        is_package = (folder / top / "__init__.py").is_file()
        paths = sorted((folder / top).rglob("*.py")) if is_package else [folder / f"{top}.py"]
        for path in filter(Path.is_file, paths):
            name = ".".join(path.relative_to(folder).with_suffix("").parts)
            source = Source(str(path.absolute()), _read(path))
            found[name.removesuffix(".__init__")] = source
            wanted += _imported_names(ast.parse(source.text, path.name))
    return found


def import_from(sources: dict[str, Source], module: str) -> ModuleType:
    """Import `module` from `sources`, under a private package that no other study shares."""
    package = PREFIX + content_key({name: vars(source) for name, source in sources.items()})
    if package not in sys.modules:
        sys.meta_path.insert(0, _Importer(package, sources))
    return import_module(f"{package}.{module}")


def _read(path: Path) -> str:
    raw = path.read_bytes()
    try:
        return decode_source(raw)
    except (SyntaxError, UnicodeError):
        return decode(raw, path.name)


def _imported_names(tree: ast.AST) -> list[str]:
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return names


class _Importer(MetaPathFinder, Loader):
    def __init__(self, package: str, sources: dict[str, Source]) -> None:
        self.package = package
        self.sources = sources

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != self.package or (name and name not in self.sources):
            return None
        is_package = not name or self.sources[name].path.endswith("__init__.py")
        return ModuleSpec(fullname, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources.get(module.__name__.partition(".")[2])
        if source is None:
            return
        lines = source.text.splitlines(keepends=True)
        linecache.cache[source.path] = (len(source.text), None, lines, source.path)
        vars(module).update(
            __file__=source.path, __builtins__={**vars(builtins), "__import__": self._import}
        )
        exec(compile(source.text, source.path, "exec"), vars(module))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """The `import` statement of the user's files, to which their neighbours come first."""
        top = name.partition(".")[0]
        if level or top not in self.sources:
            return __import__(name, globals, locals, fromlist, level)
        module = __import__(f"{self.package}.{name}", fromlist=fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]
