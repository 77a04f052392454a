"""What makes a race fair: equal counts, honest ends, and room for the user's own starts."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvsim
from lvsim.model.options import SOLVERS, STOP_RULES
from tests.model.cases import one_arm, study

ARM = one_arm(gap=3)
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * ARM.X[:, 0] + ARM.version))
OUTCOMES = {"normal": ARM.y, "poisson": COUNTS}


def fit(family="normal", **options):
    options = {"method": "algorithm1", "init": "quantile", "tol": 1e-9, "max_iter": 3000} | options
    return lvsim.fit_mixture(ARM.X, OUTCOMES[family], 2, family=family, **options)


def plain(problem, theta, step="em_step"):
    while True:
        theta = getattr(problem, step)(theta)
        yield theta


def squarem(problem, theta):
    longest = 1.0
    while True:
        first = problem.gem_step(theta)
        second = problem.gem_step(first)
        to_beat, r, v = problem.objective(second), first - theta, second - 2 * first + theta
        length = min(np.linalg.norm(r) / np.linalg.norm(v), longest)
        kept = True
        if length > 1:
            jump = problem.gem_step(theta + 2 * length * r + length**2 * v)
            kept = problem.objective(jump) >= to_beat
            second = jump if kept else second
        if length == longest:
            longest = 4 * longest if kept else max(longest / 4, 1)
        theta = second
        yield theta


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("stop", STOP_RULES)
def test_plain_em_of_the_users_counts_as_the_built_in_one(family, stop):
    own, em = (fit(family, solver=s, stop=stop, tol=1e-6, trace=True) for s in (plain, "em"))
    assert own.maps == own.objectives == em.maps == em.objectives == em.iterations
    assert_array_equal(own.trace_costs[:, :2], em.trace_costs[:, :2])
    assert em.python_seconds == 0 < own.trace_costs[-1, 2] <= own.python_seconds


@pytest.mark.parametrize("family", OUTCOMES)
def test_squarem_on_gem_step_counts_within_a_tenth_of_the_built_in_one(family):
    own, built_in = (
        sum(fit(family, solver=solver, init="random", seed=seed).maps for seed in range(10))
        for solver in (squarem, "squarem")
    )
    assert own == pytest.approx(built_in, rel=0.1)


def test_an_objective_at_a_new_point_counts_and_one_at_the_last_does_not():
    def probing(problem, theta):
        before = problem.objectives
        for point in (theta, theta + 1, theta + 1, theta):
            problem.objective(point)
        assert (problem.maps, problem.objectives) == (1, before + 2)
        yield problem.gem_step(theta)

    mixture = fit(solver=probing)
    assert (mixture.maps, mixture.objectives) == (2, 4)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("solver", [each for each in SOLVERS if each not in ("cem", "sem")])
def test_the_residual_rule_ends_at_a_fixed_point_and_is_not_charged(solver, family):
    ruled = fit(family, solver=solver, stop="residual", tol=1e-5)
    assert (ruled.status, ruled.message) == ("converged", "")
    moved = []

    def probe(problem):
        theta = ruled._fit.theta
        moved.append(np.linalg.norm(problem.em_step(theta) - theta))
        return theta

    fit(family, init=probe, max_iter=1)
    assert moved[0] < 2e-5
    unwatched = fit(family, solver=solver, tol=1e-300, max_iter=ruled.iterations)
    assert (ruled.maps, ruled.objectives, ruled.passes) == (
        *(unwatched.maps, unwatched.objectives, unwatched.passes),
    )


@pytest.mark.parametrize("solver", ["cem", "sem", lambda problem, theta: iter([theta])])
def test_a_solver_that_ends_away_from_a_fixed_point_says_so_under_the_residual_rule(solver):
    assert "EM map still moves" in fit(solver=solver, stop="residual", tol=1e-6).message


@pytest.mark.parametrize("stop", STOP_RULES)
def test_a_step_that_goes_nowhere_is_not_convergence(stop):
    def hesitant(problem, theta):
        while True:
            yield theta
            yield theta * (1 + 1e-15)
            theta = problem.em_step(theta)
            yield theta

    def stuck(problem, theta):
        while True:
            yield theta

    em, own = (fit(solver=solver, stop=stop, tol=1e-7) for solver in ("em", hesitant))
    assert own.status == "converged" and own.loglik == pytest.approx(em.loglik, abs=1e-2)
    assert fit(solver=stuck, stop=stop, max_iter=20).status == "max_iter"
    assert fit(solver=stuck, stop=stop, tol=1e-3, init=em.responsibilities).status == "converged"


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("step", [0.05, 1.0, 1e6, -0.01])
def test_a_solver_that_diverges_fails_under_its_name(family, step):
    def ascent(problem, theta, step):
        while True:
            with np.errstate(all="ignore"):
                theta = theta + step * problem.gradient(theta)
            yield theta

    mixture = fit(family, solver=partial(ascent, step=step), max_iter=200)
    assert mixture.status == "failed" and "'ascent' diverged" in mixture.message


def test_a_fit_that_stops_with_two_experts_alike_says_so():
    rng = np.random.default_rng(1)
    x, version = rng.normal(size=(4000, 1)), rng.integers(2, size=4000)
    y = 1000 * (x[:, 0] + 4 * version + rng.normal(size=4000))
    stalled, high = (
        lvsim.fit_mixture(x, y, 2, method="algorithm1", init=init, starts=3)
        for init in ("random", "quantile")
    )
    assert stalled.loglik < high.loglik - 100 and stalled.status == "converged"
    assert "two experts alike" in stalled.message and high.message == ""


def test_a_start_may_be_a_function_or_a_theta():
    def by_outcome(problem):
        assert_allclose(problem.X, ARM.X, atol=1e-9)
        return np.eye(2)[1 * (problem.y > np.median(problem.y))]

    labels, thetas = np.eye(2)[1 * (ARM.y > np.median(ARM.y))], []

    def as_theta(problem):
        thetas.append(problem.m_step(labels))
        return thetas[0]

    assert fit(init=by_outcome, max_iter=2).loglik == fit(init=labels, max_iter=2).loglik
    one_step_on = pytest.approx(fit(init=labels, max_iter=3).loglik, abs=1e-3)
    assert fit(init=as_theta, max_iter=2).loglik == one_step_on
    assert fit(init=thetas[0], max_iter=2).loglik == one_step_on


def test_every_solver_gets_the_same_random_starts_of_the_users():
    def drawn_by(solver):
        drawn = []

        def start(problem):
            drawn.append(problem.rng.normal(size=problem.size))
            return drawn[-1]

        fit(solver=solver, init=start, starts=3, max_iter=3)
        return drawn

    assert_array_equal(em := drawn_by("em"), drawn_by("sem"))
    assert not np.array_equal(em[0], em[1])


@pytest.mark.parametrize("given", [None, "random", np.zeros(3), np.ones((400, 3)), [[1], [1, 2]]])
def test_a_start_of_the_wrong_form_is_refused_by_name(given):
    def mine(problem):
        return given

    with pytest.raises(lvsim.InputError, match="'mine' must give responsibilities"):
        fit(init=mine)


@pytest.mark.parametrize("option", ["init", "solver", "stop"])
def test_an_array_in_place_of_a_name_gets_a_short_refusal(option):
    data = study(300)
    with pytest.raises(lvsim.InputError) as refusal:
        lvsim.fit(data.X, data.treatment, data.outcome, 2, **{option: np.ones((300, 2))})
    assert len(str(refusal.value)) < 250
