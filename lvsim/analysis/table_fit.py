"""A fit to a user's table, which remembers the table's names, rows and preparation."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from lvsim.data.prepare.prepared import Prepared, prepare
from lvsim.data.read.formats import Source
from lvsim.data.read.table import fold
from lvsim.data.request import Request, validated
from lvsim.errors import InputError, check_choice, check_count
from lvsim.model.fitting import fit
from lvsim.model.inference.bootstrap import Bootstrap
from lvsim.model.options import OPTION_NAMES, Options, resolve
from lvsim.model.result import Fit
from lvsim.provenance import describe

Versions = int | str | Sequence[int | str] | Mapping[Any, int | str]
FIT_OPTIONS = (*OPTION_NAMES, "max_versions")


@dataclass(frozen=True)
class Recipe:
    """How to fit a design."""

    versions: Versions
    method: str
    seed: int
    options: dict[str, Any]
    clustered: bool = True

    def resolved(self) -> Options:
        """The method's options, checked, so that a slip shows before a large file is read."""
        check_count("seed", self.seed, least=0)
        options = {key: value for key, value in self.options.items() if key != "max_versions"}
        resolved = resolve(self.method, **options)
        if resolved.init == "truth":
            raise InputError("Real data have no true versions to use. Choose the method 'stable'.")
        return resolved

    def fit(self, design: Prepared, outcome: np.ndarray) -> Fit:
        return fit(
            design.experts.values,
            design.treatment,
            outcome,
            _by_label(self.versions, design),
            method=self.method,
            seed=self.seed,
            gate_covariates=design.gate.values if design.gate else None,
            cluster=design.cluster if self.clustered else None,
            covariate_names=design.experts.names,
            gate_names=design.gate.names if design.gate else None,
            **{key: value for key, value in self.options.items() if value is not None},
        )


def _by_label(versions: Versions, design: Prepared) -> Versions:
    """A command line or a study file gives labels as text, and in any case."""
    if not isinstance(versions, Mapping):
        return versions
    labels = pd.unique(design.treatment).tolist()
    exact, folded = ({spell(label): label for label in labels} for spell in (str, fold))
    return {exact.get(str(key), folded.get(fold(key), key)): n for key, n in versions.items()}


@dataclass(frozen=True, repr=False, eq=False)
class TableFit(Fit):
    """A `Fit` with the `design` that it was made from."""

    design: Prepared
    recipe: Recipe

    @classmethod
    def of(cls, design: Prepared, recipe: Recipe) -> Self:
        """Fit `design`."""
        plain = recipe.fit(design, design.outcome)
        # The fit has its own copy of these numbers, and a large table can spare only one.
        design.experts.values = plain.sample.covariates.values.T
        parts = {field.name: getattr(plain, field.name) for field in fields(Fit)}
        return cls(**parts, design=design, recipe=recipe)

    @cached_property
    def warnings(self) -> list[str]:
        """The notices about the table, then the warnings about the fit."""
        return self.design.notices + super().warnings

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

    def sensitivity(self) -> pd.DataFrame:
        """The versions chosen when the outcome loses its skewness, or its clusters' means.

        `bic_change` is the chosen candidate's BIC less that of one version.
        """
        if not self.chosen:
            raise InputError("The sensitivity check chooses versions anew. Use versions='auto'.")
        from lvsim.analysis.sensitivity import other_forms

        forms = other_forms(self.design.outcome, self.rows.values(), self.design.cluster)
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
        return len(self.criteria) == len(self.arms)

    def report(self, out: str | os.PathLike[str], bootstrap: Bootstrap | None = None) -> None:
        """Write the tables, figures and `index.html`, with `bootstrap`'s intervals if given."""
        from lvsim.analysis.findings import assemble, findings_of
        from lvsim.report.real_data.document import write_report

        findings = findings_of(self, self.recipe.method, bootstrap)
        provenance = describe("lvsim.fit_table", self.recipe.seed)
        write_report(assemble([self], [findings], provenance), Path(out))

    def __str__(self) -> str:
        design = self.design
        return (
            f"{design.source}: {design.outcome_name} by {design.treatment_name}, "
            f"{len(design.rows):,} of {design.rows_read:,} rows used\n{super().__str__()}"
        )


def fit_table(
    table: Source,
    outcome: str,
    treatment: str,
    covariates: Sequence[str] | str,
    versions: Versions = "auto",
    *,
    method: str = "stable",
    seed: int = 0,
    **options: Any,
) -> TableFit:
    """Fit the hidden versions of `treatment` in a data frame, or in the file at a path.

    Rows with a missing value are dropped and categories are one-hot encoded; the result's
    `preparation()` counts what went, and why. `options` are those of `lvsim.fit`, and:

    gate_covariates, cluster
        Columns for the gate, if not the experts'; the column of clusters.
    categorical, rare, standardize
        Numeric columns that are codes; the share of an arm up to which a category's rows are
        dropped; whether numeric covariates get mean 0 and SD 1.
    missing, keep_labels, skip_rows
        More spellings of a missing value (VALUE or COLUMN=VALUE); labels to take exactly as
        written; the numbers of rows to leave out.
    decimal, separator, encoding, sheet
        How the file was saved, where it does not show.
    """
    for name in options:
        check_choice("option", name, [*Request.model_fields, *FIT_OPTIONS])
    fitting = {name: options.pop(name) for name in FIT_OPTIONS if name in options}
    roles = {"outcome": outcome, "treatment": treatment, "covariates": covariates}
    request = validated(Request, roles | options)
    recipe = Recipe(versions, method, seed, fitting)
    recipe.resolved()
    return TableFit.of(prepare(table, request), recipe)
