"""An explicit inverse of a Hessian, for a search that solves with it many times and updates it.

A product with the inverse fills the vector units, where a triangular solve is one long chain. It
is less accurate, which can lengthen a search but does not move the point that it converges to.
Vectors are rows of one padded array, and are named by their row.
"""

import math

from lvsim.kernels.compiler.jit import inner, kernel
from lvsim.kernels.compiler.simd import (
    LANES,
    add_to,
    entry,
    fma,
    load,
    load_wide,
    splat,
    splat_wide,
    store,
    total,
)
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.cholesky import factorize, weighted_rows
from lvsim.kernels.linalg.dense import STRIP


@inner
def dot(vectors: Array, a: int, b: int) -> float:
    result = splat(vectors, 0)
    for j in range(0, vectors.shape[1], LANES):
        result = fma(load(vectors, a, j), load(vectors, b, j), result)
    return total(result)


@inner
def combine(vectors: Array, out: int, u: float, a: int, v: float, b: int) -> None:
    """Row `out` becomes u times row `a` plus v times row `b`."""
    for j in range(0, vectors.shape[1], LANES):
        store(vectors, out, j, fma(u, load(vectors, a, j), v * load(vectors, b, j)))


@kernel
def fill_root(matrix: Array, root: Array) -> float:
    """Fill the triangular `root` so that root.T @ root is the inverse of a symmetric matrix.

    Only the matrix's upper triangle is read, and it is overwritten. `root` must be zero above its
    diagonal. Return the smallest pivot; one that is not positive drops its variable.
    """
    size = matrix.shape[0]
    smallest = factorize(matrix, size, 0.0, matrix)
    # With the matrix as U.T @ U, `root` becomes the inverse of U.T.
    for i in range(size):
        for j in range(0, i + 1, STRIP):
            store(root, i, j, weighted_rows(matrix, i, root, j, (j, i)) * -entry(matrix, i, i))
        root[i, i] = matrix[i, i]
    return smallest


@kernel
def invert(matrix: Array, root: Array) -> float:
    """As `fill_root`, and the matrix becomes its inverse."""
    size, smallest = matrix.shape[0], fill_root(matrix, root)
    for i in range(size):
        for j in range(0, size, STRIP):
            store(matrix, i, j, weighted_rows(root, i, root, j, (max(i, j), size)))
    return smallest


@kernel
def invert_block(matrix: Array, start: int, squares: Array) -> float:
    """Invert the diagonal block from `start` on into the first of two squares of zeros.

    Return the largest entry of the inverse, or infinity unless the block is positive definite.
    """
    inverse, largest = squares[0], 0.0
    for i in range(len(inverse)):
        for j in range(i, len(inverse)):
            add_to(inverse, i, j, entry(matrix, start + i, start + j))
    if not invert(inverse, squares[1]) > 0:
        return math.inf
    for i in range(len(inverse)):
        largest = largest if entry(inverse, i, i) < largest else entry(inverse, i, i)
    return largest


@kernel
def multiply(matrix: Array, vectors: Array, source: int, out: int) -> None:
    """Row `out` becomes the symmetric `matrix` times row `source`."""
    for j in range(0, matrix.shape[0], STRIP):
        result = splat_wide(matrix, 0)
        for i in range(matrix.shape[0]):
            result = fma(entry(vectors, source, i), load_wide(matrix, i, j), result)
        store(vectors, out, j, result)


@kernel
def update(inverse: Array, vectors: Array, step: int, change: int, work: int) -> None:
    """The BFGS update, after which `inverse` maps the row `change` to the row `step`."""
    curvature = dot(vectors, step, change)
    if not curvature > 0:
        return
    multiply(inverse, vectors, change, work)
    stretch = (1 + dot(vectors, change, work) / curvature) / 2
    combine(vectors, work, stretch / curvature, step, -1 / curvature, work)
    for i in range(inverse.shape[0]):
        u, v = entry(vectors, step, i), entry(vectors, work, i)
        for j in range(0, inverse.shape[0], LANES):
            value = fma(u, load(vectors, work, j), load(inverse, i, j))
            store(inverse, i, j, fma(v, load(vectors, step, j), value))
