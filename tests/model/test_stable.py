"""What `stable` promises, whatever its tuning."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvsim
from tests.model.cases import fit_data

CASES = {
    "small": {"scenario": "paper", "n": 500, "snr": 5},
    "three": {"scenario": "paper", "n": 1000, "snr": 5, "versions": (3, 3)},
    "crossing": {"scenario": "crossing", "n": 800},
    "mixed": {"scenario": "mixed_covariates", "n": 800},
    "rare": {"scenario": "rare_version", "n": 800},
}
each_case = pytest.mark.parametrize(
    "case", [(name, seed) for name in CASES for seed in (0, 1)], ids=str
)


@cache
def reference(case):
    data = lvsim.generate(seed=case[1], **CASES[case[0]])
    return data, fit_data(data).psi()


def assert_unchanged(psi, expected):
    """To a fiftieth of a standard error: the runs stop at a tolerance, not at the maximum."""
    assert (np.abs(psi.estimate - expected.estimate) < 0.02 * expected.se).all(), (psi, expected)
    assert_allclose(psi.se, expected.se, rtol=0.02)


@each_case
def test_the_order_of_the_rows_does_not_matter(case):
    data, expected = reference(case)
    order = np.random.default_rng(0).permutation(len(data.outcome))
    shuffled = data.X[order], data.treatment[order], data.outcome[order]
    assert_unchanged(lvsim.fit(*shuffled, data.versions).psi(), expected)


@each_case
def test_the_covariates_units_direction_and_origin_do_not_matter(case):
    data, expected = reference(case)
    units = np.resize([1e-6, -1, -250, 1e7], data.X.shape[1])
    origins = np.resize([1e4, -30, 0], data.X.shape[1])
    assert_unchanged(fit_data(replace(data, X=(data.X + origins) * units)).psi(), expected)


@each_case
@pytest.mark.parametrize("unit", [1e-8, 3e5])
def test_the_answer_follows_the_outcomes_units(case, unit):
    data, expected = reference(case)
    psi = fit_data(replace(data, outcome=unit * (data.outcome + 1000))).psi()
    assert_unchanged(psi.assign(estimate=psi.estimate / unit - 1000, se=psi.se / unit), expected)


@each_case
def test_versions_are_ordered_by_psi_and_the_truth_is_never_read(case):
    data, expected = reference(case)
    fit = fit_data(data, true_version=None)
    assert fit.psi().equals(expected)
    assert (fit.contrasts(which="consecutive").estimate > 0).all()


@pytest.mark.parametrize(
    "scenario", ["paper", "crossing", "unequal_variances", "rare_version", "mixed_covariates"]
)
def test_where_the_model_is_right_it_is_nearly_as_good_as_the_oracle(scenario):
    squares = {"stable": 0.0, "oracle": 0.0}
    for seed in range(15):
        data = lvsim.generate(scenario, n=2000, seed=seed)
        truth = np.diff(list(data.psi.values()))[::2]
        for method in squares:
            contrasts = fit_data(data, method=method, se=False).contrasts(which="consecutive")
            squares[method] += np.sum((contrasts.estimate - truth) ** 2)
    assert np.sqrt(squares["stable"] / squares["oracle"]) < 1.5


def test_it_neither_collapses_nor_separates_where_algorithm1_does():
    statuses = {"stable": set(), "algorithm1": set()}
    for seed in range(8):
        data = lvsim.generate("paper", n=200, p=10, snr=5, versions=(3, 3), seed=seed)
        for method, seen in statuses.items():
            seen |= {arm.status for arm in fit_data(data, method=method).arms.values()}
    assert statuses["stable"] == {"converged"}
    assert statuses["algorithm1"] & {"collapsed", "separated"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shares", [(0.3, 0.05, 0.05, 0.6), (0.05, 0.05, 0.6, 0.05, 0.25)], ids=str)
def test_it_finds_clear_versions_of_uneven_shares(shares, seed):
    rng = np.random.default_rng(seed)
    X, version = rng.normal(size=(1000, 2)), rng.choice(len(shares), 1000, p=shares)
    y = X.sum(axis=1) + 8 * version + rng.normal(size=1000)
    order = rng.permutation(1000)
    fit, shuffled = (lvsim.fit_mixture(X[at], y[at], len(shares)) for at in (slice(None), order))
    assert_allclose(fit.coef[:, 0], 8 * np.arange(len(shares)), atol=0.6)
    assert_allclose(shuffled.coef, fit.coef, atol=0.01)


def test_a_first_fit_that_is_plainly_right_ends_the_search_at_the_same_maximum():
    data = lvsim.generate("paper", n=2000, snr=10, seed=3)
    quick, whole = fit_data(data), fit_data(data, starts=13)
    assert [arm.starts for arm in quick.arms.values()] == [1, 1]
    assert [arm.starts for arm in whole.arms.values()] == [3, 3]
    assert_unchanged(quick.psi(), whole.psi())
