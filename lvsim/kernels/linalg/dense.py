"""Products of a design with coefficients and with weights, for one strip of observations.

A strip is one wide vector from each row of the design. A pass over the data does all its work on
a strip while that is in the nearest cache, and so reads the design from further away only once.
"""

from lvsim.kernels.compiler.jit import CHECKED, inline, inner, kernel
from lvsim.kernels.compiler.simd import (
    LANES,
    WIDE,
    entry,
    fma,
    fold,
    lanes,
    load,
    load_wide,
    prefetch,
    splat,
    splat_wide,
    store,
    total,
)
from lvsim.kernels.linalg.arrays import Array

Span = tuple[int, int]
STRIP = WIDE * LANES  # in double precision
# Work that reads its rows several times, or sums them with care, takes this many at once.
TILE = 768
# Arrays of this many observations outgrow the caches, and are fetched this far ahead.
LONG, AHEAD = 200_000, 96


@inline
def tile(start: int, design: Array) -> Span:
    return start, min(start + TILE, design.shape[1])


@inline
def fetch_ahead(arrays: tuple[Array, ...], i: int) -> None:
    """Start to load a later strip of long `arrays`. The CPU loses track of so many rows at once."""
    width = arrays[0].shape[1]
    if width >= LONG and i + AHEAD < width - STRIP:
        for array in arrays:
            for row in range(array.shape[0]):
                for line in range(STRIP // 8):
                    prefetch(array, row, i + AHEAD + 8 * line)


@inline
def predict(coef: Array, design: Array, i: int, out: Array, at: int) -> None:
    """Store the (K, d) `coef` times the strip of `design` at `i`, in the strip of `out` at `at`.

    Loading the design is the cost here and in `add_moments`, so two rows share each load.
    """
    terms, count = design.shape[0], out.shape[0]
    for pair in range(count >> 1):
        k, a, b = 2 * pair, splat_wide(design, 0), splat_wide(design, 0)
        for j in range(terms):
            x = load_wide(design, j, i)
            a, b = fma(entry(coef, k, j), x, a), fma(entry(coef, k + 1, j), x, b)
        store(out, k, at, a)
        store(out, k + 1, at, b)
    if count & 1:
        a = splat_wide(design, 0)
        for j in range(terms):
            a = fma(entry(coef, count - 1, j), load_wide(design, j, i), a)
        store(out, count - 1, at, a)


@inline
def add_moments(weights: Array, at: int, design: Array, i: int, lane_sums: Array) -> None:
    """Add the strip of `weights` at `at` times the strip of `design` at `i`, row by row.

    `lane_sums` keeps a whole vector for each weight and term, until `collect` sums its lanes.
    """
    terms, count, width = design.shape[0], weights.shape[0], lanes(design)
    for pair in range(count >> 1):
        k = 2 * pair
        a, b = load_wide(weights, k, at), load_wide(weights, k + 1, at)
        for j in range(terms):
            x = load_wide(design, j, i)
            u, v = load(lane_sums, k, j * width), load(lane_sums, k + 1, j * width)
            store(lane_sums, k, j * width, fold(a, x, u))
            store(lane_sums, k + 1, j * width, fold(b, x, v))
    if count & 1:
        a = load_wide(weights, count - 1, at)
        for j in range(terms):
            u = load(lane_sums, count - 1, j * width)
            store(lane_sums, count - 1, j * width, fold(a, load_wide(design, j, i), u))


@inner
def collect(lane_sums: Array, terms: int, out: Array) -> None:
    """Move what `add_moments` has gathered to the (K, d) `out`, and leave zeros behind."""
    for k in range(out.shape[0]):
        for j in range(terms):
            out[k, j] = total(load(lane_sums, k, j * lanes(out)))
            store(lane_sums, k, j * lanes(out), splat(out, 0))


@kernel
def fill_moments(weights: Array, design: Array, span: Span, lane_sums: Array, out: Array) -> None:
    """out = weights @ design.T over `span`, for weights (K, n), design (d, n) and out (K, d)."""
    for i in range(span[0], span[1], WIDE * lanes(design)):
        add_moments(weights, i, design, i, lane_sums)
    collect(lane_sums, design.shape[0], out)


@inner
def row_sum(matrix: Array, row: int) -> float:
    result = splat_wide(matrix, 0)
    for i in range(0, matrix.shape[1], STRIP):
        result += load_wide(matrix, row, i)
    return total(result)


@inner
def add_product(left: Array, place: int, right: Array, factor: Array, out: Array) -> None:
    """Add left[:, place:] @ right to `out`, times the first row of `factor` if that has one."""
    last = len(out) - 1
    for i in range(0, out.shape[1], STRIP):
        scale = load_wide(factor, 0, i) if len(factor) else splat_wide(out, 1)
        for row in range(0, len(out), 2):  # Two rows share each load.
            other, a, b = row + (row < last), splat_wide(out, 0), splat_wide(out, 0)
            for j in range(len(right)):
                x = load_wide(right, j, i)
                a = fma(entry(left, row, place + j), x, a)
                b = fma(entry(left, other, place + j), x, b)
            a, b = fma(a, scale, load_wide(out, row, i)), fma(b, scale, load_wide(out, other, i))
            store(out, row, i, a)
            store(out, other, i, b)


@kernel
def mirror(matrix: Array) -> None:
    """Copy the upper triangle of a padded square matrix into its lower one."""
    for row in range(len(matrix)):
        below = matrix[row]
        for column in range(row):
            below[column] = entry(matrix, column, row)


@inline
def clear(array: Array) -> None:
    flat = array.flat
    for index in range(array.size):
        flat[index] = 0


@inline
def copy(source: Array, target: Array) -> None:
    """target[:] = source, without the temporary that Numba would allocate for it."""
    if CHECKED and target.size < source.size:  # Numba's bounds check does not cover `flat`.
        raise IndexError("The target of a copy is too small.")
    for index in range(source.size):
        target.flat[index] = source.flat[index]
