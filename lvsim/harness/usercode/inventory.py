"""All that a study's file needs besides itself: code, data files and packages.

It is found by reading the text, so none of it runs. A file counts if a quoted text in the study or
in its code names it, alone or below a folder that another such text names.
"""

import glob
import os
import platform
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, packages_distributions, version
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lvsim.harness.usercode.sources import collect, imported_names, read
from lvsim.provenance import __version__

_OURS = ("numpy", "scipy", "numba", "llvmlite", "pandas", "pyarrow")
_REFERENCE = re.compile(r"([^:\n]+):([\w.]+)")
_QUOTED = re.compile(r""""([^"\n]{1,250})"|'([^'\n]{1,250})'""")
# What a program fills in, as in f"site_{k}.csv"
_BLANK = re.compile(r"(?:\{[^{}]*\}|%\d*[sd]|\*)+")
_JOINED = re.compile(rf"^({_BLANK.pattern})?/")
_DEPTH, _MOST_FOLDERS, _MOST_MATCHES = 3, 50, 1000


class Inventory(NamedTuple):
    """`code` and `data` are files by the names under which a copy of the study would need them."""

    code: dict[str, Path]
    data: dict[str, Path]
    packages: dict[str, str]


def take_inventory(tables: Mapping[str, Any], folder: Path) -> Inventory:
    """Of the study in `tables`, whose file lies in `folder`."""
    folder = Path(os.path.normpath(folder.absolute()))
    texts = set(_texts({k: v for k, v in tables.items() if k not in ("name", "description")}))
    named = sorted({match[1] for text in texts if (match := _REFERENCE.fullmatch(text))})
    modules = [each.removeprefix("./").removesuffix(".py").replace("/", ".") for each in named]
    modules = [each for each in modules if all(each.split(".")) and not _is_r(each)]
    sources = collect(folder, *modules)
    code, imported, folders = {}, set(modules), [folder, Path.cwd()]
    for name, source in sources.items():
        if (path := Path(source.path)).is_file():
            parts = name.split(".")[: None if source.package_folder else -1]
            code["/".join([*parts, path.name])] = path
            imported.update(imported_names(source.text, "")[0])
            texts.update(_quoted(source.text))
            folders.append(Path(os.path.normpath(path.parent)))
    texts.update(filter(_is_r, named))
    while True:
        found = {_name(path, code, folder): path for path in _files(texts, folders)}
        # An R file may source others. One outside the study's folder has no place in a copy.
        scripts = {k: v for k, v in found.items() if _is_r(k) and v.is_relative_to(folder)}
        if scripts.keys() <= code.keys():
            break
        code |= scripts
        folders += [path.parent for path in scripts.values()]
        texts.update(text for path in scripts.values() for text in _quoted(read(path)))
    data = {k: v for k, v in sorted(found.items()) if not any(map(v.samefile, code.values()))}
    tops = {name.partition(".")[0] for name in imported} - sources.keys()
    return Inventory(code, data, installed_versions([*_OURS, *_distributions(tops)]))


def installed_versions(packages: Iterable[str]) -> dict[str, str]:
    """The versions of Python, of lvsim and of those `packages` that are installed."""
    found = {"python": platform.python_version(), "lvsim": __version__}
    return found | {name: v for name in packages if name not in found and (v := _version(name))}


def _is_r(name: str) -> bool:
    return name.endswith((".R", ".r"))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)


def _quoted(code: str) -> Iterator[str]:
    return (double or single for double, single in _QUOTED.findall(code))


def _files(texts: set[str], folders: list[Path]) -> set[Path]:
    # A path may be joined to a folder, as in HERE + "/data.csv" or f"{HERE}/data.csv".
    names = {name for each in texts for name in (each, _JOINED.sub("", each))}
    names = {each for each in names if re.search(r"\w", each) and "\0" not in each}
    found, homes = set(), set(folders)
    for _ in range(_DEPTH):
        paths = {path for home in homes for path in _matches(home, names)}
        found |= set(filter(os.path.isfile, paths))
        homes = set(sorted(filter(os.path.isdir, paths - homes))[:_MOST_FOLDERS])
    return found


def _matches(home: Path, names: set[str]) -> Iterator[Path]:
    """The paths that `names` may mean, seen from `home`."""
    starts = {"", ".", "..", "~"}
    with suppress(OSError):
        starts.update(path.name for path in home.iterdir())
    for name in names:
        with suppress(OSError, RuntimeError, ValueError):
            if re.split(r"[/\\]", name)[0] in starts or Path(name).drive:
                yield Path(os.path.normpath(home / Path(name).expanduser()))
            # Without a fixed ending, a pattern would match files that are no concern of the study.
            if _BLANK.search(name) and re.search(r"\.\w+$", name):
                pattern = "*".join(map(glob.escape, _BLANK.split(name)))
                for path in islice(home.glob(pattern), _MOST_MATCHES):
                    yield Path(os.path.normpath(path))


def _name(path: Path, code: Mapping[str, Path], folder: Path) -> str:
    """`path` from the study's folder, from where its code lies, or from the current folder."""
    roots = (file.parents[name.count("/")] for name, file in code.items())
    for root in (folder, *roots, Path.cwd()):
        if path.is_relative_to(root):
            return path.relative_to(root).as_posix()
    return str(path)


def _distributions(modules: set[str]) -> list[str]:
    names = modules - sys.stdlib_module_names - {"lvsim", ""}
    return sorted(
        each for name in names for each in ([name] if _version(name) else _owners().get(name, ()))
    )


@cache
def _owners() -> Mapping[str, list[str]]:
    """It reads every package's list of files, so it is asked only about names such as sklearn."""
    return packages_distributions()


@cache
def _version(package: str) -> str | None:
    with suppress(PackageNotFoundError, ValueError):
        return version(package)
    return None
