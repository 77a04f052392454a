"""The published logit fitter, epoch by epoch against plain NumPy."""

from functools import partial
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lvsim.kernels import adam
from lvsim.kernels.random import new_stream
from studies.benchmark import twin
from tests.kernels.layout import padded, random_design, soft_labels


def case(rows, terms, classes):
    rng = np.random.default_rng(rows)
    design = random_design(rng, rows, terms)
    return design, soft_labels(rng, design, classes)


def run(design, labels, epochs, tolerance=0.0, seed=0):
    """The coefficients, the last epoch's order of the rows, and the number of epochs."""
    work = adam.new_adam(design.T, labels.shape[1], new_stream(np.random.default_rng(seed)))
    done = adam.fit_adam(work, padded(labels), epochs, tolerance)
    return work.coef[:, : design.shape[1]], work.order, done


def twin_path(design, labels):
    """The twin, given the kernel's own random start and shuffles."""
    orders = (run(design, labels, epoch)[1] for epoch in range(1, 1001))
    return twin.adam_epochs(design, labels, run(design, labels, 0)[0], partial(next, orders))


@pytest.mark.parametrize(
    "shape", [(5, 1, 2), (251, 11, 2), (1024, 21, 3), (1025, 4, 2), (2000, 11, 3), (3333, 17, 4)]
)
def test_every_epoch_matches_the_twin(shape):
    design, labels = case(*shape)
    for epoch, (expected, _) in enumerate(islice(twin_path(design, labels), 25), start=1):
        assert_allclose(run(design, labels, epoch)[0], expected, atol=2e-5)


@pytest.mark.parametrize("shape", [(251, 11, 2), (700, 21, 3), (1500, 6, 3)])
def test_it_stops_at_the_first_epoch_whose_loss_changes_by_under_1e_4(shape):
    design, labels = case(*shape)
    coef, _, done = run(design, labels, adam.MAX_EPOCHS, adam.TOLERANCE)
    path, losses = zip(*islice(twin_path(design, labels), done), strict=True)
    changes = np.abs(np.diff(losses))
    rounding = 1e-6  # of a loss in single precision
    assert changes[-1] < 1e-4 + rounding and changes[:-1].min() > 1e-4 - rounding
    assert_allclose(coef, path[-1], atol=1e-4)
    assert adam.MAX_EPOCHS == 1000


def test_each_fit_draws_a_new_start_uniformly_within_one_over_root_d():
    design, labels = case(20, 9, 3)
    work, draws = adam.new_adam(design.T, 3, new_stream(np.random.default_rng(0))), []
    for _ in range(200):
        adam.fit_adam(work, padded(labels), 0, 0.0)
        draws.extend(work.coef[:, :9].ravel())
    assert np.abs(draws).max() <= 1 / 3
    assert stats.kstest(draws, stats.uniform(-1 / 3, 2 / 3).cdf).pvalue > 0.001


def test_a_second_fit_on_shuffled_work_arrays_keeps_rows_and_labels_together():
    design, labels = case(2100, 4, 3)
    work = adam.new_adam(design.T, 3, new_stream(np.random.default_rng(0)))
    for targets in (labels, labels[:, ::-1]):
        adam.fit_adam(work, padded(targets), 300, 0.0)
        assert_allclose(work.coef[:, :4], twin.logit(design, targets)[1:], atol=0.1)


def test_shuffles_give_every_row_the_same_chance_of_each_batch():
    design, labels = case(2500, 1, 2)
    counts = np.zeros((3, 2500))
    for seed in range(200):
        order = run(design, labels, 1, seed=seed)[1]
        assert np.array_equal(np.sort(order), np.arange(2500))
        counts[np.arange(2500) // 1024, order] += 1
    assert stats.chi2_contingency(counts).pvalue > 0.001
