"""What `solve` is asked, checked before any work starts."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from lvsim.adapter.study import build_study
from lvsim.errors import InputError, check_choice, check_number
from lvsim.harness.columns import MEASURES_WITH_MCSE, SHARES
from lvsim.harness.spec.study import Study
from lvsim.solving.span import Span

_FEWEST_STEPS = 6  # a span of fewer whole steps, such as 0 to 2, is taken to mean real numbers


@dataclass(frozen=True)
class Question:
    """At which value of `vary`, within `span`, does `measure` reach `target`?

    `base` is the study at the span's low end, so it has one cell for each answer's other values.
    """

    tables: Mapping[str, Any]
    path: Path | None
    base: Study
    vary: str
    span: Span
    measure: str
    target: float

    def study(self, cells: list[dict[str, Any]]) -> Study:
        """The study with these cells in place of its own."""
        tables = {**self.tables, "grid": {}, "cells": cells}
        return build_study(tables, self.path, seed=self.base.spec.seed, replications=1)


def ask(
    tables: Mapping[str, Any],
    path: Path | None,
    seed: int | None,
    vary: str,
    between: Any,
    measure: str,
    target: float,
    integer: bool | None,
) -> Question:
    """The question about the study in `tables`, or an InputError."""
    if "data" in tables:
        raise InputError("solve needs a simulation study, but this is a study of real data.")
    if not isinstance(vary, str):
        raise InputError(
            f"vary must name one parameter of the scenario, such as 'n', not {vary!r}."
        )
    low, high = _ends(between)
    # A whole number suits a count and a real parameter alike.
    start = int(low) if low == int(low) else low
    base = build_study(_fixed_at(tables, vary, start), path, seed=seed, replications=1)
    whole = _is_whole(base, tables, vary, low, high) if integer is None else integer
    if whole and (low != int(low) or high != int(high)):
        raise InputError(
            f"{vary} is a whole number, so both ends of between must be, not {between}."
        )
    kind = int if whole else float
    check_choice("measure", measure, [*MEASURES_WITH_MCSE, *base.spec.measures])
    target = check_number("target", target)
    if measure in SHARES and not 0 < target < 1:
        raise InputError(
            f"{measure} is a share, so target must lie strictly between 0 and 1, not {target:g}. "
            "Write 80% as 0.8."
        )
    return Question(tables, path, base, vary, Span(kind(low), kind(high), whole), measure, target)


def _ends(between: Any) -> tuple[float, float]:
    try:
        low, high = between
    except (TypeError, ValueError):
        raise InputError(
            f"between must be two numbers, such as (5, 500), not {between!r}."
        ) from None
    if check_number("between", low) >= check_number("between", high):
        raise InputError(f"between must have its lower end first, not {low} and then {high}.")
    return low, high


def _fixed_at(tables: Mapping[str, Any], vary: str, value: float) -> dict[str, Any]:
    """`tables` with `value` in place of whatever values they give `vary`.

    Tables of the wrong type pass through, for the study's own checks to refuse.
    """
    fixed, grid, cells = dict(tables), tables.get("grid", {}), tables.get("cells")
    if isinstance(grid, Mapping):
        fixed["grid"] = {**grid, vary: [value]}
    if isinstance(cells, list | tuple) and all(isinstance(cell, Mapping) for cell in cells):
        rest = [{key: each for key, each in cell.items() if key != vary} for cell in cells]
        distinct = list({repr(sorted(cell.items())): cell for cell in rest}.values())
        fixed["cells"] = distinct if any(distinct) else None
    return fixed


def _is_whole(base: Study, tables: Mapping[str, Any], vary: str, low: float, high: float) -> bool:
    """Go by the scenario's annotation; else by any value that is written as a float."""
    parameter = inspect.signature(base.cells[0].scenario.load()).parameters.get(vary)
    annotation = getattr(parameter, "annotation", None)
    if (name := getattr(annotation, "__name__", annotation)) in ("int", "float"):
        return name == "int"
    given = tables.get("grid", {}).get(vary, [])
    values = [*(given if isinstance(given, list | tuple) else [given])]
    values += [cell.get(vary) for cell in tables.get("cells") or []]
    if any(isinstance(value, float) for value in [*values, getattr(parameter, "default", None)]):
        return False
    return isinstance(low, Integral) and isinstance(high, Integral) and high - low >= _FEWEST_STEPS
