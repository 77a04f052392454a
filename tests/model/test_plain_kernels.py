"""The three public kernels, and the manual's Algorithm 1 that is written on them."""

import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import lvsim
from lvsim.model.seeds import child, generator
from studies.benchmark import twin

RNG = np.random.default_rng(3)
X = RNG.normal(size=(120, 3)) * [1, 50, 0.01] + [0, 1000, 5]
Y = X @ [1, 0.1, 30] + RNG.normal(size=120)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e6])
def test_least_squares_matches_statsmodels_under_weights_that_do_not_sum_to_one(scale):
    weights = np.random.default_rng(0).exponential(size=(120, 3)) * [scale, 1, 1]
    coef, sigma = lvsim.weighted_least_squares(X, Y, weights)
    for k, column in enumerate(weights.T):
        reference = sm.WLS(Y, sm.add_constant(X), column).fit()
        assert_allclose(coef[k], reference.params, rtol=1e-8)
        assert sigma[k] == pytest.approx(np.average(reference.resid**2, weights=column) ** 0.5)


def test_the_logit_matches_statsmodels_on_hard_labels_and_warns_of_separation():
    classes = np.random.default_rng(0).integers(3, size=120)
    reference = sm.MNLogit(classes, sm.add_constant(X)).fit(disp=0).params.T
    assert_allclose(lvsim.soft_label_logit(X, np.eye(3)[classes]), [[0] * 4, *reference], rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="separate"):
        lvsim.soft_label_logit(X, np.eye(2)[(X[:, 0] > 0) * 1])


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_the_e_step_matches_its_twin_in_any_units(unit):
    coef = unit * np.array([[0, 1, 0.1, 30], [1, 1, 0.1, 30]])
    mixture = twin.Mixture(coef, np.array([[1, 0, 0, 0], [0, 1, 0, 0.0]]), unit * np.array([1, 2]))
    design = twin.with_intercept(X)
    expected, logliks = twin.e_step(design, design, unit * Y, mixture)
    resp, loglik = lvsim.responsibilities(X, unit * Y, coef, mixture.sigma, mixture.gate)
    assert_allclose(resp, expected, atol=1e-10)
    assert loglik == pytest.approx(logliks.sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lvsim.weighted_least_squares(X, Y, -np.ones((120, 1))), "non-negative"),
        (lambda: lvsim.weighted_least_squares(X, Y, np.zeros((120, 2))), "positive one"),
        (lambda: lvsim.weighted_least_squares(X, Y, np.ones((2, 120))), "2 rows"),
        (lambda: lvsim.soft_label_logit(X, np.ones((120, 2))), "sum to 1"),
        (lambda: lvsim.soft_label_logit(X, np.ones(120)), "column per class"),
        (lambda: lvsim.responsibilities(X, Y, np.ones((1, 3)), [1], [[0] * 4]), "intercept"),
        (lambda: lvsim.responsibilities(X, Y, np.ones((1, 4)), [0], [[0] * 4]), "greater than 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(lvsim.InputError, match=message):
        call()


def test_the_manuals_algorithm_1_gives_the_numbers_of_the_method():
    page = (Path(__file__).parents[2] / "docs/em-variants.md").read_text(encoding="utf-8")
    data = lvsim.generate("paper", n=1500, p=4, versions=(2, 2), logit_strength=1, seed=5)
    names = {"lvsim": lvsim}
    exec(re.search(r"import numpy as np\nfrom scipy.*?return psi", page, re.DOTALL)[0], names)
    counts = enumerate(np.bincount(data.treatment))
    starts = [generator(child(0, 1 + t), 0).dirichlet([1, 1], rows) for t, rows in counts]
    psi = names["algorithm1"](data.X, data.treatment, data.outcome, starts)
    fit = lvsim.fit(data.X, data.treatment, data.outcome, 2, method="algorithm1")
    assert_allclose(list(psi.values()), fit.psi()["estimate"], rtol=1e-5)
