"""The grid of a study: its cells, their labels, and the choice of some with `--only`."""

import itertools
import json
import math
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.errors import InputError, check_choice, check_count, suggest
from lvsim.harness.columns import MEASURES
from lvsim.harness.keys import content_key
from lvsim.harness.limits import MAX_CELLS
from lvsim.harness.spec.catalogue import Catalogue
from lvsim.harness.tasks import Cell, FitRow
from lvsim.harness.usercode.functions import keyword_parameters

_RESERVED = {
    *("scenario", "seed", "method", "baseline", "replication", "truth", "estimate", "se"),
    *("attempted", "count", "pairs", "iteration"),
    *MEASURES,
    *FitRow._fields,
}


def build_cells(
    scenario: Any, grid: Mapping[str, Any], seed: int, folder: Path, catalogue: Catalogue
) -> list[Cell]:
    """Every combination of the grid's values, the last key varying fastest."""
    several = isinstance(scenario, list | tuple)
    axes = {key: _axis(key, values, catalogue) for key, values in grid.items()}
    scenarios = [catalogue.scenario(each, folder) for each in (scenario if several else [scenario])]
    names = [each.name for each in scenarios]
    if not names or len(set(names)) < len(names):
        raise InputError("scenario must list at least one scenario, and no name twice.")
    size = len(names) * math.prod(map(len, axes.values()))
    check_count("The number of cells in the grid", size, most=MAX_CELLS)

    cells = []
    for name, found in zip(names, scenarios, strict=True):
        defaults = _defaults(name, found.load(), axes, needs_grid=not several)
        for values in itertools.product(*axes.values()):
            parameters = dict(zip(axes, values, strict=True))
            labels = {key: label(value) for key, value in parameters.items()}
            labels = {"scenario": name, **labels} if several else labels
            # With the defaults filled in, a key added to the grid keeps the rows at its default.
            # The code stays out of the stream, so a mended scenario meets the same random numbers.
            stream = content_key(name, defaults | parameters, seed)
            key = content_key(stream, found.fingerprint)
            cells.append(Cell(labels, found, parameters, int(stream, 16), key))
    for key in axes:
        if key in _RESERVED or key in catalogue.vocabulary.quantity_columns:
            raise InputError(f"Grid key {key!r} is a column of the results. Rename the parameter.")
    return cells


def plain(name: str, value: Any) -> Any:
    """`value` in JSON's types, with tuples for lists."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple(plain(name, item) for item in value)
    if isinstance(value, Mapping):
        return {str(key): plain(name, item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value}.")
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(f"{name} takes numbers, strings, booleans and lists of them, not {value!r}.")


def label(value: Any) -> Any:
    """A grid value as the results show it: a scalar, with "2x2" for (2, 2)."""
    if isinstance(value, list | tuple) and all(np.isscalar(item) for item in value):
        return "x".join(map(str, value))
    if value is None or isinstance(value, list | tuple | dict):
        return json.dumps(value, sort_keys=True)
    return value.item() if isinstance(value, np.generic) else value


def describe_cell(labels: Mapping[str, Any]) -> str:
    """A cell in words, such as "n=500, gap=0.5"."""
    return ", ".join(f"{key}={value}" for key, value in labels.items()) or "the only cell"


def matching(key: str, wanted: Any, present: Collection[Any]) -> list[Any]:
    """The labels among `present` that `wanted` names: one value, or a list of values."""
    if isinstance(wanted, list) and wanted and label(wanted) not in present:
        return [found for each in wanted for found in matching(key, each, present)]
    text = str(label(wanted)).strip()
    spellings: list[Any] = [text, re.sub(r"\s*[,×X]\s*", "x", text.strip("[]()"))]
    with suppress(ValueError):
        spellings.append(float(text))
    found = [
        each
        for each in present
        if (str(each).lower() == text.lower() if isinstance(each, bool) else each in spellings)
        or str(each) == text
    ]
    if not found:
        choices = list(dict.fromkeys(map(str, present)))
        hint = suggest(text, choices) if key == "method" else f"It has {', '.join(choices[:20])}."
        raise InputError(f"The study has no {key}={text}. {hint}")
    return found


def select(
    labels: list[dict[str, Any]], methods: Collection[str], only: Mapping[str, Any]
) -> tuple[list[int], list[str]]:
    """The positions of the cells, and the methods, that `only` keeps."""
    positions, names = list(range(len(labels))), list(methods)
    for key, wanted in only.items():
        if check_choice("key", key, [*labels[0], "method"]) == "method":
            kept = matching(key, wanted, names)
            names = [name for name in names if name in kept]
        else:
            kept = matching(key, wanted, dict.fromkeys(cell[key] for cell in labels))
            positions = [position for position in positions if labels[position][key] in kept]
    return positions, names


def _axis(key: str, given: Any, catalogue: Catalogue) -> tuple[Any, ...]:
    if isinstance(given, range):
        check_count("The number of cells in the grid", len(given), least=0, most=MAX_CELLS)
    values = plain(f"grid.{key}", given)
    values = values if isinstance(values, tuple) else (values,)
    if not values:
        raise InputError(f"grid.{key} is empty. Give it at least one value.")
    values = catalogue.axis(key, values)
    if len({label(value) for value in values}) < len(values):
        raise InputError(f"grid.{key} lists a value twice. Remove the repeat.")
    return values


def _defaults(
    name: str, function: Callable[..., Any], keys: Collection[str], needs_grid: bool
) -> dict[str, Any]:
    parameters = keyword_parameters(function, ["rng"], keys, f"the grid of scenario {name!r}")
    if needs_grid and parameters and not keys:
        raise InputError(
            f"The grid is empty. Add a [grid] table with values for any of {', '.join(parameters)}."
        )
    defaults = {}
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in keys:
            raise InputError(f"Scenario {name!r} needs {key!r}. Add it to the grid.")
        # Any other default is covered by the function's fingerprint.
        with suppress(InputError):
            defaults[key] = plain(key, parameter.default)
    return defaults
