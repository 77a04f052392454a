"""Computing a stored replication again, to catch what no fingerprint can see.

If rows were stored before the run, a difference shows an edited data file or package, and they are
retired. Otherwise the check follows the run, and a difference shows randomness from outside.
"""

from collections import defaultdict
from collections.abc import Iterator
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
from lvsim.harness.tasks import NUMBERS, Block, Cell, Method, RowsOfAKind, Task

# Rounding differs between processors: relative to a number, and to the largest in its row.
_RELATIVE, _OF_LARGEST, _ABSOLUTE = 1e-7, 1e-10, 1e-15
_POLL_SECONDS = 0.1


class Unit(NamedTuple):
    """Rows that one check keeps or retires: a method's, on a user's scenario or built-in ones."""

    scenario: str | None
    method: str


class Probe(NamedTuple):
    """The stored `row` that is computed again to check `unit`."""

    unit: Unit
    cell: Cell
    key: str
    row: Segment


class Recheck:
    """The checks of one run, which record what they find in `manifest`."""

    def __init__(self, study: Study, store: Store, manifest: Manifest) -> None:
        self._study, self._store, self._manifest = study, store, manifest
        self._units: dict[Unit, list[tuple[Cell, str]]] = defaultdict(list)
        for cell, plan in zip(study.cells, manifest.cells, strict=True):
            own = cell.scenario.name if cell.functions else None
            for name, key in plan.keys.items():
                if own is not None or study.methods[name].functions:
                    self._units[Unit(own, name)].append((cell, key))
        self._unchecked = list(self._units)
        for unit, work in self._units.items():
            functions = (*work[0][0].functions, *study.methods[unit.method].functions)
            known = any(manifest.doubts.get(key) == "irreproducible" for _, key in work)
            if known or any(function.varies for function in functions):
                self._doubt(unit)
        self._before = list(self._probes(failures_too=True))

    @property
    def methods(self) -> list[Method]:
        """Those that `before` will run."""
        return [self._study.methods[probe.unit.method] for probe in self._before]

    def before(self, pool: Pool) -> bool:
        """Check the rows that were stored already, and say whether any were retired."""
        fresh = self._compute(pool, self._before)
        differing = [p for p in self._before if not _agree(p.row, fresh[p.key])]
        # A second try repeats the first if something has changed, and differs if it is random.
        again, changed = self._compute(pool, differing), []
        for probe in differing:
            if not _agree(fresh[probe.key], again[probe.key]):
                self._doubt(probe.unit)
            elif fresh[probe.key].raised:
                raise RunError(self._now_fails(probe, fresh[probe.key]))
            else:
                changed.append(probe)
        checked = {probe.unit for probe in self._before if not probe.row.raised}
        checked -= {probe.unit for probe in changed}
        self._unchecked = [unit for unit in self._unchecked if unit not in checked]
        for probe in changed:
            self._retire(probe)
        return bool(changed)

    def after(self, pool: Pool) -> None:
        """Check the rows that `before` left unchecked, and look for constant results."""
        probes = list(self._probes(failures_too=False))
        fresh = self._compute(pool, probes)
        for probe in probes:
            if not _agree(probe.row, fresh[probe.key]):
                self._doubt(probe.unit)
        for work in self._units.values():
            stored = (segments for _, key in work if (segments := self._store.segments(key)))
            if is_constant(next(stored, [])):
                for _, key in work:
                    self._manifest.doubts.setdefault(key, "constant")

    def _probes(self, failures_too: bool) -> Iterator[Probe]:
        """A row of each unchecked unit; for the methods of one cell, of the same replication."""
        chosen: dict[str, int] = {}
        for unit in self._unchecked:
            for raised in (False, True) if failures_too else (False,):
                stored = (
                    (cell, key, segments)
                    for cell, key in self._units[unit]
                    if (segments := _usable(self._store.segments(key), raised))
                )
                # The oldest rows are the likeliest to be stale.
                if found := min(stored, key=lambda each: each[2][0].path.name, default=None):
                    cell, key, segments = found
                    numbers = np.sort(np.concatenate([s.replications for s in segments]))
                    # Not the first, which a new worker would repeat even with a state of its own.
                    number = chosen.setdefault(cell.key, int(numbers[len(numbers) // 2]))
                    number = number if number in numbers else int(numbers[len(numbers) // 2])
                    segment = next(s for s in segments if number in s.replications)
                    yield Probe(unit, cell, key, segment.keeping(segment.replications == number))
                    break

    def _compute(self, pool: Pool, probes: list[Probe]) -> dict[str, Block]:
        tasks: dict[tuple[str, int], Task] = {}
        for unit, cell, key, row in probes:
            number, study = int(row.replications[0]), self._study
            task = Task(cell, {}, [number], study.recorder, time_limit=study.spec.time_limit)
            tasks.setdefault((cell.key, number), task).methods[key] = study.methods[unit.method]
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
        return {block.key: block for block in blocks}

    def _doubt(self, unit: Unit) -> None:
        self._manifest.doubts |= {key: "irreproducible" for _, key in self._units[unit]}
        self._unchecked.remove(unit)

    def _retire(self, probe: Probe) -> None:
        keys = [key for _, key in self._units[probe.unit]]
        count = sum(len(self._store.done(key)) for key in keys)
        # Rows that are stale already go too, lest a cell that returns to the grid bring them back.
        for key in {*keys, *self._store.stored_keys() - self._manifest.work_keys()}:
            self._manifest.doubts.pop(key, None)
            if chunks := self._store.chunks_of(key):
                self._manifest.retired[key] = chunks
        self._store.follow(self._manifest)
        warn(
            f"{self._describe(probe)} no longer gives the stored result, so something that it uses "
            f"has changed, such as a data file or a package. Its {count:,} stored fits are stale, "
            "kept but unused."
        )

    def _now_fails(self, probe: Probe, fresh: Block) -> str:
        return (
            f"{self._describe(probe)} has a stored result, but now fails: "
            f"{fresh.fits['message'][0]}\nSomething that it uses has changed or is missing. "
            "Restore that, or choose another --out. The store is as it was."
        )

    def _describe(self, probe: Probe) -> str:
        place = f"replication {probe.row.replications[0]} of {describe_cell(probe.cell.labels)}"
        return f"Method {probe.unit.method!r}, in {place},"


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
    ours, theirs = ([tuple(map(str, q)) for q in each.quantities] for each in (one, other))
    if set(ours) != set(theirs):
        return False
    # Format 1 has no limits or p-values.
    names = [name for name in NUMBERS if not isinstance(one, Segment) or name in one.columns]
    old, new = (np.array(each.numbers(names), ndmin=3) for each in (one, other))
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    new = new[..., [theirs.index(quantity) for quantity in ours]] if names else old
    return np.allclose(new, old, _RELATIVE, _OF_LARGEST * largest + _ABSOLUTE, equal_nan=True)
