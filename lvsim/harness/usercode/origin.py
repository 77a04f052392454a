"""Whose code a module is: the user's, which travels and is fingerprinted, or a library's."""

import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import distributions
from pathlib import Path
from types import ModuleType
from typing import Any

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()


def is_installed(module: ModuleType | None) -> bool:
    """Whether `module` comes with Python, lvsim or an installed package, not from the user."""
    return module is not None and not is_users(getattr(module, "__dict__", {}))


def is_users(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a module, script or notebook of the user's."""
    name = str(namespace.get("__name__"))
    if name == "__main__" or hasattr(namespace.get("__loader__"), "users_sources"):
        return True
    if path := namespace.get("__file__") or next(iter(namespace.get("__path__") or ()), None):
        return not is_library(name.partition(".")[0], str(path))
    return name not in sys.modules


@cache
def is_library(package: str, path: str) -> bool:
    """Whether the file at `path`, a part of the top-level `package`, was installed.

    A library may lie anywhere on the path, as after `pip install --target`. An editable install
    is the user's own code.
    """
    file = Path(path).resolve()
    if package == "lvsim" or {"site-packages", "dist-packages"} & {*file.parts}:
        return True
    if _STANDARD_LIBRARY in file.parents or file.name.endswith(tuple(EXTENSION_SUFFIXES)):
        return True
    home = next((each for each in (file, *file.parents) if each.name == package), file)
    return package in _installed_in(home.parent) or _is_compiled(home)


@cache
def _installed_in(folder: Path) -> set[str]:
    records = (each.read_text("RECORD") or "" for each in distributions(path=[str(folder)]))
    files = (line.partition(",")[0] for record in records for line in record.splitlines())
    return {file.partition("/")[0].removesuffix(".py") for file in files}


@cache
def _is_compiled(package: Path) -> bool:
    """Extension modules can neither be sent as text nor be imported a second time."""
    return (package / "__init__.py").is_file() and any(package.rglob(f"*{EXTENSION_SUFFIXES[0]}"))


def released_home(module: str) -> str:
    """Where lvsim's public names lay when they were released. Stored fingerprints hold that."""
    moved = {"lvsim.fits.arrays": "lvsim.model.fitting", "lvsim.fits.result": "lvsim.model.result"}
    return moved.get(module, module)
