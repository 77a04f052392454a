"""`fit_table` and its result."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvsim.analysis.recipe import Recipe
from lvsim.data.prepare.matrix import two_values
from lvsim.data.prepare.new_rows import as_pandas, encode, numbers_of
from lvsim.data.prepare.prepared import Prepared, prepare
from lvsim.data.read.formats import Source
from lvsim.data.request import Request, validated
from lvsim.errors import InputError
from lvsim.families import FAMILIES
from lvsim.fits.findings import assemble, findings_of
from lvsim.fits.keywords import OPTION_TEXTS, ROLE_TEXTS, split_roles, takes
from lvsim.fits.result import Fit
from lvsim.fits.sites import SiteFit
from lvsim.model.arguments import refuse_masks
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.options import names_a_target, rows_needed, sort_target
from lvsim.model.plan import Versions
from lvsim.provenance import describe
from lvsim.roles import ROLES

Names = str | Sequence[str]


class TableFit(Fit):
    """The result of `fit_table`: a `Fit` that knows the table it came from.

    It has all that a `Fit` has, and also `preparation()`, `dropped_rows()`, `responsibilities()`,
    `sensitivity()` and `report(folder)`. Its `warnings` include the notices about the table.

    Examples
    --------
    >>> fit = lvsim.fit_table("trial.csv", "score", "arm", ["age", "site"])
    >>> fit.dropped_rows()
    >>> fit.report("report")
    """

    design: Prepared

    def __init__(self, design: Prepared, recipe: Recipe) -> None:
        for label, clause in design.rare_arms.items():
            if np.sum(design.treatment == label) < rows_needed(1, len(design.experts.terms)):
                raise InputError(
                    f"{design.source}: in column {design.treatment_name!r}, {clause}. That is too "
                    "few for an arm. Correct the label, or leave the row out with --skip-rows "
                    "(skip_rows=)."
                )
        plain = recipe.fit(design, design.outcome)
        notices = [
            ("mistyped" if text in design.mistyped else "table", text) for text in design.notices
        ]
        sites = tuple(design.site_labels[code] for code in plain.model.sample.site_labels)
        sample = replace(plain.model.sample, row_names=design.rows.to_numpy(), site_labels=sites)
        super().__init__(replace(plain.model, sample=sample), (*notices, *plain._notices))
        # Share the fit's copy of the covariates: two copies of a large table may not fit in memory.
        design.experts.values = plain.model.sample.covariates.values.T
        self.design, self.recipe = design, recipe

    def for_target(self, target: Any) -> Self:
        """As `Fit.for_target`. Weights are one for each row that was read, or for each one used.

        A pandas Series is matched to the rows by its index.
        """
        rows = self.design.rows
        if isinstance(target, str) and not names_a_target(target):
            raise InputError(
                f"Unknown target {target!r}. Choose 'all', 'treated' or 'overlap'. A fit keeps no "
                "other columns, so give a column's values here, or its name to fit_table."
            )
        labelled = isinstance(target, pd.Series) and target.index.is_unique
        if labelled and rows.isin(target.index).all():
            target = target.loc[rows]
        elif np.ndim(target) == 1 and len(rows) < len(target) == self.design.rows_read:
            read = rows.append(list(self.design.dropped_rows.values())).sort_values()
            if not (rows.is_monotonic_increasing and read.is_unique):
                raise InputError("Some rows were dropped, so give the target as a pandas Series.")
            target = np.asarray(target)[read.get_indexer(rows)]
        return super().for_target(target)

    def preparation(self) -> pd.DataFrame:
        """The rows read, dropped and used, and the columns dropped and used, with reasons."""
        return self.design.account()

    def dropped_rows(self) -> pd.DataFrame:
        """Each row that was left out: row, reason."""
        dropped = self.design.dropped_rows.items()
        pairs = [(row, reason) for reason, rows in dropped for row in rows]
        return pd.DataFrame(pairs, columns=["row", "reason"])

    def responsibilities(self) -> pd.DataFrame:
        """For each row used: its number in the file, or its index in the frame, its treatment,
        and the probability of each version of that treatment."""
        most = max(mixture.versions for mixture in self.arms.values())
        values = np.full((len(self.design.rows), most), np.nan)
        for label, mixture in self.arms.items():
            values[self.rows[label], : mixture.versions] = mixture.responsibilities
        columns = {f"version_{version}": values[:, version] for version in range(most)}
        return pd.DataFrame({"row": self.design.rows, "treatment": self.design.treatment} | columns)

    def predict(
        self,
        X: ArrayLike,
        gate_covariates: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Each version's `probability` and `mean` outcome, for every `row` of X and treatment.

        X is a data frame with the table's covariates, which are read, encoded and standardised as
        the table's were. `trials` and `exposure` may name its columns. An array is taken as it is.
        """
        design, frame = self.design, as_pandas(X)
        matrices = [design.experts, *filter(None, [design.gate])]
        terms = [term for matrix in matrices for term in matrix.terms]
        encoded = frame is None or any(term.level and term.name in frame for term in terms)
        if encoded or (conventions := design.conventions) is None:
            return super().predict(X, gate_covariates, trials=trials, exposure=exposure)
        trials, exposure = (
            numbers_of(frame, size, conventions) if isinstance(size, str) else size
            for size in (trials, exposure)
        )
        values = (encode(frame, matrix, conventions) for matrix in matrices)
        return super().predict(*values, trials=trials, exposure=exposure)

    def sensitivity(self) -> pd.DataFrame:
        """The versions chosen when the outcome loses its skewness, or its clusters' means.

        `bic_change` is the chosen candidate's BIC less that of one version.
        """
        if not self.chosen:
            raise InputError("The sensitivity check chooses versions anew. Use versions='auto'.")
        family, outcome = self.options.family, self.design.outcome
        given = FAMILIES.get(family) if isinstance(family, str) else family
        bounded = given is not None and (given.link != "identity" or given.discrete)
        if (
            self.model.sample.size is not None
            or self.model.sample.event is not None
            or self.options.cuts != (None, None)
            or bounded
            or isinstance(self.options.spike, float)
            or two_values(outcome)
        ):
            raise InputError(
                "The sensitivity check transforms the outcome, so it cannot go with a binary "
                "outcome, trials, exposure, event, a given spike, floor or ceiling, or a given "
                "family of positive numbers or counts. Leave it out."
            )
        from lvsim.analysis.sensitivity import other_forms  # scipy.stats is slow to import

        forms = other_forms(outcome, self.rows.values(), self.design.cluster[1])
        fits = {form: self.recipe.fit(self.design, values) for form, values in forms.items()}
        tables = []
        for form, refit in {"as recorded": self, **fits}.items():
            candidates = refit.selection()
            single = candidates.groupby("treatment")["bic"].transform("first")
            table = candidates.assign(outcome=form, bic_change=candidates["bic"] - single)
            tables.append(
                table.loc[table["chosen"], ["outcome", "treatment", "versions", "bic_change"]]
            )
        return pd.concat(tables, ignore_index=True)

    @property
    def chosen(self) -> bool:
        """Whether the data chose every arm's number of versions."""
        return len(self.model.criteria) == len(self.arms)

    def report(self, out: str | os.PathLike[str], bootstrap: Bootstrap | None = None) -> None:
        """Write the tables, figures and `index.html` into the folder `out`.

        The intervals are those of `bootstrap`, a result of this fit's `bootstrap()`, if given.
        """
        from lvsim.report.real_data.document import write_report  # matplotlib is slow to import

        findings = findings_of(self, self.recipe.method, bootstrap)
        provenance = describe("lvsim.fit_table", self.recipe.seed)
        files = row_files({findings.name: self})
        write_report(assemble(self, [findings], provenance, row_files=files), Path(out))


class SiteTableFit(TableFit, SiteFit):
    """A `TableFit` whose versions belong to sites."""


def fit_prepared(design: Prepared, recipe: Recipe) -> TableFit:
    by_site = "version_by" in design.roles and "version_by" not in recipe.unused
    kind = SiteTableFit if by_site and recipe.resolved().has_site_spread else TableFit
    return kind(design, recipe)


def row_files(fits: Mapping[str, TableFit]) -> dict[str, tuple[str, pd.DataFrame]]:
    """The report's files about single rows, each with its caption, for a table's named fits."""
    files = {}
    for position, (name, fit) in enumerate(fits.items(), 1):
        # Files go by position, since a method's name may not be a valid file name.
        file = "responsibilities.csv" if position == 1 else f"responsibilities_{position}.csv"
        caption = f"Each row's probability of each version under {name}, by row number."
        files[file] = caption, fit.responsibilities()
    return files | {"dropped_rows.csv": ("Each row left out, with its reason.", fit.dropped_rows())}


@takes(ROLE_TEXTS | OPTION_TEXTS, share_curves=True)
def fit_table(
    table: Source,
    outcome: str,
    treatment: str,
    covariates: Names,
    versions: Versions = "auto",
    *,
    method: str = "stable",
    seed: int = 0,
    gate_covariates: Names | None = None,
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
    **options: Any,
) -> TableFit:
    """Look for hidden versions of a treatment in a data frame or a file.

    Rows with a missing value are dropped, and categories are one-hot encoded. The result's
    `preparation()` counts what was left out, and why. What else is known of each row, such as
    `cluster` or `weights`, is given as a column's name, or beside a pandas frame as an array.

    Parameters
    ----------
    table
        A data frame of pandas, polars or Arrow, or the path of a file.
    outcome, treatment, covariates
        Column names. `covariates` may be empty. A binary outcome may be in words, or booleans.
    versions
        "auto", "bic", one number for all arms, one per arm in the sorted order of their labels, or
        a mapping by label.
    method, seed
        As in `lvsim.fit`.
    gate_covariates
        The gate's columns, if they are not the experts'.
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
    **options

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
    given: dict[str, Any] = dict(locals())
    options = sort_target(options)
    for role, value in split_roles(options, [*Request.model_fields, *OPTION_TEXTS]).items():
        is_array = np.ndim(value) or isinstance(value, float)
        table, given[role] = _with_column(table, role, value) if is_array else (table, value)
    request = validated(Request, {name: given.get(name) for name in Request.model_fields})
    recipe = Recipe(versions, method, seed, options)
    recipe.resolved()
    return fit_prepared(prepare(table, request), recipe)


def _with_column(table: Source, role: str, values: Any) -> tuple[Source, str]:
    """The frame with `values` as a further column, and that column's name."""
    if not isinstance(table, pd.DataFrame) or np.shape(values) not in ((), (len(table),)):
        raise InputError(f"{role} must name a column, or have a value for each row of a DataFrame.")
    if isinstance(values, pd.Series) and not table.index.isin(values.index).all():
        values = values.array  # Its index is of no use, and pandas would fill in gaps.
    if ROLES[role].gaps != "keep":
        refuse_masks(role, values)
    return table.assign(**{f"({role})": values}), f"({role})"
