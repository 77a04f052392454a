"""Telling a run that stopped on the plateau where two experts are alike."""

import math

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.compiler.simd import LANES, fma, load, splat, total
from lvsim.kernels.linalg.arrays import Array


@kernel
def least_difference(joint: Array, scores: Array, resp: Array) -> float:
    """The least mean squared difference of two experts' log densities, over the rows they hold.

    For normal experts that lie δ SDs apart, it is about δ².
    """
    least = math.inf
    for a in range(len(resp)):
        for b in range(a):
            squares = held = splat(resp, 0)
            for i in range(0, resp.shape[1], LANES):
                gap = load(joint, a, i) - load(scores, a, i)
                gap -= load(joint, b, i) - load(scores, b, i)
                weight = load(resp, a, i) + load(resp, b, i)
                squares, held = fma(weight * gap, gap, squares), held + weight
            if total(squares) < least * total(held):
                least = total(squares) / total(held)
    return least
