"""A run's results, read from its store as data frames."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lvsim.errors import check_choice
from lvsim.harness.columns import MEASURES, OWN_ESTIMATOR, Vocabulary
from lvsim.harness.spec.grid import select
from lvsim.harness.store.chunks import FIT_TYPES, flatten
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_gaps, gaps, notices
from lvsim.harness.summary.measures import mean_truth, paired_difference, performance
from lvsim.harness.summary.rows import Rows, decode_labels, label_array
from lvsim.harness.tasks import Quantity

_FIT_COLUMNS = [name for name in FIT_TYPES if name != "trace"]
_TRACE_COLUMNS = ["iteration", "passes", "seconds", "objective"]
_PAIRED_COLUMNS = ["pairs", "rmse_difference", "rmse_difference_mcse"]
_NUMBERS_PER_STEP = 1_000_000


class StoredResults:
    """The frames of a store, in the words of `vocabulary`. `lvsim.Results` describes their use."""

    def __init__(self, store: Store, vocabulary: Vocabulary) -> None:
        assert store.manifest is not None
        manifest = store.manifest
        self.out = store.out
        self.name = manifest.name
        self.description = manifest.description
        self.scenario = manifest.scenario
        self.grid_keys = list(manifest.cells[0].labels)
        self.reference = manifest.reference
        self.provenance = dict(manifest.provenance)
        self.notices = notices(store)
        # The short table for the terminal, if a report was written along with these results.
        self.digest = ""
        self._store, self._vocabulary = store, vocabulary
        self._grid = [cell.labels for cell in manifest.cells]
        self._all_methods = list(manifest.methods)
        self._rows: dict[tuple[int, str], Rows] = {}
        self._paired: dict[str, pd.DataFrame] = {}
        self.methods: dict[str, dict[str, Any]] = {}
        for name, options in manifest.methods.items():
            stored = [store.segments(cell.keys[name]) for cell in manifest.cells]
            sound = {each.quantities[0][0] for some in stored for each in some if not each.raised}
            own = options["estimator"] == OWN_ESTIMATOR and sound <= {OWN_ESTIMATOR}
            estimators = [OWN_ESTIMATOR] if own else list(vocabulary.estimators)
            for position, segments in enumerate(stored):
                if segments:
                    self._rows[position, name] = Rows(
                        self._grid[position], name, segments, estimators, vocabulary
                    )
            if any(stored):
                # The user's function shows only by its rows that it returns every estimator.
                named = options["estimator"]
                default = named if named in estimators else vocabulary.usual_estimator
                self.methods[name] = options | {"estimator": default}
        self.baseline = manifest.baseline
        if self.baseline not in self.methods:
            self.baseline = next(iter(self.methods), self.baseline)

    def __repr__(self) -> str:
        fits = sum(len(rows.replications) for rows in self._rows.values())
        return (
            f"Results of {self.name!r} in {self.out} (cells: {len(self.cells())}, fits: {fits:,})"
        )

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

    def summary(self) -> pd.DataFrame:
        """The performance of each method.

        Returns
        -------
        DataFrame
            A row per cell, method and quantity, with its truth, the replications `attempted` and
            `used`, and each measure with its Monte Carlo standard error (`bias`, `bias_mcse`, ...).

        Examples
        --------
        >>> results.summary()[["method", "estimand", "bias", "bias_mcse"]]
        """
        return self._summary.copy()

    def estimates(self, **filters: object) -> pd.DataFrame:
        """Every stored estimate.

        Parameters
        ----------
        **filters
            Grid keys, `method`, `estimator` and `estimand`, each with one value or a list.

        Returns
        -------
        DataFrame
            A row per replication and quantity, with its `truth`, `estimate` and `se`.

        Examples
        --------
        >>> results.estimates(n=[500, 1000], method="stable")
        """
        estimators = _allowed(filters, "estimator", [*self._vocabulary.estimators, OWN_ESTIMATOR])
        estimands = _allowed(filters, "estimand", list(self._vocabulary.estimands))
        parts, names = [], ["truth", "estimate", "se"]
        listed: list[Quantity] = []
        for rows in self._select(filters):
            quantities = [q for q in rows.quantities if q[0] in estimators and q[1] in estimands]
            stored, *numbers = rows.gather(["stored", *names], quantities)
            at, which = np.nonzero(stored.T == 1)
            part = {"replication": rows.replications[at].astype(np.int64)}
            part["quantity"] = len(listed) + which
            part |= {name: each[which, at] for name, each in zip(names, numbers, strict=True)}
            parts.append((rows.labels, part))
            listed += quantities
        return self._frame(parts, ["replication", "quantity", *names], listed)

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
                rows.gather(["error"], quantities)[0].T,
                index=pd.Index(rows.replications, name="replication"),
                columns=pd.Index([q[2:] for q in quantities], tupleize_cols=False),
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
            A row per replication and separately fitted part, with its `status`, `message` and CPU
            `seconds`.

        Examples
        --------
        >>> results.fits(n=500).query("status == 'failed'")
        """
        tables = [(rows, _fits(rows, _FIT_COLUMNS)) for rows in self._select(filters)]
        return self._fit_frame(tables, ["replication", *_FIT_COLUMNS])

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
        tables = []
        for rows in self._select(filters):
            if self.methods[rows.method].get("trace", True):
                fits = _fits(rows, ["treatment", "trace"])
                steps = flatten(fits["trace"]).to_numpy().reshape(-1, len(_TRACE_COLUMNS))
                owners = pc.list_parent_indices(fits["trace"].combine_chunks()).to_numpy()
                table = fits.drop_columns("trace").take(owners[:: len(_TRACE_COLUMNS)])
                for name, values in zip(_TRACE_COLUMNS, steps.T, strict=True):
                    whole = name == "iteration"
                    table = table.append_column(name, [values.astype(np.int64 if whole else float)])
                tables.append((rows, table))
        return self._fit_frame(tables, ["replication", "treatment", *_TRACE_COLUMNS])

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
        return self._fit_counts.copy()

    def paired(self, baseline: str | None = None) -> pd.DataFrame:
        """Each method's RMSE less the baseline's, on the replications usable in both.

        Parameters
        ----------
        baseline : str, optional
            A method; by default the study's baseline.

        Returns
        -------
        DataFrame
            A row per cell, method and quantity, with `pairs`, `rmse_difference` and its `_mcse`.

        Examples
        --------
        >>> results.paired("algorithm1")
        """
        baseline = check_choice("baseline", baseline or self.baseline, self._all_methods)
        if baseline not in self._paired:
            self._paired[baseline] = self._compare_with(baseline)
        return self._paired[baseline].copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        parts = []
        listed: list[Quantity] = []
        for rows in self._select({}):
            count = len(rows.replications)
            # Where no replication even had data, one row still shows how many were attempted.
            unnamed = (self._vocabulary.estimands[0], *[None] * len(self._vocabulary.qualifiers))
            nothing = (self.methods[rows.method]["estimator"], *unnamed)
            quantities = rows.quantities or [nothing]
            for batch in rows.batches(len(quantities)):
                numbers = rows.gather(["error", "se", "truth"], quantities[batch])
                step = max(1, _NUMBERS_PER_STEP // count)
                for at in range(0, len(numbers[0]), step):
                    errors, se, truth = (each[at : at + step] for each in numbers)
                    part = performance(errors, se) | {"truth": mean_truth(truth)}
                    part["attempted"] = np.full(len(errors), count)
                    part["quantity"] = len(listed) + batch.start + at + np.arange(len(errors))
                    parts.append((rows.labels, part))
                del numbers, errors, se, truth
            listed += quantities
        return self._frame(parts, ["quantity", "truth", "attempted", *MEASURES], listed)

    @cached_property
    def _fit_counts(self) -> pd.DataFrame:
        parts = []
        for rows in self._select({}):
            counts: Counter[str] = Counter()
            seconds: dict[str, float] = defaultdict(float)
            for fits in rows.fits(["status", "seconds"]):
                statuses = fits["status"].combine_chunks().dictionary_encode()
                codes = statuses.indices.to_numpy()
                for code, status in enumerate(statuses.dictionary.to_pylist()):
                    counts[status] += int((codes == code).sum())
                    seconds[status] += fits["seconds"].to_numpy()[codes == code].sum()
            order = sorted(counts)
            part = {"status": np.array(order), "count": np.array([counts[s] for s in order])}
            parts.append((rows.labels, part | {"seconds": np.array([seconds[s] for s in order])}))
        return self._frame(parts, ["status", "count", "seconds"])

    def _compare_with(self, baseline: str) -> pd.DataFrame:
        parts = []
        listed: list[Quantity] = []
        for (position, method), rows in sorted(self._rows.items(), key=lambda item: item[0][0]):
            other = self._rows.get((position, baseline))
            if other is None or method == baseline:
                continue
            known = set(other.quantities)
            # The user's own estimator has no namesake, so it meets the other side's default.
            default, other_default = (self.methods[m]["estimator"] for m in (method, baseline))
            twins = {
                q: twin
                for q in rows.quantities
                for twin in [
                    (other_default, *q[1:]) if OWN_ESTIMATOR in (default, other_default) else q
                ]
                if twin in known and (twin == q or q[0] == default)
            }
            _, ours, theirs = np.intersect1d(
                rows.replications, other.replications, assume_unique=True, return_indices=True
            )
            for batch in rows.batches(len(twins)):
                errors = rows.gather(["error"], list(twins)[batch])[0].take(ours, axis=1)
                against = other.gather(["error"], list(twins.values())[batch])[0].take(
                    theirs, axis=1
                )
                step = max(1, _NUMBERS_PER_STEP // len(rows.replications))
                for at in range(0, len(errors), step):
                    part = paired_difference(errors[at : at + step], against[at : at + step])
                    part["quantity"] = (
                        len(listed) + batch.start + at + np.arange(len(part["pairs"]))
                    )
                    parts.append((rows.labels, part))
            listed += twins
        frame = self._frame(parts, ["quantity", *_PAIRED_COLUMNS], listed)
        frame.insert(len(self.grid_keys) + 1, "baseline", baseline)
        return frame

    def _select(self, filters: Mapping[str, Any]) -> list[Rows]:
        wanted = {key: value for key, value in filters.items() if value is not None}
        positions, names = select(self._grid, self._all_methods, wanted)
        return [
            self._rows[at, name] for at in positions for name in names if (at, name) in self._rows
        ]

    def _labelled(self, labels: Sequence[dict[str, Any]], lengths: list[int]) -> dict[str, Any]:
        owners = np.repeat(np.arange(len(labels)), np.array(lengths, int))
        keys = [*self.grid_keys, "method"]
        return {key: pd.Series([each[key] for each in labels]).array.take(owners) for key in keys}

    def _frame(
        self,
        parts: Sequence[tuple[dict[str, Any], dict[str, np.ndarray]]],
        columns: list[str],
        quantities: Sequence[Quantity] = (),
    ) -> pd.DataFrame:
        """Stack `parts` under their labels. The column `quantity` indexes `quantities`."""
        lengths = [len(part[columns[0]]) for _, part in parts]
        frame = self._labelled([labels for labels, _ in parts], lengths)
        for name in columns:
            values = np.concatenate([part[name] for _, part in parts] or [np.empty(0, int)])
            if name != "quantity":
                frame[name] = values
                continue
            for at, field in enumerate(self._vocabulary.quantity_columns):
                frame[field] = label_array([q[at] for q in quantities]).take(values)
        return pd.DataFrame(frame, copy=False)

    def _fit_frame(self, tables: list[tuple[Rows, pa.Table]], columns: list[str]) -> pd.DataFrame:
        if not tables:
            return self._frame([], columns)
        frame = self._labelled([rows.labels for rows, _ in tables], [len(t) for _, t in tables])
        joined = pa.concat_tables(table for _, table in tables)
        for name in columns:
            is_label = name == "treatment"
            frame[name] = decode_labels(joined[name]) if is_label else joined[name].to_pandas()
        return pd.DataFrame(frame, copy=False)


def _fits(rows: Rows, columns: list[str]) -> pa.Table:
    return pa.concat_tables(rows.fits(columns)).sort_by("replication")


def _allowed(filters: dict[str, Any], name: str, choices: list[str]) -> Iterable[str]:
    """Remove the filter `name`, and give the values that it lets through."""
    wanted = filters.pop(name, None) or choices
    return [
        check_choice(name, each, choices)
        for each in ([wanted] if isinstance(wanted, str) else wanted)
    ]
