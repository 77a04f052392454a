"""The layout of the parameter vector θ.

Python code asks `ThetaLayout`. The kernels rely on its order: coefficients, shapes, and the gate.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.compiler.simd import add_to, entry
from lvsim.kernels.linalg.arrays import Array


class Theta(NamedTuple):
    """The parts of θ, or of an array whose last axis runs over θ."""

    coef: Array  # (..., K, d) the experts' coefficients
    shape: Array  # (..., K, S) their other parameters, such as log σ
    gate: Array  # (..., K - 1, g) the gate's coefficients for versions 1 and up


class ThetaLayout:
    """Where the parts of θ lie: the coefficients, the shapes and the gate, each by version."""

    def __init__(self, versions: int, terms: int, shapes: int, gate_terms: int) -> None:
        self.versions, self.terms, self.shapes, self.gate_terms = (
            versions,
            terms,
            shapes,
            gate_terms,
        )
        self.coef = slice(0, versions * terms)
        self.shape = slice(self.coef.stop, self.coef.stop + versions * shapes)
        self.experts = slice(0, self.shape.stop)
        self.size = self.shape.stop + (versions - 1) * gate_terms
        self.gate = slice(self.shape.stop, self.size)
        self._shapes = (versions, terms), (versions, shapes), (versions - 1, gate_terms)
        self._orders: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def split(self, theta: Array) -> Theta:
        """Views of the parts, through which `theta` can also be written."""
        outer, (coef, shape, gate) = theta.shape[:-1], self._shapes
        return Theta(
            theta[..., self.coef].reshape(outer + coef),
            theta[..., self.shape].reshape(outer + shape),
            theta[..., self.gate].reshape(outer + gate),
        )

    def whole_gate(self, theta: Array) -> Array:
        """The (K, g) gate, with version 0's row of zeros."""
        gate = np.zeros((self.versions, self.gate_terms))
        gate.reshape(-1)[self.gate_terms :] = theta[self.gate]
        return gate

    def reorder(self, theta: Array, order: Array | list[int]) -> Array:
        """The same mixture with its versions in `order`, and the gate re-fixed on the new first."""
        plus, minus = self._reordering(tuple(map(int, order)))
        padded = np.concatenate((theta, (0.0,)))
        return padded[plus] - padded[minus]

    def _reordering(self, order: tuple[int, ...]) -> tuple[Array, Array]:
        """Each new entry is a difference of two old ones. The place after θ holds a zero."""
        if (known := self._orders.get(order)) is None:
            coef, shape, gate = self.split(np.arange(self.size))
            gate = np.vstack((np.full(self.gate_terms, self.size), gate))[list(order)]
            plus = np.concatenate((coef[list(order)], shape[list(order)], gate[1:]), axis=None)
            minus = np.append(
                np.full(self.experts.stop, self.size), np.tile(gate[0], len(gate) - 1)
            )
            known = plus, minus
            self._orders = {order: known} | (self._orders if len(self._orders) < 24 else {})
        return known

    @cached_property
    def predictors(self) -> Array:
        """A row for each linear predictor: its version, its first place in θ and its length.

        The K experts' come first, then one for each of the K S shapes, then the gate's K - 1.
        """
        coef, shape, gate = self.split(np.arange(self.size))
        return np.array(
            [(k, row[0], self.terms) for k, row in enumerate(coef)]
            + [(k, place, 1) for k, row in enumerate(shape) for place in row]
            + [(k, row[0], self.gate_terms) for k, row in enumerate(gate, start=1)]
        )


layout_of = lru_cache(maxsize=256)(ThetaLayout)


@kernel
def add_mapped(coef: Array, scale: float, origin: Array, back: Array, out: Array) -> None:
    """Add (origin + scale * coef) @ back to `out`: coefficients on the caller's scale."""
    for k in range(len(coef)):
        for j in range(len(back)):
            value = origin[j] + scale * coef[k, j]
            for column in range(back.shape[1]):
                add_to(out, k, column, value * entry(back, j, column))
