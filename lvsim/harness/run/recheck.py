"""Computing a stored replication again, to catch what no fingerprint can see.

If rows were stored before the run, a difference shows an edited data file or package, and they are
retired. Otherwise the check follows the run, and a difference shows randomness from outside.
One row stands for its lineage, so rows that came from several shards take a check each.
"""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lvsim.harness.faults import DEATH, DEATHS_ALLOWED, RunError
from lvsim.harness.run.pool import Pool
from lvsim.harness.run.progress import warn
from lvsim.harness.run.worker import failed_blocks
from lvsim.harness.spec.grid import describe_cell
from lvsim.harness.spec.study import Study
from lvsim.harness.store.chunks import Segment, flatten
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import Manifest
from lvsim.harness.store.repeats import is_constant
from lvsim.harness.store.rule import agreeing, same_processor
from lvsim.harness.tasks import Block, Cell, Method, RowsOfAKind, Task

# A rare fit ends elsewhere on another processor, so there a difference is put to this many rows.
_VOTES = 5
# A shard with this many replications of a cell can afford several witnesses.
_WITNESSES, _SHARE_FOR_WITNESSES = 3, 30
# A stored fit may have had more time than the study allows now. It gets this many time limits.
_PATIENCE = 10
_POLL_SECONDS = 0.1


class Unit(NamedTuple):
    """Rows that run the same code: a method's, on a user's scenario or built-in ones."""

    scenario: str | None
    method: str


class Source(NamedTuple):
    """The rows of a unit that one check keeps or retires: a lineage's, in a `key` or a `chunk`."""

    lineage: str
    key: str = ""
    chunk: str = ""

    def covers(self, segment: Segment) -> bool:
        """Whether `segment` is among these rows."""
        return (
            segment.kind.lineage.partition("/")[0] == self.lineage
            and self.key in ("", segment.key)
            and self.chunk in ("", segment.path.name)
        )


class Fit(NamedTuple):
    """A replication to compute, with the `key` of its rows."""

    cell: Cell
    method: str
    key: str
    number: int


class Probe(NamedTuple):
    """The stored `row` that is computed again as `fit`, and `others` of its cell and source."""

    unit: Unit
    source: Source
    fit: Fit
    row: Segment
    others: list[Segment]


class Recheck:
    """The checks of one run, which record what they find in `manifest`.

    The replications that `failed`, by key, are about to be run again, and are not checked.
    """

    def __init__(
        self,
        study: Study,
        store: Store,
        manifest: Manifest,
        failed: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._study, self._store, self._manifest = study, store, manifest
        self._failed = failed or {}
        self._units: dict[Unit, list[tuple[Cell, str]]] = defaultdict(list)
        for cell, plan in zip(study.cells, manifest.cells, strict=True):
            own = cell.scenario.name if cell.functions else None
            for name, key in plan.keys.items():
                if own is not None or study.methods[name].functions:
                    self._units[Unit(own, name)].append((cell, key))
        self._unchecked = list(self._units)
        for unit, work in self._units.items():
            # A search checks its growing study in each round, and stays in one lineage.
            going = (store.lineages[key] for _, key in work if key in store.lineages)
            self._continue(unit, next(going, secrets.token_hex(8)).partition("/")[0])
            functions = (*work[0][0].functions, *study.methods[unit.method].functions)
            known = any(manifest.doubts.get(key) == "irreproducible" for _, key in work)
            if known or any(function.varies for function in functions):
                self._doubt(unit)
        self._before = list(self._probes(failures_too=True))
        self._failed = {}

    @property
    def methods(self) -> list[Method]:
        """Those that `before` will run."""
        return [self._study.methods[probe.unit.method] for probe in self._before]

    def before(self, pool: Pool) -> bool:
        """Check the rows that were stored already, and say whether any were retired."""
        changed, checked = [], set()
        fresh = self._compute(pool, [probe.fit for probe in self._before])
        differing = []
        for probe, new in zip(self._before, fresh, strict=True):
            if new.kind.cut_at is not None:
                warn(
                    f"{_describe(probe.fit)} could not be checked within {new.kind.cut_at:g} s. If "
                    "a data file or a package has changed, raise time_limit or use another --out."
                )
            if self._differs(pool, probe, new):
                differing.append((probe, new))
            elif not probe.row.raised:
                checked.add(probe.unit)
                if not new.raised and same_processor(probe.row, new) and not probe.source.key:
                    self._continue(probe.unit, probe.source.lineage)
        # A second try repeats the first if something has changed, and differs if it is random.
        again = self._compute(pool, [probe.fit for probe, _ in differing])
        for (probe, new), second in zip(differing, again, strict=True):
            if not _agree(new, second):
                self._doubt(probe.unit)
            elif new.raised:
                raise RunError(self._now_fails(probe, new))
            else:
                changed.append(probe)
        changed = [probe for probe in changed if probe.unit in self._unchecked]
        checked -= {probe.unit for probe in changed}
        self._unchecked = [unit for unit in self._unchecked if unit not in checked]
        for unit in dict.fromkeys(probe.unit for probe in changed):
            self._retire([probe for probe in changed if probe.unit == unit])
        return bool(changed)

    def witness(
        self, pool: Pool, positions: list[int], methods: Collection[str], share: int
    ) -> None:
        """Store the first replications of each unit's first cell, as all other shards do."""
        fits, chosen = [], {self._study.cells[position].key for position in positions}
        for unit, work in self._units.items():
            work = [(cell, key) for cell, key in work if cell.key in chosen]
            if work and unit.method in methods:
                cell, key = min(work, key=lambda each: each[0].key)
                ours = (s for s in self._store.standing(key) if s.kind.witness)
                if not any(s.kind.lineage == self._store.lineages[key] for s in ours):
                    count = _WITNESSES if share >= _SHARE_FOR_WITNESSES else 1
                    fits += [Fit(cell, unit.method, key, number) for number in range(count)]
        if fits:
            self._store.append(self._compute(pool, fits, patience=1), witness=True)

    def after(self, pool: Pool) -> None:
        """Check the rows that `before` left unchecked, and look for constant results."""
        probes = list(self._probes(failures_too=False))
        for probe, new in zip(probes, self._compute(pool, [p.fit for p in probes]), strict=True):
            if self._differs(pool, probe, new):
                self._doubt(probe.unit)
        self.find_constants()

    def find_constants(self) -> None:
        """Doubt the units whose replications all give one result."""
        for work in self._units.values():
            stored = (segments for _, key in work if (segments := self._store.segments(key)))
            if is_constant(next(stored, [])):
                for _, key in work:
                    self._manifest.doubts.setdefault(key, "constant")

    def _form(self, unit: Unit, cell: Cell) -> str:
        return cell.given.form + self._study.methods[unit.method].given.form

    def _continue(self, unit: Unit, lineage: str) -> None:
        """Have the new rows of `unit` join `lineage`, and note the types of their values."""
        for cell, key in self._units[unit]:
            self._store.lineages[key] = f"{lineage}/{self._form(unit, cell)}"

    def _sources(self, unit: Unit) -> dict[Source, list[tuple[Cell, list[Segment]]]]:
        """The rows of `unit` that may count, by their source and cell."""
        found: dict[Source, dict[str, tuple[Cell, list[Segment]]]] = defaultdict(dict)
        work = self._units[unit]
        mixed = any(self._store.is_contradictory(key) for _, key in work)
        for cell, key in work:
            for segment in self._store.standing(key):
                if len(failed := self._failed.get(key, ())):
                    segment = segment.keeping(~np.isin(segment.replications, failed))
                    if not len(segment.replications):
                        continue
                lineage, _, form = segment.kind.lineage.partition("/")
                # A key is blind to the types of values, so a cell that had others is checked alone.
                alone = key if form != self._form(unit, cell) else ""
                source = Source(lineage, alone, segment.path.name if mixed and not lineage else "")
                found[source].setdefault(key, (cell, []))[1].append(segment)
        return {source: list(cells.values()) for source, cells in found.items()}

    def _probes(self, failures_too: bool) -> Iterator[Probe]:
        """A row of each unchecked source; for the methods of one cell, of the same replication."""
        chosen: dict[str, int] = {}
        sources = ((u, *each) for u in self._unchecked for each in self._sources(u).items())
        for unit, source, cells in sources:
            for raised in (False, True) if failures_too else (False,):
                stored = ((cell, some) for cell, rows in cells if (some := _usable(rows, raised)))
                # The oldest rows are the likeliest to be stale.
                if found := min(stored, key=lambda each: each[1][0].path.name, default=None):
                    cell, segments = found
                    numbers = np.unique(np.concatenate([s.replications for s in segments]))
                    # Not the first, which a new worker would repeat even with a state of its own.
                    # A value that calls shared was spoilt by the last of them.
                    usual = int(numbers[-1 if source.key else len(numbers) // 2])
                    number = chosen.setdefault(cell.key, usual)
                    number = number if number in numbers and not source.key else usual
                    row = _row(segments, number)
                    yield Probe(
                        unit, source, Fit(cell, unit.method, row.key, number), row, segments
                    )
                    break

    def _differs(self, pool: Pool, probe: Probe, fresh: Block) -> bool:
        """Whether `fresh` shows more than another processor's rounding."""
        if _agree(probe.row, fresh):
            return False
        if same_processor(probe.row, fresh) or probe.row.raised:
            return True
        numbers = np.unique(np.concatenate([segment.replications for segment in probe.others]))
        others = numbers[numbers != probe.fit.number][1 - _VOTES :].tolist()
        again = self._compute(pool, [probe.fit._replace(number=number) for number in others])
        agree = sum(
            _agree(_row(probe.others, n), new) for n, new in zip(others, again, strict=True)
        )
        return 2 * agree <= len(others) + 1

    def _compute(self, pool: Pool, fits: list[Fit], patience: int = _PATIENCE) -> list[Block]:
        tasks: dict[tuple[str, int], Task] = {}
        study = self._study
        limit = study.spec.time_limit and patience * study.spec.time_limit
        for cell, method, key, number in fits:
            task = Task(cell, {}, [number], study.recorder, time_limit=limit)
            tasks.setdefault((cell.key, number), task).methods[key] = study.methods[method]
        for task in tasks.values():
            pool.submit(task)
        blocks, waiting = [], len(tasks)
        while waiting:
            pool.size()  # This notices a lost scheduler.
            for task, result, killed in pool.collect(_POLL_SECONDS):
                if result is None and task.deaths + killed < DEATHS_ALLOWED:
                    pool.submit(replace(task, deaths=task.deaths + killed))
                else:
                    blocks += result.blocks if result else failed_blocks(task, DEATH)
                    waiting -= 1
        found = {(block.key, int(block.replications[0])): block for block in blocks}
        return [found[fit.key, fit.number] for fit in fits]

    def _doubt(self, unit: Unit) -> None:
        self._manifest.doubts |= {key: "irreproducible" for _, key in self._units[unit]}
        self._unchecked = [each for each in self._unchecked if each != unit]

    def _retire(self, probes: list[Probe]) -> None:
        store, keys = self._store, [key for _, key in self._units[probes[0].unit]]
        count = sum(len(store.done(key)) for key in keys)
        # Rows that are stale already go too, lest a cell that returns to the grid bring them back.
        for key in {*keys, *store.stored_keys() - self._manifest.work_keys()}:
            stale = {
                segment.path.name
                for segment in store.held(key)
                if key not in keys or any(probe.source.covers(segment) for probe in probes)
            }
            if stale:
                self._manifest.doubts.pop(key, None)
                self._manifest.retired[key] = sorted(stale.union(store.retired.get(key, ())))
        store.follow(self._manifest)
        if count := count - sum(len(store.done(key)) for key in keys):
            warn(
                f"{_describe(probes[0].fit)} no longer gives the stored result, so something that "
                f"it uses has changed, such as a data file or a package. Its {count:,} stored fits "
                "are stale, kept but unused."
            )

    def _now_fails(self, probe: Probe, fresh: Block) -> str:
        return (
            f"{_describe(probe.fit)} has a stored result, but now fails: "
            f"{fresh.fits['message'][0]}\nSomething that it uses has changed or is missing. "
            "Restore that, or choose another --out. The store is as it was."
        )


def _describe(fit: Fit) -> str:
    return (
        f"Method {fit.method!r}, in replication {fit.number} of {describe_cell(fit.cell.labels)},"
    )


def _row(segments: Iterable[Segment], number: int) -> Segment:
    segment = next(each for each in segments if number in each.replications)
    return segment.keeping(segment.replications == number)


def _usable(segments: list[Segment], raised: bool) -> list[Segment]:
    """Of the failures, only exceptions are worth trying again: not deaths, nor time limits."""
    return [
        segment
        for segment in segments
        if segment.raised == raised and segment.kind.cut_at is None
        if not raised or DEATH not in flatten(segment.read(["message"])["message"]).to_pylist()
    ]


def _agree(one: RowsOfAKind, other: RowsOfAKind) -> bool:
    """Whether `other` has the numbers of the single row `one`. A time limit proves nothing."""
    if one.kind.cut_at is not None or other.kind.cut_at is not None:
        return True
    if one.raised or other.raised:
        return one.raised == other.raised
    return bool(agreeing(one, other, same_processor(one, other)).all())
