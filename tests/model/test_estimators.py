import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import lvsim
from lvsim.model.inference.estimation import Estimation
from lvsim.model.options import METHODS
from studies.benchmark import twin
from tests.model.cases import arrange, as_twin, fit_data, study, twin_estimates


@pytest.mark.parametrize("method", ["algorithm1", "stable", "oracle", "published"])
@pytest.mark.parametrize("own_gate", [False, True])
def test_estimators_means_and_contrasts_follow_their_formulas(method, own_gate):
    data = study(1300, (2, 1, 3))
    X = data.X * [1, 3, 0.5, 2] + [0.5, -1, 0, 2]
    gate = np.tanh(data.X[:, :3]) + 1 if own_gate else None
    fit = lvsim.fit(
        X,
        data.treatment,
        data.outcome,
        data.versions,
        method=method,
        gate_covariates=gate,
        true_version=data.version,
    )
    designs = twin.with_intercept(X), twin.with_intercept(gate if own_gate else X)
    arms = [
        twin_estimates(*designs, data, t, as_twin(arm), fit.propensity[:, t], method == "oracle")
        for t, arm in fit.arms.items()
    ]
    keys, estimate, _ = fit.estimates("all")
    assert len(keys) == 4 * (6 + 15 + 2 * 3)
    assert_allclose(estimate, arrange(keys, arms), rtol=1e-8, atol=1e-9)


def test_weights_stay_finite_where_the_gate_underflows():
    data = study(600, snr=30)
    gate = (data.version - 0.5) * np.random.default_rng(0).lognormal(0, 3, 600)
    fit = fit_data(data, method="algorithm1", init="truth", gate_covariates=gate)
    scores = twin.with_intercept(gate) @ fit.arms[0].gate[1]
    assert np.abs(scores).max() > 800
    assert np.isfinite(fit.estimates().estimate).all()
    arm, rows = fit.arms[0], fit.rows[0]
    density = stats.norm.logpdf(arm.residuals, scale=arm.sigma)
    joint = density + special.log_softmax(np.outer(scores[rows], [0, 1]), axis=1)
    ratio = np.exp(density - special.logsumexp(joint, axis=1, keepdims=True))
    assert_allclose(
        Estimation(fit.model).terms[0].weight,
        ratio.T / fit.propensity[rows, 0],
        rtol=1e-6,
        atol=1e-90,
    )


def test_a_contrast_is_psi_less_its_baseline():
    fit = fit_data(study(1200, (2, 3)), method="oracle")
    psi = fit.psi().set_index(["treatment", "version"]).estimate
    everything, consecutive = fit.contrasts(), fit.contrasts(which="consecutive")
    assert len(everything) == 10
    for row in everything.itertuples():
        baseline = psi[row.baseline_treatment, row.baseline_version]
        assert row.estimate == pytest.approx(psi[row.treatment, row.version] - baseline)
    assert consecutive.iloc[:, :4].to_numpy().tolist() == [[0, 1, 0, 0], [1, 1, 1, 0], [1, 2, 1, 1]]
    assert_allclose(consecutive.estimate, 1, atol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_the_default_estimator_depends_on_the_method(method):
    fit = fit_data(study(300), method=method)
    default = "ht" if method in ("algorithm1", "published") else "gformula"
    assert fit.psi().equals(fit.psi(default))


def test_pooled_repeats_its_one_estimate_for_each_version():
    data = study(versions=(2, 3))
    pooled, single = fit_data(data, method="pooled"), fit_data(data, 1, method="algorithm1")
    assert_allclose(pooled.psi("aipw").estimate, np.repeat(single.psi("aipw").estimate, [2, 3]))
    assert not pooled.contrasts(which="consecutive").estimate.any()


def test_intervals_are_normal_without_clusters_and_students_with_them():
    data = study()
    for cluster, law in ((None, stats.norm), (np.arange(900) % 12, stats.t(11))):
        psi = fit_data(data, method="oracle", cluster=cluster).psi(level=0.8)
        margins = np.outer(law.interval(0.8), psi.se)
        assert_allclose([psi.lower, psi.upper], psi.estimate.to_numpy() + margins)


def test_labels_may_be_text_and_versions_may_be_given_in_three_ways():
    data = study()
    names = np.array(["small", "large"])[data.treatment]
    fits = [
        lvsim.fit(data.X, names, data.outcome, versions, method="algorithm1")
        for versions in ((1, 2), {"small": 2, "large": 1}, 2)
    ]
    assert fits[0].labels == ("large", "small")
    assert fits[0].psi().treatment.tolist() == ["large", "small", "small"]
    assert fits[0].psi().equals(fits[1].psi())
    assert_array_equal(fits[0].arms["small"].coef, fits[2].arms["small"].coef)


def test_a_seed_fixes_the_fit_and_the_inputs_are_left_alone():
    data, untouched = study(), study()
    seed = np.random.SeedSequence(5)
    first, again, other = (fit_data(data, method="algorithm1", seed=s) for s in (seed, seed, 6))
    assert_array_equal(first.estimates().estimate, again.estimates().estimate)
    assert first.arms[0].loglik != other.arms[0].loglik
    assert_array_equal(data.X, untouched.X)
    assert_array_equal(data.outcome, untouched.outcome)
