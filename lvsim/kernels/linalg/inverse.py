"""An explicit inverse of a Hessian, for a search that solves with it many times and updates it.

A product with the inverse fills the vector units, where a triangular solve is one long chain. It
is less accurate, which can lengthen a search but does not move the point that it converges to.
Vectors are rows of one padded array, and are named by their row.
"""

from lvsim.kernels.compiler.jit import inner, kernel
from lvsim.kernels.compiler.simd import (
    LANES,
    entry,
    fma,
    load,
    load_wide,
    splat,
    splat_wide,
    store,
    total,
)
from lvsim.kernels.linalg.arrays import Array, padded_squares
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
def invert(matrix: Array, work: Array) -> float:
    """Invert a symmetric matrix in place, and return the smallest pivot of its factorisation.

    Only the upper triangle is read. A pivot that is not positive drops its variable. `work` must
    be zero above its diagonal, and is left as a triangular root: the inverse is work.T @ work.
    """
    size = matrix.shape[0]
    smallest = factorize(matrix, size, 0.0, matrix)
    # With the matrix as U.T @ U, `work` becomes the inverse of U.T.
    for i in range(size):
        for j in range(0, i + 1, STRIP):
            store(work, i, j, weighted_rows(matrix, i, work, j, (j, i)) * -entry(matrix, i, i))
        work[i, i] = matrix[i, i]
    for i in range(size):
        for j in range(0, size, STRIP):
            store(matrix, i, j, weighted_rows(work, i, work, j, (max(i, j), size)))
    return smallest


def inverse_with_root(matrix: Array) -> tuple[Array, Array] | None:
    """What `invert` makes of a copy, still padded; None unless `matrix` is positive definite."""
    size = len(matrix)
    squares = padded_squares(2, size)
    inverse, root = squares[0], squares[1]
    inverse[:, :size] = matrix[:, :size]
    return (inverse, root) if invert(inverse, root) > 0 else None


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
