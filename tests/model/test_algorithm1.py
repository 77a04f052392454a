"""Algorithm 1 against its twin, against outside values and against the truth."""

import io
import shutil
import subprocess
from itertools import islice

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lvsim
from studies.benchmark import twin
from tests.model.cases import TIGHT, assert_same_mixture, fit_data, one_arm, study

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
shapes = st.fixed_dictionaries(
    {
        "rows": st.integers(150, 900),
        "p": st.integers(1, 6),
        "versions": st.integers(2, 4),
        "gap": st.floats(0, 6),
        "seed": st.integers(0, 2**16),
    }
)


def random_start(arm, seed=1):
    return np.random.default_rng(seed).dirichlet(np.ones(arm.version.max() + 1), len(arm.y))


def fit_from(arm, start, gate=None, **options):
    count = start.shape[1]
    return lvsim.fit_mixture(arm.X, arm.y, count, gate, method="algorithm1", init=start, **options)


@pytest.mark.parametrize(("rows", "p", "versions"), [(203, 1, 2), (517, 4, 3), (1601, 9, 2)])
@pytest.mark.parametrize("gate_columns", [None, 0, 1])
def test_fit_follows_the_twins_em_path(rows, p, versions, gate_columns):
    arm = one_arm(rows, p, versions)
    gate = None if gate_columns is None else np.tanh(arm.X[:, :gate_columns])
    gate_design = arm.design if gate is None else twin.with_intercept(gate)
    start = random_start(arm)
    path = list(islice(twin.em_path(arm.design, gate_design, arm.y, start), 40))
    for count in (1, 2, 40):
        fit = fit_from(arm, start, gate, tol=0, max_iter=count, trace=True)
        expected = twin.ordered(path[count - 1])
        assert_same_mixture(fit, expected.mixture, 1e-3)
        assert_allclose(fit.responsibilities, expected.resp, atol=1e-4)
        assert_allclose(fit.residuals, arm.y[:, None] - arm.design @ fit.coef.T, atol=1e-9)
        assert_allclose(fit.trace[:, 3], [step.loglik for step in path[:count]], atol=1e-3)
        assert fit.loglik == pytest.approx(expected.loglik, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("stop", "tol"), [(None, None), ("observed", 1e-7), ("complete", 1e-2), ("per_row", 1e-6)]
)
def test_each_stop_rule_fires_where_its_definition_says(stop, tol, seed):
    arm = one_arm(seed=seed)
    start = arm.softened_truth()
    path = list(islice(twin.em_path(arm.design, arm.design, arm.y, start), 120))
    logliks = np.array([step.loglik for step in path])
    complete = [
        np.sum(step.resp * twin.log_joint(arm.design, arm.design, arm.y, step.mixture))
        for step in path
    ]
    changes = {
        "observed": np.diff(logliks) / logliks[:-1],
        "complete": np.diff(complete),
        "per_row": np.diff(logliks) / len(arm.y),
    }[stop or "observed"]
    expected = 2 + np.flatnonzero(np.abs(changes) < (tol or 1e-5))[0]
    fit = fit_from(arm, start, stop=stop, tol=tol)
    assert (fit.iterations, fit.status) == (expected, "converged")


@seeded
@given(shapes)
def test_loglik_never_falls(shape):
    arm = one_arm(**shape)
    fit = fit_from(arm, random_start(arm), tol=0, max_iter=60, trace=True)
    assert np.diff(fit.trace[:, 3]).min() > -1e-7


@seeded
@given(shapes, st.randoms(use_true_random=False))
def test_relabelling_the_start_changes_nothing(shape, random):
    arm = one_arm(**shape)
    start = random_start(arm)
    order = random.sample(range(start.shape[1]), start.shape[1])
    first, second = (fit_from(arm, each, tol=0, max_iter=15) for each in (start, start[:, order]))
    assert_same_mixture(first, second, 1e-3)
    assert_allclose(first.responsibilities, second.responsibilities, atol=1e-4)


def test_versions_are_ordered_by_the_intercept_on_the_callers_scale():
    rng = np.random.default_rng(0)
    x, version = rng.normal(10, 1, 300), rng.integers(2, size=300)
    y = np.where(version, 2 * x, 15) + rng.normal(scale=0.1, size=300)
    fit = lvsim.fit_mixture(x, y, method="algorithm1", init=np.eye(2)[version])
    assert_allclose(fit.coef, [[0, 2], [15, 0]], atol=0.3)
    assert not fit.gate[0].any()


def test_treatment_model_oracle_and_pooled_match_statsmodels():
    data = study(1500, (2, 3, 1))
    design = twin.with_intercept(data.X)
    oracle, pooled = fit_data(data, method="oracle"), fit_data(data, method="pooled")
    expected = sm.MNLogit(data.treatment, design).fit(disp=False, tol=1e-12).predict()
    assert_allclose(oracle.propensity, expected, atol=1e-8)
    for arm, rows in oracle.rows.items():
        x, y, version = design[rows], data.outcome[rows], data.version[rows]
        regression = sm.OLS(y, x).fit()
        assert_allclose(pooled.arms[arm].coef, [regression.params], atol=1e-10)
        assert pooled.arms[arm].loglik == pytest.approx(regression.llf)
        for k, coef in enumerate(oracle.arms[arm].coef):
            assert_allclose(coef, sm.OLS(y[version == k], x[version == k]).fit().params, atol=1e-10)
        if version.any():
            gate = sm.MNLogit(version, x).fit(disp=False).params.T
            assert_allclose(oracle.arms[arm].gate[1:], gate, atol=1e-5)


def test_published_stops_its_logits_short_and_reports_the_loglik_of_what_it_returns():
    data = lvsim.generate("paper", n=1500, seed=1)
    exact, early = (fit_data(data, method=m, init="truth") for m in ("algorithm1", "published"))
    design = twin.with_intercept(data.X)

    def strength(fit):
        odds = np.log(fit.propensity[:, 1] / fit.propensity[:, 0])
        return np.abs(np.linalg.lstsq(design, odds)[0][1:3]).mean()

    assert 1.2 < strength(early) < strength(exact)
    for arm, rows in early.rows.items():
        mixture = early.arms[arm]
        logliks = twin.e_step(design[rows], design[rows], data.outcome[rows], mixture)[1]
        assert mixture.loglik == pytest.approx(logliks.sum())
        assert 1.1 < mixture.gate[1, 3:5].mean() < exact.arms[arm].gate[1, 3:5].mean()


def test_co2_data_gives_the_maximum_that_mixtools_finds():
    script = 'data(CO2data, package="mixtools"); write.table(CO2data[c("GNP", "CO2")])'
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode and "mixtools" in done.stderr:
        pytest.skip("R's mixtools is not installed")
    gnp, co2 = np.loadtxt(io.StringIO(done.stdout), skiprows=1, usecols=(1, 2)).T
    fit = lvsim.fit_mixture(gnp, co2, 2, np.empty((28, 0)), method="algorithm1", starts=25, **TIGHT)
    assert fit.loglik == pytest.approx(-66.93977, abs=1e-4)
    assert_allclose(twin.softmax(fit.gate.T)[0], [[0.24508, 0.75492]], atol=1e-4)
    assert_allclose(fit.coef, [[1.41514, 0.67660], [8.67897, -0.02334]], atol=1e-4)
    assert_allclose(fit.sigma, [0.80939, 2.04932], atol=1e-4)


@pytest.mark.parametrize("method", ["algorithm1", "stable"])
def test_a_large_sample_recovers_the_generators_parameters_and_psi(method):
    data = lvsim.generate("paper", n=200_000, p=6, snr=10, versions=(2, 3), seed=7)
    options = {"init": "quantile", "tol": 1e-9} if method == "algorithm1" else {}
    fit = fit_data(data, method=method, **options)
    gate = np.array([[0, 0, 0, 0, 0, 0, 0], [0, 0, 0, 2, 2, 0, 0], [0, 0, 0, 0, 0, 2, 2]])
    slopes = 1 / np.sqrt(6) + 0.2 * np.eye(6)[:3]
    for arm, levels in enumerate(([1, 2], [3, 4, 5])):
        mixture, count = fit.arms[arm], len(levels)
        assert_allclose(mixture.coef, np.column_stack((levels, slopes[:count])), atol=0.01)
        assert_allclose(mixture.gate, gate[:count], atol=0.08)
        assert_allclose(mixture.sigma, data.outcome.std() / np.sqrt(101), rtol=0.02)
    truth = twin.softmax(np.outer(2 * (data.X[:, 0] - data.X[:, 1]), [0, 1]))[0]
    assert np.abs(fit.propensity - truth).mean() < 0.003
    assert_allclose(fit.psi("gformula").estimate, [1, 2, 3, 4, 5], atol=0.015)


def test_every_estimator_recovers_psi_in_a_large_sample_with_tame_weights():
    data = study(200_000, seed=8)
    fit = fit_data(data, method="algorithm1", init="quantile", tol=1e-9)
    for estimator in ("ht", "hajek", "gformula", "aipw"):
        assert_allclose(fit.psi(estimator).estimate, [1, 2, 3, 4], atol=0.03)
        means = fit.treatment_means(estimator)
        truth = [data.means[key] for key in zip(means.estimand, means.treatment, strict=True)]
        assert_allclose(means.estimate, truth, atol=0.02)
