"""Weights, sites and recorded versions, through the one step that all families share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import special

import lvsim
from lvsim.families import FAMILIES
from lvsim.model.inference.estimation import Estimation
from lvsim.model.mixture.workspace import NO_PRIOR, Workspace
from lvsim.model.options import INITS, SOLVERS
from lvsim.model.stable import prior_with
from studies.benchmark import twin
from tests.families.cases import sample
from tests.model.cases import TIGHT, jacobian

EXACT = {"method": "algorithm1", "init": "quantile", **TIGHT}
KINDS = ["weights", "version_by", "known_version", "weights version_by known_version"]


def fit_rows(case, rows=slice(None), **options):
    X, treatment, y, _, keywords = case
    keywords = {key: v[rows] if np.ndim(v) else v for key, v in keywords.items()}
    return lvsim.fit(X[rows], treatment[rows], y[rows], 2, **keywords | options)


def assert_same(first, second, error=1e-6, columns=("estimate",)):
    for name in columns:
        pair = (getattr(each.estimates("all"), name) for each in (first, second))
        assert_allclose(*pair, rtol=error, atol=error)
        pair = (each.coefficients()[name] for each in (first, second))
        assert_allclose(*pair, rtol=10 * error, atol=10 * error)


def in_sites(seed=0, sites=60, size=8, gap=2.0):
    """Each site holds both arms, and in each arm it has one version. Its weight follows x1."""
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.arange(sites * size) // size)
    trait = rng.normal(size=sites)
    X = np.column_stack((rng.normal(size=len(site)), trait[site]))
    treatment = (rng.random(len(site)) < special.expit(0.4 * X[:, 0])) * 1
    version = (rng.random((2, sites)) < special.expit(0.5 * trait))[treatment, site] * 1
    y = X @ [1, 0.5] + treatment + gap * version + rng.normal(size=len(site))
    roles = {
        "weights": rng.uniform(0.5, 1.5, len(site)) * (1 + (X[:, 0] > 0)),
        "version_by": site,
        "known_version": np.where(site % 5 == 0, version, np.nan),
    }
    return X, treatment, y, version, roles


def roles_of(case, kinds):
    return {kind: case[4][kind] for kind in kinds.split()}


@pytest.mark.parametrize("spike", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_whole_weights_give_the_fit_of_repeated_rows(name, spike):
    case = sample(name, 500, spike=spike)
    times = np.random.default_rng(1).integers(0, 4, 500)
    repeated = fit_rows(case, np.arange(500).repeat(times), **EXACT)
    assert_same(fit_rows(case, weights=times, **EXACT), repeated)


@pytest.mark.parametrize("name", FAMILIES)
def test_all_versions_known_give_the_oracle(name):
    case = sample(name)
    oracle = fit_rows(case, method="oracle", true_version=1 - case[3])
    known = fit_rows(case, known_version=1 - case[3], **EXACT)
    assert_same(known, oracle, columns=("estimate", "se"))


@pytest.mark.parametrize("name", FAMILIES)
def test_sites_of_one_row_give_the_plain_fit(name):
    case = sample(name)
    sites = fit_rows(case, version_by=np.arange(400)[::-1], **EXACT)
    assert sites.model.arms[0].arm.assignment.site is not None
    assert_same(sites, fit_rows(case, **EXACT), columns=("estimate", "se"))


def problem_of(name, kinds, prior=NO_PRIOR):
    X, _, y, version, keywords = sample(name, 150)
    rng = np.random.default_rng(2)
    site = 2 * rng.integers(20, size=150) + version
    given = {"weights": rng.uniform(0.2, 3, 150), "version_by": site}
    given["known_version"] = np.where(site % 7 == 0, version, np.nan)
    keywords |= {kind: given[kind] for kind in kinds.split()}
    fit = lvsim.fit_mixture(X, y, 2, method="algorithm1", init="quantile", **keywords)._fit
    # Versions that nearly coincide leave every site in doubt, so that much information is hidden.
    theta = fit.theta + rng.normal(0, 0.03, fit.theta.size)
    coef, shape, _ = fit.layout.split(theta)
    coef[:] = rng.normal(0, 0.05, coef.shape)
    shape[:] = rng.normal(0, 0.05, shape.shape)
    return lvsim.Problem(Workspace(fit.arm, 2, prior)), fit, theta


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("name", FAMILIES)
def test_the_step_matches_its_twin_and_its_derivatives_match_differences(name, kinds):
    problem, fit, theta = problem_of(name, kinds)
    arm, (coef, shape, _) = fit.arm, fit.layout.split(theta)
    weights, site, known = arm.assignment
    residual = arm.outcome[:, : arm.rows] - coef @ arm.design.values
    density = arm.likelihood.log_densities(residual, shape) + arm.loglik_offset / arm.design.total
    density -= np.log(2 * np.pi) / 2 * (name == "normal")
    resp, loglik = twin.assign(
        special.log_softmax(fit.layout.whole_gate(theta) @ arm.gate.values, axis=0).T,
        density.T,
        np.ones(150) if weights is None else weights,
        np.arange(150) if site is None else site,
        np.full(150, -1) if known is None else known,
    )
    assert_allclose(problem.e_step(theta), resp, atol=1e-10)
    assert problem.objective(theta) == pytest.approx(loglik, rel=1e-11)
    for problem in (problem, problem_of(name, kinds, prior_with(5.0, 3.0))[0]):  # noqa: B020
        slopes, bends = jacobian(problem.objective, theta), -jacobian(problem.gradient, theta)
        assert_allclose(problem.gradient(theta), slopes, rtol=1e-6, atol=1e-4)
        assert_allclose(problem.information(theta), bends, rtol=1e-5, atol=1e-3)


def test_the_grouped_maximum_of_flexmix_is_reached():
    found = list(Path("/usr/lib/R").glob("*library/flexmix/data/NPreg.*"))
    if not found:
        pytest.skip("R's flexmix, which holds these data, is not installed")
    table = rdata.read_rda(found[0])["NPreg"]
    X = np.column_stack((table.x, table.x**2))
    fit = lvsim.fit_mixture(
        X, table.yn, 2, X[:, :0], version_by=table.id2, method="algorithm1", starts=5, **TIGHT
    )
    # flexmix corrects σ for its degrees of freedom, which keeps it a little below the maximum.
    assert 0 <= fit.loglik + 561.5651 < 0.05


@pytest.mark.parametrize(
    "options",
    [{"solver": solver, "init": "quantile"} for solver in SOLVERS]
    + [{"init": init, "starts": 3} for init in INITS]
    + [{"method": "stable"}],
    ids=str,
)
def test_every_solver_and_start_finds_the_sites_versions_under_their_recorded_numbers(options):
    X, treatment, y, version, roles = in_sites(gap=3)
    roles["known_version"] = 1 - roles["known_version"]  # against the order of ψ
    options = {"method": "algorithm1", "true_version": version, "se": False} | options
    fit = lvsim.fit(X, treatment, y, 2, **roles, **options)
    for label, rows in fit.rows.items():
        resp = pd.DataFrame(fit.arms[label].responsibilities)
        assert resp.groupby(roles["version_by"][rows]).nunique().max().max() == 1
        assert np.mean(resp[0].round() == version[rows]) > 0.97


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("options", [{}, {"family": "student", "spike": 0}], ids=["plain", "spike"])
def test_a_clusters_influence_is_the_derivative_by_its_weight(kinds, options, tilted):
    case = in_sites(gap=2.5)
    X, treatment, y, _, all_roles = case
    roles, site = roles_of(case, kinds), all_roles["version_by"]
    y = np.where(np.arange(len(y)) % 9 == 0, 0, y) if options else y
    tilt = special.expit(X[:, 0]) if tilted else None

    def estimation(factor):
        weights = roles.get("weights", 1.0) * np.where(site == 3, factor, 1.0)
        fit = lvsim.fit(X, treatment, y, 2, **roles | options | EXACT | {"weights": weights})
        return Estimation(fit.model, tilt)

    at = estimation(1.0)
    for (
        fit
    ) in at.model.arms.values():  # The derivative knows nothing of a small sample's correction.
        fit.curvature = fit.curvature._replace(inflation=1.0)
    influence = np.vstack([each.of_units for each in at.influences.values()])[:, site == 3]
    slope = (estimation(1.02).values - estimation(0.98).values)[:-1] / 0.04
    assert_allclose(influence.sum(axis=1), slope, atol=2e-3 * np.abs(slope).max())


@pytest.mark.parametrize("options", [{}, {"versions": 2}, {"versions": "bic", "max_versions": 2}])
def test_the_weights_scale_and_rows_of_no_weight_change_nothing(options):
    X, treatment, y, _, roles = in_sites(gap=4)
    roles.pop("version_by")
    whole = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "arm": treatment, "y": y, **roles})
    junk = pd.DataFrame({"a": [np.nan, 1e200], "y": [np.inf, 3], "weights": 0, "known_version": 99})
    longer = pd.concat((junk, whole), ignore_index=True)
    first, second = (
        lvsim.fit(
            *(table[["a", "b"]], table.arm, table.y),
            weights=table.weights * factor,
            known_version=table.known_version,
            **options,
        )
        for table, factor in ((whole, 1), (longer, 1e-200))
    )
    assert_same(first, second, 1e-7, ("estimate", "se"))
    assert_array_equal(second.rows[1], first.rows[1] + 2)
    assert np.isnan(second.propensity[:2]).all() and len(second.quantile_residuals()) == len(y) + 2
    assert first.arms[1].versions == 2 and "psi" in str(second)


def test_a_lone_mixture_keeps_a_place_for_rows_of_no_weight():
    X, _, y, version, _ = in_sites(gap=4)
    weights, start = np.arange(len(y)) % 3, np.eye(2)[version] * 0.8 + 0.1
    fit = lvsim.fit_mixture(X, y, 2, weights=weights, init=start)
    assert_array_equal(np.isnan(fit.responsibilities[:, 0]), weights == 0)
    assert fit.residuals.shape == start.shape


@pytest.mark.parametrize("kinds", KINDS)
def test_the_bootstrap_and_the_posterior_agree_with_the_sandwich(kinds):
    case = in_sites(sites=240, size=6, gap=4)
    fit = lvsim.fit(*case[:3], 2, intervals="sandwich", site_spread=False, **roles_of(case, kinds))
    sandwich = fit.psi()
    for other in (fit.bootstrap(100, workers=1).psi(), fit.posterior(200, 2, workers=1).psi()):
        assert_allclose(other.se, sandwich.se, rtol=0.3)
        assert (np.abs(other["mean"] - sandwich.estimate) < 0.5 * sandwich.se).all()


def test_a_site_that_is_drawn_twice_stands_for_two_sites():
    case = in_sites()
    whole = lvsim.fit(*case[:3], 1, version_by=case[4]["version_by"]).model.sample
    drawn, rows = whole.resample(np.random.default_rng(0))
    assert set(np.bincount(drawn.site)) == {8} and len(set(whole.site[rows])) < 60


def test_the_verdict_cannot_tell_of_sites_without_a_spread_and_believes_records():
    case = in_sites(gap=1)
    fit = lvsim.fit(*case[:3], site_spread=False, **roles_of(case, "version_by"))
    assert set(fit.verdict().verdict) == {"cannot tell"} and "sites" in fit.verdict().reason[0]
    fit = lvsim.fit(*case[:3], **roles_of(case, "known_version"))
    assert list(fit.verdict().fitted) == [2, 2] and set(fit.verdict().verdict) == {"versions"}


def test_a_simulated_world_has_the_weighted_fits_psi():
    case = in_sites(gap=4)
    fit = lvsim.fit(*case[:3], 2, **roles_of(case, "weights"))
    assert_allclose(list(fit.simulate().psi.values()), fit.psi().estimate)


def test_a_studys_replication_is_the_lone_fit():
    X, treatment, y, _, roles = in_sites()

    def scenario(rng):
        return lvsim.Data(X, treatment, y, psi={(0, 0): 0.0, (1, 0): 1.0}, **roles)

    study = {"scenario": scenario, "methods": {"algorithm1": {"versions": 2, "init": "quantile"}}}
    rebuilt = lvsim.rebuild(study, 0, method="algorithm1").fit
    lone = lvsim.fit(X, treatment, y, 2, method="algorithm1", init="quantile", **roles)
    assert_frame_equal(rebuilt.psi(), lone.psi())


@pytest.mark.parametrize(
    ("role", "value", "message"),
    [
        ("weights", -1, "row 7 .* -1, but weights must be finite and not negative"),
        ("weights", np.inf, "row 7 .* inf, but weights"),
        ("weights", None, "row 7 .* missing, but weights"),
        ("weights", pd.NA, "row 7 .* missing, but weights"),
        ("weights", "heavy", "row 7 .* 'heavy', but must be a number"),
        ("known_version", -1, "row 7 .* -1, which is out of range"),
        ("known_version", 0.5, "row 7 .* 0.5, which is out of range"),
        ("known_version", 2, "row 7 .* 2, which is out of range: arm . has 2 version"),
        ("version_by", None, "version_by is missing .* row 7"),
        ("outcome", np.nan, "outcome has NaN in row 7"),
    ],
)
def test_a_bad_value_is_named_by_the_callers_row(role, value, message):
    X, treatment, y, _, roles = in_sites()
    given = {"outcome": y, "weights": np.arange(len(y)) > 2}
    given[role] = list((roles | given)[role])
    given[role][7] = value
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.fit(X, treatment, versions=2, **given)


def test_what_cannot_go_together_is_refused():
    X, treatment, y, version, roles = in_sites()
    first = int(treatment.argmax())
    with pytest.raises(lvsim.InputError, match=f"row {first} .* all zero in arm 1"):
        lvsim.fit(X, treatment, y, weights=1 - treatment)
    with pytest.raises(lvsim.InputError, match=r"In row \d+ .* same site and arm has"):
        lvsim.fit(X, treatment, y, 2, known_version=version, version_by=np.arange(len(y)) // 40)
    with pytest.raises(lvsim.InputError, match=r"'published' .* neither weights nor version_by"):
        lvsim.fit(X, treatment, y, 2, method="published", weights=roles["weights"])
    with pytest.raises(lvsim.InputError, match=r"2 site\(s\), which cannot hold 3 versions"):
        lvsim.fit(X, treatment, y, 3, version_by=roles["version_by"] % 2)
