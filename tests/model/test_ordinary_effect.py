"""The ordinary effect on hard data: its estimators, its bounds, and what it says of itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import lvsim
from lvsim.model.surface import ridge
from lvsim.scenarios.surfaces import WORLDS


def codes(fit):
    return set(fit.cautions()["code"])


def plain(rows=600, seed=0):
    """An effect of 1, under a linear outcome and a logistic treatment."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 2))
    arm = 1 * (rng.random(rows) < expit(0.7 * X[:, 0]))
    return X, arm, X @ (1, -0.5) + arm + rng.normal(size=rows)


@pytest.mark.parametrize("design", WORLDS)
def test_the_effect_holds_on_a_surface_that_the_model_misses(design):
    data = lvsim.generate("surfaces", design=design, seed=3)
    fit = lvsim.fit(data.X, data.treatment, data.outcome, intervals="sandwich")
    assert data.outcome.std() == pytest.approx(1.05, abs=0.2)
    for target, (psi, _) in data.targets.items():
        assert fit.effects(target=target).estimate[0] == pytest.approx(
            psi[1, 0] - psi[0, 0], abs=0.1
        )
    assert "versions" not in set(fit.verdict().verdict)
    assert ("surface" in codes(fit)) == (fit.effects().predicted_by[0] != "model")
    assert np.all(
        (data.outcome.min() < fit.psi().estimate) & (fit.psi().estimate < data.outcome.max())
    )


def test_the_surface_is_free_of_order_and_units_and_is_resampled():
    data = lvsim.generate("surfaces", design="incomes", n=400, seed=1)
    fit, rows = lvsim.fit(data.X, data.treatment, data.outcome), np.arange(400)[::-1]
    other = lvsim.fit(7 * data.X[rows, ::-1], data.treatment[rows], 10 * data.outcome[rows])
    own, columns = fit.effects(), ["estimate", "se"]
    assert own.predicted_by[0] == "surface"
    assert "smooth surface" in " ".join(str(fit).split())
    assert_allclose(other.effects()[columns], 10 * own[columns], rtol=1e-4)
    resampled = fit.bootstrap(20, workers=1).effects()
    assert resampled.estimate[0] == own.estimate[0]
    assert 0.5 < resampled.se[0] / own.se[0] < 2


@pytest.mark.parametrize("cluster", [None, np.arange(40) % 5])
def test_held_out_residuals_are_those_of_fits_without_the_rows(cluster, monkeypatch):
    monkeypatch.setattr("lvsim.model.surface._PENALTIES", np.array([1e-12]))
    terms, y = np.split(np.random.default_rng(0).normal(size=(4, 40)), [3])
    design, group = np.vstack((np.ones(40), terms)).T, np.arange(40) if cluster is None else cluster
    fits = [np.linalg.lstsq(design[group != each], y[0, group != each])[0] for each in group]
    assert_allclose(ridge(terms, y[0], cluster).left, y[0] - np.vecdot(design, fits), atol=1e-8)


def test_a_right_model_keeps_its_precision():
    fit = lvsim.fit(*plain())
    own, model = fit.effects().iloc[0], fit.effects("gformula").iloc[0]
    assert own.predicted_by == "model"
    assert own.se == pytest.approx(model.se, rel=0.04)
    assert abs(own.estimate - model.estimate) < 0.5 * model.se


def test_a_right_treatment_model_mends_a_wrong_outcome_model():
    rng = np.random.default_rng(0)
    arm = rng.random(20_000) < expit((x := rng.uniform(-2, 2, 20_000)) - 1)
    fit = lvsim.fit(x, arm, rng.normal(arm + x + x**2), 1)
    assert abs(fit.effects().estimate[0] - 1) > 0.2
    assert fit.effects("aipw").estimate[0] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
@pytest.mark.parametrize("estimator", ["ht", "hajek", "gformula", "aipw"])
def test_with_one_version_an_effect_is_the_contrast_of_its_estimator(estimator, target):
    fit = lvsim.fit(*plain(), 1, target=target)
    effect, contrast = fit.effects(estimator), fit.contrasts(estimator)
    assert_allclose(effect.estimate, contrast.estimate)
    assert_allclose(effect.se, contrast.se, rtol=0.03 if estimator == "aipw" else 1e-6)


@pytest.mark.parametrize("options", [{"curves": [0]}, {"family": "gamma"}, {}])
def test_no_model_runs_away_at_a_unit_far_beyond_its_arm(options):
    X, arm, y = plain()
    y = np.exp(0.3 * y) if "family" in options else y + ("curves" in options) * X[:, 0] ** 2
    usual, far = lvsim.fit(X, arm, y, **options), np.flatnonzero(arm)[5]
    X[far, 0] = 300
    fit = lvsim.fit(X, arm, y, **options)
    assert fit.psi().estimate[0] == pytest.approx(usual.psi().estimate[0], abs=0.05)
    assert fit.effects().estimate[0] == pytest.approx(usual.effects().estimate[0], abs=0.1)
    held = fit.cautions().query("code in ('wild_prediction', 'held_curve') and treatment == 0")
    assert f"row {far} " in held.text.item()


@pytest.mark.parametrize(("column", "value"), [("y", 999), ("y", -1e9), ("x", 9999)])
def test_a_wild_cell_is_named_by_its_row_in_the_file(column, value, tmp_path):
    X, arm, y = plain(300)
    table = pd.DataFrame({"x": X[:, 0], "arm": arm, "y": y})
    table.loc[3, "y"], table.loc[200, column] = np.nan, value
    table.to_csv(tmp_path / "t.csv", index=False)
    fit = lvsim.fit_table(tmp_path / "t.csv", "y", "arm", ["x"])
    row = fit.dropped_rows().row[0] + 197
    assert any(f"is {value:g} in row {row}, far" in text for text in fit.warnings)
    assert np.isfinite(fit.effects().lower[0])


def test_a_covariate_of_few_clusters_gets_no_curve_but_one_within_them_does():
    for seed in range(3):
        rng, person = np.random.default_rng(seed), np.arange(400) // 20
        age, dose = rng.normal(size=20)[person], rng.normal(size=400)
        y = rng.normal(size=20)[person] + dose**2 + 0.5 * rng.normal(size=400)
        fit = lvsim.fit(np.c_[age, dose], person % 2, y, cluster=person)
        assert {name for curve in fit.curves for name in curve} == {"x2"}
        assert abs(fit.effects().estimate[0]) < 1.5


@pytest.mark.parametrize("versions", ["auto", 1])
def test_an_arm_without_events_gets_the_exact_limit(versions):
    X, arm, y = plain(120)
    fit = lvsim.fit(X, arm, (y > 0) * (1 - arm), versions)
    limit = 1 - 0.025 ** (1 / arm.sum())
    for source in (fit, fit.bootstrap(10, workers=1)):
        assert source.psi().upper[1] == pytest.approx(limit, rel=1e-3)
        effect, ratio = source.effects().iloc[0], source.effects(scale="ratio").iloc[0]
        assert effect.upper - effect.estimate > limit
        assert limit < ratio.upper < 0.5
    assert "no_events" in codes(fit)


@pytest.mark.parametrize("versions", ["auto", 1])
def test_a_site_without_events_leaves_the_intervals_as_they_were(versions):
    X, arm, y = plain()
    isle = np.arange(600) < 12
    fit = lvsim.fit(np.c_[X, isle], arm, (y > 0.5) & ~isle, versions)
    rest = lvsim.fit(X[12:], arm[12:], y[12:] > 0.5, versions)
    for frame in (lvsim.Fit.effects, lvsim.Fit.psi):
        assert_allclose(frame(fit).se, frame(rest).se, rtol=0.15)


def test_poor_overlap_points_to_the_targets_that_the_data_can_answer():
    X, _, y = plain()
    arm = np.random.default_rng(2).random(600) < expit(3 * X[:, 0] - 3)
    fit = lvsim.fit(X, arm, y)
    assert any("extrapolation" in text and "'overlap'" in text for text in fit.warnings)
    assert "rests on extrapolation" in " ".join(str(fit).split())
    assert "poor_overlap" not in codes(fit.for_target("overlap"))


def test_the_robustness_value_is_that_of_least_squares_in_a_trial():
    """Cinelli and Hazlett's formula, from the t statistic of the regression."""
    sm = pytest.importorskip("statsmodels.api")
    X, _, y = plain(2000)
    arm = 1 * (np.random.default_rng(3).random(2000) < expit(0.3 * X[:, 1]))
    regression = sm.OLS(y := y + 0.5 * arm, sm.add_constant(np.c_[arm, X])).fit()
    f = regression.tvalues / np.sqrt(regression.df_resid)
    found = lvsim.fit(X, arm, y).confounding().iloc[0]
    expected = (np.sqrt(f[1] ** 4 + 4 * f[1] ** 2) - f[1] ** 2) / 2
    assert found.robustness == pytest.approx(expected, rel=0.03)
    assert 0 < found.robustness_of_interval < found.robustness
    assert found.strongest == "x2"
    assert found.r2_outcome == pytest.approx(f[3] ** 2 / (1 + f[3] ** 2))
