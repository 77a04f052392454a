"""Values that a run gives to grid keys in place of the study's own, as `--set` does."""

import json
from collections.abc import Mapping
from typing import Any

from lvsim.errors import InputError
from lvsim.harness.keys import plain
from lvsim.harness.spec.grid import label, listed

Settings = dict[str, list[Any]]


def check_settings(given: Any) -> Settings:
    """Each key's values in the form that a store keeps, so that a later run meets the same."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"set must be a dict such as {{'snr': 2}}, not {given!r}.")
    values = {str(key): plain(f"set {key}", listed(each)) for key, each in (given or {}).items()}
    return json.loads(json.dumps(values))


def with_settings(tables: Mapping[str, Any], settings: Settings) -> Mapping[str, Any]:
    """`tables` with each key of `settings` in the grid, and no longer in any chosen cell."""
    if not settings:
        return tables
    if "data" in tables:
        raise InputError("A study of real data has no grid. Leave out --set.")
    grid, cells = tables.get("grid", {}), tables.get("cells")
    if not isinstance(grid, Mapping):
        return tables  # The check of the study's keys names this fault.
    changed = {key: [_like(v, grid.get(key)) for v in values] for key, values in settings.items()}
    tables = {**tables, "grid": {**grid, **changed}}
    if isinstance(cells, list | tuple) and all(isinstance(cell, Mapping) for cell in cells):
        rest = ({k: v for k, v in cell.items() if k not in settings} for cell in cells)
        tables["cells"] = list({repr(sorted(cell.items())): cell for cell in rest}.values())
    return tables


def flags(settings: Settings) -> list[str]:
    """The words of a command that give these `settings`."""
    pairs = ((key, value) for key, values in settings.items() for value in values)
    return [word for key, value in pairs for word in ("--set", f"{key}={_spelt(value)}")]


def read_value(text: str) -> Any:
    """A number, true, false, a list in brackets or a text in quotes; anything else is a text."""
    text = text.strip()
    for read in (json.loads, int, float):
        try:
            return read(text.lower() if text.lower() in ("true", "false") else text)
        except ValueError:
            continue
    return text


def _spelt(value: Any) -> str:
    bare = isinstance(value, str) and read_value(value) == value and "," not in value
    return value if bare else json.dumps(value, separators=(",", ":"))


def _like(value: Any, present: Any) -> Any:
    """The results write the list [10, 20] as 10x20, so among lists that text stands for it."""
    if isinstance(value, str) and all(isinstance(v, list | tuple) for v in listed(present)):
        parts = [read_value(part) for part in value.split("x")]
        return parts if label(parts) == value else value
    return value
