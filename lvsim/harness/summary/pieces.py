"""What one cell and method add to each frame of the results, worked out in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.store.chunks import flatten
from lvsim.harness.summary.frames import estimate_columns
from lvsim.harness.summary.measures import named_measures, paired_difference
from lvsim.harness.summary.rows import Rows
from lvsim.harness.tasks import NUMBERS, Quantity, is_named

Piece = dict[str, np.ndarray]

TRACE_COLUMNS = ["iteration", "passes", "seconds", "objective"]
TRACE_COSTS = ["maps", "objectives", "python_seconds"]  # Earlier releases stored none of these.
TALLY_COLUMNS = ["estimand", "value", "count", "share", "share_mcse"]
_NUMBERS_PER_STEP = 500_000


def summary_piece(rows: Rows, quantities: Sequence[Quantity], level: float) -> Piece:
    """The built-in measures of `quantities`."""
    found = []
    for batch in rows.batches(len(quantities)):
        numbers = rows.numbers(NUMBERS, quantities[batch])
        named = np.array([is_named(quantity) for quantity in quantities[batch]])
        for step in _steps(rows, len(named)):
            some = {name: values[step] for name, values in numbers.items()}
            null = np.fmin.reduce(some["null"], axis=1)
            found.append(named_measures(some, level, named[step]) | {"null": null})
        del numbers, some
    return _joined(found) | {"attempted": np.full(len(quantities), len(rows.replications))}


def estimates_piece(rows: Rows, quantities: Sequence[Quantity], level: float) -> Piece:
    """A row per replication and quantity. `quantity` is a position in `quantities`."""
    numbers = rows.numbers(["stored", *NUMBERS], quantities)
    # A named quantity has a row in every replication, empty where the method left it out.
    named = np.array([is_named(quantity) for quantity in quantities], bool)
    at, which = np.nonzero((numbers.pop("stored").T == 1) | named)
    chosen = {name: each[which, at] for name, each in numbers.items()}
    columns = estimate_columns(chosen, level) | {"null": chosen["null"]}
    return {"replication": rows.replications[at].astype(np.int64), "quantity": which, **columns}


def paired_piece(
    rows: Rows, other: Rows, estimator: str, other_estimator: str
) -> tuple[list[Quantity], Piece]:
    """The quantities that `rows` shares with `other`, and their paired differences."""
    known, twins = set(other.quantities), {}
    for quantity in rows.quantities:
        # Only the user's method has its own estimator, so pair that with the other's default.
        crossed = OWN_ESTIMATOR in (estimator, other_estimator) and not is_named(quantity)
        twin = (other_estimator, *quantity[1:]) if crossed else quantity
        if (
            twin in known
            and quantity not in rows.texts
            and (twin == quantity or quantity[0] == estimator)
        ):
            twins[quantity] = twin
    _, ours, theirs = np.intersect1d(
        rows.replications, other.replications, assume_unique=True, return_indices=True
    )
    found = []
    for batch in rows.batches(len(twins)):
        errors = rows.errors(list(twins)[batch]).take(ours, axis=1)
        against = other.errors(list(twins.values())[batch]).take(theirs, axis=1)
        found += [paired_difference(errors[at], against[at]) for at in _steps(rows, len(errors))]
    return list(twins), _joined(found)


def tallies_piece(rows: Rows) -> Piece:
    """For each value of each text result, the replications that gave it and their share."""
    found = [
        (name, text, count, count / tally.total(), tally.total())
        for name, tally in rows.tallies.items()
        for text, count in tally.items()
    ]
    name, text, count, share, total = map(np.array, zip(*found, strict=True))
    mcse = np.sqrt(share * (1 - share) / total)
    return dict(zip(TALLY_COLUMNS, (name, text, count, share, mcse), strict=True))


def fit_counts_piece(rows: Rows) -> Piece:
    """For each status, how many fits ended so and their CPU time."""
    counts: Counter[str] = Counter()
    seconds: dict[str, float] = defaultdict(float)
    for fits in rows.fits(["status", "seconds"]):
        statuses = fits["status"].combine_chunks().dictionary_encode()
        codes = statuses.indices.to_numpy()
        for code, status in enumerate(statuses.dictionary.to_pylist()):
            counts[status] += int((codes == code).sum())
            seconds[status] += fits["seconds"].to_numpy()[codes == code].sum()
    order = sorted(counts)
    piece = {
        "status": order,
        "count": [counts[s] for s in order],
        "seconds": [seconds[s] for s in order],
    }
    return {name: np.array(values) for name, values in piece.items()}


def fits_table(rows: Rows, columns: list[str]) -> pa.Table:
    """The named fit columns, in the order of the replications."""
    return pa.concat_tables(rows.fits(columns)).sort_by("replication")


def traces_table(rows: Rows, label: list[str]) -> pa.Table | None:
    """A row per iteration, with the `label` of its part; None if no trace is stored."""
    traced, tables = [segment for segment in rows.segments if "trace" in segment.columns], []
    for fits in replace(rows, segments=traced).fits([*label, "trace", "trace_costs"]):
        steps = flatten(fits["trace"]).to_numpy().reshape(-1, len(TRACE_COLUMNS))
        costs = np.full((len(steps), len(TRACE_COSTS)), np.nan)
        if fits["trace_costs"].null_count < len(fits):
            costs = flatten(fits["trace_costs"]).to_numpy().reshape(costs.shape)
        owners = pc.list_parent_indices(fits["trace"].combine_chunks()).to_numpy()
        table = fits.select(["replication", *label]).take(owners[:: len(TRACE_COLUMNS)])
        for name, values in zip(TRACE_COLUMNS + TRACE_COSTS, (*steps.T, *costs.T), strict=True):
            table = table.append_column(
                name, [values.astype(np.int64 if name == "iteration" else float)]
            )
        tables.append(table)
    return pa.concat_tables(tables).sort_by("replication") if tables else None


def _steps(rows: Rows, count: int) -> Iterator[slice]:
    size = max(1, _NUMBERS_PER_STEP // len(rows.replications))
    return (slice(at, at + size) for at in range(0, count, size))


def _joined(pieces: list[Piece]) -> Piece:
    names = pieces[0] if pieces else ()
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
