"""Fits in every family, against statsmodels and SciPy, and under every method and solver."""

import subprocess
from io import StringIO
from shutil import which

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lvsim
from lvsim.families import FAMILIES
from lvsim.model.options import ESTIMATORS, INITS, SOLVERS
from tests.families.cases import NAMES, SHAPES, fitted, sample


def reference_fit(name, X, y, keywords):
    """The highest log-likelihood by other software, and the coefficients."""
    design, families = sm.add_constant(X), sm.families
    if name == "binomial":
        both = np.column_stack((y, keywords["trials"] - y))
        fit = sm.GLM(both, design, families.Binomial()).fit(tol=1e-13)
    elif name == "poisson":
        fit = sm.GLM(y, design, families.Poisson(), exposure=keywords["exposure"]).fit(tol=1e-13)
    elif name == "negative_binomial":
        model = sm.NegativeBinomial(y, design, exposure=keywords["exposure"])
        fit = model.fit(model.fit(disp=0).params, method="newton", disp=0)
    else:
        fit = sm.GLM(y, design, families.Gamma(families.links.Log())).fit(tol=1e-13)
        best = optimize.minimize_scalar(
            lambda s: -fit.model.loglike(fit.params, s), bounds=(0.01, 1), options={"xatol": 1e-10}
        )
        return -best.fun, fit.params
    return fit.llf, fit.params[:3]


@pytest.mark.parametrize("name", ["gamma", "poisson", "negative_binomial", "binomial"])
def test_one_version_matches_statsmodels(name):
    X, _, y, _, keywords = sample(name, versions=1)
    mixture, (loglik, coef) = (
        lvsim.fit_mixture(X, y, 1, **keywords),
        reference_fit(name, X, y, keywords),
    )
    assert mixture.loglik == pytest.approx(loglik, abs=1e-6) and mixture.status == "converged"
    assert_allclose(mixture.coef[0], coef, atol=1e-5)


@pytest.mark.parametrize(("name", "scipys"), [("student", stats.t), ("skewed", stats.johnsonsu)])
def test_one_version_matches_scipy(name, scipys):
    y = FAMILIES[name].draw(np.random.default_rng(0), np.full(400, 7.0), *SHAPES[name])

    def polish(function, start, args, disp):
        return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-11, maxfun=9999, disp=0)

    mixture = lvsim.fit_mixture(np.zeros((len(y), 0)), y, 1, family=name)
    best = scipys(*scipys.fit(y, optimizer=polish))
    assert mixture.loglik == pytest.approx(best.logpdf(y).sum(), abs=1e-6)
    assert mixture.coef[0, 0] == pytest.approx(best.mean(), rel=1e-5)


def test_a_hurdle_for_counts_matches_statsmodels():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1))
    y = rng.poisson(np.exp(0.5 + 0.4 * X[:, 0])) * (rng.random(500) < 0.7)
    design, counted = sm.add_constant(X), y > 0
    rest = sm.TruncatedLFPoisson(y[counted], design[counted]).fit(method="newton", disp=0)
    mixture = lvsim.fit_mixture(X, y, 1, family="poisson", spike=0)
    assert mixture.loglik == pytest.approx(
        sm.Logit(counted, design).fit(disp=0).llf + rest.llf, abs=1e-6
    )
    assert_allclose(mixture.coef[0], rest.params, atol=1e-5)


@pytest.mark.skipif(not which("Rscript"), reason="needs R with flexmix")
def test_the_poisson_mixture_of_flexmixs_example():
    code = (
        'data(NPreg, package="flexmix"); write.table(NPreg[c("x", "yp")], col.names=F, row.names=F)'
    )
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    if done.returncode:
        pytest.skip("needs flexmix")
    x, y = np.loadtxt(StringIO(done.stdout)).T
    options = {"family": "poisson", "method": "algorithm1", "tol": 1e-10, "starts": 3}
    assert lvsim.fit_mixture(x, y, 2, np.zeros((len(y), 0)), **options).loglik == pytest.approx(
        -440.6403, abs=1e-3
    )


@pytest.mark.parametrize("name", NAMES)
def test_every_solver_and_start_finds_the_versions(name):
    truth = fitted(name, method="oracle", se=False).psi("gformula")["estimate"]
    variants = [{"solver": solver, "init": "quantile"} for solver in SOLVERS]
    variants += [{"init": init, "starts": 20 if init == "random" else 3} for init in INITS]
    for options in [
        *({"method": "algorithm1", **each} for each in variants),
        {"init": "truth"},
        {},
    ]:
        fit = fitted(name, se=False, **options)
        assert_allclose(
            fit.psi("gformula")["estimate"], truth, rtol=0.1, atol=0.1, err_msg=str(options)
        )


@pytest.mark.parametrize("name", NAMES)
def test_em_never_lowers_the_likelihood(name):
    fit = fitted(name, method="algorithm1", trace=True, tol=1e-9, se=False)
    assert np.diff(fit.arms[0].trace[:, 3]).min() > -1e-7


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in NAMES),
        ("normal", {"spike": True}),
        ("gamma", {"spike": True, "method": "oracle"}),
        ("negative_binomial", {"spike": True, "versions": 1}),
        ("normal", {"curves": [("x1", "x2")]}),
    ],
)
def test_the_sandwich_matches_the_jackknife(name, options):
    options = {"method": "algorithm1", "init": "truth", "tol": 1e-13, "solver": "squarem"} | options
    versions, spike = options.pop("versions", 2), options.pop("spike", False)
    X, treatment, y, version, keywords = sample(name, 4500, versions, seed=2, spike=spike)
    cluster = np.arange(len(y)) % 30

    def fit(rows, **more):
        own = {k: v[rows] if np.ndim(v) else v for k, v in keywords.items()} | options | more
        return lvsim.fit(
            X[rows], treatment[rows], y[rows], versions, true_version=version[rows], **own
        )

    left_out = [fit(cluster != each, se=False).estimates().estimate for each in range(30)]
    errors = fit(cluster >= 0, cluster=cluster).estimates().se
    assert_allclose(errors, np.sqrt(29 * np.var(left_out, axis=0)), rtol=0.08)


@pytest.mark.parametrize("name", NAMES)
def test_all_estimators_the_bootstrap_and_pooled_agree_with_the_scenarios_truth(name):
    trials = {"trials": 200} if name == "binomial" else {}
    data = lvsim.generate("paper", n=3000, p=4, logit_strength=0.5, family=name, seed=2, **trials)
    arrays, keywords = (
        (data.X, data.treatment, data.outcome),
        {"family": name, "trials": data.trials},
    )
    fit, pooled = (
        lvsim.fit(*arrays, 2, **keywords),
        lvsim.fit(*arrays, 2, method="pooled", **keywords),
    )
    for estimator in ESTIMATORS:
        psi = fit.psi(estimator)
        assert (np.abs(psi["estimate"] - list(data.psi.values())) < 3.5 * psi["se"]).all()
    effect = data.means["as_delivered_mean", 1] - data.means["as_delivered_mean", 0]
    assert abs(fit.effects()["estimate"][0] - effect) < 3.5 * fit.effects()["se"][0]
    assert pooled.effects()["estimate"][0] == pytest.approx(effect, rel=0.15)
    resampled = fit.bootstrap(4, workers=1)
    assert not resampled.failed and (resampled.psi()["se"] < 3 * fit.psi()["se"]).all()


class PlainStudent(lvsim.Family):
    shapes = lvsim.Shape("sigma", scaled=True), lvsim.Shape("df", 8, 1.01, 1e4)

    def log_density(self, y, eta, sigma, df):
        return stats.t.logpdf(y, df, eta, sigma)


def test_a_python_family_gives_the_compiled_ones_numbers():
    options = {"method": "algorithm1", "init": "quantile", "tol": 1e-9}
    own, compiled = fitted("student", **options, family=PlainStudent), fitted("student", **options)
    assert_allclose(own.estimates()[1:], compiled.estimates()[1:], rtol=1e-3)
    assert own.arms[0].family == "plainstudent"
    with pytest.raises(lvsim.InputError, match="needs a method draw"):
        own.simulate(10)


def test_an_exception_in_a_python_family_reaches_the_caller():
    class Fragile(PlainStudent):
        def log_density(self, y, eta, sigma, df):
            return super().log_density(y, eta, sigma, df) if np.all(df > 7) else 1 / 0

    with pytest.raises(ZeroDivisionError):
        fitted("student", family=Fragile())


@pytest.mark.parametrize("method", ["algorithm1", "oracle", "stable"])
def test_a_shared_curve_recovers_psi_under_a_curved_outcome(method):
    data = lvsim.generate("nonlinear_outcome", n=2000, seed=3)
    options = {"method": method, "true_version": data.version, "curves": ["x2", "x1*x3"]}
    fit = lvsim.fit(data.X, data.treatment, data.outcome, 2, init="informed", starts=6, **options)
    assert_allclose(fit.contrasts("gformula", which="consecutive")["estimate"], 1.5, atol=0.12)
    inner = fit.model.arms[0]
    curved = inner.layout.split(inner.theta).coef[:, 6:]
    assert fit.arms[0].coef.shape == (2, 6) and curved.shape == (2, 5)
    assert_allclose(curved[0], curved[1], atol=1e-4)
    assert len(fit.coefficients().dropna()) == 2 * 18


def test_versions_get_curves_of_their_own_when_asked():
    X, treatment, y, version, _ = sample("normal", rows=2000)
    y += 0.3 * version * X[:, 0] ** 2
    fit = lvsim.fit(X, treatment, y, 2, curves=[0], share_curves=False)
    assert_allclose(fit.contrasts(which="consecutive")["estimate"], 1.9, atol=0.1)


@pytest.mark.parametrize(("name", "spike"), [("skewed", False), ("poisson", True), ("gamma", True)])
def test_predictions_simulations_and_residuals_agree_with_the_fit(name, spike):
    X, treatment, y, _, keywords = sample(name, 3000, spike=spike)
    fit = lvsim.fit(X, treatment, y, 2, curves=["x1"], **keywords)
    predicted = fit.predict(X, exposure=keywords.get("exposure")).groupby(["treatment", "version"])
    assert_allclose(predicted["mean"].mean(), fit.psi()["estimate"])
    data = fit.simulate(40_000, seed=1)
    assert_allclose(list(data.psi.values()), fit.psi()["estimate"])
    assert data.outcome.mean() == pytest.approx(y.mean(), rel=0.04)
    assert np.mean(data.outcome == 0) == pytest.approx(np.mean(y == 0), abs=0.01)
    assert stats.kstest(fit.quantile_residuals(), "norm").pvalue > 0.05
    wrong = lvsim.fit(X, treatment, y, 1, family="normal")
    assert stats.kstest(wrong.quantile_residuals(), "norm").pvalue < 1e-4


def test_a_binary_outcome_is_binomial_on_its_own_scale_and_has_ratios():
    X, treatment, y, _, _ = sample("normal", versions=1)
    y = y > 0.2
    fit, recoded = lvsim.fit(X, treatment, y, 1), lvsim.fit(X, treatment, 1 + 4.0 * y, 1)
    logits = [sm.Logit(y[treatment == t], sm.add_constant(X[treatment == t])) for t in (0, 1)]
    risks = np.array([each.fit(disp=0).predict(sm.add_constant(X)).mean() for each in logits])
    assert (fit.arms[0].family, fit.arms[0].link) == ("binomial", "logit")
    assert_allclose(fit.psi()["estimate"], risks)
    assert_allclose(recoded.psi()["estimate"], 1 + 4 * risks)
    ratio, resampled = fit.effects(scale="ratio").iloc[0], fit.bootstrap(150, workers=1)
    assert ratio["estimate"] == pytest.approx(risks[1] / risks[0])
    assert ratio["se"] == pytest.approx(resampled.effects(scale="ratio")["se"][0], rel=0.15)
    against_one = lvsim.fit(X, treatment, y, 1, control="1").effects().iloc[0]
    assert against_one["estimate"] == pytest.approx(risks[0] - risks[1])
    assert "barely identifies" in " ".join(lvsim.fit(X, treatment, y, 2).warnings)


X, T, COUNTS = sample("poisson")[:3]


def with_row_7(value):
    return np.where(np.arange(len(COUNTS)) == 7, value, COUNTS + 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": with_row_7(-1), "family": "poisson"}, "row 7 .* is -1.* counts"),
        ({"outcome": with_row_7(2.5), "family": "negative_binomial"}, "row 7 .* is 2.5"),
        ({"outcome": with_row_7(0), "family": "gamma"}, "row 7 .* spike=0"),
        ({"outcome": with_row_7(5000), "trials": 4000}, "row 7 .* 5000 of 4000 trials"),
        ({"exposure": with_row_7(0), "family": "poisson"}, "row 7 .* exposure is 0"),
        ({"family": "binomial"}, "number of trials"),
        ({"exposure": 2}, "'normal' takes no exposure"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"outcome": COUNTS > 9, "family": "normal"}, "binary"),
        ({"outcome": COUNTS > 9, "X": X[:, :0]}, "not identified"),
        ({"outcome": COUNTS > 9, "X": X > 0}, "not identified"),
        ({"curves": ["x3"]}, "curves: 'x3'"),
        ({"spike": "zero"}, "spike must be"),
        ({"control": 2}, "control arm"),
    ],
)
def test_what_cannot_work_is_refused_by_name(changes, message):
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.fit(**{"X": X, "treatment": T, "outcome": COUNTS, "versions": 2} | changes)


def test_a_separated_expert_and_huge_counts_get_a_status():
    separated = lvsim.fit(X, T, X[:, 0] > 0, 1)
    assert separated.arms[0].status == "separated" and "expert separates" in separated.warnings[0]
    wild = lvsim.fit(X, T, np.round(np.exp(40 * X[:, 0])), 2, family="poisson", method="algorithm1")
    assert all(
        arm.status in ("failed", "separated", "converged", "max_iter") for arm in wild.arms.values()
    )
    assert len(wild.psi()) == 4


@pytest.mark.parametrize("versions", [1, 2])
def test_versions_beside_a_floor_are_warned_of(versions):
    data = lvsim.generate("shapes", n=600, shape="floor", gap=4, seed=1)
    fit = lvsim.fit(data.X, data.treatment, data.outcome, versions, spike=-0.5, se=False)
    share = np.mean(data.outcome[data.treatment == 0] == -0.5)
    warning = f"Arm 0: {share:.0%} of outcomes are at the spike -0.5"
    assert any(text.startswith(warning) for text in fit.warnings) == (versions == 2)
