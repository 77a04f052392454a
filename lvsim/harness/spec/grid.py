"""The grid of a study: its cells, their labels, and the choice of some with `--only`."""

import itertools
import json
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.errors import InputError, check_choice, check_count, suggest
from lvsim.harness.keys import content_key, plain
from lvsim.harness.spec.catalogue import Catalogue
from lvsim.harness.spec.studyfile import MAX_CELLS, StudyFile
from lvsim.harness.tasks import Cell
from lvsim.harness.usercode.functions import UserFunction, keyword_parameters
from lvsim.harness.usercode.values import Given


def build_cells(spec: StudyFile, folder: Path, catalogue: Catalogue) -> list[Cell]:
    """Each chosen cell with every combination of the grid's values, the last varying fastest."""
    several = isinstance(spec.scenario, list | tuple)
    axes = {key: _axis(key, values, catalogue) for key, values in spec.grid.items()}
    chosen = _chosen(spec.cells, axes, catalogue)
    keys = [*dict.fromkeys(key for each in chosen for key in each), *axes]
    scenarios = [
        catalogue.scenario(s, folder) for s in (spec.scenario if several else [spec.scenario])
    ]
    names = [each.name for each in scenarios]
    if not names or len(set(names)) < len(names):
        raise InputError("scenario must list at least one scenario, and no name twice.")
    size = len(names) * len(chosen) * math.prod(map(len, axes.values()))
    check_count("The number of cells in the grid", size, most=MAX_CELLS)

    cells: dict[str, Cell] = {}
    for found in scenarios:
        needs_grid = not (several or isinstance(found, UserFunction))
        defaults = _defaults(found.name, found.load(), keys, needs_grid)
        for (fixed, *values), (as_fixed, *as_given) in zip(
            itertools.product(chosen, *axes.values()),
            itertools.product(spec.cells or [{}], *map(listed, spec.grid.values())),
            strict=True,
        ):
            parameters = fixed | dict(zip(axes, values, strict=True))
            # With the defaults filled in, a key added to the grid keeps the rows at its default.
            filled = defaults | parameters
            if lacking := [key for key in keys if key not in filled]:
                raise InputError(f"The cell {fixed} lacks {lacking[0]!r}. Add it to that cell.")
            labels = {key: label(filled[key]) for key in keys}
            labels = {"scenario": found.name, **labels} if several else labels
            # The code stays out of the stream, so a mended scenario meets the same random numbers.
            # A parameter that a later release added is in it only away from its default.
            idle = [key for key in getattr(found, "added", ()) if filled[key] == defaults[key]]
            keyed = {key: value for key, value in filled.items() if key not in idle}
            stream = content_key(found.name, keyed, spec.seed)
            if stream in cells:
                raise InputError(f"cells lists {describe_cell(labels)} twice. Remove the repeat.")
            key = content_key(stream, found.fingerprint)
            cell = Cell(labels, found, parameters, int(stream, 16), key)
            if isinstance(found, UserFunction):
                given = Given.of({**as_fixed, **dict(zip(axes, as_given, strict=True))})
                former = content_key(stream, found.former_fingerprint)
                cell = replace(cell, former_key=former, given=given)
            cells[stream] = cell
    for key in keys:
        if key in catalogue.vocabulary.reserved:
            raise InputError(f"Grid key {key!r} is a column of the results. Rename the parameter.")
    return list(cells.values())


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
    if isinstance(wanted, np.ndarray):
        wanted = wanted.tolist()
    elif isinstance(wanted, Mapping | range):
        wanted = plain(key, wanted)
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


def select_some(
    labels: list[dict[str, Any]], methods: Collection[str], only: Mapping[str, Any]
) -> tuple[list[int], list[str]]:
    """As `select`, but values that no chosen cell combines are refused."""
    positions, names = select(labels, methods, only)
    if not positions:
        wanted = describe_cell({key: each for key, each in only.items() if key != "method"})
        raise InputError(f"The study has no cell with {wanted}. One is {describe_cell(labels[0])}.")
    return positions, names


def _chosen(
    cells: Sequence[Mapping[str, Any]] | None, grid: Collection[str], catalogue: Catalogue
) -> list[dict[str, Any]]:
    if cells is None:
        return [{}]
    if not cells:
        raise InputError("cells is empty. List at least one cell, or remove the key.")
    if twice := [key for cell in cells for key in cell if key in grid]:
        raise InputError(f"{twice[0]!r} is in both cells and the grid. Remove it from one.")
    return [
        {
            key: catalogue.axis(key, (plain(f"cells.{key}", value),))[0]
            for key, value in cell.items()
        }
        for cell in cells
    ]


def _axis(key: str, given: Any, catalogue: Catalogue) -> tuple[Any, ...]:
    if isinstance(given, range):
        check_count("The number of cells in the grid", len(given), least=0, most=MAX_CELLS)
    values = plain(f"grid.{key}", listed(given))
    if not values:
        raise InputError(f"grid.{key} is empty. Give it at least one value.")
    values = catalogue.axis(key, values)
    if len({label(value) for value in values}) < len(values):
        raise InputError(f"grid.{key} lists a value twice. Remove the repeat.")
    return values


def listed(given: Any) -> Sequence[Any]:
    """The values of one key of the grid. A vector lists numbers, and a matrix lists its rows."""
    if isinstance(given, np.ndarray):
        given = given.tolist() if given.ndim < 2 else list(given)
    return given if isinstance(given, list | tuple | range) else [given]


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
