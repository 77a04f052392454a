"""Sweeps: one method's table crossed with lists of its options, and the columns that they add."""

import itertools
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel

from lvsim.errors import InputError, check_count, suggest
from lvsim.harness.keys import plain
from lvsim.harness.spec.grid import describe_cell, label, listed, matching
from lvsim.harness.spec.studyfile import MAX_METHODS, StudyFile

_FIELD = re.compile(r"\{([^{}]*)\}")


class Variant(NamedTuple):
    """A method as if it were written out. `origin` is the name of the table that it came from."""

    origin: str
    table: Any
    swept: dict[str, Any]


class Swept(BaseModel):
    """By column, each method's value of a swept option; and by sweep, the methods that it made."""

    columns: dict[str, dict[str, Any]] = {}
    sweeps: dict[str, list[str]] = {}

    def as_methods(self, only: Mapping[str, Any], methods: Collection[str]) -> dict[str, Any]:
        """`only`, with its swept options and names of sweeps turned into a list of methods."""
        rest = {key: wanted for key, wanted in only.items() if key not in self.columns}
        if not self.columns or (len(rest) == len(only) and "method" not in only):
            return rest
        named = matching("method", only.get("method", [*methods]), [*methods, *self.sweeps])
        kept = [m for name in named for m in self.sweeps.get(name, [name]) if m in methods]
        for key in only.keys() - rest.keys():
            values = self.columns[key]
            wanted = matching(key, only[key], [v for v in values.values() if v is not None])
            kept = [method for method in kept if values[method] in wanted]
        if not kept:
            asked = {key: only[key] for key in only if key == "method" or key in self.columns}
            raise InputError(f"No method has {describe_cell(asked)}. Leave out one of these.")
        return rest | {"method": kept}


def write_out(spec: StudyFile, grid_keys: Collection[str]) -> dict[str, Variant]:
    """Every method of the study by name, with each swept one replaced by its variants."""
    sweeps = {name: _read(name, spec, grid_keys) for name in spec.sweep}
    sizes = [math.prod(map(len, axes.values())) for axes, _ in sweeps.values()]
    count = len(spec.methods) - len(sweeps) + sum(sizes)
    try:
        check_count("The number of methods", count, most=MAX_METHODS)
    except InputError as error:
        raise InputError(f"{error} Sweep fewer values, or split the study in two.") from None
    variants: dict[str, Variant] = {}
    for origin, table in spec.methods.items():
        made = _cross(origin, table, *sweeps[origin]) if origin in sweeps else None
        for name, variant in made or [(origin, Variant(origin, table, {}))]:
            if name in variants or not name.strip():
                raise InputError(
                    f"Two methods would be called {name!r}. Remove a repeated value, or give the "
                    'sweep a pattern that tells them apart, such as name = "{solver}_{init}".'
                )
            variants[name] = variant
    return variants


def describe_sweeps(
    variants: Mapping[str, Variant], options: Mapping[str, Mapping[str, Any]], taken: set[str]
) -> Swept:
    """The columns of the swept options. One whose name is `taken` gets an underscore after it.

    A method outside the sweep shows its own value among `options`, if it has one.
    """
    swept = Swept()
    keys = dict.fromkeys(key for variant in variants.values() for key in variant.swept)
    for key in keys:
        column = key
        while column in taken or column in swept.columns or (column != key and column in keys):
            column += "_"
        own = {name: options[name].get(key) for name in variants}
        swept.columns[column] = {
            name: variant.swept.get(key, None if own[name] in (None, "") else label(own[name]))
            for name, variant in variants.items()
        }
    for name, variant in variants.items():
        if variant.origin not in variants:
            swept.sweeps.setdefault(variant.origin, []).append(name)
    return swept


def _read(name: str, spec: StudyFile, grid_keys: Collection[str]) -> tuple[dict[str, Any], str]:
    """A sweep's lists of values, and the pattern of its methods' names if it gives one."""
    if name not in spec.methods:
        raise InputError(
            f"[sweep.{name}] has no method to sweep. {suggest(name, spec.methods)} "
            f"Otherwise add the table [methods.{name}]."
        )
    given, table = dict(spec.sweep[name]), spec.methods[name]
    pattern = given.pop("name") if isinstance(given.get("name"), str) else ""
    if not given:
        raise InputError(f"[sweep.{name}] is empty. Give an option a list of values, or remove it.")
    axes = {key: listed(values) for key, values in given.items()}
    for key, values in axes.items():
        if key in grid_keys:
            raise InputError(
                f"sweep.{name}.{key} has the name of a grid key, and a frame cannot have both "
                "columns. Rename one of them, or write these methods out one by one."
            )
        if not callable(table) and key in table:
            raise InputError(
                f"{key!r} is in both [methods.{name}] and [sweep.{name}]. Remove it from one."
            )
        if not values:
            raise InputError(f"sweep.{name}.{key} is empty. Give it at least one value.")
    for field in _FIELD.findall(pattern):
        if field not in axes:
            raise InputError(
                f"sweep.{name}.name holds {{{field}}}, which is not swept. {suggest(field, axes)}"
            )
    return axes, pattern


def _cross(
    origin: str, table: Any, axes: dict[str, Any], pattern: str
) -> list[tuple[str, Variant]]:
    table = {"function": table} if callable(table) else table
    made = []
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        labels = {key: _label(f"sweep.{origin}.{key}", value) for key, value in chosen.items()}
        parts = _FIELD.split(pattern)
        parts[1::2] = [str(labels[field]) for field in parts[1::2]]
        name = "".join(parts) if pattern else "_".join([origin, *map(str, labels.values())])
        made.append((name, Variant(origin, table | chosen, labels)))
    return made


def _label(place: str, value: Any) -> Any:
    """A swept value as its column shows it. The user's code goes by its name."""
    if isinstance(value, str) and (code := re.fullmatch(r"[\w./-]+:([A-Za-z_][\w.]*)", value)):
        return code[1] if place.endswith((".function", ".solver", ".init", ".family")) else value
    if callable(value) or hasattr(value, "log_density"):
        return getattr(getattr(value, "func", value), "__name__", type(value).__name__)
    return label(plain(place, value))
