"""Each scenario's stated truth against a large draw from it."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lvsim
from lvsim.scenarios import SCENARIOS
from studies.benchmark import twin

# The truths of these are checked under tests/model.
ELSEWHERE = ("shapes", "surfaces", "sites")
CASES = [(name, {}) for name in SCENARIOS if name not in ("paper", *ELSEWHERE)] + [
    ("paper", {"p": 4, "logit_strength": 0.5, "versions": (2, 3)}),
    ("paper", {"p": 3, "logit_strength": 0.4, "versions": (3, 1, 4), "slope_step": 1.0}),
    ("paper", {"p": 6, "logit_strength": 0.4, "versions": (5, 2), "psi_step": 0.5}),
    ("paper", {"p": 6, "versions": (3, 3)}),
]


def basis(X):
    """All terms up to the second degree in the first three covariates, and the rest linearly."""
    x = X - X.mean(axis=0)
    products = [x[:, a] * x[:, b] for a in range(3) for b in range(a + 1)]
    columns = [*x.T, *(each for each in products if len(np.unique(each[:50])) > 2)]
    return np.asfortranarray(twin.with_intercept(np.transpose(columns)))


@pytest.mark.parametrize(("name", "parameters"), CASES, ids=str)
def test_true_psi_and_treatment_means_match_a_large_sample(name, parameters):
    """Regressions rich enough for every scenario stand in for the potential outcomes."""
    n = 200_000
    data = lvsim.generate(name, n=n, snr=20, seed=11, **parameters)
    design, y = basis(data.X), data.outcome
    for arm, count in enumerate(data.versions):
        rows = data.treatment == arm
        x, seen = design[rows], np.eye(count)[data.version[rows]]
        coef = [twin.weighted_least_squares(x, y[rows], members)[0] for members in seen.T]
        mu = twin.linear(design, np.array(coef))
        gate = twin.logit(x, np.asfortranarray(seen)) if count > 1 else np.zeros((1, x.shape[1]))
        prob = twin.softmax(twin.linear(design, gate))[0]
        psi = mu.mean(axis=0)
        errors = psi - [data.psi[arm, version] for version in range(count)]
        assert (np.abs(errors) < 0.002 + 4 * mu.std(axis=0) / np.sqrt(n)).all()
        weighted, delivered = prob.mean(axis=0) @ psi, (prob * mu).sum(axis=1).mean()
        stated = data.means["share_weighted_mean", arm], data.means["as_delivered_mean", arm]
        assert_allclose((weighted, delivered), stated, atol=0.02)
        # The difference is what selection into versions adds, and is far less noisy.
        assert delivered - weighted == pytest.approx(stated[1] - stated[0], abs=0.006)


def test_paper_scenario_has_the_papers_coefficients_and_wraps_round():
    data = lvsim.generate("paper", n=100_000, p=7, snr=5, versions=(3, 3, 3), seed=2)
    design = twin.with_intercept(data.X)
    treatment = twin.logit(design, np.eye(3)[data.treatment])[1:]
    gate = twin.logit(design, np.eye(3)[data.version])[1:]
    assert_allclose(treatment, [[0, 2, -2, 0, 0, 0, 0, 0], [0, 0, 0, 2, -2, 0, 0, 0]], atol=0.06)
    assert_allclose(gate, [[0, 0, 0, 0, 0, 2, 2, 0], [0, 2, 0, 0, 0, 0, 0, 2]], atol=0.06)
    assert data.psi == {(t, v): 1 + 3 * t + v for t in range(3) for v in range(3)}

    own = data.X[np.arange(100_000), data.version]
    signal = 1 + 3 * data.treatment + data.version + data.X.sum(axis=1) / np.sqrt(7) + 0.2 * own
    for standard in ((data.outcome - signal) / (signal.std() / 5), data.X.ravel()):
        assert stats.kstest(standard, "norm").pvalue > 0.001


def test_robustness_scenarios_have_the_feature_that_they_are_named_for():
    def residuals(name, version=0):
        data = lvsim.generate(name, n=40_000)
        rows = (data.treatment == 0) & (data.version == version)
        return sm.OLS(data.outcome[rows], twin.with_intercept(data.X[rows])).fit().resid

    ratio = residuals("unequal_variances", 1).std() / residuals("unequal_variances").std()
    assert ratio == pytest.approx(3, rel=0.05)
    assert stats.skew(residuals("skewed_noise")) == pytest.approx(2, abs=0.3)
    assert stats.kurtosis(residuals("heavy_tails")) > 5
    assert residuals("nonlinear_outcome").std() > 1.5 * residuals("nonlinear_gate").std()
    assert 0.03 < lvsim.generate("rare_version", n=40_000).version.mean() < 0.1
    assert lvsim.generate("no_versions").versions == (1, 1)
    X = lvsim.generate("mixed_covariates", n=40_000).X
    assert_allclose(np.unique(X[:, 2]), [0, 1], atol=1e-12)
    assert stats.skew(X[:, 3]) > 2 and np.corrcoef(X.T)[0, 1] > 0.45


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seed_fixes_the_draw_and_draws_share_nothing(name):
    size = {"sites" if name == "sites" else "n": 50}
    first = lvsim.generate(name, seed=1, **size)
    truth = dict(first.psi), dict(first.means)
    first.psi.clear()
    first.means.clear()
    again, other = (lvsim.generate(name, seed=seed, **size) for seed in (1, 2))
    assert_array_equal(first.outcome, again.outcome)
    assert not np.array_equal(first.outcome, other.outcome)
    assert (again.psi, again.means) == truth


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("papr", {}, "Did you mean 'paper'"),
        ("paper", {"SNR": 5}, "Did you mean 'snr'"),
        ("paper", {"snr": 0}, "greater than 0"),
        ("paper", {"n": 10.5}, "whole number"),
        ("paper", {"p": 1}, "at least 2"),
        ("paper", {"versions": 2}, "each arm's count"),
        ("paper", {"versions": (2, 0)}, "at least 1"),
        ("paper", {"psi_step": -1}, "psi_step"),
        ("paper", {"logit_strength": np.nan}, "finite"),
        ("crossing", {"snr": -1}, "greater than 0"),
        ("crossing", {"seed": -1}, "seed"),
    ],
)
def test_generate_refuses(name, parameters, message):
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.generate(name, **parameters)
