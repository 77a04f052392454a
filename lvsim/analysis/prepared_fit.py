"""A fit to a prepared table, which remembers the table's names, rows and preparation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvsim.analysis.naming import arm_named, curve_terms
from lvsim.data.prepare.matrix import two_values
from lvsim.data.prepare.new_rows import as_pandas, encode, numbers_of
from lvsim.data.prepare.prepared import Prepared
from lvsim.errors import InputError, RowError, check_count
from lvsim.families import FAMILIES
from lvsim.model.fitting import fit
from lvsim.model.options import OPTION_NAMES, Options, resolve, rows_needed
from lvsim.model.result import Fit

Versions = int | str | Sequence[int | str] | Mapping[Any, int | str]
FIT_OPTIONS = (*OPTION_NAMES, "max_versions")
SIZES = ("trials", "exposure")


@dataclass(frozen=True)
class Recipe:
    """The versions, method, seed and options with which to fit a prepared table."""

    versions: Versions
    method: str
    seed: int
    options: dict[str, Any]
    clustered: bool = True
    sizes: tuple[str, ...] = SIZES  # those of the table's that the fit is to use

    def resolved(self) -> Options:
        """The method's options, checked, so that a mistake shows before a large file is read."""
        check_count("seed", self.seed, least=0)
        options = {key: value for key, value in self.options.items() if key != "max_versions"}
        resolved = resolve(self.method, **options)
        if resolved.init == "truth":
            raise InputError("Real data have no true versions to use. Choose the method 'stable'.")
        return resolved

    def fit(self, design: Prepared, outcome: np.ndarray) -> Fit:
        treatment = design.treatment
        if design.arm_order:
            treatment = pd.Categorical(treatment, design.arm_order, ordered=True)
        versions = self.versions
        if isinstance(versions, Mapping):
            versions = {arm_named(label, design): count for label, count in versions.items()}
        options = {key: value for key, value in self.options.items() if value is not None}
        if "control" in options:
            options["control"] = arm_named(options["control"], design)
        if "curves" in options:
            options["curves"] = curve_terms(options["curves"], design)
        sizes = {role: column for role, column in design.sizes.items() if role in self.sizes}
        options |= {role: values for role, (_, values) in sizes.items()}
        try:
            return fit(
                design.experts.values,
                treatment,
                outcome,
                versions,
                method=self.method,
                seed=self.seed,
                gate_covariates=design.gate.values if design.gate else None,
                cluster=design.cluster if self.clustered else None,
                covariate_names=design.experts.names,
                gate_names=design.gate.names if design.gate else None,
                **options,
            )
        except RowError as error:
            column = sizes[error.argument][0] if error.argument in sizes else design.outcome_name
            where = f"{design.source}: column {column!r}, row {design.rows[error.row]}"
            raise InputError(f"{where}. {error.cause[0].upper()}{error.cause[1:]}") from None


@dataclass(frozen=True, repr=False, eq=False)
class PreparedFit(Fit):
    """A `Fit` with the prepared table, `design`, and the `recipe` that it was made from."""

    design: Prepared
    recipe: Recipe

    @classmethod
    def of(cls, design: Prepared, recipe: Recipe) -> Self:
        """Fit `design`."""
        for label, clause in design.rare_arms.items():
            if np.sum(design.treatment == label) < rows_needed(1, len(design.experts.terms)):
                raise InputError(
                    f"{design.source}: in column {design.treatment_name!r}, {clause}. That is too "
                    "few for an arm. Correct the label, or leave the row out with --skip-rows "
                    "(skip_rows=)."
                )
        plain = recipe.fit(design, design.outcome)
        # Share the fit's copy of the covariates: two copies of a large table may not fit in memory.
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

    def predict(
        self,
        X: ArrayLike,
        gate_covariates: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Each version's `probability` and `mean` outcome, for every `row` of X and treatment.

        X is a data frame with the table's covariates, which are encoded and standardised as the
        table's were. `trials` and `exposure` may name its columns. An array is taken as encoded.
        """
        design, frame = self.design, as_pandas(X)
        matrices = [design.experts, *filter(None, [design.gate])]
        terms = [term for matrix in matrices for term in matrix.terms]
        if frame is None or any(term.level and term.name in frame for term in terms):
            return super().predict(X, gate_covariates, trials=trials, exposure=exposure)
        trials, exposure = (
            numbers_of(frame, size) if isinstance(size, str) else size
            for size in (trials, exposure)
        )
        encoded = (encode(frame, matrix) for matrix in matrices)
        return super().predict(*encoded, trials=trials, exposure=exposure)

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
            self.sample.size is not None
            or bounded
            or isinstance(self.options.spike, float)
            or two_values(outcome)
        ):
            raise InputError(
                "The sensitivity check transforms the outcome, so it cannot go with a binary "
                "outcome, trials, exposure, a given spike, or a given family of positive numbers "
                "or counts. Leave it out."
            )
        from lvsim.analysis.sensitivity import other_forms  # scipy.stats is slow to import

        forms = other_forms(outcome, self.rows.values(), self.design.cluster)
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
