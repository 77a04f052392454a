"""The stored rows of one cell and method, as arrays in the order of their replications."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lvsim.harness.columns import OWN_ESTIMATOR, Vocabulary
from lvsim.harness.store.chunks import Segment, flatten
from lvsim.harness.tasks import Quantity, is_named
from lvsim.harness.vectors import TEXT

# Medians need whole columns, so a large cell is read a few quantities at a time: this many numbers.
_NUMBERS_AT_ONCE = 5_000_000
_MOST_TEXTS = 20  # of one result, in the summary. The tallies have them all.


@dataclass(eq=False)
class Rows:
    """`estimators` are the method's, which a row that raised an exception cannot tell.

    The numbers of the replications in `repeats` are withheld, since others have given them.
    """

    cell: dict[str, Any]
    method: str
    segments: list[Segment]
    estimators: list[str]
    vocabulary: Vocabulary
    repeats: Sequence[int] | np.ndarray = ()
    narrowed: bool = False  # whether a filter has chosen among the replications
    _layouts: dict[Any, dict[Quantity, int]] = field(default_factory=dict, init=False)

    @property
    def labels(self) -> dict[str, Any]:
        """The columns with which each of these rows starts in a frame."""
        return {**self.cell, "method": self.method}

    @cached_property
    def replications(self) -> np.ndarray:
        """The stored replication numbers, in order."""
        return np.sort(np.concatenate([segment.replications for segment in self.segments]))

    @cached_property
    def quantities(self) -> list[Quantity]:
        """All that any replication estimates, in an order that no accident of storage affects.

        Named quantities come last, in the order in which the method gave them.
        """
        layouts: dict[int, Segment] = {}
        for segment in sorted(self.segments, key=lambda each: each.replications.min()):
            layouts.setdefault(id(segment.quantities), segment)
        given = [q for each in layouts.values() if not each.raised for q in each.quantities]
        given = [q for q in given if TEXT not in q[1]] + list(self.texts)
        # A failed fit lists all that has a truth, of which the method may estimate only some.
        failed = [q for each in layouts.values() if each.raised for q in self._columns(each)]
        if given:
            failed = [] if all(map(is_named, given)) else [q for q in failed if not is_named(q)]
        names = (*self.vocabulary.estimators, OWN_ESTIMATOR, *self.vocabulary.estimands)
        ranks = {name: rank for rank, name in enumerate(names)}

        def order(quantity: Quantity) -> tuple[Any, ...]:
            if is_named(quantity):
                return (len(ranks) + 1,)
            qualifiers = ((x is not None, isinstance(x, str), x) for x in quantity[2:])
            return (*(ranks.get(name, len(ranks)) for name in quantity[:2]), *qualifiers)

        return sorted(dict.fromkeys(given + failed), key=order)

    @cached_property
    def tallies(self) -> dict[str, Counter[str]]:
        """For each result that is a text, how many replications gave each value."""
        tallies: dict[str, Counter[str]] = {}
        for segment in self.segments:
            for name, text in _texts_in(segment.quantities).items():
                tallies.setdefault(name, Counter())[text] += len(segment.replications)
        return {
            name: Counter(dict(sorted(tallies[name].items(), key=lambda t: (-t[1], t[0]))))
            for name in sorted(tallies)
        }

    @cached_property
    def texts(self) -> dict[Quantity, tuple[str, str]]:
        """The commonest texts, each as a quantity that is 1 where it was given and 0 elsewhere."""
        return {
            (OWN_ESTIMATOR, f"{name}={text}"): (name, text)
            for name, tally in self.tallies.items()
            for text in sorted(list(tally)[:_MOST_TEXTS])
        }

    def keeping(self, replications: np.ndarray) -> "Rows":
        """These rows in some `replications` alone."""
        kept = (each.keeping(np.isin(each.replications, replications)) for each in self.segments)
        segments = [each for each in kept if len(each.replications)]
        return replace(self, segments=segments, narrowed=True)

    def with_status(self, statuses: Sequence[str]) -> np.ndarray:
        """The replications in which a part has one of `statuses`, or all parts converged."""
        fits = pa.concat_tables(self.fits(["status"]))
        numbers, status = fits["replication"].to_numpy(), fits["status"].to_numpy()
        converged = status == "converged"
        hits = numbers[~converged & np.isin(status, statuses)]
        sound = np.setdiff1d(numbers, numbers[~converged]) if "converged" in statuses else hits
        return np.union1d(hits, sound)

    def below(self, count: int) -> "Rows":
        """These rows without the replications numbered `count` or more."""
        kept = (each.keeping(each.replications < count) for each in self.segments)
        return replace(self, segments=[each for each in kept if len(each.replications)])

    def split(self, count: int) -> Iterator["Rows"]:
        """These rows, `count` replications at a time. Each part has the quantities of the whole."""
        for at in range(0, len(self.replications), count):
            low, high = self.replications[at : at + count][[0, -1]]
            kept = (
                s.keeping((s.replications >= low) & (s.replications <= high)) for s in self.segments
            )
            part = replace(self, segments=[each for each in kept if len(each.replications)])
            vars(part).update(quantities=self.quantities, texts=self.texts)
            yield part

    def describe(self, quantity: Quantity) -> dict[str, Any]:
        """The columns that name `quantity`."""
        return dict(zip(self.vocabulary.quantity_columns, quantity, strict=False))

    def lacking(self) -> dict[Quantity, int]:
        """For each named quantity, how many replications gave a result but left it out."""
        sizes: Counter[tuple[Quantity, ...]] = Counter()
        for segment in (each for each in self.segments if not each.raised):
            sizes[segment.quantities] += len(segment.replications)
        return {
            quantity: sum(size for layout, size in sizes.items() if quantity not in layout)
            for quantity in filter(is_named, self.quantities)
            if quantity not in self.texts
        }

    def numbers(
        self, names: Sequence[str], quantities: Sequence[Quantity]
    ) -> dict[str, np.ndarray]:
        """For each of `names`, a row per quantity and a column per replication; NaN if absent.

        The names are those of `tasks.NUMBERS`, and "stored", which is 1 where a row lists it.
        """
        shape = (len(quantities), len(self.replications))
        held = {"stored"}.union(*{segment.columns for segment in self.segments})
        arrays = {name: np.full(shape, np.nan) for name in names if name in held}
        texts = {at: self.texts[q] for at, q in enumerate(quantities) if q in self.texts}
        for segment in self.segments:
            if texts and "estimate" in arrays:
                given = _texts_in(segment.quantities)
                where = self.replications.searchsorted(segment.replications)
                for at, (name, text) in texts.items():
                    arrays["estimate"][at, where] = given[name] == text if name in given else np.nan
            columns = self._columns(segment)
            present = [at for at, quantity in enumerate(quantities) if quantity in columns]
            if not present:
                continue
            picked = [columns[quantities[at]] for at in present]
            place = np.ix_(np.array(present), self.replications.searchsorted(segment.replications))
            needed = [name for name in arrays if name in segment.columns]
            for name, values in zip(needed, segment.numbers(needed), strict=True):
                arrays[name][place] = values[:, picked].T
            if "stored" in arrays:
                arrays["stored"][place] = 1.0
        if len(self.repeats):
            for name in arrays.keys() - {"stored", "truth"}:
                arrays[name][:, np.isin(self.replications, self.repeats)] = np.nan
        return {name: arrays.get(name, np.broadcast_to(np.nan, shape)) for name in names}

    def errors(self, quantities: Sequence[Quantity]) -> np.ndarray:
        """Estimate less truth, with a row per quantity and a column per replication."""
        estimate, truth = self.numbers(["estimate", "truth"], quantities).values()
        with np.errstate(invalid="ignore"):
            return estimate - truth

    def batches(self, count: int) -> Iterator[slice]:
        """Slices of `count` quantities, each of which is few enough to gather at once."""
        size = max(1, _NUMBERS_AT_ONCE // len(self.replications))
        return (slice(at, at + size) for at in range(0, count, size))

    def fits(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """The named fit columns with a row per replication and part, a segment at a time."""
        for segment in self.segments:
            table = segment.read({"status", *columns}.intersection(segment.columns))
            owners = pc.list_parent_indices(table["status"].combine_chunks()).to_numpy()
            found = {"replication": segment.replications[owners].astype(np.int64)}
            for name in columns:
                if name in segment.columns:
                    found[name] = flatten(table[name])
                else:
                    found[name] = pa.repeat(self.vocabulary.fit_columns[name], len(owners))
            yield pa.table(found)

    def _columns(self, segment: Segment) -> dict[Quantity, int]:
        if id(segment.quantities) not in self._layouts:
            self._layouts[id(segment.quantities)] = {
                (estimator, *quantity[1:]): at
                for at, quantity in enumerate(segment.quantities)
                for estimator in self._estimators_of(quantity)
            }
        return self._layouts[id(segment.quantities)]

    def _estimators_of(self, quantity: Quantity) -> Sequence[str]:
        if quantity[0] is not None:
            return quantity[:1]
        return [OWN_ESTIMATOR] if is_named(quantity) else self.estimators


@lru_cache(maxsize=4096)
def _texts_in(quantities: tuple[Quantity, ...]) -> dict[str, str]:
    return dict(quantity[1].split(TEXT, 1) for quantity in quantities if TEXT in quantity[1])
