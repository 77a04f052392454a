"""Bad input is refused with its cause; degenerate data get a status or a warning."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvsim
from lvsim.model.options import SOLVERS
from tests.model.cases import fit_data, one_arm, study

DATA = study(200)
X, T, Y = DATA.X, DATA.treatment, DATA.outcome
STATUSES = {"converged", "separated", "collapsed", "singular", "max_iter", "failed"}


def spoiled(array, place, value):
    result = array.astype(type(value) if isinstance(value, float) else object)
    result[place] = value
    return result


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": spoiled(X, (5, 2), np.nan)}, "NaN in row 5, column 2"),
        ({"X": spoiled(X, (5, 2), "high")}, "real numbers"),
        ({"X": spoiled(X, (5, 2), None)}, "row 5"),
        ({"X": X[1:]}, "199 rows but the outcome has 200"),
        ({"X": X[:, :, None]}, "3-D"),
        ({"X": X + 1j}, "real numbers"),
        ({"X": np.ma.masked_greater(X, 2)}, "masked"),
        ({"X": np.column_stack((X, T))}, "'x5', predict the treatment perfectly"),
        ({"outcome": spoiled(Y, 7, np.inf)}, "infinite value in row 7"),
        ({"outcome": spoiled(Y, 7, -1e200)}, "row 7"),
        ({"outcome": np.ones(200)}, "constant"),
        ({"outcome": Y > 2, "family": "normal"}, "binary"),
        ({"outcome": X}, "one column"),
        ({"X": X[:0], "treatment": [], "outcome": []}, "outcome"),
        ({"treatment": spoiled(T, 3, np.nan)}, "missing .* row 3"),
        ({"treatment": ["a", "b", None, "a"] * 50}, "missing .* row 2"),
        ({"treatment": ["a", 1] * 100}, "mixes text and numbers"),
        ({"treatment": Y}, "200 distinct values"),
        ({"treatment": T[1:]}, "199 rows"),
        ({"treatment": np.arange(200) < 11}, "Arm True has 11 rows.* at least 12"),
        ({"gate_covariates": X[1:]}, "gate_covariates has 199 rows"),
        ({"covariate_names": ["a"]}, "4 columns but 1 names"),
        ({"cluster": np.zeros(200)}, "one cluster"),
        ({"versions": 0}, "at least 1"),
        ({"versions": 2.5}, "whole number"),
        ({"versions": "2x2"}, "'auto' or whole numbers"),
        ({"versions": (2, 2, 2)}, "3 entries but there are 2 arms"),
        ({"versions": {0: 2, 5: 2}}, "names the arms"),
        ({"method": "stabel"}, "Did you mean 'stable'"),
        ({"solver": "SQUAREM"}, "Did you mean 'squarem'"),
        ({"maxiter": 5}, "Did you mean 'max_iter'"),
        ({"method": "published", "solver": "gem"}, "only the solver 'em'"),
        ({"method": "oracle"}, "true_version"),
        ({"method": "oracle", "true_version": np.zeros(200)}, "1 true version"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"starts": True}, "starts"),
        ({"seed": -1}, "seed"),
    ],
)
def test_fit_refuses(change, message):
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.fit(**{"X": X, "treatment": T, "outcome": Y, "versions": 2} | change)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        (np.full((200, 3), 1 / 3), r"shape \(200, 2\)"),
        (np.ones((200, 2)), "sum to 1"),
        (np.tile([1.5, -0.5], (200, 1)), "non-negative"),
        (np.full((200, 2), np.nan), "sum to 1"),
        ("truth", "indicators"),
    ],
)
def test_fit_mixture_refuses_a_bad_start(init, message):
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.fit_mixture(X, Y, 2, init=init)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.psi("ipw"), "aipw"),
        (lambda fit: fit.psi(level=95), "between 0 and 1"),
        (lambda fit: fit.contrasts(which="some"), "consecutive"),
        (lambda fit: fit.bootstrap(1), "at least 2"),
        (lambda fit: fit.bootstrap(5, workers=0), "workers"),
        (lambda fit: fit.test_versions(), "hidden versions"),
    ],
)
def test_a_fit_refuses(ask, message):
    with pytest.raises(lvsim.InputError, match=message):
        ask(fit_data(DATA, method="oracle"))


def test_frames_lists_and_strided_arrays_give_the_same_fit():
    expected = fit_data(DATA).psi().estimate
    frame = pd.DataFrame(X, columns=list("abcd"), index=np.arange(200) + 5)
    for arrays in (
        (frame, pd.Series(T, dtype="category"), pd.Series(Y)),
        (X.tolist(), T.tolist(), Y.tolist()),
        (np.repeat(X, 2, axis=1)[:, ::2], T[:, None], Y[:, None]),
    ):
        assert_array_equal(lvsim.fit(*arrays, 2).psi().estimate, expected)


@pytest.mark.parametrize("method", ["algorithm1", "stable"])
def test_constant_and_collinear_columns_change_nothing_and_are_named(method):
    wider = np.column_stack((np.full(200, 0.1), X, X[:, 0] - 2 * X[:, 1]))
    fit, expected = (fit_data(replace(DATA, X=each), method=method) for each in (wider, X))
    assert_allclose(fit.estimates()[1:], expected.estimates()[1:], rtol=1e-4)
    assert "Left out as constant or collinear: 'x1', 'x6'." in fit.warnings


@pytest.mark.parametrize("method", ["algorithm1", "stable"])
def test_nearly_collinear_columns_are_not_taken_for_separation(method):
    data, year = study(2000), 2018.0 + np.arange(2000) % 3
    X = np.column_stack((data.X, year, year**2))
    fit = fit_data(replace(data, X=X), method=method, init="quantile")
    assert {arm.status for arm in fit.arms.values()} == {"converged"}
    assert np.isfinite(fit.estimates().se).all(), fit.warnings


def test_with_no_covariates_and_one_version_every_estimator_is_the_arms_mean():
    fit = lvsim.fit(np.empty((200, 0)), T, Y, 1)
    for estimator in ("ht", "hajek", "gformula", "aipw"):
        assert_allclose(fit.psi(estimator).estimate, [Y[arm == T].mean() for arm in (0, 1)])


def test_a_start_with_an_empty_version_fails_without_losing_the_version():
    arm = one_arm()
    start = np.tile([1.0, 0.0], (400, 1))
    for solver in SOLVERS:
        fit = lvsim.fit_mixture(arm.X, arm.y, method="algorithm1", solver=solver, init=start)
        assert (fit.status, fit.versions) == ("failed", 2)
        assert fit.message and np.isnan(fit.coef).all() and np.isnan(fit.loglik)
        assert np.isnan(fit.sigma).all() and np.isnan(fit.gate[1]).all()


def test_an_expert_that_fits_exactly_is_reported_as_collapsed():
    arm = one_arm()
    y = np.where(arm.version, arm.y, arm.X[:, 0])
    fit = lvsim.fit_mixture(arm.X, y, method="algorithm1", init=arm.softened_truth())
    assert fit.status == "collapsed" and fit.sigma.min() > 0 and np.isfinite(fit.loglik)


DEGENERATE = {
    "no noise": (X, T, X.sum(axis=1) + T),
    "no noise, two versions": (X, T, X.sum(axis=1) + DATA.version),
    "one arm constant": (X, T, np.where(T, Y, 3.0)),
    "three outcome values": (X, T, np.arange(200) % 3),
    "wild outcome": (X, T, spoiled(Y, 0, 1e12)),
    "wild covariate": (spoiled(X, (0, 0), 1e9), T, Y),
    "huge units": (X * 1e100, T, Y * 1e100),
    "tiny units": (X * 1e-100, T, Y * 1e-100),
    "repeated rows": tuple(each[np.arange(200) % 24] for each in (X, T, Y)),
    "fewest rows": (X[:24], np.arange(24) % 2, Y[:24]),
    "one arm": (X, 0 * T, Y),
    "no covariates": (X[:, :0], T, Y),
    "binary covariates": (X > 1, T, Y),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_get_numbers_or_a_reason(case):
    variants = [{"method": "algorithm1", "solver": solver} for solver in SOLVERS]
    variants += [{"method": "algorithm1", "init": init} for init in ("kmeans", "short", "quantile")]
    variants += [{"method": "published"}, {"method": "stable"}, {"versions": "auto"}]
    judged = {}
    for options in variants:
        fit = lvsim.fit(*DEGENERATE[case], **{"versions": 2, "max_iter": 50} | options)
        psi = fit.psi("gformula")
        for label, mixture in fit.arms.items():
            own, failed = psi[psi.treatment == label], mixture.status == "failed"
            assert mixture.status in STATUSES
            assert (np.isfinite(own.estimate) != failed).all(), options
            assert bool(mixture.message) == (mixture.status != "converged")
            assert own.se.notna().all() or fit.warnings, options
            assert failed or np.allclose(mixture.responsibilities.sum(axis=1), 1), options
        # The verdict on fixed versions depends on the data alone, so one serves every print.
        vars(fit).update({} if fit.model.judgements else judged)
        assert "psi" in str(fit)
        judged = judged or {"_judgements": fit._judgements}
