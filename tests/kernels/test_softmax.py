import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lvsim.kernels.softmax import softmax
from studies.benchmark import twin
from tests.kernels.layout import ROWS, padded


def compiled(scores, dtype=np.float64):
    """The probabilities, (padded n, K), and the sum of the log-sum-exps."""
    stored = padded(scores, dtype)
    stored[:, len(scores) :] = 3  # The padding's scores must not count.
    out, mask = padded(scores, dtype), padded(np.ones((len(scores), 1)), dtype)
    total = softmax(stored, mask, out)
    return out.T, total


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("scale", [1, 30, 1e6])
def test_softmax_matches_its_twin(rows, scale):
    rng = np.random.default_rng(rows)
    for classes in (1, 2, 3, 4, 9, 50):
        scores = scale * rng.normal(size=(rows, classes))
        (prob, total), (expected, log_norm) = compiled(scores), twin.softmax(scores)
        assert_allclose(prob[:rows], expected, rtol=1e-14, atol=1e-307)
        assert not prob[rows:].any()
        assert total == pytest.approx(log_norm.sum(), abs=1e-14 * rows * scale)


@pytest.mark.parametrize(("dtype", "lowest"), [(np.float64, -708), (np.float32, -87)])
def test_exponential_is_right_to_a_few_roundings_down_to_underflow(dtype, lowest):
    x = np.linspace(lowest, 0, 100_001).astype(dtype).astype(np.float64)
    prob = compiled(np.column_stack((0 * x, x)), dtype)[0][: len(x), 1]
    assert_allclose(prob, np.exp(x) / (1 + np.exp(x)), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("classes", [2, 3, 50])
def test_tied_scores_share_evenly_and_do_not_overflow_the_normaliser(dtype, classes):
    prob, total = compiled(np.zeros((20_000, classes)), dtype)
    assert_allclose(prob[:20_000], 1 / classes, rtol=1e-6)
    assert total == pytest.approx(20_000 * np.log(classes), rel=1e-6)


@pytest.mark.parametrize("classes", [2, 3, 4])
@pytest.mark.parametrize("low", [-800, -1e300, -np.inf])
def test_a_hopeless_class_gets_exactly_zero(classes, low):
    prob, total = compiled(np.where(np.eye(classes), 0.0, low))
    assert_array_equal(prob[:classes], np.eye(classes))
    assert total == 0


@pytest.mark.parametrize("classes", [1, 2, 3, 4])
def test_nan_in_any_class_reaches_the_sum_and_spoils_no_other_row(classes):
    for place in range(classes):
        scores = np.random.default_rng(0).normal(size=(9, classes))
        expected = twin.softmax(scores)[0]
        scores[0, place] = np.nan
        prob, total = compiled(scores)
        assert np.isnan(total)
        assert_allclose(prob[1:9], expected[1:])
