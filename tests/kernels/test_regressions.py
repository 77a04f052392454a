"""The two halves of the M-step: the soft-label logit and weighted least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from lvsim.kernels import logit, steps
from lvsim.kernels.least_squares import SIGMA_FLOOR, update_experts
from lvsim.kernels.linalg.arrays import padded_zeros
from lvsim.kernels.linalg.dense import TILE
from studies.benchmark import twin
from tests.kernels.layout import new_model, padded, random_design, soft_labels

# Rows, terms, classes.
SHAPES = [(23, 1, 2), (37, 2, 2), (101, 5, 3), (TILE + 1, 11, 2), (2 * TILE + 45, 9, 5)]


def fit_logit(design, labels, start=None):
    coef = np.zeros((labels.shape[1] - 1, design.shape[1])) if start is None else start
    model = logit.new_logit(padded(design), coef)
    logit.evaluate(model)
    logit.set_labels(model, padded(labels))
    return model, logit.update_logit(model, logit.MAX_STEPS, 1e-16)


def fit_experts(design, y, resp):
    model = new_model(
        padded(design), design.T @ design, padded(y[:, None]), padded(design), resp.shape[1]
    )
    steps.reset(model)
    return model.experts, update_experts(model.experts, padded(resp))


@pytest.mark.parametrize(("rows", "terms", "classes"), SHAPES)
def test_logit_and_its_information_match_the_twin(rows, terms, classes):
    rng = np.random.default_rng(rows)
    design = random_design(rng, rows, terms)
    labels = soft_labels(rng, design, classes)
    model, converged = fit_logit(design, labels)
    expected = twin.logit(design, labels, tolerance=1e-20)
    prob = twin.softmax(design @ expected.T)[0]
    assert converged and not model.state["separated"]
    assert_allclose(model.coef, expected[1:], atol=1e-8)
    assert_allclose(model.prob, padded(prob), atol=1e-8)

    size = model.coef.size
    information = padded_zeros(size, size)
    logit.add_information(model, information, 0)
    expected = twin.logit_information(design, prob)
    assert_allclose(np.triu(information[:, :size]), np.triu(expected), atol=1e-6)


@pytest.mark.parametrize("classes", [2, 4])
def test_logit_matches_statsmodels_on_hard_labels(classes):
    rng = np.random.default_rng(classes)
    design = random_design(rng, 901, 5)
    chosen = soft_labels(rng, design, classes).argmax(axis=1)
    expected = sm.MNLogit(chosen, design).fit(disp=False, tol=1e-12).params.T
    assert_allclose(fit_logit(design, np.eye(classes)[chosen])[0].coef, expected, atol=1e-8)


def test_logit_matches_statsmodels_on_soft_labels():
    rng = np.random.default_rng(0)
    design = random_design(rng, 301, 4)
    labels = soft_labels(rng, design, 2)
    expected = sm.GLM(labels[:, 1], design, sm.families.Binomial()).fit(tol=1e-13).params
    assert_allclose(fit_logit(design, labels)[0].coef[0], expected, atol=1e-8)


@pytest.mark.parametrize("distance", [3, 30])
def test_logit_recovers_from_a_start_where_newton_overshoots(distance):
    rng = np.random.default_rng(1)
    design = random_design(rng, 200, 3)
    labels = soft_labels(rng, design, 3)
    model, converged = fit_logit(design, labels, distance * rng.normal(size=(2, 3)))
    assert converged
    assert_allclose(model.coef, twin.logit(design, labels)[1:], atol=1e-5)


def test_separated_labels_are_flagged_and_fitted_with_finite_coefficients():
    design = random_design(np.random.default_rng(2), 150, 3)
    labels = np.eye(2)[(design[:, 1] > 0).astype(int)]
    model, _ = fit_logit(design, labels)
    assert model.state["separated"] and np.isfinite(model.coef).all()
    assert_allclose(model.prob, padded(labels), atol=1e-3)


def test_logit_does_not_claim_convergence_on_nan_labels():
    rng = np.random.default_rng(3)
    design = random_design(rng, 50, 2)
    labels = soft_labels(rng, design, 2)
    labels[7] = np.nan
    assert not fit_logit(design, labels)[1]


@pytest.mark.parametrize(("rows", "terms", "versions"), [*SHAPES, (50, 3, 1)])
def test_experts_match_statsmodels_and_the_twin(rows, terms, versions):
    rng = np.random.default_rng(rows)
    design, y = random_design(rng, rows, terms), rng.normal(size=rows)
    resp = soft_labels(rng, design, versions)
    experts, filled = fit_experts(design, y, resp)
    assert filled and not experts.state["singular"] and not experts.state["collapsed"]
    for k, weights in enumerate(resp.T):
        reference = sm.WLS(y, design, weights).fit()
        sigma = np.sqrt(reference.ssr / weights.sum())
        ours = experts.coef[k], np.exp(experts.shape[k])
        for coef, spread in (ours, twin.weighted_least_squares(design, y, weights)):
            assert_allclose(coef, reference.params, atol=1e-11)
            assert spread == pytest.approx(sigma, rel=1e-11)
        assert_allclose(experts.residual[k, :rows], reference.resid, atol=1e-10)


@pytest.mark.parametrize("tiny", [0, 1])
def test_a_version_with_little_weight_is_still_fitted_accurately(tiny):
    rng = np.random.default_rng(4)
    design, y = random_design(rng, 1000, 4), rng.normal(size=1000)
    weights = 1e-4 * rng.random(1000)
    resp = np.roll(np.column_stack((weights, 1 - weights)), tiny, axis=1)
    expected = twin.weighted_least_squares(design, y, weights)[0]
    assert_allclose(fit_experts(design, y, resp)[0].coef[tiny], expected, atol=1e-9)


@pytest.mark.parametrize("small", [0, 1])
def test_guards_report_empty_undetermined_and_collapsed_versions(small):
    rng = np.random.default_rng(5)
    design, y = random_design(rng, 60, 4), rng.normal(size=60)

    def with_members(count):
        return fit_experts(design, y, np.eye(2)[np.where(np.arange(60) < count, small, 1 - small)])

    assert not with_members(0)[1]
    assert with_members(3)[0].state["singular"]
    exact = with_members(4)[0]
    assert exact.state["collapsed"] and not exact.state["singular"]
    assert np.exp(exact.shape[small]) == pytest.approx(SIGMA_FLOOR)
