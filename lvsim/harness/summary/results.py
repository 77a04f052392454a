"""A run's results, read from its store as data frames."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.errors import check_choice
from lvsim.harness import columns
from lvsim.harness.columns import OWN_ESTIMATOR, Vocabulary
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_gaps, gaps, notices
from lvsim.harness.store.warned import count_warnings
from lvsim.harness.summary import pieces
from lvsim.harness.summary.frames import Framer
from lvsim.harness.summary.own_measures import MeasureValue, OwnMeasures
from lvsim.harness.summary.rows import Rows
from lvsim.harness.summary.selection import Selection
from lvsim.harness.tasks import FitLog, Quantity
from lvsim.harness.vectors import whole_name

_LISTED = 10


class StoredResults(Selection):
    """The frames of a store, in the words of `vocabulary`. `lvsim.Results` describes their use.

    The code of the study's own measures is run only if the store is `trusted`.
    """

    def __init__(self, store: Store, vocabulary: Vocabulary, trusted: bool = False) -> None:
        super().__init__(store, vocabulary)
        assert store.manifest is not None
        manifest = store.manifest
        self.out = store.out
        self.name = manifest.name
        self.description = manifest.description
        self.scenario = manifest.scenario
        self.sweeps = manifest.swept.sweeps
        self.reference = manifest.reference
        self.provenance = dict(manifest.provenance)
        self.level = manifest.level
        self.measures = list(manifest.measures)
        # The short table for the terminal, if a report was written along with these results.
        self.digest = ""
        self._own = OwnMeasures(store, trusted)
        self._estimators = {name: each["estimator"] for name, each in self.methods.items()}
        self.baseline = manifest.baseline
        if self.baseline not in self.methods:
            self.baseline = next(iter(self.methods), self.baseline)
        self._framer = Framer(self.grid_keys, self.quantity_columns, self.swept)
        with_null = any("null" in s.columns for rows in self._rows.values() for s in rows.segments)
        self._null = ["null"] if with_null else []
        self._part = [] if self.general else list(vocabulary.fit_columns)[:1]
        self._frames: dict[Any, pd.DataFrame] = {}

    def __repr__(self) -> str:
        fits = sum(len(rows.replications) for rows in self._rows.values())
        return (
            f"Results of {self.name!r} in {self.out} (cells: {len(self.cells())}, fits: {fits:,})"
        )

    @cached_property
    def notices(self) -> list[str]:
        """What a reader must know, such as unfinished work or a name without a truth."""
        lacking: Counter[tuple[str, str]] = Counter()
        for rows in self._rows.values():
            lacking.update({(rows.method, q[1]): count for q, count in rows.lacking().items()})
        vectors = {
            (method, whole_name(name)): (name, count)
            for (method, name), count in (+lacking).items()
            if name != whole_name(name)
        }
        told = [
            f"The length or labels of {vector!r} change between the replications of method "
            f"{method!r}: {count:,} of them lack {name}, and count as attempted and not as used. "
            "Return the same entries in each one, with NaN where there is no estimate."
            for (method, vector), (name, count) in vectors.items()
        ]
        told += [
            f"The function {self.methods[method].get('function', method)!r} of method {method!r} "
            f"left out {name!r} in {count:,} replications, which count as attempted and not as "
            "used. Return it in each one, as NaN where the fit failed."
            for (method, name), count in (+lacking).items()
            if name == whole_name(name)
        ]
        return [*notices(self._store), *told[:_LISTED], *self._own.notices(self._select({}))]

    def column(self, name: str) -> str:
        """What the frames call a column. A grid key keeps its name, so the column may give way.

        Parameters
        ----------
        name : str
            The column's usual name.

        Returns
        -------
        str
            `name` or, if a grid key has that name, "p_value" for "p" and otherwise `name` + "_".

        Examples
        --------
        >>> results.estimates()[results.column("p")]
        """
        return columns.beside_grid(name, self.grid_keys)

    def tallies(self, **filters: object) -> pd.DataFrame:
        """How often each method gave each text, such as the name of a chosen model.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per cell, method, `estimand` and `value`, the commonest first, with its `count`
            and its `share` of the replications that gave a text.

        Examples
        --------
        >>> results.tallies(estimand="model")
        """
        part = self.where(**filters)
        parts = [(r.labels, pieces.tallies_piece(r)) for r in part._rows.values() if r.tallies]
        return part._narrow(self._framer.stack(parts, pieces.TALLY_COLUMNS))

    def missing(self) -> str:
        """The work that was asked for and is not stored.

        Returns
        -------
        str
            A line for each cell and method that lacks rows; empty if none does.

        Examples
        --------
        >>> print(results.missing())
        """
        return "\n".join(describe_gaps(gaps(self._store))).strip()

    def summary(self, **filters: object) -> pd.DataFrame:
        """The performance of each method.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per cell, method and quantity, with its truth, the replications `attempted` and
            `used`, and each measure with its Monte Carlo standard error (`bias`, `bias_mcse`, ...).
            `left_out` is the most replications that any of the row's measures lacks.

        Examples
        --------
        >>> results.summary()[["method", "estimand", "bias", "bias_mcse"]]
        """
        if filters:
            return self.where(**filters).summary()
        if "summary" not in self._frames:
            self._frames["summary"] = self._narrow(self._summarise(self._select({})))
        return self._frames["summary"].copy()

    def estimates(self, **filters: object) -> pd.DataFrame:
        """Every stored estimate.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per replication and quantity, with its `truth`, `estimate` and `se`, the limits
            `lower` and `upper` of its interval, `p` and `df`.

        Examples
        --------
        >>> results.estimates(n=[500, 1000], method="stable")
        """
        part = self.where(**filters)
        parts, listed = [], []
        for rows in part._select({}):
            quantities = list(filter(part._is_chosen, rows.quantities))
            parts.append((rows.labels, pieces.estimates_piece(rows, quantities, self.level)))
            listed.append(quantities)
        names = ["replication", "quantity", *columns.ESTIMATE_COLUMNS, *self._null]
        return self._framer.stack(parts, names, listed)

    def errors(
        self, cell: Mapping[str, Any], method: str, estimator: str, estimand: str
    ) -> pd.DataFrame:
        """Estimate less truth in one cell, for a run that is too large for `estimates`.

        Parameters
        ----------
        cell : dict
            The cell's grid values.
        method, estimator, estimand : str
            Whose errors to give, and of what.

        Returns
        -------
        DataFrame
            A row per replication and a column per quantity.

        Examples
        --------
        >>> results.errors(results.cells()[0], "stable", "gformula", "contrast")
        """
        for rows in self._select({**cell, "method": method}):
            quantities = [q for q in rows.quantities if q[:2] == (estimator, estimand)]
            return pd.DataFrame(
                rows.errors(quantities).T,
                index=pd.Index(rows.replications, name="replication"),
                columns=pd.Index([q[2:] or q[1] for q in quantities], tupleize_cols=False),
                copy=False,
            )
        return pd.DataFrame(index=pd.Index([], name="replication"))

    def fits(self, **filters: object) -> pd.DataFrame:
        """How each fit went.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per replication and separately fitted part, with its `status`, `message`, CPU
            `seconds` and `warnings` (one to a line).

        Examples
        --------
        >>> results.fits(n=500).query("status == 'failed'")
        """
        fields = FitLog._fields if self.general else self._vocabulary.fit_columns
        names = [name for name in fields if name not in ("trace", "trace_costs")]
        part = self.where(**filters)
        tables = [(rows.labels, pieces.fits_table(rows, names)) for rows in part._select({})]
        return part._narrow(self._framer.stack_tables(tables, ["replication", *names], self._part))

    def warnings(self, **filters: object) -> pd.DataFrame:
        """The fits' warnings, counted by code and arm. A warning about the whole fit names no arm.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per cell, method, `code` and `treatment`, with its `severity`, the `count` of
            replications that gave it, and one `message` as an example. Python's warnings have no
            code. Those that differ only in their numbers count as one.

        Examples
        --------
        >>> results.warnings(method="stable")
        """
        return self._count_warnings(filters, pooled=True)

    def warnings_by_arm(self) -> pd.DataFrame:
        """As `warnings`, but the rows of an earlier release are counted by arm too."""
        return self._count_warnings({}, pooled=False)

    def traces(self, **filters: object) -> pd.DataFrame:
        """The course of each fit, for the methods with `trace = true`.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per iteration, with its `objective`, and the `passes`, `seconds`, `maps`,
            `objectives` and `python_seconds` so far.

        Examples
        --------
        >>> results.traces(method="squarem")
        """
        traced = [
            rows for rows in self._select(filters) if self.methods[rows.method].get("trace", True)
        ]
        tables = [(rows.labels, pieces.traces_table(rows, self._part)) for rows in traced]
        names = ["replication", *self._part, *pieces.TRACE_COLUMNS, *pieces.TRACE_COSTS]
        return self._framer.stack_tables([t for t in tables if t[1] is not None], names, self._part)

    def fit_counts(self, **filters: object) -> pd.DataFrame:
        """The rows of `fits`, counted without holding them in memory.

        Parameters
        ----------
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per cell, method and `status`, with its `count` and CPU `seconds`.

        Examples
        --------
        >>> results.fit_counts().groupby("status")["count"].sum()
        """
        if filters:
            return self.where(**filters).fit_counts()
        if "fit_counts" not in self._frames:
            parts = [(rows.labels, pieces.fit_counts_piece(rows)) for rows in self._select({})]
            self._frames["fit_counts"] = self._framer.stack(parts, ["status", "count", "seconds"])
        return self._narrow(self._frames["fit_counts"].copy())

    def paired(self, baseline: str | None = None, **filters: object) -> pd.DataFrame:
        """Each method's RMSE less the baseline's, on the replications usable in both.

        Parameters
        ----------
        baseline : str, optional
            A method; by default the study's baseline.
        **filters
            As for `where`: grid keys, `method`, `estimand`, `replication`, `status` and so on.

        Returns
        -------
        DataFrame
            A row per cell, method and quantity, with `pairs`, `rmse_difference` and
            `relative_precision` (the baseline's variance over the method's, less 1), and their
            `_mcse`.

        Examples
        --------
        >>> results.paired("algorithm1")
        """
        if any(value is not None for value in filters.values()):
            return self.where(**filters).paired(baseline)
        baseline = check_choice("baseline", baseline or self.baseline, self._all_methods)
        if ("paired", baseline) not in self._frames:
            self._frames["paired", baseline] = self._narrow(self._compare_with(baseline))
        return self._frames["paired", baseline].copy()

    def save_measures(self) -> None:
        """Leave the study's own measures in the store. `run` and `merge` do so, under its lock."""
        self._own.save(self._select({}))

    def _with(self, rows: dict[tuple[int, str], Rows]) -> Self:
        """The copy forgets what was worked out from the other rows."""
        part = super()._with(rows)
        part._frames = {}
        vars(part).pop("notices", None)
        return part

    def _summarise(self, selected: list[Rows]) -> pd.DataFrame:
        parts, listed = [], []
        for rows in selected:
            # Where no replication even had data, one row still shows how many were attempted.
            quantities = rows.quantities or [self._stand_in(rows.method)]
            part = pieces.summary_piece(rows, quantities, self.level)
            for name in self.measures:
                found = self._own.of(rows, name) or [MeasureValue()] * len(quantities)
                part[name], part[f"{name}_mcse"] = np.array([each[:2] for each in found], float).T
            parts.append((rows.labels, part))
            listed.append(quantities)
        own = [name + suffix for name in self.measures for suffix in ("", "_mcse")]
        further = [name for name in columns.FURTHER_MEASURES if name not in own]
        names = ["quantity", "truth", "attempted", *columns.MEASURES, *further, *own]
        names += [name for name in columns.LAST_COLUMNS if name not in own]
        names += [name for name in self._null if name not in own]
        return self._framer.stack(parts, names, listed)

    def _count_warnings(self, filters: Mapping[str, Any], pooled: bool) -> pd.DataFrame:
        names = ["message", "count", "code", "severity", *self._part]
        tables = [
            (rows.labels, pa.table(list(zip(*found, strict=True))[: len(names)], names))
            for rows in self._select(filters)
            if (found := count_warnings(rows.segments, pooled=pooled))
        ]
        return self._framer.stack_tables(tables, names, self._part)

    def _stand_in(self, method: str) -> Quantity:
        if not self.general:
            unnamed = [None] * len(self._vocabulary.qualifiers)
            return (self.methods[method]["estimator"], self._vocabulary.estimands[0], *unnamed)
        nearest = sorted(self._rows.values(), key=lambda rows: rows.method != method)
        return next((q for rows in nearest for q in rows.quantities), (OWN_ESTIMATOR, ""))

    def _compare_with(self, baseline: str) -> pd.DataFrame:
        parts, listed = [], []
        for (position, method), rows in sorted(self._rows.items(), key=lambda item: item[0][0]):
            other = self._all_rows.get((position, baseline))
            if other is None or method == baseline:
                continue
            estimators = (self._estimators[name] for name in (method, baseline))
            shared, part = pieces.paired_piece(rows, other, *estimators)
            if shared:
                parts.append((rows.labels, part))
                listed.append(shared)
        frame = self._framer.stack(parts, ["quantity", *columns.PAIRED_COLUMNS], listed)
        frame.insert(len(self.grid_keys) + 1, "baseline", baseline)
        return frame
