from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvsim
from lvsim.model.inference.bootstrap import match_versions
from tests.model.cases import fit_data, one_arm, study


def test_bootstrap_agrees_with_the_sandwich():
    fit = fit_data(study(1500, p=2), method="algorithm1", init="quantile")
    resampled = fit.bootstrap(300, workers=1)
    assert (resampled.attempted, resampled.failed, resampled.warnings) == (300, 0, [])
    for name in ("psi", "contrasts", "treatment_means", "coefficients"):
        ours, theirs = getattr(resampled, name)(), getattr(fit, name)()
        assert_array_equal(ours.estimate, theirs.estimate)
        assert_allclose(ours.se, theirs.se, rtol=0.2)
        for column, target in (("lower", "lower"), ("upper", "upper"), ("mean", "estimate")):
            assert (np.abs(ours[column] - theirs[target]) < 0.7 * theirs.se).all()


def test_clusters_are_resampled_whole():
    data, rows = study(400, p=2), np.tile(np.arange(400), 4)
    arrays = data.X[rows], data.treatment[rows], data.outcome[rows]
    by_row, by_cluster = (
        lvsim.fit(*arrays, 1, cluster=cluster).bootstrap(200, workers=1).psi().se
        for cluster in (None, rows)
    )
    assert_allclose(by_cluster, 2 * by_row, rtol=0.2)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_matching_undoes_any_relabelling(order):
    arm = one_arm(versions=3, gap=6)
    resp = lvsim.fit_mixture(arm.X, arm.y, 3).responsibilities
    assert tuple(match_versions(resp[:, order], resp)) == order


def test_resamples_are_matched_where_the_ordering_rule_would_swap_them():
    rng = np.random.default_rng(0)
    x, (treatment, version) = rng.normal(size=600), rng.integers(2, size=(2, 600))
    y = np.where(version, 2 * x, -2 * x) + rng.normal(scale=0.3, size=600)
    fit = lvsim.fit(x, treatment, y, 2)
    table = fit.bootstrap(30, workers=1).coefficients().query("model == 'expert' and term == 'x1'")
    assert_allclose(table.estimate.abs(), 2, atol=0.1)
    assert_allclose(table["mean"], table.estimate, atol=0.05)
    assert table.se.max() < 0.1


def test_failed_resamples_are_counted_and_the_rest_are_used():
    data = study(200, p=2)
    fit = fit_data(replace(data, treatment=(np.arange(200) < 5).astype(int)), 1)
    resampled = fit.bootstrap(40, workers=1)
    assert resampled.attempted == 40 and 0 < resampled.failed < 30
    assert f"{resampled.failed} of 40" in resampled.warnings[0]
    assert np.isfinite(resampled.psi().lower).all()


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    fit = fit_data(study(400))
    one, two, other = (
        fit.bootstrap(8, seed=seed, workers=workers) for seed, workers in ((1, 1), (1, 2), (2, 1))
    )
    assert one.psi("ht").equals(two.psi("ht")) and one.coefficients().equals(two.coefficients())
    assert not one.psi().equals(other.psi())
