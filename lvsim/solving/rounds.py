"""Runs the searches of a question side by side, a round at a time, on one store and one pool.

Each tried value is an ordinary cell of the study. A search sees only the replications that it
asked for, so it takes the same path whatever else the store holds. That is how it resumes.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from lvsim.errors import InputError, check_choice
from lvsim.harness.columns import COUNT_BEHIND, OWN_ESTIMATOR
from lvsim.harness.faults import StopSignals
from lvsim.harness.keys import content_key
from lvsim.harness.run.driver import Driver, open_pool
from lvsim.harness.run.job import Job
from lvsim.harness.run.pool import Pool
from lvsim.harness.run.recheck import Recheck
from lvsim.harness.run.schedule import Schedule
from lvsim.harness.store.folder import Store
from lvsim.harness.tasks import Cell
from lvsim.results import Results
from lvsim.solving.question import Question
from lvsim.solving.search import CrossingSearch, Measured


@dataclass
class Series:
    """One answer's search: a cell of the question's `base`, a method, and a quantity's columns."""

    cell: Cell
    method: str
    quantity: dict[str, Any]
    search: CrossingSearch


class Rounds:
    """`job` has the question's `base` for its study, and says which part to solve and where."""

    def __init__(
        self,
        question: Question,
        job: Job,
        store: Store,
        source: str | None,
        provenance: dict[str, str],
    ) -> None:
        self._question, self._job, self._store = question, job, store
        self._source, self._provenance = source, provenance
        self._cells: dict[str, dict[str, Any]] = {}  # the parameters of all that were tried
        self._summaries: dict[tuple[str, float, str, int], pd.DataFrame] = {}
        self._pool: Pool | None = None
        self._round = 0
        self.results: Results

    def run(
        self,
        new_search: Callable[[], CrossingSearch],
        chosen: Mapping[str, str | None],
        signals: StopSignals,
    ) -> list[Series]:
        """Search for each cell, method and quantity. `chosen` may name an estimand or estimator."""
        job, scan = self._job, new_search().next_round()
        pairs = [(job.study.cells[at], method) for at in job.positions for method in job.methods]
        with ExitStack() as pools:
            self._compute([(*pair, scan) for pair in pairs], pools, signals)
            every = self._find_series(pairs, scan, chosen, new_search)
            going = [(series, scan) for series in every]
            while going:
                for series, wanted in going:
                    for value, count in wanted.items():
                        series.search.tried[value] = self._measure(series, value, count)
                going = [(each, more) for each, _ in going if (more := each.search.next_round())]
                if going:
                    asked = [(each.cell, each.method, wanted) for each, wanted in going]
                    self._compute(asked, pools, signals)
        return every

    def _compute(
        self,
        asked: list[tuple[Cell, str, dict[float, int]]],
        pools: ExitStack,
        signals: StopSignals,
    ) -> None:
        """Store the replications that one round asks for, as far as they are not stored."""
        vary, job, store = self._question.vary, self._job, self._store
        wanted: dict[str, dict[str, int]] = {}
        for cell, method, counts in asked:
            for value, count in counts.items():
                key = content_key(cell.parameters | {vary: value})
                self._cells.setdefault(key, cell.arguments() | {vary: value})
                methods = wanted.setdefault(content_key(cell.labels | {vary: value}), {})
                methods[method] = max(count, methods.get(method, 0))
        study = self._question.study(list(self._cells.values()))
        keys = {content_key(cell.labels): at for at, cell in enumerate(study.cells)}
        counts_at = {keys[key]: methods for key, methods in wanted.items()}
        manifest = replace(job, study=study, only={}).begin(store, self._source, self._provenance)
        plan = partial(
            Schedule, study, store, manifest, list(counts_at), job.methods, job.shard, counts_at
        )
        recheck, schedule = Recheck(study, store, manifest), plan()
        self._round += 1
        if self._round == 1 and recheck.methods:
            with closing(open_pool(schedule, 1, job.scheduler, job.quiet, recheck.methods)) as pool:
                schedule = plan() if recheck.before(pool) else schedule
        store.save(manifest)
        if schedule.unfinished:
            if self._pool is None:
                pool = open_pool(schedule, job.workers, job.scheduler, job.quiet)
                self._pool = pools.enter_context(closing(pool))
            title = f"{manifest.name}, round {self._round}"
            Driver(schedule, store, manifest, job.quiet).run(self._pool, signals, title)
            if self._round == 1:
                recheck.after(self._pool)
                store.save(manifest)
        self.results = Results(store, trusted=True)

    def _summary(self, cell: Cell, value: float, method: str, count: int) -> pd.DataFrame:
        key = (cell.key, value, method, count)
        if key not in self._summaries:
            labels = cell.labels | {self._question.vary: value}
            self._summaries[key] = self.results.first(count).summary(**labels, method=method)
        return self._summaries[key]

    def _measure(self, series: Series, value: float, count: int) -> Measured:
        rows = self._summary(series.cell, value, series.method, count)
        for name, label in series.quantity.items():
            rows = rows[rows[name].isna() if pd.isna(label) else rows[name] == label]
        if rows.empty:
            # Either every fit failed here, or the method never gives this measure.
            return Measured(count, math.nan, math.nan, count if series.quantity["estimand"] else 0)
        row, column = rows.iloc[0], self.results.column
        measure, mcse = (column(self._question.measure + suffix) for suffix in ("", "_mcse"))
        name, answered = self._question.measure, ("used", "estimated", "tests")
        counts = answered if name in self.results.measures else [COUNT_BEHIND[name]]
        usable = max(row[column(each)] for each in counts)
        return Measured(count, float(row[measure]), float(row[mcse]), count - int(usable))

    def _find_series(
        self,
        pairs: list[tuple[Cell, str]],
        scan: dict[float, int],
        chosen: Mapping[str, str | None],
        new_search: Callable[[], CrossingSearch],
    ) -> list[Series]:
        """A search for each quantity that had the measure anywhere in the first round."""
        results, measure = self.results, self._question.measure
        frames = [
            self._summary(cell, value, method, count)
            .filter([*results.quantity_columns, results.column(measure)])
            .assign(pair=at)
            for at, (cell, method) in enumerate(pairs)
            for value, count in scan.items()
        ]
        rows = pd.concat(frames, ignore_index=True).dropna(subset=results.column(measure))
        if rows.empty:
            raise InputError(
                f"No method gave {measure} at any value of {self._question.vary}. A rejection rate "
                "needs a p-value or an interval, and a measure of error needs a truth. "
                f"`lvsim status {results.out}` lists any failures."
            )
        for name, wanted in chosen.items():
            if wanted is not None:
                rows = rows[rows[name] == check_choice(name, wanted, list(rows[name].unique()))]
        if chosen["estimator"] is None:
            usual = [results.methods[pairs[at][1]]["estimator"] for at in rows["pair"]]
            rows = rows[(rows["estimator"] == usual) | (rows["estimator"] == OWN_ESTIMATOR)]
        if chosen["estimand"] is None and not results.general:
            # As in a report, the contrasts lead. A named quantity belongs to no arm.
            leading = "contrast" if "contrast" in set(rows["estimand"]) else "psi"
            rows = rows[(rows["estimand"] == leading) | rows["treatment"].isna()]
        every = []
        for at, (cell, method) in enumerate(pairs):
            own = rows.loc[rows["pair"] == at, results.quantity_columns].drop_duplicates()
            # A method that never gave the measure still gets its row, which says so.
            for quantity in own.to_dict("records") or [dict.fromkeys(results.quantity_columns)]:
                every.append(Series(cell, method, quantity, new_search()))
        return every
