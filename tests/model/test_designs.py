"""Targets, surveys and few clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from typer.testing import CliRunner

import lvsim
from lvsim import InputError
from lvsim.cli import app
from lvsim.model.choice.view import ArmView
from lvsim.model.inference.estimation import Estimation
from studies.benchmark import designs


def varied(rows=500, seed=0):
    """The effect is 1 + x1, and the treated have high x1."""
    rng = np.random.default_rng(seed)
    X, chance, mean, effect = designs.units(rng, rows)
    arm = 1 * (rng.random(rows) < chance)
    return X, arm, rng.normal(mean + arm * effect)


def test_each_target_averages_the_arms_regressions_over_its_own_units():
    X, arm, y = varied()
    fit, design = lvsim.fit(X, arm, y, 1), np.c_[np.ones(500), X]
    means = [design @ np.linalg.lstsq(design[arm == a], y[arm == a])[0] for a in (0, 1)]
    cases = ("treated", arm), ("treated:0", 1 - arm), ("overlap", fit.propensity.prod(axis=1))
    for target, tilt in (*cases, (X[:, 1] > 0,) * 2):
        expected = np.average(means, 1, tilt)
        assert_allclose(fit.psi(target=target).estimate, expected, rtol=1e-6)
        assert_allclose(fit.contrasts(target=target).estimate, np.diff(expected), rtol=1e-6)
        assert fit.effects(target=target).equals(lvsim.fit(X, arm, y, 1, target=target).effects())
    assert_allclose(fit.psi().estimate, np.mean(means, axis=1))


@pytest.mark.parametrize("target", ["treated:2", "overlap"])
def test_a_fitted_targets_influence_is_the_derivative_by_a_rows_weight(target):
    data = lvsim.generate("paper", n=450, p=2, versions=(2, 1, 2), seed=1)
    options = {"method": "oracle", "true_version": data.version, "target": target}

    def estimation(weights):
        fit = lvsim.fit(
            data.X, data.treatment, data.outcome, data.versions, weights=weights, **options
        )
        arms = {
            k: replace(each, curvature=each.curvature._replace(inflation=1.0))
            for k, each in fit.model.arms.items()
        }
        return Estimation(replace(fit.model, arms=arms))

    whole = np.vstack([each.of_units for each in estimation(None).influences.values()])
    for row in (0, 7, 20):
        more, less = (estimation(1 + step * (np.arange(450) == row)) for step in (0.01, -0.01))
        assert_allclose(whole[:, row], (more.values - less.values)[:-1] / 0.02, atol=2e-5)


def test_the_treated_keep_their_own_mean_under_any_link():
    X, arm, y = varied()
    fit = lvsim.fit(X**3, arm, y > 1, 1, target="treated")
    for estimator in ("ht", "hajek", "gformula", "aipw"):
        assert fit.psi(estimator).estimate[1] == pytest.approx(np.mean(y[arm == 1] > 1), abs=1e-4)


def test_the_rows_weights_give_the_weighting_estimators():
    data = lvsim.generate("paper", n=600, p=3, seed=2)
    sampled = np.arange(600) % 4
    fit = lvsim.fit(data.X, data.treatment, data.outcome, 2, weights=sampled, target="overlap")
    frame, y = fit.weights().assign(y=data.outcome), data.outcome
    assert frame.weight.isna().tolist() == (sampled == 0).tolist()
    arms = [rows for _, rows in frame.groupby("treatment")]
    psi = [np.average(rows.y, weights=rows[f"version_{k}"]) for rows in arms for k in (0, 1)]
    assert_allclose(psi, fit.psi("hajek").estimate)
    means = [np.average(y[rows.row], weights=rows.weight) for rows in arms]
    assert_allclose(np.diff(means), fit.effects("hajek").estimate)


def test_targets_that_cannot_be_met_are_refused_with_the_remedy():
    X, arm, y = varied(120)
    words = np.array(["placebo", "drug"])[arm]
    for treatment, given, message in [
        (arm, {"target": arm}, "no weight in arm 0.*target='treated'"),
        (arm, {"target": -y}, "not negative"),
        (arm, {"target": np.ones(5)}, "target_weights"),
        (arm, {"target": "treatd"}, "Did you mean 'treated'"),
        (arm, {"target": "treated:7"}, "arm in the target"),
        (words, {"target": "treated"}, "ambiguous.*with control"),
        (np.arange(120) % 3, {"target": "treated"}, "ambiguous.*'treated:2'"),
        (arm, {"strata": np.minimum(np.arange(120), 1)}, "Stratum 0 has only one row.*Merge"),
        (arm, {"strata": X[:, 0] > 0, "cluster": X[:, 0] > -1}, "only one cluster"),
    ]:
        with pytest.raises(InputError, match=message):
            lvsim.fit(X, treatment, y, 1, **given)
    named = lvsim.fit(X, words, y, 1, control="placebo", target="treated")
    assert_allclose(
        named.effects().estimate, lvsim.fit(X, arm, y, 1).effects(target="treated").estimate
    )
    with pytest.raises(InputError, match="for_target"):
        named.bootstrap(3, workers=1).effects(target="all")


def test_a_table_and_the_command_line_take_a_target_by_name_or_by_column(tmp_path):
    X, arm, y = varied(200)
    table = pd.DataFrame({"x": X[:, 0], "old": 1 * (X[:, 1] > 0), "arm": arm, "y": y})
    table.loc[4, "y"] = np.nan
    fit = lvsim.fit_table(table, "y", "arm", ["x"])
    expected = lvsim.fit_table(table, "y", "arm", ["x"], target="old").effects()
    for target in (table.old[::-1], table.old.to_numpy(), table.old.drop(4).to_numpy()):
        pd.testing.assert_frame_equal(fit.effects(target=target), expected)
    table.to_csv(file := tmp_path / "t.csv", index=False)
    command = ["fit", str(file), "--outcome=y", "--treatment=arm", "--covariates=x", "--quiet"]
    for target, frame in ("old", expected), ("treated", fit.effects(target="treated")):
        shown = CliRunner().invoke(app, [*command, "--target", target]).output
        assert f"{frame.estimate[0]:.3f} [" in shown
        assert ", among the" in shown


def test_a_study_compares_each_target_with_its_own_truth(tmp_path):
    methods = {
        name: {"base": "pooled", "control": 0, "target": name} for name in ("all", "treated")
    }
    study = {
        "scenario": "surfaces",
        "grid": {"design": ["incomes"], "n": [100]},
        "methods": methods,
    }
    found = lvsim.run(
        study | {"replications": 2}, tmp_path, workers=1, quiet=True, report=False
    ).estimates()
    truths = found.query("estimand == 'ordinary_effect'").groupby("method").truth.first()
    z = np.random.default_rng(0).normal(size=(3, 400_000))
    treated = np.average(z[0], weights=expit(np.array([0.8, -0.5, 0.3]) @ z))
    assert_allclose(truths, np.array([0.5, 0.5 + 0.3 * treated]) / 1.35, atol=0.002)


@pytest.mark.parametrize("versions", ["auto", 1])
@pytest.mark.parametrize("clustered", [True, False])
def test_a_surveys_error_is_the_linearised_one_with_the_designs_freedom(versions, clustered):
    given = designs.survey(np.random.default_rng(0))
    rows = pd.DataFrame({name: values for name, values in given.items() if name != "X"})
    if not clustered:
        given["cluster"], rows["cluster"] = None, rows.index
    fit = lvsim.fit(**given | {"X": np.zeros((len(rows), 0))}, versions=versions)
    share = rows.weights / rows.groupby("treatment").weights.transform("sum")
    mean = (share * rows.outcome).groupby(rows.treatment).transform("sum")
    rows["z"] = (2 * rows.treatment - 1) * share * (rows.outcome - mean)
    units = rows.groupby(["strata", "cluster"]).z.sum().groupby("strata")
    effect, freedom = fit.effects().iloc[0], units.size().sum() - 8
    assert effect.estimate == pytest.approx(
        mean[rows.treatment].mean() - mean[~rows.treatment].mean()
    )
    assert effect.se == pytest.approx(np.sqrt(units.var() @ units.size()), rel=0.01)
    assert (effect.upper - effect.estimate) / effect.se == pytest.approx(
        stats.t(freedom).ppf(0.975)
    )
    if versions == 1:
        assert fit.bootstrap(150, workers=1).effects().se[0] == pytest.approx(effect.se, rel=0.2)


def test_the_verdict_judges_no_more_rows_than_the_weights_are_worth():
    X, arm, y = varied(2000)
    weights = np.where(y > 1, 1.0, 3.0)
    sample = lvsim.fit(X, arm, y, 1, weights=weights).model.sample
    judged = ArmView(sample, np.arange(2000), "none").sample.outcome
    assert 0.8 < len(judged) / (weights.sum() ** 2 / (weights @ weights)) <= 1
    assert np.mean(judged > 1) == pytest.approx(np.average(y > 1, weights=weights), abs=0.04)


@pytest.mark.parametrize("versions", ["auto", 1])
def test_even_clusters_give_the_two_sample_error_of_their_means(versions):
    rng, cluster = np.random.default_rng(0), np.arange(200) // 20
    y = rng.normal(size=10)[cluster] + rng.normal(size=200)
    effect = (
        lvsim.fit(np.zeros((200, 0)), cluster < 3, y, versions, cluster=cluster).effects().iloc[0]
    )
    means = y.reshape(10, 20).mean(axis=1)
    assert effect.se == pytest.approx(
        np.hypot(stats.sem(means[:3]), stats.sem(means[3:])), rel=0.01
    )
    freedom = (1 / 3 + 1 / 7) ** 2 / (1 / 18 + 1 / 294)  # Welch's, under equal variances
    assert (effect.upper - effect.estimate) / effect.se == pytest.approx(
        stats.t(freedom).ppf(0.975)
    )


def test_ten_uneven_clusters_of_which_three_are_treated_cover():
    rng, draw = np.random.default_rng(1), designs.DESIGNS["10 uneven clusters, 3 treated"]
    effects = pd.concat([lvsim.fit(**draw(rng), versions=1).effects() for _ in range(150)])
    assert np.mean((effects.lower < 1) & (effects.upper > 1)) > 0.92
