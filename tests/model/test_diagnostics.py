from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import lvsim
from studies.benchmark import twin
from tests.model.cases import fit_data, study


def warned(fit, words):
    return any(words in note for note in fit.warnings)


def test_diagnostics_and_balance_follow_their_formulas():
    data = study(1500, (2, 3))
    data = replace(data, X=data.X * [1, 5, 0.1, 2] + 3)
    fit, design = fit_data(data), twin.with_intercept(data.X)
    standard = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    for arm, rows in fit.rows.items():
        mixture = fit.arms[arm]
        resp = mixture.responsibilities
        w = twin.weights(design[rows], mixture, np.ones(len(rows)), resp, fit.propensity[rows, arm])
        table, shares = fit.diagnostics().query("treatment == @arm"), resp.mean(axis=0)
        assert_allclose(table.share, shares)
        assert_allclose(table.ess, w.sum(axis=0) ** 2 / (w**2).sum(axis=0))
        assert_allclose(table.max_weight, w.max(axis=0))
        most = len(rows) * special.entr(shares).sum()
        assert_allclose(table.entropy, special.entr(resp).sum() / most)
        balance = fit.balance().query("treatment == @arm")
        for column, weights in (("before", resp), ("after", w)):
            means = (weights / weights.sum(axis=0)).T @ standard[rows]
            assert_allclose(balance[column], means.ravel(), atol=1e-9)


def test_starts_agree_on_clear_versions_and_not_on_noise():
    options = {"method": "algorithm1", "init": "quantile", "starts": 6}
    clear = fit_data(study(snr=20), **options).diagnostics()
    noise = fit_data(study(versions=(1, 1)), 3, **options).diagnostics()
    assert set(clear.starts) == set(clear.starts_agreed) == set(noise.starts) == {6}
    assert noise.starts_agreed.max() < 4


def test_a_sound_fit_has_no_warnings_and_prints_its_estimates():
    fit = fit_data(study(1500))
    assert fit.warnings == []
    assert all(f"{value:.5g}" in str(fit) for value in fit.psi().estimate)


@pytest.mark.parametrize("method", ["stable", "algorithm1"])
def test_versions_that_are_not_there_draw_a_warning(method):
    fit = fit_data(lvsim.generate("no_versions", n=1000), 2, method=method)
    assert sum("not clearly distinguishable" in note for note in fit.warnings) == 2
    assert "Warnings" in str(fit)


def test_poor_overlap_few_clusters_and_tied_outcomes_draw_warnings():
    data = study()
    assert warned(fit_data(study(2000, logit_strength=3)), "overlap is poor")
    assert warned(fit_data(data, cluster=np.arange(900) % 6), "only 6 clusters")
    assert warned(fit_data(replace(data, outcome=np.maximum(data.outcome, 1))), "tied at 1")


def test_few_rows_for_the_parameters_draw_a_warning():
    assert warned(fit_data(study(200)), "are few for 17 parameters")


def test_a_version_that_is_one_outlier_draws_a_warning():
    data = study()
    outcome = data.outcome.copy()
    outcome[np.flatnonzero(data.treatment == 1)[0]] += 500
    fit = fit_data(replace(data, outcome=outcome))
    assert warned(fit, "Arm 1: version 1 holds only 1.0 rows")
    assert not warned(fit, "Arm 0")


def test_a_covariate_that_rules_a_treatment_out_is_named():
    data = study()
    barred = (data.treatment == 0) & (np.arange(900) % 5 == 0)
    X, names = np.column_stack((data.X, barred)), [*"abcd", "barred"]
    fit = fit_data(replace(data, X=X), covariate_names=names)
    assert warned(fit, "Overlap fails: 'barred'")
    assert warned(fit, "Arm 1: 'barred' is constant")
    assert fit.psi("ht").se.isna().all() and fit.psi("gformula").se.notna().all()
    assert not fit.arms[1].coef[:, -1].any()


def test_a_warning_is_a_record_with_its_own_arm_and_the_gravest_come_first():
    rng, arm = np.random.default_rng(0), np.resize([1, 10], 200)
    X = np.column_stack((rng.normal(size=200), rng.normal(size=200) * (arm == 1), np.ones(200)))
    fit = lvsim.fit(X, arm, X[:, 0] + rng.normal(size=200), (2, 1))
    found = fit.cautions()
    assert list(found.columns) == ["code", "severity", "treatment", "text"]
    assert list(found.text) == fit.warnings
    assert found.iloc[:, :3].to_numpy().tolist()[0] == ["indistinct_versions", "serious", 1]
    assert found.set_index("code").treatment["constant_in_arm"] == 10
    assert found.iloc[-1, :3].tolist() == ["left_out", "note", None]
