import numpy as np
import pytest
from numpy.testing import assert_allclose

from lvsim.harness.summary.measures import mean_truth, paired_difference, performance


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def jackknife(statistic, *samples):
    count = len(samples[0])
    without = [statistic(*(np.delete(each, at) for each in samples)) for at in range(count)]
    return np.std(without) * np.sqrt(count - 1)


def test_measures_match_their_definitions_over_the_usable_replications():
    errors = np.random.default_rng(0).standard_t(2, size=(1, 53))
    se = np.full_like(errors, 0.8)
    errors[0, :3], se[0, 3:5] = [np.nan, np.inf, -np.inf], np.nan
    d = errors[0, 3:]
    coverage = np.mean(np.abs(d[2:]) <= 1.959964 * 0.8)
    expected = {
        "used": 50,
        "bias": d.mean(),
        "sd": d.std(),
        "rmse": rmse(d),
        "coverage": coverage,
        "bias_mcse": d.std(ddof=1) / np.sqrt(50),
        "sd_mcse": jackknife(np.std, d),
        "rmse_mcse": jackknife(rmse, d),
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / 48),
        "median_error": np.median(d),
        "median_abs_error": np.median(np.abs(d)),
        "intervals": 48,
    }
    assert {k: v.item() for k, v in performance(errors, se).items()} == pytest.approx(expected)


def test_too_few_replications_give_no_number():
    errors = np.array([[np.nan, np.nan], [0.5, np.nan]])
    found = performance(errors, np.full_like(errors, np.nan))
    assert_allclose(found["bias"], [np.nan, 0.5])
    assert_allclose(found["median_error"], [np.nan, 0.5])
    assert np.isnan([found[name] for name in found if name.endswith("mcse")]).all()


def test_paired_difference_uses_the_replications_usable_on_both_sides():
    ours, theirs = np.random.default_rng(1).normal(size=(2, 1, 30))
    ours[0, 0] = theirs[0, 1] = np.nan
    found = paired_difference(ours, theirs)
    a, b = ours[0, 2:], theirs[0, 2:]
    assert found["pairs"] == 28
    assert_allclose(found["rmse_difference"], rmse(a) - rmse(b))
    assert_allclose(found["rmse_difference_mcse"], jackknife(lambda a, b: rmse(a) - rmse(b), a, b))


def test_a_constant_truth_is_reported_exactly():
    assert mean_truth(np.array([[0.1] * 7, [1, 2, 3, 4, 5, np.nan, np.nan]])).tolist() == [0.1, 3]
