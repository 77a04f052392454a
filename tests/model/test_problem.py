"""What a user's solver is given: its steps, and its derivatives against numerical ones."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvsim
from lvsim.model.mixture.solvers import screen
from lvsim.model.mixture.workspace import NO_PRIOR, Prior, Workspace
from studies.benchmark import twin
from tests.model.cases import assert_same_mixture, jacobian, one_arm

PRIOR = Prior(np.array([3.0, 40.0, 0.5]), gate=0.7, variance_rows=25.0, variance_squares=0.2)


def problem_for(arm, gate=None, prior=None):
    """A problem, and a point that is not stationary."""
    count = arm.version.max() + 1
    fit = lvsim.fit_mixture(arm.X, arm.y, count, gate, method="algorithm1", max_iter=1)
    problem = lvsim.Problem(Workspace(fit._fit.arm, count, prior or NO_PRIOR))
    theta = problem.m_step(arm.softened_truth())
    return problem, theta + np.random.default_rng(0).normal(scale=0.1, size=theta.size)


def test_steps_and_objective_match_the_twin():
    arm = one_arm(801, versions=3)
    problem, theta = problem_for(arm)
    resp, logliks = twin.e_step(arm.design, arm.design, arm.y, problem.unpack(theta))
    expected = twin.m_step(arm.design, arm.design, arm.y, resp)
    assert problem.objective(theta) == pytest.approx(logliks.sum(), abs=1e-8)
    assert_allclose(problem.e_step(theta), resp, atol=1e-12)
    assert_same_mixture(problem.unpack(problem.m_step(resp)), expected, 1e-5)
    assert_same_mixture(problem.unpack(problem.em_step(theta)), expected, 1e-5)


@pytest.mark.parametrize("prior", [None, PRIOR], ids=["plain", "penalised"])
@pytest.mark.parametrize("gate_columns", [None, 0, 2])
@pytest.mark.parametrize(("rows", "versions"), [(61, 1), (203, 2), (811, 3)])
def test_gradient_and_information_match_central_differences(rows, versions, gate_columns, prior):
    arm = one_arm(rows, versions=versions)
    gate = None if gate_columns is None else np.sin(arm.X[:, :gate_columns])
    problem, theta = problem_for(arm, gate, prior)
    gradient, information = problem.gradient(theta), problem.information(theta)
    assert_allclose(gradient, jacobian(problem.objective, theta), rtol=1e-6, atol=1e-5)
    assert_allclose(information, -jacobian(problem.gradient, theta), rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("prior", [None, PRIOR], ids=["plain", "penalised"])
def test_em_climbs_to_a_stationary_point_of_the_objective(prior):
    problem, theta = problem_for(one_arm(versions=3, gap=4), prior=prior)
    values = []
    for _ in range(400):
        theta = problem.em_step(theta)
        values.append(problem.objective(theta))
    assert np.diff(values).min() > -1e-9
    assert np.abs(problem.gradient(theta)).max() < 1e-3


@pytest.mark.parametrize("rows", [384, 401])  # without and with padding
def test_answers_do_not_depend_on_what_was_asked_before(rows):
    problem, theta = problem_for(one_arm(rows))
    resp, stepped = problem.e_step(theta), problem.em_step(theta)
    for detour in (theta + 1, 50 * theta, theta * np.nan):
        problem.em_step(detour)
        assert_array_equal(problem.e_step(theta), resp)
        assert_allclose(problem.em_step(theta), stepped, atol=1e-5)
        problem.objective(detour)
        assert_allclose(problem.m_step(resp), stepped, atol=1e-5)


def test_an_empty_version_gives_nan_and_leaves_the_problem_usable():
    problem, theta = problem_for(one_arm())
    before = problem.em_step(theta)
    assert np.isnan(problem.m_step(np.tile([1.0, 0.0], (problem.rows, 1)))).all()
    assert_allclose(problem.em_step(theta), before, atol=1e-5)


def test_a_problem_survives_pickling():
    problem, theta = problem_for(one_arm(), prior=PRIOR)
    assert pickle.loads(pickle.dumps(problem)).objective(theta) == problem.objective(theta)


def test_screening_is_generalised_em_and_a_start_that_fails_spoils_no_other():
    data = lvsim.generate("paper", n=400, p=4, versions=(3,), seed=4)
    sound, empty = np.random.default_rng(0).dirichlet(np.ones(3), 400), np.eye(3)[[0] * 400]
    options = {"method": "algorithm1", "solver": "gem", "tol": 0, "max_iter": 5}
    fit = lvsim.fit_mixture(data.X, data.outcome, 3, init=sound, **options)
    arm = fit._fit.arm
    first, last = screen(Workspace(arm, 3), [empty.T, sound.T], 5)
    assert first.objective + arm.loglik_offset == pytest.approx(fit.loglik, abs=1e-9)
    assert last.objective == -np.inf
