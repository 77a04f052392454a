"""Inputs on which a fit could be wrong without a word: each gets the right value or is named."""

import warnings
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import lvsim


def codes(fit):
    return set(fit.cautions().code)


@pytest.mark.parametrize("slight", [0, 1e-40])
def test_rows_of_no_weight_do_not_set_the_scale_of_least_squares(slight):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(100, 2)), rng.random((100, 2))
    y = X @ [2, -1] + rng.normal(size=100)
    expected = lvsim.weighted_least_squares(X[3:], y[3:], weights[3:])
    X[:3], y[0], weights[:3] = -1e9, 1e10, slight
    for pair in zip(lvsim.weighted_least_squares(X, y, weights), expected, strict=True):
        assert_allclose(*pair, rtol=1e-8)


@pytest.mark.parametrize("far", [1e5, 1e8, 1e12])
@pytest.mark.parametrize("columns", [[0], [0, 1]])
def test_a_far_row_on_its_own_side_leaves_the_logit_as_it_was(far, columns):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(300, 2))
    labels = np.eye(2)[(rng.random(300) < special.expit(X.sum(axis=1))) * 1]
    expected = lvsim.soft_label_logit(X[1:], labels[1:])
    X[0, columns], labels[0] = far, (0, 1)
    with warnings.catch_warnings(action="error"):
        assert_allclose(lvsim.soft_label_logit(X, labels), expected, atol=1e-6)


def test_a_skewed_covariate_is_no_separation_but_a_pure_category_is():
    rng = np.random.default_rng(2)
    x = np.exp(6 * rng.normal(size=2000))
    arm = (rng.random(2000) < special.expit(x - 1)) * 1
    with warnings.catch_warnings(action="error"):
        assert_allclose(lvsim.soft_label_logit(x, np.eye(2)[arm])[1], [-1, 1], atol=0.2)
    with pytest.warns(RuntimeWarning, match="separate"):
        lvsim.soft_label_logit(np.column_stack((x, arm * (np.arange(2000) < 50))), np.eye(2)[arm])


def test_a_fit_names_a_far_row_and_keeps_the_others_propensities():
    rng = np.random.default_rng(3)
    x = rng.normal(size=400)
    arm, y = (rng.random(400) < special.expit(x)) * 1, rng.normal(size=400)
    expected = lvsim.fit(x[1:], arm[1:], y[1:], 1).propensity
    x[0], arm[0] = 99999999, 1
    fit = lvsim.fit(x, arm, y, 1)
    assert_allclose(fit.propensity[1:], expected, atol=1e-6)
    assert "'x1' is 1e+08 in row 0" in fit.warnings[0] and "no_overlap" not in codes(fit)
    assert np.isfinite(fit.psi("hajek").se).all()


class AtTheEdges(lvsim.Family):
    """Counts from a discrete Weibull with extra zeros, in terms that meet the edges of domains."""

    link, discrete = "log", True
    shapes = (lvsim.Shape("k", start=1.2, lower=0.3, upper=5),)

    def log_density(self, y, eta, k):
        rate = np.exp(-eta)
        mass = np.exp(-((y * rate) ** k)) - np.exp(-(((y + 1) * rate) ** k))
        nothing = np.sqrt(y * rate) ** 2 - y * rate + (-k) ** (2 * y) / k ** (2 * y) - 1
        nothing += np.log(np.cosh(400 + eta)) - np.logaddexp(400 + eta, -400 - eta) + np.log(2)
        return np.logaddexp(np.log(0.1 * (0 * k) ** y), np.log(0.9 * mass)) + nothing


def test_a_compiled_formula_agrees_with_numpy_at_the_edges_of_its_domain():
    rng = np.random.default_rng(4)
    x = rng.normal(size=300)
    y = np.floor(np.exp(1 + 0.3 * x) * rng.weibull(1.5, 300)) * (rng.random(300) > 0.1)
    compiled = type("Compiled", (AtTheEdges,), {"compiled": True})
    with np.errstate(all="ignore"):
        plain, fast = (lvsim.fit_mixture(x, y, 1, family=each) for each in (AtTheEdges, compiled))
    assert fast.status == "converged" and fast.loglik == pytest.approx(plain.loglik, rel=1e-9)
    assert_allclose(fast.coef, plain.coef, rtol=1e-4)


def unequal_sizes(size, overlap=0.2, zeros=0.0):
    """The same rate in both arms, of which the treated mostly have the larger size."""
    rng, arm = np.random.default_rng(5), np.arange(6000) % 2
    x, large = rng.normal(size=6000), (rng.random(6000) < overlap) != arm
    given = np.where(large, 6, 2)
    y = rng.poisson(0.3 * given) if size == "exposure" else rng.binomial(given, 0.3)
    family = "poisson" if size == "exposure" else "binomial"
    options = {size: given, "family": family, "spike": 0 if zeros else None}
    return lvsim.fit(x, arm, y * (rng.random(6000) >= zeros), 1, **options)


@pytest.mark.parametrize("zeros", [0, 0.3])
@pytest.mark.parametrize("size", ["exposure", "trials"])
def test_equal_rates_have_a_ratio_of_one_under_every_estimator(size, zeros):
    fit = unequal_sizes(size, zeros=zeros)
    for estimator in ("ht", "hajek", "gformula", "aipw"):
        ratio = fit.contrasts(estimator, scale="ratio").iloc[0]
        assert abs(ratio.estimate - 1) < 3 * ratio.se < 0.15
    assert "unbalanced_size" not in codes(fit)


def test_an_exposure_that_cannot_be_balanced_is_named():
    fit = unequal_sizes("exposure", overlap=0)
    assert fit.effects(scale="ratio").estimate[0] == pytest.approx(1, abs=0.08)
    assert fit.cautions().code[0] == "unbalanced_size" and "exposure" in fit.warnings[0]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_posterior_follows_the_data_on_rare_events(family):
    rng, arm = np.random.default_rng(6), np.arange(4000) % 2
    y = np.zeros(4000)
    y[:40:2], y[1:10:2] = 1, 1
    fit = lvsim.fit(rng.normal(size=(4000, 2)), arm, y, 1, family=family)
    ratio = fit.posterior(200, 2, workers=1).effects(scale="ratio").iloc[0]
    assert ratio["median"] == pytest.approx(0.25, abs=0.08) and ratio.upper < 0.9


def test_a_hurdle_whose_counts_are_all_one_has_their_mean():
    rng, arm = np.random.default_rng(7), np.arange(3000) % 2
    y = np.where(arm, rng.random(3000) < 0.03, rng.poisson(2, 3000))
    options = {"family": "negative_binomial", "spike": 0, "exposure": rng.uniform(0.2, 3, 3000)}
    fit = lvsim.fit(rng.normal(size=(3000, 6)), arm, y, 1, **options)
    assert fit.psi().estimate[1] == pytest.approx(y[1::2].mean(), rel=0.1)
    assert "one_value" in codes(fit)


def test_the_verdict_ignores_the_order_of_the_columns():
    rng = np.random.default_rng(8)
    X = rng.normal(size=(150, 3))
    y = np.round(20 + X.sum(axis=1) / 2 + 3.5 * rng.integers(2, size=150) + rng.normal(size=150))
    fits = [lvsim.fit(X[:, order], np.zeros(150), y) for order in list(permutations(range(3)))[::2]]
    for fit in fits[1:]:
        assert fit.verdict().reason[0] == fits[0].verdict().reason[0]
        assert_allclose(fit.selection().bic, fits[0].selection().bic, rtol=1e-12)


@pytest.mark.parametrize("in_control", [False, True])
def test_kinds_of_unit_need_groups_as_far_apart_in_the_control(in_control):
    found = 0
    for seed in range(10):
        rng, arm = np.random.default_rng(seed), np.arange(200) % 2
        x, kind = rng.normal(size=(200, 3)), rng.integers(2, size=200)
        y = x[:, 0] + 5 * kind * (arm | in_control) + rng.normal(size=200)
        found += lvsim.fit(x, arm, y, family="normal", se=False).verdict().kinds_of_unit[1]
    assert found >= 8 if in_control else found == 0


def test_a_spline_of_a_mostly_tied_covariate_follows_the_rest():
    rng = np.random.default_rng(9)
    x, grid = rng.uniform(0, 10, 1500) * (rng.random(1500) < 0.2), np.array([0, 2.5, 5, 7.5])
    y = 3 * np.sin(0.6 * x) + rng.normal(0, 0.5, 1500)
    fit = lvsim.fit(x, np.zeros(1500), y, 1, curves=["x1"])
    assert_allclose(fit.predict(grid)["mean"], 3 * np.sin(0.6 * grid), atol=0.4)


def test_what_is_cut_down_or_unused_is_named():
    rng, arm = np.random.default_rng(10), np.arange(200) % 2
    X, y = np.column_stack((rng.normal(size=200), np.arange(200) // 100)), rng.normal(size=200)
    for options, words in [
        ({"curves": ["x2"]}, "'x2' has too few rows or distinct values"),
        ({"curves": [("x2", "x2")]}, "collinear: the square of x2"),
        ({"spike": 7}, "no outcome is 7"),
        ({"gate_names": ["a"]}, "gate_names is not used"),
        ({"known_version": arm, "method": "pooled"}, "no use of known_version"),
    ]:
        assert words in " ".join(lvsim.fit(X, arm, y, 1, **options).warnings)
    with pytest.raises(lvsim.InputError, match="true_version has 7 rows"):
        lvsim.fit(X, arm, y, 1, true_version=np.zeros(7))
    with pytest.raises(lvsim.InputError, match="Rescale the outcome"):
        lvsim.fit(X, arm, 1e-170 * y)
    with pytest.warns(UserWarning, match="coded 1 and 2.*no risk ratio"):
        lvsim.fit(X, arm, 1 + (y > 0), 1).effects(scale="ratio")
