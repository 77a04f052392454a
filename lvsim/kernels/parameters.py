"""A parameter vector in another order of the versions, and on the caller's scale.

The vector holds the (K, d) coefficients, K values of log σ, and the (K - 1, g) gate.
"""

import math

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.compiler.simd import add_to, entry
from lvsim.kernels.linalg.arrays import Array


@kernel
def fill_reordered(theta: Array, order: Array, terms: int, out: Array) -> None:
    """The same mixture with its versions in `order`, and the gate re-fixed on the new first."""
    versions = order.size
    sigma_at, gate_at = versions * terms, versions * (terms + 1)
    width = (theta.size - gate_at) // max(versions - 1, 1)
    for new in range(versions):
        old = order[new]
        out[sigma_at + new] = theta[sigma_at + old]
        for j in range(terms):
            out[new * terms + j] = theta[old * terms + j]
        for j in range(width if new else 0):
            own = theta[gate_at + (old - 1) * width + j] if old else 0.0
            first = theta[gate_at + (order[0] - 1) * width + j] if order[0] else 0.0
            out[gate_at + (new - 1) * width + j] = own - first


@kernel
def add_unpacked(
    theta: Array, pooled: Array, scale: float, maps: tuple[Array, Array], out: tuple[Array, ...]
) -> None:
    """Add the coefficients, gate and σ to `out`. `maps` are the two designs' `to_caller`."""
    (back, gate_back), (coef, gate, sigma) = maps, out
    versions, terms, width = sigma.size, len(back), len(gate_back)
    for k in range(versions):
        sigma[k] += scale * math.exp(theta[versions * terms + k])
        for j in range(terms):
            value = pooled[j] + scale * theta[k * terms + j]
            for column in range(coef.shape[1]):
                add_to(coef, k, column, value * entry(back, j, column))
        for j in range(width if k else 0):
            value = theta[versions * (terms + 1) + (k - 1) * width + j]
            for column in range(gate.shape[1]):
                add_to(gate, k, column, value * entry(gate_back, j, column))
