"""Running a cell in blocks until a measure is known well enough."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

import numpy as np

from lvsim.errors import InputError, suggest
from lvsim.harness.columns import COUNT_BEHIND, SHARES
from lvsim.harness.spec.study import Study
from lvsim.harness.summary.measures import all_measures
from lvsim.harness.summary.own_measures import measure, quantity_frame
from lvsim.harness.tasks import NUMBERS, Cell, Quantity, RowsOfAKind, is_named
from lvsim.harness.vectors import whole_name

# Any measure but the bias is worked out from all rows, and so only when they have grown this much.
_GROWTH = 1.02
_ROUNDING = 1e-12  # an error below this share of its measure comes from equal values

_Watched = tuple[str, Quantity]  # with the key of its rows


def _believed(mcse: float, size: float) -> float:
    """Equal values have no error, but say nothing of how far off a rare other value would lie."""
    return mcse if mcse > _ROUNDING * abs(size) else math.inf


class Tally:
    """The Monte Carlo errors of one cell, whose methods have `names` by the key of their rows.

    Rows may arrive in any order. They are folded in a block at a time, sorted by replication,
    so the decision to stop depends on nothing but their values.
    """

    def __init__(self, study: Study, cell: Cell, names: Mapping[str, str]) -> None:
        assert study.spec.target is not None
        self.target = study.spec.target
        self.block = 0
        # The Monte Carlo errors when last worked out, which was after `_checked` replications
        self.errors: dict[_Watched, float] = {}
        self._study, self._cell, self._names = study, cell, names
        self._columns = ("estimate", "truth") if self.target.measure == "bias" else NUMBERS
        self._pending: dict[int, dict[_Watched, list[np.ndarray]]] = {}
        self._moments: dict[_Watched, tuple[int, float, float]] = {}
        self._kept: dict[_Watched, list[np.ndarray]] = defaultdict(list)
        self._checked = 0
        self._estimands: dict[str, set[str]] = defaultdict(set)
        # The first replication in which each method gave named quantities alone.
        self._named_from: dict[str, float] = {}

    @property
    def replications(self) -> range:
        """The current block."""
        start = self.block * self.target.block
        return range(start, min(start + self.target.block, self.target.max_replications))

    @property
    def needed(self) -> int:
        """The replications that the errors so far suggest, in whole blocks."""
        target, worst = self.target, max(self.errors.values(), default=math.inf)
        if not self._checked:
            return self.replications.stop
        ratio = min(worst / target.mcse, target.max_replications)
        blocks = max(math.ceil(self._checked * ratio**2 / target.block), 1)
        return min(blocks * target.block, target.max_replications)

    def observe(self, rows: RowsOfAKind) -> None:
        """Take note of some rows, stored or new."""
        key, quantities, numbers = rows.key, rows.quantities, rows.replications
        if rows.raised:
            return
        self._estimands[key].update(name for q in quantities for name in (q[1], whole_name(q[1])))
        if all(map(is_named, quantities)):
            self._named_from[key] = min(numbers.min(), self._named_from.get(key, math.inf))
        method = self._study.methods[self._names[key]]
        watched = self._study.catalogue.watched(self.target, method, quantities)
        columns, blocks = rows.numbers(self._columns), numbers // self.target.block
        for block in np.unique(blocks).tolist():
            pending, chosen = self._pending.setdefault(block, defaultdict(list)), blocks == block
            for at in watched:
                values = [numbers[chosen], *(column[chosen, at] for column in columns)]
                pending[key, quantities[at]].append(np.array(values))

    def close_block(self) -> Literal["open", "met", "missed"]:
        """Fold in the current block, which must be complete, and move on if the cell must."""
        self._check_estimand()
        stop = self.replications.stop
        for name, parts in self._pending.pop(self.block, {}).items():
            values = np.hstack(parts)
            values = values[:, values[0] < stop]
            self._fold(name, values[:, np.argsort(values[0])])
        last = stop == self.target.max_replications
        if self.target.measure == "bias" or last or stop >= _GROWTH * self._checked:
            self._checked = stop
            if self._is_met(stop):
                return "met"
        if last:
            return "missed"
        self.block += 1
        return "open"

    def judge_by_one(self) -> None:
        """With a single replication, let a method's typical error stand in for the SD."""
        for name in self._moments:
            errors = [error for (key, _), (_, error, _) in self._moments.items() if key == name[0]]
            self.errors[name] = math.hypot(*errors) / math.sqrt(len(errors))

    @np.errstate(all="ignore")
    def _fold(self, name: _Watched, values: np.ndarray) -> None:
        if self.target.measure != "bias":
            self._kept[name].append(values)
            return
        errors = values[1] - values[2]
        if not len(errors := errors[np.isfinite(errors)]):
            return
        count, mean, spread = self._moments.get(name, (0, 0.0, 0.0))
        total, shift = count + len(errors), errors.mean() - mean
        spread += errors.var() * len(errors) + shift**2 * count * len(errors) / total
        self._moments[name] = (total, mean + shift * len(errors) / total, spread)

    def _is_met(self, stop: int) -> bool:
        errors = {
            name: _believed(math.sqrt(spread / max(count - 1, 1) / count), mean)
            for name, (count, mean, spread) in self._moments.items()
        }
        errors |= {name: mcse for name in self._kept if (mcse := self._mcse(name)) is not None}
        self.errors = {name: math.inf if math.isnan(e) else e for name, e in errors.items()}
        # A method may answer other questions than the target's, as a test without an interval does.
        excused = {key for key, first in self._named_from.items() if first < stop}
        return (
            bool(errors)
            and excused.union(key for key, _ in errors) == set(self._names)
            and all(mcse <= self.target.mcse for mcse in errors.values())
        )

    def _mcse(self, name: _Watched) -> float | None:
        """The Monte Carlo error of the target's measure; None if this quantity has no such one."""
        self._kept[name] = [values] = [np.hstack(self._kept[name])]
        if not values.size:
            return None
        (key, quantity), study, wanted = name, self._study, self.target.measure
        numbers = dict(zip(NUMBERS, values[1:], strict=True))
        if wanted in study.measures:
            labels = {**self._cell.labels, "method": self._names[key]}
            labels.update(zip(study.catalogue.vocabulary.quantity_columns, quantity, strict=False))
            frame = quantity_frame(labels, values[0].astype(int), numbers, study.level)
            value, mcse, problem = measure(study.measures[wanted].load(), frame)
            if problem:
                raise InputError(
                    f"The target's measure {wanted!r}: the function "
                    f"{study.measures[wanted].name!r} {problem}. Mend it and run the study again."
                )
            mcse = _believed(mcse, value)
        else:
            found = all_measures({k: each[None] for k, each in numbers.items()}, study.level)
            value, mcse = found[wanted].item(), found[f"{wanted}_mcse"].item()
            if wanted in SHARES:
                # A share of 1 would have no error, so count as if one replication had missed.
                mcse = mcse or 1 / found[COUNT_BEHIND[wanted]].item()
            else:
                # The SD of equal values is itself nothing but their rounding.
                spreads = wanted in ("sd", "empirical_se")
                size = np.fmax(abs(found["bias"]), abs(found["mean"])).item() if spreads else value
                mcse = _believed(mcse, size)
        return None if math.isnan(value) else mcse

    def _check_estimand(self) -> None:
        wanted, given = self.target.estimand, set().union(*self._estimands.values())
        known = (None, *given, *self._study.catalogue.vocabulary.estimands)
        if wanted not in known and len(self._estimands) == len(self._study.methods):
            raise InputError(
                f"No method estimates {wanted!r}, which target.estimand names. "
                f"{suggest(wanted, sorted(given))}"
            )
