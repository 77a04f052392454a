"""A study, checked and resolved into cells and methods before any work starts."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.columns import MEASURES_WITH_MCSE, check_measure_name
from lvsim.harness.keys import content_key
from lvsim.harness.spec.catalogue import Catalogue
from lvsim.harness.spec.grid import build_cells, describe_cell
from lvsim.harness.spec.studyfile import MAX_FITS, StudyFile, check_keys
from lvsim.harness.spec.sweep import Swept, describe_sweeps, write_out
from lvsim.harness.tasks import USUAL_LEVEL, Cell, Method, Recorder
from lvsim.harness.usercode.files import one_reading
from lvsim.harness.usercode.functions import UserFunction, find_function, keyword_parameters

_DEFAULT_REPLICATIONS = 100


@dataclass(frozen=True)
class Study:
    """`replications` is the count per cell or, with a target, the most that a cell may take."""

    spec: StudyFile
    replications: int
    cells: list[Cell]
    methods: dict[str, Method]
    catalogue: Catalogue
    recorder: Recorder
    measures: dict[str, UserFunction]
    swept: Swept = field(default_factory=Swept)

    @property
    def baseline(self) -> str:
        """The method that the others are compared with. A sweep stands for its first."""
        name = self.spec.baseline or next(iter(self.methods))
        return self.swept.sweeps.get(name, [name])[0]

    @property
    def level(self) -> float:
        """The level of the intervals. Tests reject at one less this."""
        return self.spec.level or USUAL_LEVEL

    def work_key(self, cell: Cell, method: str) -> str:
        """The key under which the rows of one cell and method are stored."""
        return content_key(cell.key, self.methods[method].key, self.recorder.key)

    def former_key(self, cell: Cell, method: str) -> str:
        """The same in store format 1, which took the fingerprints of functions in another way."""
        parts = (cell, self.methods[method])
        return content_key(*(part.former_key or part.key for part in parts), self.recorder.key)


def resolve_study(
    catalogue: Catalogue,
    tables: Mapping[str, Any],
    path: Path | None,
    seed: int | None,
    replications: int | None,
) -> Study:
    """The study in `tables`, read from `path` if from a file. A count given here ends a target."""
    tables = {"name": path.stem if path else "study", **tables}
    if seed is not None:
        tables["seed"] = check_count("seed", seed, least=0)
    if replications is not None:
        tables |= {"replications": check_count("replications", replications), "target": None}
    folder = path.parent if path else Path()
    with within(path.name if path else "The study"), one_reading():
        spec = check_keys(tables, catalogue.keys)
        count = _check_plan(spec)
        cells = build_cells(spec, folder, catalogue)
        variants = write_out(spec, cells[0].labels)
        if spec.baseline is not None:
            check_choice("baseline", spec.baseline, {**variants, **spec.methods})
        size = len(cells) * len(variants) * count
        check_count("Cells × methods × replications", size, most=MAX_FITS)
        catalogue.take_steps(spec.steps, folder, spec.level)
        methods = {}
        for name, (origin, table, values) in variants.items():
            with within(f"method {name!r}" + (f" of [sweep.{origin}]" if values else "")):
                methods[name] = catalogue.method(origin, table, folder, spec.level)
        _check_steps_are_used(spec, methods)
        measures = {}
        for name, reference in spec.measures.items():
            check_measure_name(name, [*cells[0].labels, *catalogue.vocabulary.quantity_columns])
            with within(f"measure {name!r}"):
                measures[name] = _find_measure(reference, folder)
        for cell in cells:
            with within(f"cell {describe_cell(cell.labels)}"):
                catalogue.check_cell(cell, methods)
    options = {name: method.describe() for name, method in methods.items()}
    swept = describe_sweeps(variants, options, {*catalogue.vocabulary.columns, *measures})
    return Study(spec, count, cells, methods, catalogue, catalogue.recorder(spec), measures, swept)


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def _check_steps_are_used(spec: StudyFile, methods: Mapping[str, Method]) -> None:
    for name in spec.steps:
        if not any(name in method.all_steps for method in methods.values()):
            raise InputError(
                f"No method names the step {name!r}. Give it as an argument to a method's "
                f"function, as in `def method(data, {name})`, or remove it from [steps]."
            )


def _find_measure(reference: Any, folder: Path) -> UserFunction:
    if not (callable(reference) or isinstance(reference, str)):
        raise InputError(f"It must be a function, written 'my_file:function', not {reference!r}.")
    function = find_function(reference, folder)
    for key, each in keyword_parameters(function.load(), ["estimates"], [], "A measure").items():
        if each.default is each.empty:
            raise InputError(f"It gets only the frame of estimates. Give {key!r} a default.")
    return function


def _check_plan(spec: StudyFile) -> int:
    # The name becomes a folder under results/.
    if not spec.name.strip(". ") or len(spec.name) > 100 or re.search(r"[/\\\0-\x1f]", spec.name):
        raise InputError(f"name must be a folder's name, without slashes, not {spec.name!r}.")
    if not spec.methods or not all(name.strip() for name in spec.methods):
        raise InputError("Every study needs a named method. Add a table such as [methods.stable].")
    if spec.target and spec.replications:
        raise InputError("Both replications and [target] are given. Remove one of them.")
    if spec.target:
        check_choice("target.measure", spec.target.measure, [*MEASURES_WITH_MCSE, *spec.measures])
        return spec.target.max_replications
    return spec.replications or _DEFAULT_REPLICATIONS
