"""`fit_table` and its result."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvsim.analysis.naming import Curves
from lvsim.analysis.prepared_fit import FIT_OPTIONS, SIZES, PreparedFit, Recipe, Versions
from lvsim.analysis.report_input import assemble, findings_of
from lvsim.data.prepare.prepared import prepare
from lvsim.data.read.formats import Source
from lvsim.data.request import Request, validated
from lvsim.errors import InputError, check_choice
from lvsim.families import Family
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.sample import refuse_masks
from lvsim.provenance import describe

Names = str | Sequence[str]
FamilyChoice = str | Family | type[Family]
Size = str | ArrayLike
Solver = str | Callable[..., object]


@dataclass(frozen=True, repr=False, eq=False)
class TableFit(PreparedFit):
    """The result of `fit_table`: a `Fit` that knows the table it came from.

    It has all that a `Fit` has, and also `preparation()`, `dropped_rows()`, `responsibilities()`,
    `sensitivity()` and `report(folder)`. Its `warnings` begin with the notices about the table.

    Examples
    --------
    >>> fit = lvsim.fit_table("trial.csv", "score", "arm", ["age", "site"])
    >>> fit.dropped_rows()
    >>> fit.report("report")
    """

    def report(self, out: str | os.PathLike[str], bootstrap: Bootstrap | None = None) -> None:
        """Write the tables, figures and `index.html` into the folder `out`.

        The intervals are those of `bootstrap`, a result of this fit's `bootstrap()`, if given.
        """
        from lvsim.report.real_data.document import write_report  # matplotlib is slow to import

        findings = findings_of(self, self.recipe.method, bootstrap)
        provenance = describe("lvsim.fit_table", self.recipe.seed)
        write_report(assemble([self], [findings], provenance), Path(out))


def fit_table(
    table: Source,
    outcome: str,
    treatment: str,
    covariates: Names,
    versions: Versions = "auto",
    *,
    method: str = "stable",
    seed: int = 0,
    max_versions: int = 5,
    control: object = None,
    family: FamilyChoice | None = None,
    trials: Size | None = None,
    exposure: Size | None = None,
    spike: float | str | None = None,
    curves: Curves | None = None,
    share_curves: bool = True,
    intervals: str | None = None,
    gate_covariates: Names | None = None,
    cluster: str | None = None,
    categorical: Names = (),
    rare: float | None = None,
    standardize: bool = False,
    missing: Names = (),
    keep_labels: Names = (),
    skip_rows: Sequence[int] = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    solver: Solver | None = None,
    init: str | None = None,
    starts: int | None = None,
    stop: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    se: bool | None = None,
    trace: bool | None = None,
    **unknown: object,
) -> TableFit:
    """Look for hidden versions of a treatment in a data frame or a file.

    Rows with a missing value are dropped, and categories are one-hot encoded. The result's
    `preparation()` counts what was left out, and why.

    Parameters
    ----------
    table
        A data frame of pandas, polars or Arrow, or the path of a file.
    outcome, treatment, covariates
        Column names. `covariates` may be empty. A binary outcome may be in words, or booleans.
    versions
        "auto", "bic", one number for all arms, one per arm in the sorted order of their labels, or
        a mapping by label.
    method, seed, max_versions, intervals, solver, init, starts, stop, tol, max_iter, se, trace
        As in `lvsim.fit`. None keeps the method's default.
    control
        The arm that effects are taken against. The default is the first in sorted order.
    family, spike, share_curves
        As in `lvsim.fit`. By default the data choose the family, spike and curves.
    trials, exposure
        The column of each row's trials, for successes, or of its exposure, for a count. Trials may
        also be one number for all. Beside a pandas frame, either may be an array.
    curves
        Covariates that get a spline, and products as in ["age", "age*site"]; "auto"; or "none".
    gate_covariates
        The gate's columns, if they are not the experts'.
    cluster
        The column that names groups of dependent rows.
    categorical
        Covariates whose numbers are codes.
    rare
        Drop the rows of each category that makes up at most this share of some arm.
    standardize
        Give numeric covariates mean 0 and SD 1.
    missing
        More spellings of a missing value: "-99" for all columns, or "age=-99" for one.
    keep_labels
        Labels to take exactly as written, never as missing and never merged with others.
    skip_rows
        The numbers of rows to leave out.
    decimal, separator, encoding, sheet
        How the file was saved, where lvsim cannot tell.
    **unknown
        Any other keyword is refused, with the nearest known name.

    Returns
    -------
    TableFit
        The estimates, and the account of how the table was prepared.

    Examples
    --------
    >>> fit = lvsim.fit_table("trial.csv", "score", "arm", ["age", "site"], missing=["-99"])
    >>> print(fit)
    >>> fit.contrasts()
    """
    given: dict[str, Any] = locals() | unknown
    for name in unknown:
        check_choice("option", name, [*Request.model_fields, *FIT_OPTIONS])
    for role in SIZES:
        if np.ndim(given[role]) or isinstance(given[role], float):
            table, given[role] = _with_column(table, role, given[role])
    request = validated(Request, {name: given[name] for name in Request.model_fields})
    recipe = Recipe(versions, method, seed, {name: given.get(name) for name in FIT_OPTIONS})
    recipe.resolved()
    return TableFit.of(prepare(table, request), recipe)


def _with_column(table: Source, role: str, values: ArrayLike) -> tuple[Source, str]:
    """The frame with `values` as a further column, and that column's name."""
    if not isinstance(table, pd.DataFrame) or np.shape(values) not in ((), (len(table),)):
        raise InputError(f"{role} must name a column, or have a value for each row of a DataFrame.")
    refuse_masks(role, values)
    return table.assign(**{f"({role})": values}), f"({role})"
