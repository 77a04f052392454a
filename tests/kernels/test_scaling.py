"""The kernels that prepare data and take parameters apart, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lvsim.kernels.linalg.scaling import all_below, normalize_columns
from lvsim.model.design import standardize
from lvsim.model.mixture.arm import new_arm
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.workspace import Workspace
from studies.benchmark import twin
from tests.kernels.layout import ROWS


def random_arm(rng, rows, covariates, gate_covariates):
    X = 1e3 + rng.normal(size=(covariates, rows)) * rng.uniform(0.1, 10, (covariates, 1))
    gate = standardize(rng.normal(size=(gate_covariates, rows)))
    y = 50 + X.sum(axis=0) + rng.normal(size=rows)
    return X, y, new_arm(standardize(X), gate, y)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 10.0, -10.0])
def test_a_value_beyond_the_limit_is_found_in_any_place(bad):
    for size in (1, 7, 32, 33, 70):
        values = np.linspace(-9.99, 9.99, size)
        assert all_below(values, 10.0)
        for place in range(size):
            assert not all_below(np.where(np.arange(size) == place, bad, values), 10.0)
    assert all_below(np.zeros(0), 10.0)


def test_columns_are_normalised_or_refused():
    near = np.random.default_rng(0).dirichlet(np.ones(3), 9).T * np.linspace(0.995, 1.005, 9)
    weights = near.copy()
    assert normalize_columns(weights, 0.01)
    assert_allclose(weights, near / near.sum(axis=0), rtol=1e-15)
    for column in ([0.5, 0.5, 0.02], [1.5, -0.5, 0], [np.nan, 0.5, 0.5], [np.inf, 0, 0]):
        weights[:, -1] = column
        assert not normalize_columns(weights, 0.01)


@pytest.mark.parametrize("rows", ROWS[2:])
@pytest.mark.parametrize("covariates", [0, 1, 7])
def test_an_arm_holds_standard_scores_and_scaled_least_squares_residuals(rows, covariates):
    X, y, arm = random_arm(np.random.default_rng(rows), rows, covariates, 2)
    design = twin.with_intercept((X.T - X.mean(axis=1)) / X.std(axis=1))
    coef = np.linalg.lstsq(design, y)[0]
    residual = y - design @ coef
    assert_allclose(arm.design.values, design.T, atol=1e-10)
    assert_allclose(arm.design.to_caller @ twin.with_intercept(X.T).T, design.T, atol=1e-10)
    assert_allclose(arm.design.gram, design.T @ design, atol=1e-8)
    assert_allclose(arm.pooled, coef, atol=1e-9)
    assert arm.scale == pytest.approx(residual.std())
    assert_allclose(arm.outcome[0, :rows], residual / residual.std(), atol=1e-8)
    assert not arm.outcome[:, rows:].any() and not arm.design.padded[:, rows:].any()


@pytest.mark.parametrize("versions", [1, 2, 4])
@pytest.mark.parametrize("gate_covariates", [0, 5])
def test_parameters_are_unpacked_and_reordered_as_numpy_would(versions, gate_covariates):
    rng = np.random.default_rng(versions)
    arm = random_arm(rng, 60, 3, gate_covariates)[2]
    problem, layout = Problem(Workspace(arm, versions)), arm.layout(versions)
    theta = rng.normal(size=layout.size)

    def split(theta):
        return layout.split(theta).coef, theta[layout.shape], layout.whole_gate(theta)

    coef, log_sigma, gate = split(theta)
    unpacked = problem.unpack(theta)
    assert_allclose(unpacked.coef, (arm.pooled + arm.scale * coef) @ arm.design.to_caller)
    assert_allclose(unpacked.gate, gate @ arm.gate.to_caller)
    assert_allclose(unpacked.sigma, arm.scale * np.exp(log_sigma))
    for shift in range(versions):
        order = np.roll(np.arange(versions)[::-1], shift)
        expected = coef[order], log_sigma[order], gate[order] - gate[order[0]]
        moved = split(layout.reorder(theta, order))
        for part, wanted in zip(moved, expected, strict=True):
            assert_array_equal(part, wanted)
