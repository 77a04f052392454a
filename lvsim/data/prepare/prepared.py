"""From a table to the arrays of a fit, with an account of everything left out on the way."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.data import limits
from lvsim.data.prepare.columns import Columns, Conventions, interpret
from lvsim.data.prepare.labels import Labels, rare_labels, typed_labels
from lvsim.data.prepare.matrix import Matrix, build_matrix
from lvsim.data.prepare.weightless import weightless_rows
from lvsim.data.read.formats import Source, read_table
from lvsim.data.read.table import Table
from lvsim.data.request import Request, option
from lvsim.errors import InputError
from lvsim.roles import ROLES


@dataclass(frozen=True)
class Prepared:
    """The usable rows of a table. `rows` holds their original numbers, or a frame's index."""

    source: str
    outcome_name: str
    treatment_name: str
    rows: pd.Index
    outcome: np.ndarray
    treatment: np.ndarray
    roles: dict[str, tuple[str, np.ndarray]]  # the column's name, and its numbers or labels' codes
    experts: Matrix
    gate: Matrix | None  # None: the experts' covariates
    standardized: bool
    rows_read: int
    dropped_rows: dict[str, pd.Index]  # by reason; a row counts under the first that applies
    notices: list[str]
    site_labels: list[Any] = field(default_factory=list)  # by the codes of version_by
    variable_labels: dict[str, str] = field(default_factory=dict)  # the file's, by column
    arm_order: list[object] | None = None  # if the table puts the arms in an order of its own
    rare_arms: dict[object, str] = field(default_factory=dict)  # each with a clause on its rows
    mistyped: list[str] = field(default_factory=list)  # the notices about labels that may be
    event: str | None = None  # the label that counts as 1, if the outcome is in words
    conventions: Conventions | None = None  # None for a fit of arrays

    @property
    def cluster(self) -> tuple[str, np.ndarray] | tuple[None, None]:
        """The name and the codes of the clusters, for which the sites stand in."""
        return self.roles.get("cluster") or self.roles.get("version_by") or (None, None)

    @property
    def dropped_columns(self) -> dict[str, str]:
        gate = self.gate.dropped if self.gate else {}
        return self.experts.dropped | {
            f"{name} (gate)": reason
            for name, reason in gate.items()
            if name not in self.experts.dropped
        }

    def account(self) -> pd.DataFrame:
        """The rows read, dropped and used, and the columns dropped: step, count, detail."""
        steps = [("rows read", self.rows_read, "")]
        for reason, rows in self.dropped_rows.items():
            steps.append(("rows dropped", len(rows), f"{reason} (first: row {rows[0]})"))
        steps.append(("rows used", len(self.rows), ""))
        for name, reason in self.dropped_columns.items():
            steps.append(("column dropped", 1, f"{name!r}: {reason}"))
        steps.append(("columns used", len(self.experts.terms), ""))
        if self.gate is not None:
            steps.append(("gate columns used", len(self.gate.terms), ""))
        return pd.DataFrame(steps, columns=["step", "count", "detail"])

    def covariates(self) -> pd.DataFrame:
        """How each covariate in use was read: covariate, encoding."""
        terms = self.experts.terms + (self.gate.terms if self.gate else [])
        counts = Counter(term.covariate for term in set(terms))
        number = "standardised number" if self.standardized else "number"
        encodings = {
            term.covariate: number
            if term.level is None
            else f"{counts[term.covariate] + 1} levels, baseline {term.baseline!r}"
            for term in terms
        }
        return pd.DataFrame(list(encodings.items()), columns=["covariate", "encoding"])


def prepare(source: Source, request: Request) -> Prepared:
    """Read `source` and keep its complete cases, less the rare categories if that is asked."""
    table = read_table(source, request)
    name, variable_labels = table.name, table.variable_labels
    rows_read = len(table.rows)
    unread = {"skipped on request": table.remove(_rows_to_skip(table, request.skip_rows))}
    if "weights" in request.roles:
        title = table.columns[request.roles["weights"]].name
        unread[f"the weight {title!r} is 0"] = table.remove(weightless_rows(table, request))
    columns = interpret(table, request)
    # A large file's text takes as much memory as the whole fit, so it is freed before the fit.
    del table
    pa.default_memory_pool().release_unused()

    rows = _Rows(columns.rows, {reason: rows for reason, rows in unread.items() if len(rows)})
    _keep_complete_cases(name, columns, rows)
    treatment_name, treatment = columns.treatment
    _check_arms(name, columns, rows.keep)
    if request.rare is not None:
        _drop_rare_categories(columns, rows, request.rare)

    def matrix(wanted: tuple[str, ...]) -> Matrix:
        titles = [columns.titles[column] for column in wanted]
        chosen = {title: columns.covariates[title] for title in titles}
        return build_matrix(chosen, rows.keep, request.standardize)

    arms, arm_codes = np.unique(treatment.codes[rows.keep], return_inverse=True)
    levels = [treatment.levels[arm] for arm in arms]
    labels = typed_labels(levels)
    typed = dict(zip(levels, labels.tolist(), strict=True))
    earlier = len(columns.notices)
    rare_arms = _note_rare_labels(columns, rows.keep)
    roles = {
        role: (title, (column.codes if isinstance(column, Labels) else column)[rows.keep])
        for role, (title, column) in columns.roles.items()
    }
    for role, number in request.constants.items():
        roles[role] = role, np.full(rows.keep.sum(), float(number))
    _, sites = columns.roles.get("version_by", ("", None))
    design = Prepared(
        source=name,
        outcome_name=columns.outcome[0],
        treatment_name=treatment_name,
        rows=columns.rows[rows.keep],
        outcome=columns.outcome[1][rows.keep],
        treatment=labels[arm_codes],
        roles=roles,
        site_labels=typed_labels(sites.levels).tolist() if isinstance(sites, Labels) else [],
        experts=matrix(request.covariates),
        gate=None if request.gate_covariates is None else matrix(request.gate_covariates),
        standardized=request.standardize,
        rows_read=rows_read,
        dropped_rows=rows.dropped,
        notices=columns.notices,
        variable_labels=variable_labels,
        arm_order=[typed[level] for level in treatment.order or () if level in typed] or None,
        rare_arms={typed[level]: clause for level, clause in rare_arms.items()},
        mistyped=columns.notices[earlier:],
        event=columns.event,
        conventions=columns.conventions,
    )
    design.notices.extend(_losses(design, treatment, arms))
    return design


class _Rows:
    """The rows still kept, and those dropped for each reason."""

    def __init__(self, numbers: pd.Index, dropped: dict[str, pd.Index]) -> None:
        self.numbers, self.dropped = numbers, dropped
        self.keep = np.ones(len(numbers), bool)

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if (lost := rows & self.keep).any():
            self.dropped[reason] = self.numbers[lost]
            self.keep &= ~lost


def _rows_to_skip(table: Table, numbers: tuple[int, ...]) -> np.ndarray:
    for number in numbers:
        if number not in table.rows:
            raise InputError(f"{table.name} has no data row {number} to skip. Check its number.")
    return table.rows.isin(numbers)


def _gaps(column: np.ndarray | Labels) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def _refuse_gaps(name: str, columns: Columns, gaps: list[tuple[str, np.ndarray]]) -> None:
    """Stop at a row that lacks a role that it must have, unless other `gaps` drop it anyway."""
    for role, (title, column) in columns.roles.items():
        if ROLES[role].gaps != "refuse":
            continue
        lacking = _gaps(column) & ~np.any([gap for other, gap in gaps if other != title], axis=0)
        if lacking.any():
            first = lacking.argmax()
            words = column.doubtful.items() if isinstance(column, Labels) else ()
            advice = "".join(
                f" If {word!r} is a label, use {option('keep_labels', word)}."
                for word, marked in words
                if marked[first]
            )
            raise InputError(
                f"{name}: column {title!r}, row {columns.rows[first]} is missing, but {role} needs "
                f"a value in every row, and lacks it in {lacking.sum():,}. Fill it in, or leave "
                f"the row out with --skip-rows (skip_rows=).{advice}"
            )


def _keep_complete_cases(name: str, columns: Columns, rows: _Rows) -> None:
    roles: list[tuple[str, np.ndarray | Labels]] = [columns.treatment, columns.outcome]
    needed = [column for role, column in columns.roles.items() if ROLES[role].gaps == "drop"]
    roles += [column for column in needed if not isinstance(column[1], Labels)]
    roles += columns.covariates.items()
    roles += [column for column in needed if isinstance(column[1], Labels)]
    gaps = [(title, _gaps(column)) for title, column in roles]
    _refuse_gaps(name, columns, gaps)
    empty = np.logical_and.reduce([gap for _, gap in gaps])
    if empty.all():
        raise InputError(f"{name} has no rows of data below its header.")
    rows.drop(empty, "empty in every column used")
    for title, gap in gaps:
        if gap.all():
            raise InputError(f"{name}: column {title!r} has no values. Fill it, or leave it out.")
        rows.drop(gap, f"{title!r} is missing")

    gap_count = np.sum(list(dict(gaps).values()), axis=0)
    for title, column in dict(roles).items():
        for word, marked in column.doubtful.items() if isinstance(column, Labels) else ():
            lost = marked & (gap_count == 1)
            if not lost.any():
                continue
            first, keep_it = columns.rows[lost.argmax()], option("keep_labels", word)
            arm_sized = limits.is_arm_sized(lost.sum(), rows.keep.sum())
            if title == columns.treatment[0] and arm_sized:
                raise InputError(
                    f"{name}: column {title!r}, row {first} holds {word!r}, as do "
                    f"{lost.sum() - 1:,} more rows that are otherwise complete. If it is an arm, "
                    f"use {keep_it}; if it marks a missing value, {option('missing', word)}."
                )
            columns.notices.append(
                f"Column {title!r}: {word!r} was taken for a missing value (first in row "
                f"{first}); if it is a label use {keep_it}."
            )
    if not rows.keep.any():
        title, gap = max(gaps, key=lambda pair: pair[1].sum())
        raise InputError(
            f"{name} has no complete row. Column {title!r} has the most gaps ({gap.sum():,}): "
            "fill them, or leave it out."
        )


def _check_arms(name: str, columns: Columns, keep: np.ndarray) -> None:
    title, treatment = columns.treatment
    limits.check_limit(
        f"{name}: the treatment {title!r}",
        len(np.unique(treatment.codes[keep])),
        "different values",
        limits.ARMS,
        "It must name each row's arm: group a dose into a few arms first.",
    )


def _drop_rare_categories(columns: Columns, rows: _Rows, rare: float) -> None:
    """The paper's rule, in one pass: shares are those of the complete cases."""
    complete = rows.keep.copy()
    arms = columns.treatment[1].codes[complete]
    for title, column in columns.covariates.items():
        if isinstance(column, Labels):
            shares = pd.crosstab(column.codes[complete], arms, normalize="columns").min(axis=1)
            for code in shares.index[shares <= rare]:
                level = column.levels[code]
                reason = f"{title!r} is {level!r}, at most {100 * rare:g}% of some arm"
                rows.drop(column.codes == code, reason)
    if not rows.keep.any():
        raise InputError(
            f"Every row has a category that makes up at most {100 * rare:g}% of some arm. "
            "Lower --rare (rare=), or leave out the covariates with many levels."
        )


def _note_rare_labels(columns: Columns, keep: np.ndarray) -> dict[str, str]:
    """Add a notice for each label that may be mistyped. Returns the treatment's."""
    rare = {
        title: dict(rare_labels(column, keep, columns.rows))
        for title, column in (columns.treatment, *columns.covariates.items())
        if isinstance(column, Labels)
    }
    columns.notices += [
        f"Column {title!r}: {clause}. If it is a typing error, correct it or leave the row out "
        "with --skip-rows (skip_rows=)."
        for title, clauses in rare.items()
        for clause in clauses.values()
    ]
    return rare[columns.treatment[0]]


def _losses(design: Prepared, treatment: Labels, arms: np.ndarray) -> list[str]:
    notices = []
    if lost := design.rows_read - len(design.rows):
        notices.append(f"{lost:,} of {design.rows_read:,} rows were dropped.")
    gone = [repr(treatment.levels[i]) for i in np.setdiff1d(range(len(treatment.levels)), arms)]
    if gone:
        notices.append(
            f"No usable row is left with the treatment {', '.join(gone[:10])}"
            f"{', ...' if len(gone) > 10 else ''}, so the fit has no such arm."
        )
    return notices + [
        f"Column {name!r} was dropped ({reason})."
        for name, reason in design.dropped_columns.items()
    ]
