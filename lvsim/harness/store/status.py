"""What a store holds against what was asked of it: done, failed and missing work."""

import json
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from lvsim.harness.spec.grid import describe_cell
from lvsim.harness.spec.studyfile import bundled_studies
from lvsim.harness.store import archive
from lvsim.harness.store.chunks import flatten
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import CellPlan, Manifest
from lvsim.harness.store.pulse import read_pulse
from lvsim.harness.store.repeats import repeated
from lvsim.harness.store.warned import WHOLE, Warned, count_warnings, wording
from lvsim.harness.units import amount, duration

_LISTED = 10


class Gap(NamedTuple):
    """The replications that one cell and method lack, and the first few of them."""

    cell: CellPlan
    method: str
    size: int
    first: list[int]


@dataclass
class FailureGroup:
    """Fits of one method that failed in the same words, but for numbers, and the first of them."""

    method: str
    message: str
    labels: dict[str, Any]
    replication: int
    count: int = 0


def gaps(store: Store) -> list[Gap]:
    """The work that was asked for and is not stored."""
    found = []
    for cell, method, key in _manifest(store).work():
        done, planned = store.done(key), cell.planned.get(method, 0)
        if size := planned - int(done.searchsorted(planned)):
            early = np.arange(min(planned, len(done) + _LISTED))
            found.append(Gap(cell, method, size, early[~np.isin(early, done)][:_LISTED].tolist()))
    return found


def failures(store: Store) -> list[FailureGroup]:
    """The failed fits by method and message, the commonest first. Each is counted once."""
    groups: dict[tuple[str, str], FailureGroup] = {}
    for cell, method, key in _manifest(store).work():
        for segment in store.segments(key):
            statuses = segment.read(["status"])["status"].combine_chunks()
            failed = np.flatnonzero(pc.equal(statuses.flatten(), "failed"))
            if not len(failed):
                continue
            owners = pc.list_parent_indices(statuses).to_numpy()[failed]
            rows, first = np.unique(owners, return_index=True)
            messages = flatten(segment.read(["message"])["message"]).take(failed[first])
            for number, message in zip(
                segment.replications[rows], messages.to_pylist(), strict=True
            ):
                example = FailureGroup(method, message, cell.labels, int(number))
                groups.setdefault((method, wording(message)), example).count += 1
    return sorted(groups.values(), key=lambda group: -group.count)


def notices(store: Store) -> list[str]:
    """What a reader of the results must be told."""
    manifest, told = _manifest(store), []
    if missing := sum(gap.size for gap in gaps(store)):
        planned = sum(sum(cell.planned.values()) for cell in manifest.cells)
        share = 1000 * (planned - missing) // planned / 10
        told.append(
            f"Incomplete: {planned - missing:,} of {planned:,} fits are stored ({share:g}%)."
        )
    aim = "" if manifest.target_measure == "bias" else f" for {manifest.target_measure}"
    for state, phrase in (
        ("open", "are still running towards"),
        ("missed", "hit the maximum before"),
    ):
        if count := sum(cell.target == state for cell in manifest.cells):
            told.append(
                f"{count} of {len(manifest.cells)} cells {phrase} "
                f"the target MCSE of {manifest.target_mcse:g}{aim}."
            )
    kinds = {segment.kind for key in manifest.work_keys() for segment in store.segments(key)}
    told += sorted({note for kind in kinds for note in kind.notes})[:_LISTED]
    told += _about_randomness(store) + _about_retries(store)
    if mixed := {repr(name) for _, name, key in manifest.work() if store.is_contradictory(key)}:
        told.append(
            f"The stored rows of {', '.join(sorted(mixed))} disagree: a replication has two "
            "results, as after an edit of a data file. Run the study again to replace stale rows."
        )
    versions = {kind.software for kind in kinds}
    if len(versions) > 1:
        told.append(f"The rows mix software versions: {'; '.join(sorted(versions))}.")
    told += [
        f"The chunk {path.name} is damaged and left out. The next run computes its rows again."
        for path in store.damaged
    ]
    return told


def describe_status(store: Store) -> str:
    """The text of `lvsim status`."""
    manifest, lacking, failed = _manifest(store), gaps(store), failures(store)
    width = max(map(len, [*manifest.methods, "method"]))
    lines = [f"Study {manifest.name!r}, seed {manifest.seed}, in {store.out}"]
    lines += [*_describe_run(store), f"The store takes {amount(store.size())} of disk.", ""]
    lines.append(f"{'method':{width}}  {'done':>11}  {'failed':>11}  {'missing':>11}")
    for name in manifest.methods:
        done = sum(len(store.done(cell.keys[name])) for cell in manifest.cells)
        bad = sum(group.count for group in failed if group.method == name)
        absent = sum(gap.size for gap in lacking if gap.method == name)
        lines.append(f"{name:{width}}  {done:11,}  {bad:11,}  {absent:11,}")
    lines += ["", *(notices(store) or ["Complete: all that was asked for is stored."])]
    if stale := sum(len(store.done(key)) for key in store.stored_keys() - manifest.work_keys()):
        lines.append(f"{stale:,} stale fits, from earlier forms of the study, are kept but unused.")
    lines += archive.edits(store) + archive.lacking_data(store)
    warned = [
        _describe_warning(name, each)
        for name in manifest.methods
        for each in count_warnings(
            segment for cell in manifest.cells for segment in store.segments(cell.keys[name])
        )
    ]
    if warned:
        lines += ["", "Warnings:", *warned[:_LISTED]]
        if len(warned) > _LISTED:
            lines.append(
                f"  and {len(warned) - _LISTED:,} more kinds; see lvsim.load(...).warnings()"
            )
    if failed:
        lines += ["", "If the machine was at fault, `lvsim run --retry-failed` tries these again."]
        lines.append("Failures (they count as done):")
        for group in failed[:_LISTED]:
            lines.append(f"  {group.count:,} × {group.method}: {group.message}")
            lines.append(f"      {_rebuild_call(store, group)}")
        if len(failed) > _LISTED:
            lines.append(f"  and {len(failed) - _LISTED:,} more kinds; see lvsim.load(...).fits()")
    return "\n".join([*lines, *describe_gaps(lacking)])


def describe_gaps(lacking: list[Gap]) -> list[str]:
    """Lines that name the missing work."""
    lines = ["", "Missing:"] if lacking else []
    for gap in lacking[:_LISTED]:
        numbers = ", ".join(map(str, gap.first)) + (", ..." if gap.size > len(gap.first) else "")
        place = describe_cell(gap.cell.labels | {"method": gap.method})
        lines.append(f"  {place}: {gap.size:,} (replications {numbers})")
    if len(lacking) > _LISTED:
        rest = lacking[_LISTED:]
        lines.append(
            f"  and {sum(gap.size for gap in rest):,} in {len(rest):,} more cells and methods"
        )
    return lines


def _describe_run(store: Store) -> list[str]:
    pulse = read_pulse(store.folder)
    if pulse is None:
        return ["Not running."]
    who = f"process {pulse.process} on {pulse.host}"
    if not pulse.is_alive():
        return [
            f"Not running. The last run ({who}) was killed or suspended: its last sign of life "
            f"was {duration(time.time() - pulse.seen)} ago."
        ]
    lines = [f"Running for {duration(pulse.seen - pulse.began)}, as {who}."]
    if (pace := pulse.pace) is not None:
        workers = f"{pace.workers:,} worker{'s' * (pace.workers != 1)}"
        rate = f"{pace.rate:,.0f}" if pace.rate >= 100 else f"{pace.rate:.3g}"
        lines.append(f"Rate: {rate} fits/s on {workers}. Time left: about {duration(pace.left)}.")
    return lines


def _about_retries(store: Store) -> list[str]:
    again = still = 0
    for key in _manifest(store).work_keys():
        if numbers := [each.replications for each in store.standing(key) if each.kind.attempt]:
            retried = np.unique(np.concatenate(numbers))
            again += len(retried)
            still += int(np.isin(retried, store.failed(key)).sum())
    told = (
        f"--retry-failed was used: {again:,} failed fits were run again on the same data, and "
        f"{still:,} of them failed again."
    )
    return [told] if again else []


def _describe_warning(method: str, warned: Warned) -> str:
    arm = "" if warned.part == WHOLE else f", arm {json.loads(warned.part)!r}"
    code = f" [{warned.code}, {warned.severity}]" if warned.code else ""
    return f"  {warned.replications:,} × {method}{arm}{code}: {warned.message}"


def _about_randomness(store: Store) -> list[str]:
    manifest = _manifest(store)
    told = [
        f"The function {name!r} holds a random generator of its own. lvsim seeds it for each "
        "replication, so that none repeats, but what is drawn from it once and kept may not be "
        "reproduced. Draw from the argument `rng` instead."
        for name in manifest.own_generators
    ]
    doubted = [(method, key) for _, method, key in manifest.work() if key in manifest.doubts]
    if names := {repr(name) for name, key in doubted if manifest.doubts[key] == "irreproducible"}:
        told.append(
            f"This run cannot be reproduced: a replication of {', '.join(sorted(names))} gives "
            "other numbers when it is computed again. The method or its scenario draws from a "
            "source that lvsim cannot seed, such as default_rng() or the clock, or keeps state "
            "between calls. Draw all randomness from the argument `rng`, and seed libraries by it."
        )
    repeats: Counter[str] = Counter()
    for method, key in doubted:
        repeats[method] += len(repeated(store.segments(key)))
    return told + [
        f"{count:,} replications of {method!r} repeat earlier ones, and are not used. That is "
        "expected of a fixed table and a method that draws nothing. Where they should differ, a "
        "seed in your code may start its generator over: draw from the argument `rng` instead."
        for method, count in repeats.items()
        if count
    ]


def _rebuild_call(store: Store, group: FailureGroup) -> str:
    manifest = _manifest(store)
    source = manifest.source
    at_hand = source and (source in bundled_studies() or Path(source).is_file())
    if manifest.archive and (manifest.archive.settings or not at_hand):
        source = str(store.out)
    study = repr(source) if source else "study"
    options = {"method": group.method, "seed": manifest.seed, **group.labels}
    keywords = ", ".join(f"{key}={value!r}" for key, value in options.items())
    return f"lvsim.rebuild({study}, {group.replication}, {keywords})"


def _manifest(store: Store) -> Manifest:
    assert store.manifest is not None
    return store.manifest
