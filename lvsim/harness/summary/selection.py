"""The rows of a store by cell and method, and the filters that choose among them."""

import copy
from collections.abc import Callable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, Self

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_choice, check_count
from lvsim.harness.columns import OWN_ESTIMATOR, Vocabulary
from lvsim.harness.spec.grid import select
from lvsim.harness.store.folder import Store
from lvsim.harness.store.repeats import repeated
from lvsim.harness.summary import pieces
from lvsim.harness.summary.rows import Rows
from lvsim.harness.tasks import Quantity, is_named
from lvsim.harness.vectors import whole_name

_USUAL_STATUSES = ("converged", "max_iter", "failed")


class Selection:
    """All the rows of a store at first. Each filter gives a copy that holds fewer."""

    def __init__(self, store: Store, vocabulary: Vocabulary) -> None:
        assert store.manifest is not None
        manifest = store.manifest
        self.grid_keys = list(manifest.cells[0].labels)
        self.swept, self._sweeps = manifest.swept.columns, manifest.swept
        self._store, self._vocabulary = store, vocabulary
        self._grid = [cell.labels for cell in manifest.cells]
        self._all_methods = list(manifest.methods)
        self._rows: dict[tuple[int, str], Rows] = {}
        # The estimators, estimands and statuses that `where` has chosen, by column
        self._chosen: dict[str, list[Any]] = {}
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
        # A baseline is compared with even where a filter leaves it out.
        self._all_rows = self._rows
        self.general = all(
            each.get("takes") == "data" for each in manifest.methods.values()
        ) and all(
            is_named(quantity) for rows in self._rows.values() for quantity in rows.quantities
        )
        self.quantity_columns = vocabulary.quantity_columns[: 2 if self.general else None]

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

    def where(self, **filters: object) -> Self:
        """A part of the results. Every frame, table and figure takes these same filters.

        Parameters
        ----------
        **filters
            Grid keys, swept options, `method`, `estimator`, `estimand`, `replication` and `status`,
            each with one value or a list. The name of a sweep, a vector or a text result stands
            for all its parts. A replication has "converged" only if every arm has. A study of ψ
            also takes `treatment`, `version`, `baseline_treatment` and `baseline_version`.

        Returns
        -------
        Results
            Its measures rest on the chosen replications alone.

        Examples
        --------
        >>> results.where(status="converged", replication=range(100)).summary()
        """
        wanted = {key: value for key, value in filters.items() if value is not None}
        if not wanted:
            return self
        by_row = [*self.quantity_columns, "status", "replication"]
        for key in wanted:
            check_choice("key", key, [*self.grid_keys, *self.swept, "method", *by_row])
        keys = self._keys({key: value for key, value in wanted.items() if key not in by_row})
        part = self._with({key: self._rows[key] for key in keys})
        part._chosen = dict(self._chosen)
        for name in (name for name in by_row[:-1] if name in wanted):
            choices = self._choices(name)
            given = [check_choice(name, str(each), choices) for each in _names(wanted[name])]
            found = [value for each in given or choices for value in choices[each]]
            part._chosen[name] = [v for v in found if v in self._chosen.get(name, found)]
        if "replication" in wanted:
            numbers = self._replications(wanted["replication"])
            part._keep({key: rows.keeping(numbers) for key, rows in part._rows.items()})
        if "status" in wanted:
            statuses = part._chosen["status"]
            part._keep({k: r.keeping(r.with_status(statuses)) for k, r in part._rows.items()})
        present = {name for _, name in part._rows}
        part.methods = {name: each for name, each in self.methods.items() if name in present}
        return part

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

    def _with(self, rows: dict[tuple[int, str], Rows]) -> Self:
        part = copy.copy(self)
        part._rows = rows
        return part

    def _select(self, filters: Mapping[str, Any]) -> list[Rows]:
        part = self.where(**filters)
        return [part._rows[key] for key in part._keys({})]

    def _keys(self, only: Mapping[str, Any]) -> list[tuple[int, str]]:
        only = self._sweeps.as_methods(only, self._all_methods)
        positions, names = select(self._grid, self._all_methods, only)
        return [(at, name) for at in positions for name in names if (at, name) in self._rows]

    def _keep(self, rows: dict[tuple[int, str], Rows]) -> None:
        self._rows = {key: each for key, each in rows.items() if each.segments}

    def _is_chosen(self, quantity: Quantity) -> bool:
        named = zip_longest(self.quantity_columns, quantity)
        return all(value in self._chosen.get(name, [value]) for name, value in named)

    def _narrow(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows of `frame` that have the chosen estimators, estimands and statuses."""
        for name, values in self._chosen.items():
            if name in frame:
                frame = frame[frame[name].isin(values)].reset_index(drop=True)
        return frame

    def _choices(self, name: str) -> dict[str, list[Any]]:
        """What the filter `name` may be given, and the values that each choice lets through."""
        every = self._all_rows.values()
        if name == "estimator":
            return {each: [each] for each in (*self._vocabulary.estimators, OWN_ESTIMATOR)}
        if name == "status":
            stored = (str(each) for r in every for each in pieces.fit_counts_piece(r)["status"])
            return {each: [each] for each in (*_USUAL_STATUSES, *stored)}
        if (at := self.quantity_columns.index(name)) > 1:
            held = (q[at] for rows in every for q in rows.quantities if not is_named(q))
            return {str(each): [each] for each in held if each is not None}
        usual = () if self.general else self._vocabulary.estimands
        wholes = {each: each for each in usual}
        for rows in every:
            wholes |= {q[1]: whole_name(q[1]) for q in rows.quantities}
            wholes |= {q[1]: whole for q, (whole, _) in rows.texts.items()}
        choices = {each: [each] for each in (*wholes, *wholes.values())}
        for each, whole in wholes.items():
            choices[whole] += [each] * (each != whole)
        return choices

    def _replications(self, wanted: Any) -> np.ndarray:
        numbers = np.ravel(list(wanted) if isinstance(wanted, set) else wanted)
        if numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0):
            raise InputError(
                f"replication takes whole numbers from 0, such as 7 or range(100), not {wanted!r}."
            )
        return numbers


def _names(wanted: Any) -> list[Any]:
    return list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
