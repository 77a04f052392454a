"""Weighted Gram matrices, a block of terms at a time with all its sums in registers.

The intercept's row and column need no products, so the blocks start at the first covariate.
"""

import numpy as np

from lvsim.kernels.compiler.blocks import (
    BLOCK,
    ROOM,
    add_outer,
    added,
    load_block,
    mirrored,
    new_rows,
    scaled,
    store_block,
    totals,
    zero_block,
    zero_square,
)
from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.compiler.simd import (
    LANES,
    add_to,
    entry,
    fma,
    load,
    load_wide,
    splat_wide,
    total,
)
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, Span


@inner
def _add_part(part: Array, height: int, width: int, out: Array, top: int, side: int) -> None:
    for a in range(min(height, part.shape[0])):
        for b in range(min(width, part.shape[1])):
            add_to(out, top + a, side + b, entry(part, a, b))


@inner
def _add_edge(
    design: Array, weights: Array, span: Span, out: Array, corner: tuple[int, int], down: int
) -> None:
    """The covariates' products with the intercept: down a column if `down` is 1, or along a row."""
    top, side = corner
    for j in range(1, design.shape[0], BLOCK):
        edge = zero_block()
        for i in range(span[0], span[1], LANES):
            edge = added(edge, scaled(load_block(design, j, i), load(weights, 0, i)))
        part = totals((edge,))
        for b in range(min(design.shape[0] - j, BLOCK)):
            add_to(out, top + (j + b) * down, side + (j + b) * (1 - down), entry(part, 0, b))


@kernel
def add_gram(
    left: Array, right: Array, weights: Array, span: Span, out: Array, corner: tuple[int, int]
) -> None:
    """Add (left * weights[0]) @ right.T, for two designs, to the block of `out` at `corner`.

    If `left` is `right`, half the work is saved.
    """
    height, width = left.shape[0], right.shape[0]
    symmetric = left.ctypes.data == right.ctypes.data and height == width
    top, side = corner
    weight = splat_wide(left, 0)
    for i in range(span[0], span[1], STRIP):
        weight = fma(load_wide(weights, 0, i), load_wide(left, 0, i), weight)
    add_to(out, top, side, total(weight))
    kept = new_rows()  # a block of the left terms, times the weights
    for first in range(span[0], span[1], ROOM):
        stop = min(first + ROOM, span[1])
        for j in range(1, height, BLOCK):
            square, edge = zero_square(), zero_block()
            for i in range(first, stop, LANES):
                plain = load_block(left, j, i)
                weighted = scaled(plain, load(weights, 0, i))
                store_block(kept, i - first, weighted)
                square, edge = add_outer(square, weighted, plain), added(edge, weighted)
            if symmetric:
                _add_part(totals(mirrored(square)), height - j, width - j, out, top + j, side + j)
                _add_part(totals((edge,)), height, width - j, out, top, side + j)
            for k in range(j + BLOCK if symmetric else 1, width, BLOCK):
                square = zero_square()
                for i in range(first, stop, LANES):
                    weighted = load_block(kept, 0, i - first)
                    square = add_outer(square, weighted, load_block(right, k, i))
                _add_part(totals(square), height - j, width - k, out, top + j, side + k)
    if symmetric:
        for j in range(height):
            below = out[top + j, side:]
            for k in range(j):
                below[np.uintp(k)] = entry(out, top + k, side + j)
    else:
        _add_edge(left, weights, span, out, corner, variable(1))
        _add_edge(right, weights, span, out, corner, variable(0))
