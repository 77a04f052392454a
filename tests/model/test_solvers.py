from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvsim
from lvsim.model.options import INITS, SOLVERS
from studies.benchmark import twin
from studies.examples.own_solver import overrelaxed
from tests.model.cases import TIGHT, assert_same_mixture, fit_data, one_arm, study

HARD = ("cem", "sem")
SMOOTH = [solver for solver in SOLVERS if solver not in HARD]
MONOTONE = [solver for solver in SMOOTH if solver != "annealed"]


def fit_arm(arm, method="algorithm1", **options):
    return lvsim.fit_mixture(arm.X, arm.y, arm.version.max() + 1, method=method, **options)


def twin_loglik(arm, mixture):
    return twin.e_step(arm.design, arm.design, arm.y, mixture)[1].sum()


@pytest.mark.parametrize("method", ["algorithm1", "stable"])
@pytest.mark.parametrize("solver", [*MONOTONE, overrelaxed])
def test_monotone_solvers_never_lower_the_objective(solver, method):
    for seed in range(12):
        arm = one_arm(150 + 37 * seed, 1 + seed % 5, 2 + seed % 3, gap=seed % 4, seed=seed)
        fit = fit_arm(arm, method, solver=solver, init="random", starts=1, tol=1e-10, trace=True)
        assert np.diff(fit.trace[:, 3]).min() > -1e-7, seed
        assert fit.objective == pytest.approx(fit.trace[-1, 3], abs=1e-6), seed


@pytest.mark.parametrize("versions", [2, 3])
@pytest.mark.parametrize("solver", [*SOLVERS, overrelaxed])
def test_on_well_separated_data_every_solver_finds_the_maximum_of_em(solver, versions):
    for seed in range(4):
        arm = one_arm(900, versions=versions, gap=6, seed=seed)
        start = arm.softened_truth()
        plain, fit = (fit_arm(arm, solver=each, init=start, **TIGHT) for each in ("em", solver))
        assert fit.status == "converged"
        if solver in HARD:
            assert -1e-6 < plain.loglik - fit.loglik < 1
            assert np.abs(fit.responsibilities - plain.responsibilities).mean() < 0.01
        else:
            assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
            assert_same_mixture(fit, plain, 1e-4)


@pytest.mark.parametrize("method", ["algorithm1", "stable"])
@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_any_start_goes_with_any_solver(solver, init, method):
    data = study(500, p=2, snr=15)
    fit = fit_data(data, method=method, solver=solver, init=init, starts=3)
    design = twin.with_intercept(data.X)
    for label, rows in fit.rows.items():
        mixture = fit.arms[label]
        resp, logliks = twin.e_step(design[rows], design[rows], data.outcome[rows], mixture)
        assert mixture.loglik == pytest.approx(logliks.sum())
        assert_allclose(mixture.responsibilities, resp, atol=1e-8)
    if init in ("quantile", "informed", "truth"):
        assert_allclose(fit.contrasts("gformula", which="consecutive").estimate, 1, atol=0.1)


@pytest.mark.parametrize("solver", [*SOLVERS, "published"])
def test_every_solver_fits_awkward_sizes(solver):
    variants = [{"method": method, "solver": solver} for method in ("algorithm1", "stable")]
    for n, p, versions in ((131, 2, (2, 1)), (1555, 7, (3, 2)), (2177, 8, (2, 4, 2))):
        data = study(n, versions, p=p, snr=20)
        for options in [{"method": solver}] if solver == "published" else variants:
            for gate in (None, np.empty((n, 0)), data.X[:, :1] ** 3):
                fit = fit_data(data, gate_covariates=gate, init="truth", max_iter=30, **options)
                assert_allclose(fit.psi("gformula").estimate, list(data.psi.values()), atol=0.3)


@pytest.mark.parametrize("solver", [*SOLVERS, overrelaxed])
def test_zero_tolerance_runs_exactly_max_iter_and_traces_each_iteration(solver):
    arm = one_arm(gap=8)
    for count in (1, 2, 150):
        options = {"init": arm.softened_truth(), "tol": 0, "max_iter": count, "trace": True}
        fit = fit_arm(arm, solver=solver, **options)
        assert (fit.iterations, fit.status) == (count, "max_iter")
        assert fit.loglik == pytest.approx(twin_loglik(arm, fit))
        iteration, passes, seconds, _ = fit.trace.T
        assert_array_equal(iteration, np.arange(1, count + 1))
        assert (np.diff(passes) > 0).all() and passes[-1] <= fit.passes
        assert (np.diff(seconds) >= 0).all()


def test_classification_em_ends_at_the_m_step_of_its_own_assignment():
    arm = one_arm(gap=4)
    fit = fit_arm(arm, solver="cem", init=arm.softened_truth(), **TIGHT)
    assigned = np.eye(2)[fit.responsibilities.argmax(axis=1)]
    assert_same_mixture(fit, twin.m_step(arm.design, arm.design, arm.y, assigned), 1e-4)


def test_stochastic_em_draws_each_version_with_its_responsibility():
    arm, shares = one_arm(20_000, 1, 3), np.array([0.2, 0.5, 0.3])
    options = {"solver": "sem", "init": np.tile(shares, (20_000, 1)), "max_iter": 1}
    fit = fit_arm(arm, gate_covariates=np.empty((20_000, 0)), **options)
    assert_allclose(np.sort(twin.softmax(fit.gate.T)[0][0]), np.sort(shares), atol=0.012)


def test_stochastic_em_stops_while_a_separated_gate_only_creeps():
    options = {"method": "algorithm1", "solver": "sem", "max_iter": 1000, "trace": True}
    separated = 0
    for seed in range(10):
        data = lvsim.generate("paper", n=1000, p=20, snr=5, versions=(3, 3), seed=500 + seed)
        rows = data.treatment == 0
        fit = lvsim.fit_mixture(data.X[rows], data.outcome[rows], 3, seed=seed, **options)
        best = np.maximum.accumulate(fit.trace[:, 3])
        assert fit.status != "max_iter" and best[-1] - best[-52] > 1e-7, seed
        separated += fit.status == "separated"
    assert separated >= 3


def test_solvers_with_the_same_init_and_seed_get_the_same_start():
    arm = one_arm()
    firsts = [fit_arm(arm, solver=solver, seed=3, max_iter=1) for solver in SMOOTH]
    for fit in firsts[1:]:
        assert_allclose(fit.coef, firsts[0].coef, rtol=1e-9)


def test_more_starts_never_end_lower():
    arm = one_arm(150, 4, 3, gap=2)
    logliks = [fit_arm(arm, starts=count).loglik for count in (1, 2, 5, 12)]
    assert logliks == sorted(logliks) and logliks[0] < logliks[-1]


def test_a_users_plain_em_is_the_built_in_one():
    def plain(problem, theta):
        while True:
            theta = problem.m_step(problem.e_step(theta))
            yield theta

    arm = one_arm()
    own, built_in = fit_arm(arm, solver=plain), fit_arm(arm, solver="em")
    assert (own.iterations, own.status) == (built_in.iterations, "converged")
    assert_same_mixture(own, built_in, 1e-4)


def test_a_users_solver_that_yields_nan_fails_and_one_that_returns_is_refused():
    assert fit_arm(one_arm(), solver=lambda _, theta: iter([theta * np.nan])).status == "failed"
    with pytest.raises(lvsim.InputError, match="yield"):
        fit_arm(one_arm(), solver=lambda problem, theta: problem.em_step(theta))
    with pytest.raises(lvsim.InputError, match="shape"):
        fit_arm(one_arm(), solver=lambda _, theta: iter([theta[1:]]))


def test_the_example_study_runs_and_its_solver_needs_fewer_iterations_than_em(tmp_path):
    path = Path(__file__).parents[2] / "studies" / "examples" / "own_solver.toml"
    fits = lvsim.run(path, out=tmp_path, replications=6, workers=1, report=False).fits()
    own, plain = (fits[fits.method == name] for name in ("overrelaxed", "em"))
    assert len(own) == len(plain) > 0 and "failed" not in set(own.status)
    assert own.iterations.sum() < 0.8 * plain.iterations.sum()
    assert own.loglik.median() == pytest.approx(plain.loglik.median(), abs=0.1)
