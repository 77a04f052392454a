"""Families, spikes and curves in studies, and a fit as a scenario."""

from dataclasses import replace
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lvsim
from lvsim.adapter.revisions import METHOD_REVISIONS
from lvsim.adapter.study import build_study
from lvsim.harness.keys import content_key
from lvsim.model import warmup
from lvsim.report.simulation.psi import choice
from tests.families.cases import fitted, sample
from tests.harness.general import run_here
from tests.report.test_study import section

PAPER = {"scenario": "paper", "grid": {"n": 300, "p": 2}}
LOGISTIC = """
import lvsim
from scipy import stats

class Logistic(lvsim.Family):
    shapes = (lvsim.Shape("scale", scaled=True),)

    def log_density(self, y, eta, scale):
        return stats.logistic.logpdf(y, eta, scale)
"""


def method(**table):
    return build_study(PAPER | {"methods": {"m": {"base": "stable"} | table}}).methods["m"]


def test_one_study_crosses_families_right_and_wrong(tmp_path):
    grid = {"n": 400, "outcome": ["binomial", "poisson", "nonlinear_outcome"]}
    methods = {"oracle": {"family": "true", "curves": "true"}, "pooled": {"family": "normal"}}
    results = run_here(tmp_path, 2, scenario="families", grid=grid, methods=methods)
    fits = results.fits(method="oracle")
    assert list(fits.family_fitted[::4]) == ["binomial", "poisson", "normal"]
    assert set(results.fits().status) == {"converged"}
    assert set(results.fits(method="pooled").family_fitted) == {"normal"}
    rows = results.estimates(method="oracle").query("estimator == 'gformula'")
    assert (np.abs(rows.estimate - rows.truth) < 4 * rows.se).all()


def test_a_users_method_gets_the_sizes_that_it_names(tmp_path):
    def counts(rng):
        X, treatment, y, _, keywords = sample("poisson", 50)
        return lvsim.Data(
            X, treatment, y, psi={(0, 0): 1, (1, 0): 1}, exposure=keywords["exposure"]
        )

    methods = {
        "named": lambda X, t, y, exposure, trials: {"a": exposure.min(), "b": trials is None},
        "own_default": lambda X, exposure, y, trials=7: {"a": exposure.max(), "b": trials},
        "whole": lambda data: {"a": data.exposure.min(), "b": data.trials is None},
    }
    least, found = (
        counts(None).exposure.min(),
        run_here(tmp_path, 1, scenario=counts, methods=methods),
    )
    assert found.estimates().estimate.tolist() == [least, 1, 1, 7, least, 1]
    found = run_here(tmp_path / "b", 1, scenario=counts, methods={"pooled": {"family": "true"}})
    assert "gives no one family" in found.fits().message[0]


def test_a_users_family_travels_and_an_edit_makes_its_rows_stale(tmp_path):
    (tmp_path / "mine.py").write_text(LOGISTIC)
    (path := tmp_path / "study.toml").write_text(
        'scenario = "paper"\nreplications = 2\n[grid]\nn = [200]\np = [2]\n'
        '[methods.oracle]\nfamily = "mine:Logistic"\n'
    )
    results = lvsim.run(path, tmp_path / "out", workers=1, report=False, quiet=True)
    assert set(results.fits().family_fitted) == {"logistic"}
    assert results.methods["oracle"]["family"] == "Logistic"
    tables = PAPER | {"methods": {"oracle": {"family": "mine:Logistic"}}}
    before = build_study(tables, path).methods["oracle"].key
    (tmp_path / "mine.py").write_text(LOGISTIC.replace("eta, scale)\n", "eta, 2 * scale)\n"))
    assert build_study(tables, path).methods["oracle"].key != before


def test_a_family_may_be_a_class_or_an_instance_whose_state_counts(tmp_path):
    class Flat(lvsim.Family):
        width = 1.0

        def log_density(self, y, eta):
            return -np.logaddexp((y - eta) / self.width, (eta - y) / self.width)

    wide = Flat()
    wide.width = 2.0
    assert method(family=Flat()).key == method(family=Flat()).key != method(family=wide).key
    methods = {"pooled": {"family": Flat}, "oracle": {"family": wide}}
    assert set(run_here(tmp_path, 1, **PAPER, methods=methods).fits().family_fitted) == {"flat"}


def test_a_fit_is_a_scenario_with_its_own_family_names_and_ordinary_effect(tmp_path):
    names = {"covariate_names": ["age", "dose"], "curves": ["age"]}
    fit = fitted("gamma", versions=1, spike=True, **names)
    true = {"family": "true", "spike": "true", "curves": ["age"], "control": 1}
    grid = {"n": [3000], "gap": [0, 4]}
    results = run_here(tmp_path, 2, scenario=fit, grid=grid, methods={"oracle": true})
    assert list(results.fits().versions_true[::4]) == [1, 2]
    effects = results.estimates().query("estimand == 'ordinary_effect' and estimator == 'ht'")
    assert effects[["treatment", "baseline_treatment"]].values.tolist() == [[0, 1]] * 4
    assert_allclose(effects.truth[:2], -fit.effects().estimate[0])
    assert (np.abs(effects.estimate - effects.truth) < 2 * (effects.upper - effects.estimate)).all()


def test_bic_is_stored_under_the_name_that_its_rule_had_in_the_first_release():
    options = {"base": "stable", "solver": "newton", "init": "informed", "starts": 12}
    options |= {"stop": "per_row", "tol": 1e-8, "max_iter": 500, "se": True, "trace": False}
    assert method(versions="bic").key == content_key(options, "auto", METHOD_REVISIONS["stable"])
    assert method(versions="auto").key != method(versions="bic").key


def test_the_warm_up_takes_only_the_families_that_the_cells_have(monkeypatch):
    seen, toy = set(), warmup._toy
    monkeypatch.setattr(warmup, "_toy", lambda form: seen.add(form.family.name) or toy(form))
    grid = {"n": 300, "family": ["gamma", "student"]}
    study = build_study(
        {"scenario": "paper", "grid": grid, "methods": {"stable": {"family": "true"}}}
    )
    study.methods["stable"].warm_up(print)
    assert seen == {"gamma", "student"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "math:sqrt"}, "subclass of lvsim.Family"),
        ({"curves": ["x3"]}, "curves: 'x3'"),
        ({"control": 2}, "control arm"),
        ({"spike": "zero"}, "spike must be"),
    ],
)
def test_a_wrong_option_is_refused_before_any_work(table, message):
    with pytest.raises(lvsim.InputError, match=message):
        method(**table)


def test_verdicts_are_stored_and_the_report_tells_false_claims_from_right_ones(tmp_path):
    def mislabelled(rng, *, n, told):
        """Both arms have two versions, but the truth speaks of `told` in the second."""
        data = lvsim.generate("paper", n=n, p=2, snr=20, seed=int(rng.integers(99)))
        psi = {key: value for key, value in data.psi.items() if key < (1, told)}
        return replace(data, psi=psi)

    methods = {"auto": {"base": "stable", "versions": "auto", "intervals": "sandwich"}}
    grid = {"n": [500, 600], "told": [1, 2]}
    results = run_here(tmp_path, 2, scenario=mislabelled, grid=grid, methods=methods)
    assert set(results.fits().verdict) == {"versions"}
    assert results.summary().query("estimand == 'ordinary_effect'").truth.notna().all()
    page = section(choice.add, results)
    files = page.files
    table = pd.read_csv(StringIO(files["tables/verdicts.csv"]))
    assert f"effect cover {table.coverage.mean():.1%} ({table.coverage.min():.1%} in" in page.html()
    assert table.false_claims.tolist() == (0.5 * (table.told == 1)).tolist()
    assert (table.false_claims + table.right_claims == 1).all() and table.coverage.notna().all()
    by_n = pd.read_csv(StringIO(files["tables/false-claims-by-n.csv"]))
    assert by_n.values.tolist() == [[1, "auto", 50, 50], [2, "auto", 0, 0]]
