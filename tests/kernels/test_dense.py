import numpy as np
import pytest
from numpy.testing import assert_allclose

from lvsim.kernels.compiler.blocks import ROOM
from lvsim.kernels.compiler.simd import LANES
from lvsim.kernels.linalg import cholesky, dense, gram, inverse
from lvsim.kernels.linalg.arrays import padded_arrays, padded_zeros
from tests.kernels.layout import ROWS, padded, predict, random_design

TERMS = [1, 2, 3, 4, 5, 6, 7, 11, 12, 21]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_padded_arrays_are_aligned_apart_and_keep_their_width(dtype):
    shapes = (3, 0), (0, 5), (2, 3, 33), (2, 512), (1, 1024)
    arrays = padded_arrays(*shapes, dtype=dtype)
    for mark, (shape, array) in enumerate(zip(shapes, arrays, strict=True)):
        assert array.shape[:-1] == shape[:-1] and array.shape[-1] >= shape[-1]
        assert array.ctypes.data % 64 == 0 and not array.any()
        assert padded_zeros(*array.shape, dtype=dtype).shape == array.shape
        array[:] = mark + 1
    assert all((array == mark + 1).all() for mark, array in enumerate(arrays))


def tiles(design):
    return [dense.tile(start, design) for start in range(0, design.shape[1], dense.TILE)]


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 1e-3)])
def test_predictions_and_moments_are_matrix_products(rows, dtype, error):
    rng = np.random.default_rng(rows)
    for terms in TERMS:
        for count in (1, 2, 3, 5):
            design, weights = random_design(rng, rows, terms), rng.normal(size=(rows, count))
            coef = rng.normal(size=(count, terms)).astype(dtype)
            stored, moments = padded(design, dtype), np.ones((count, terms), dtype)
            predicted = padded(weights, dtype)
            lane_sums = padded_zeros(count, 2 * LANES * terms, dtype=dtype)
            predict(coef, stored, predicted)
            everything = 0, stored.shape[1]
            dense.fill_moments(padded(weights, dtype), stored, everything, lane_sums, moments)
            assert_allclose(predicted, padded(design @ coef.T, dtype), atol=error)
            assert_allclose(moments, weights.T @ design, atol=error)
            assert not lane_sums.any()


@pytest.mark.parametrize("rows", ROWS)
def test_gram_matrix_fills_its_block_and_nothing_else(rows):
    rng = np.random.default_rng(rows)
    for height in TERMS:
        left, weights = random_design(rng, rows, height), rng.normal(size=rows)
        for right in (left, *(random_design(rng, rows, width) for width in (1, 5, 13, height))):
            stored = padded(left)
            other = stored if right is left else padded(right)
            out, stored_weights = padded_zeros(30, 30), padded(weights[:, None])
            stored_weights[:, rows:] = 3  # The padding's weights must not count.
            for span in tiles(stored):
                gram.add_gram(stored, other, stored_weights, span, out, (2, 3))
            expected = np.zeros_like(out)
            expected[2 : 2 + height, 3 : 3 + right.shape[1]] = left.T * weights @ right
            assert_allclose(out, expected, atol=1e-10)


def test_a_gram_matrix_may_span_more_rows_than_its_work_array_holds():
    rng = np.random.default_rng(0)
    design, weights = random_design(rng, 2 * ROOM + 50, 7), rng.normal(size=2 * ROOM + 50)
    stored, out = padded(design), padded_zeros(7, 7)
    gram.add_gram(stored, stored, padded(weights[:, None]), (0, stored.shape[1]), out, (0, 0))
    assert_allclose(out[:, :7], design.T * weights @ design, atol=1e-10)


def test_mirroring_completes_an_upper_triangle():
    values = np.random.default_rng(0).normal(size=(7, 7))
    dense.mirror(stored := padded(values.T))
    assert_allclose(stored, padded(np.triu(values) + np.triu(values, 1).T), rtol=0)


def factor_and_solve(matrix, vector, floor=0.0):
    factor, solution = padded(np.triu(matrix).T), vector.copy()
    pivot = cholesky.factorize(factor, len(matrix), floor, factor)
    return pivot, cholesky.solve(factor, solution), solution


@pytest.mark.parametrize("size", [1, 2, 3, 7, 8, 9, 16, 17, 42])
def test_cholesky_solves_as_lapack_does_from_the_upper_triangle(size):
    rng = np.random.default_rng(size)
    design, vector = rng.normal(size=(size + 5, size)), rng.normal(size=size)
    matrix = design.T @ design
    pivot, quadratic, solution = factor_and_solve(matrix, vector)
    assert_allclose(solution, np.linalg.solve(matrix, vector), rtol=1e-9)
    assert quadratic == pytest.approx(vector @ solution)
    assert pivot == pytest.approx(np.linalg.cholesky(matrix).diagonal().min() ** 2)


def test_cholesky_drops_a_collinear_variable_and_solves_for_the_rest():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(40, 10)), rng.normal(size=40)
    design[:, 4] = design[:, 0] - design[:, 2]
    pivot, _, solution = factor_and_solve(design.T @ design, design.T @ y, floor=1e-9)
    expected = np.linalg.lstsq(np.delete(design, 4, axis=1), y)[0]
    assert pivot < 1e-9
    assert_allclose(solution, np.insert(expected, 4, 0), atol=1e-12)


@pytest.mark.parametrize("entry", [-1.0, np.nan])
def test_cholesky_reports_a_matrix_that_is_not_positive_definite(entry):
    assert factor_and_solve(np.diag([1.0, entry, 1.0]), np.ones(3))[0] < 0


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 16, 17, 32, 33, 42, 70])
def test_the_inverse_its_products_and_its_update_match_numpy(size):
    rng = np.random.default_rng(size)
    design, step = rng.normal(size=(size + 5, size)), rng.normal(size=size)
    matrix = design.T @ design
    change, expected = (matrix + np.eye(size)) @ step, np.linalg.inv(matrix)
    stored, vectors = padded(np.triu(matrix).T), padded(np.column_stack((step, change, step)))
    pivot = inverse.invert(stored, padded_zeros(size, size))
    assert pivot == pytest.approx(np.linalg.cholesky(matrix).diagonal().min() ** 2)
    assert_allclose(stored, padded(expected), atol=1e-12)
    inverse.multiply(stored, vectors, 1, 2)
    assert_allclose(vectors[2, :size], expected @ change, atol=1e-11)
    inverse.update(stored, vectors, 0, 1, 2)
    curvature = step @ change
    project = np.eye(size) - np.outer(step, change) / curvature
    expected = project @ expected @ project.T + np.outer(step, step) / curvature
    assert_allclose(stored, padded(expected), atol=1e-12)


def test_the_update_skips_a_step_without_curvature():
    stored, vectors = padded(np.eye(2)), padded(np.array([[1.0, -1, 0], [0, 0, 0]]))
    inverse.update(stored, vectors, 0, 1, 2)
    assert_allclose(stored, padded(np.eye(2)))


@pytest.mark.parametrize("entry", [-1.0, np.nan])
def test_the_inverse_reports_a_matrix_that_is_not_positive_definite(entry):
    assert inverse.invert(padded(np.diag([1.0, entry, 1.0])), padded_zeros(3, 3)) < 0


def test_the_inverse_drops_a_variable_without_curvature_and_recovers_from_nan():
    work, matrix = padded_zeros(3, 3), np.array([[2.0, 0, 1], [0, 0, 0], [1, 0, 3]])
    inverse.invert(padded(np.full((3, 3), np.nan)), work)
    stored = padded(matrix)
    assert inverse.invert(stored, work) == 0
    assert_allclose(stored, padded(np.linalg.pinv(matrix)), atol=1e-15)
