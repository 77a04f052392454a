"""A run's results, read from its store as data frames."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from lvsim.errors import check_choice, check_count
from lvsim.harness import columns
from lvsim.harness.columns import OWN_ESTIMATOR, Vocabulary
from lvsim.harness.spec.grid import select
from lvsim.harness.store.folder import Store
from lvsim.harness.store.repeats import repeated
from lvsim.harness.store.status import describe_gaps, gaps, notices
from lvsim.harness.store.warned import count_warnings
from lvsim.harness.summary import pieces
from lvsim.harness.summary.frames import Framer
from lvsim.harness.summary.own_measures import MeasureValue, OwnMeasures
from lvsim.harness.summary.rows import Rows
from lvsim.harness.tasks import FitLog, Quantity, is_named

_LISTED = 10


class StoredResults:
    """The frames of a store, in the words of `vocabulary`. `lvsim.Results` describes their use.

    The code of the study's own measures is run only if the store is `trusted`.
    """

    def __init__(self, store: Store, vocabulary: Vocabulary, trusted: bool = False) -> None:
        assert store.manifest is not None
        manifest = store.manifest
        self.out = store.out
        self.name = manifest.name
        self.description = manifest.description
        self.scenario = manifest.scenario
        self.grid_keys = list(manifest.cells[0].labels)
        self.swept, self._sweeps = manifest.swept.columns, manifest.swept
        self.reference = manifest.reference
        self.provenance = dict(manifest.provenance)
        self.level = manifest.level
        self.measures = list(manifest.measures)
        # The short table for the terminal, if a report was written along with these results.
        self.digest = ""
        self._store, self._vocabulary = store, vocabulary
        self._grid = [cell.labels for cell in manifest.cells]
        self._all_methods = list(manifest.methods)
        self._rows: dict[tuple[int, str], Rows] = {}
        self._frames: dict[Any, pd.DataFrame] = {}
        self._own = OwnMeasures(store, trusted)
        self.methods: dict[str, dict[str, Any]] = {}
        for name, options in manifest.methods.items():
            stored = [store.segments(cell.keys[name]) for cell in manifest.cells]
            sound = {each.quantities[0][0] for some in stored for each in some if not each.raised}
            own = options["estimator"] == OWN_ESTIMATOR and sound <= {OWN_ESTIMATOR}
            estimators = [OWN_ESTIMATOR] if own else list(vocabulary.estimators)
            for position, segments in enumerate(stored):
                if segments:
                    doubted = manifest.cells[position].keys[name] in manifest.doubts
                    repeats = repeated(segments) if doubted else ()
                    self._rows[position, name] = Rows(
                        self._grid[position], name, segments, estimators, vocabulary, repeats
                    )
            if any(stored):
                # Only its stored rows show whether a user's function returns every estimator.
                named = options["estimator"]
                default = named if named in estimators else vocabulary.usual_estimator
                self.methods[name] = options | {"estimator": default}
        self.baseline = manifest.baseline
        if self.baseline not in self.methods:
            self.baseline = next(iter(self.methods), self.baseline)
        self.general = all(
            each.get("takes") == "data" for each in manifest.methods.values()
        ) and all(
            is_named(quantity) for rows in self._rows.values() for quantity in rows.quantities
        )
        self.quantity_columns = vocabulary.quantity_columns[: 2 if self.general else None]
        self._framer = Framer(self.grid_keys, self.quantity_columns, self.swept)
        self._part = [] if self.general else list(vocabulary.fit_columns)[:1]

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
        told = [
            f"The function {self.methods[method].get('function', method)!r} of method {method!r} "
            f"left out {name!r} in {count:,} replications, which count as attempted and not as "
            "used. Return it in each one, as NaN where the fit failed."
            for (method, name), count in (+lacking).items()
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

    def first(self, replications: int) -> Self:
        """The results of each cell's first replications alone.

        Parameters
        ----------
        replications : int
            How many to keep.

        Returns
        -------
        Results
            Its frames are those of a run of that size.

        Examples
        --------
        >>> results.first(100).estimates()
        """
        count = check_count("replications", replications)
        below = {key: rows.below(count) for key, rows in self._rows.items()}
        return self._with({key: rows for key, rows in below.items() if rows.segments})

    def parts(self, size: int, rows_each: Callable[[Rows], int]) -> Iterator[Self]:
        """The results in order, about `size` rows at a time if a replication has `rows_each`."""
        held: dict[tuple[int, str], Rows] = {}
        total = 0
        for key, whole in sorted(self._rows.items(), key=lambda item: item[0][0]):
            width = max(rows_each(whole), 1)
            for rows in whole.split(max(size // width, 1)):
                if held and (key in held or total + width * len(rows.replications) > size):
                    yield self._with(held)
                    held, total = {}, 0
                held[key] = rows
                total += width * len(rows.replications)
        yield self._with(held)

    def cells(self) -> list[dict[str, Any]]:
        """The cells that have rows.

        Returns
        -------
        list of dict
            Each cell's grid values, which also serve as filters.

        Examples
        --------
        >>> results.fits(**results.cells()[0])
        """
        return [dict(self._grid[at]) for at in sorted({at for at, _ in self._rows})]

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
            Grid keys and `method`, each with one value or a list.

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
            return self._summarise(self._select(filters))
        if "summary" not in self._frames:
            self._frames["summary"] = self._summarise(self._select({}))
        return self._frames["summary"].copy()

    def estimates(self, **filters: object) -> pd.DataFrame:
        """Every stored estimate.

        Parameters
        ----------
        **filters
            Grid keys, `method`, `estimator` and `estimand`, each with one value or a list.

        Returns
        -------
        DataFrame
            A row per replication and quantity, with its `truth`, `estimate` and `se`, the limits
            `lower` and `upper` of its interval, `p` and `df`.

        Examples
        --------
        >>> results.estimates(n=[500, 1000], method="stable")
        """
        stored = [q[1] for rows in self._rows.values() for q in rows.quantities]
        usual = () if self.general else self._vocabulary.estimands
        estimators = _allowed(filters, "estimator", [*self._vocabulary.estimators, OWN_ESTIMATOR])
        estimands = _allowed(filters, "estimand", list(dict.fromkeys([*usual, *stored])))
        parts, listed = [], []
        for rows in self._select(filters):
            quantities = [q for q in rows.quantities if q[0] in estimators and q[1] in estimands]
            parts.append((rows.labels, pieces.estimates_piece(rows, quantities, self.level)))
            listed.append(quantities)
        names = ["replication", "quantity", *columns.ESTIMATE_COLUMNS]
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
            Grid keys and `method`, each with one value or a list.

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
        names = [name for name in fields if name != "trace"]
        tables = [(rows.labels, pieces.fits_table(rows, names)) for rows in self._select(filters)]
        return self._framer.stack_tables(tables, ["replication", *names], self._part)

    def warnings(self, **filters: object) -> pd.DataFrame:
        """The fits' warnings, counted by code and arm. A warning about the whole fit names no arm.

        Parameters
        ----------
        **filters
            Grid keys and `method`, each with one value or a list.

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
            Grid keys and `method`, each with one value or a list.

        Returns
        -------
        DataFrame
            A row per iteration, with its `passes`, `seconds` and `objective`.

        Examples
        --------
        >>> results.traces(method="squarem")
        """
        traced = [
            rows for rows in self._select(filters) if self.methods[rows.method].get("trace", True)
        ]
        tables = [(rows.labels, pieces.traces_table(rows, self._part)) for rows in traced]
        names = ["replication", *self._part, *pieces.TRACE_COLUMNS]
        return self._framer.stack_tables([t for t in tables if t[1] is not None], names, self._part)

    def fit_counts(self) -> pd.DataFrame:
        """The rows of `fits`, counted without holding them in memory.

        Returns
        -------
        DataFrame
            A row per cell, method and `status`, with its `count` and CPU `seconds`.

        Examples
        --------
        >>> results.fit_counts().groupby("status")["count"].sum()
        """
        if "fit_counts" not in self._frames:
            parts = [(rows.labels, pieces.fit_counts_piece(rows)) for rows in self._select({})]
            self._frames["fit_counts"] = self._framer.stack(parts, ["status", "count", "seconds"])
        return self._frames["fit_counts"].copy()

    def paired(self, baseline: str | None = None) -> pd.DataFrame:
        """Each method's RMSE less the baseline's, on the replications usable in both.

        Parameters
        ----------
        baseline : str, optional
            A method; by default the study's baseline.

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
        baseline = check_choice("baseline", baseline or self.baseline, self._all_methods)
        if ("paired", baseline) not in self._frames:
            self._frames["paired", baseline] = self._compare_with(baseline)
        return self._frames["paired", baseline].copy()

    def save_measures(self) -> None:
        """Leave the study's own measures in the store. `run` and `merge` do so, under its lock."""
        self._own.save(self._select({}))

    def _with(self, rows: dict[tuple[int, str], Rows]) -> Self:
        part = copy.copy(self)
        part._rows, part._frames = rows, {}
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
            other = self._rows.get((position, baseline))
            if other is None or method == baseline:
                continue
            estimators = (self.methods[name]["estimator"] for name in (method, baseline))
            shared, part = pieces.paired_piece(rows, other, *estimators)
            if shared:
                parts.append((rows.labels, part))
                listed.append(shared)
        frame = self._framer.stack(parts, ["quantity", *columns.PAIRED_COLUMNS], listed)
        frame.insert(len(self.grid_keys) + 1, "baseline", baseline)
        return frame

    def _select(self, filters: Mapping[str, Any]) -> list[Rows]:
        wanted = {key: value for key, value in filters.items() if value is not None}
        wanted = self._sweeps.as_methods(wanted, self._all_methods)
        positions, names = select(self._grid, self._all_methods, wanted)
        return [
            self._rows[at, name] for at in positions for name in names if (at, name) in self._rows
        ]


def _allowed(filters: dict[str, Any], name: str, choices: list[str]) -> Iterable[str]:
    """Remove the filter `name`, and give the values that it lets through."""
    wanted = filters.pop(name, None) or choices
    return [
        check_choice(name, each, choices)
        for each in ([wanted] if isinstance(wanted, str) else wanted)
    ]
