"""Running a cell in blocks until its biases are known well enough."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

import numpy as np

from lvsim.harness.spec.catalogue import Catalogue
from lvsim.harness.spec.studyfile import Target
from lvsim.harness.tasks import Method, Quantity


class Tally:
    """The running moments of one cell's errors.

    Rows may arrive in any order. They are folded in a block at a time, sorted by replication,
    so the decision to stop depends on nothing but their values.
    """

    def __init__(self, target: Target, methods: Mapping[str, Method], catalogue: Catalogue) -> None:
        self.target = target
        self.block = 0
        self._methods, self._catalogue = methods, catalogue
        self._pending: dict[int, dict[tuple[str, Quantity], list[np.ndarray]]] = {}
        self._moments: dict[tuple[str, Quantity], tuple[int, float, float]] = {}

    @property
    def replications(self) -> range:
        """The current block."""
        start = self.block * self.target.block
        return range(start, min(start + self.target.block, self.target.max_replications))

    def observe(
        self, key: str, quantities: tuple[Quantity, ...], numbers: np.ndarray, errors: np.ndarray
    ) -> None:
        """Take note of `errors`, which have a row for each replication in `numbers`."""
        blocks = numbers // self.target.block
        watched = self._catalogue.watched(self.target, self._methods[key], quantities)
        for block in np.unique(blocks).tolist():
            pending, rows = self._pending.setdefault(block, defaultdict(list)), blocks == block
            for at in watched:
                pending[key, quantities[at]].append(np.array([numbers[rows], errors[rows, at]]))

    def close_block(self) -> Literal["open", "met", "missed"]:
        """Fold in the current block, which must be complete, and move on if the cell must."""
        stop = self.replications.stop
        for name, parts in self._pending.pop(self.block, {}).items():
            numbers, errors = np.hstack(parts)
            usable = (numbers < stop) & np.isfinite(errors)
            if usable.any():
                self._fold(name, errors[usable][np.argsort(numbers[usable])])
        if self._is_met():
            return "met"
        if stop == self.target.max_replications:
            return "missed"
        self.block += 1
        return "open"

    @np.errstate(all="ignore")
    def _fold(self, name: tuple[str, Quantity], errors: np.ndarray) -> None:
        count, mean, spread = self._moments.get(name, (0, 0.0, 0.0))
        total, shift = count + len(errors), errors.mean() - mean
        spread += errors.var() * len(errors) + shift**2 * count * len(errors) / total
        self._moments[name] = (total, mean + shift * len(errors) / total, spread)

    def _is_met(self) -> bool:
        return {key for key, _ in self._moments} == set(self._methods) and all(
            count > 1 and spread / (count - 1) / count <= self.target.mcse**2
            for count, _, spread in self._moments.values()
        )
