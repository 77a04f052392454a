"""A study, checked and resolved into cells and methods before any work starts."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.keys import content_key, data_rng
from lvsim.harness.limits import MAX_COVARIATE_VALUES, MAX_FITS, MAX_METHODS
from lvsim.harness.spec.grid import build_cells, describe_cell, scenario_function
from lvsim.harness.spec.methods import build_method
from lvsim.harness.spec.studyfile import StudyFile, check_keys
from lvsim.harness.tasks import Cell, Method
from lvsim.model.options import rows_needed
from lvsim.scenarios.sampling import MAX_ROWS

_TRIAL_UNITS = 2000
_DEFAULT_REPLICATIONS = 100


@dataclass(frozen=True)
class Study:
    """`replications` is the count per cell or, with a target, the most that a cell may take."""

    spec: StudyFile
    replications: int
    cells: list[Cell]
    methods: dict[str, Method]

    def work_key(self, cell: Cell, method: str) -> str:
        """The key under which the rows of one cell and method are stored."""
        return content_key(cell.key, self.methods[method].key, self.spec.contrasts)


def build_study(
    tables: Mapping[str, Any],
    path: Path | None = None,
    *,
    seed: int | None = None,
    replications: int | None = None,
) -> Study:
    """The study in `tables`, read from `path` if from a file. A count given here ends a target."""
    tables = {"name": path.stem if path else "study", **tables}
    if seed is not None:
        tables["seed"] = check_count("seed", seed, least=0)
    if replications is not None:
        tables |= {"replications": check_count("replications", replications), "target": None}
    folder = path.parent if path else Path()
    with _within(path.name if path else "The study"):
        spec = check_keys(tables)
        count = _check_plan(spec)
        cells = build_cells(spec.scenario, spec.grid, spec.seed, folder)
        size = len(cells) * len(spec.methods) * count
        check_count("Cells × methods × replications", size, most=MAX_FITS)
        methods = {}
        for name, table in spec.methods.items():
            with _within(f"method {name!r}"):
                methods[name] = build_method(name, table, folder)
        for cell in cells:
            with _within(f"cell {describe_cell(cell.labels)}"):
                _try_cell(cell, methods)
    return Study(spec, count, cells, methods)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def _check_plan(spec: StudyFile) -> int:
    # The name becomes a folder under results/.
    if not spec.name.strip(". ") or len(spec.name) > 100 or re.search(r"[/\\\0-\x1f]", spec.name):
        raise InputError(f"name must be a folder's name, without slashes, not {spec.name!r}.")
    if not spec.methods or not all(name.strip() for name in spec.methods):
        raise InputError("Every study needs a named method. Add a table such as [methods.stable].")
    check_count("The number of methods", len(spec.methods), most=MAX_METHODS)
    if spec.baseline is not None:
        check_choice("baseline", spec.baseline, spec.methods)
    if spec.target and spec.replications:
        raise InputError("Both replications and [target] are given. Remove one of them.")
    if spec.target:
        return spec.target.max_replications
    return spec.replications or _DEFAULT_REPLICATIONS


def _try_cell(cell: Cell, methods: Mapping[str, Method]) -> None:
    """Draw a built-in scenario once. The user's code runs on workers only, where it may crash."""
    if not isinstance(cell.scenario, str):
        return
    parameters, units = dict(cell.parameters), cell.parameters.get("n")
    if isinstance(units, int) and units > _TRIAL_UNITS:
        check_count("n", units, most=MAX_ROWS)
        parameters["n"] = _TRIAL_UNITS
    data = scenario_function(cell.scenario)(data_rng(cell.stream, 0), **parameters)
    units, covariates = units or len(data.outcome), data.X.shape[1]
    check_count("n × p", units * covariates, most=MAX_COVARIATE_VALUES)
    arms = len({treatment for treatment, _ in data.psi})
    for name, method in methods.items():
        versions = method.versions or data.versions
        if isinstance(method.versions, tuple) and len(method.versions) != arms:
            raise InputError(
                f"Method {name!r} gives versions for {len(method.versions)} arms, but there are "
                f"{arms}. Give one number for all arms."
            )
        if method.options is None:
            continue
        if isinstance(versions, str) or method.options.base == "pooled":
            versions = 1
        counts = (versions,) * arms if isinstance(versions, int) else versions
        needed = sum(rows_needed(count, covariates) for count in counts)
        if units < needed:
            raise InputError(
                f"The arms are too small for method {name!r}: {sum(counts)} versions of "
                f"{covariates + 1} coefficients need at least {needed} rows, not {units}. "
                "Raise n, or ask for fewer versions or covariates."
            )
