"""The compiled families against their plain twins, and their derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lvsim
from lvsim.families import FAMILIES
from lvsim.families.truncated import Without
from lvsim.model.mixture.workspace import NO_PRIOR, Workspace
from lvsim.model.stable import prior_with
from tests.families.cases import NAMES, fitted


def su(eta, sigma, tails, skew):
    scale = sigma / (tails * np.cosh(skew))
    centred = eta - scale * np.exp(tails**2 / 2) * np.sinh(skew)
    return stats.johnsonsu(-skew / tails, 1 / tails, centred, scale)


SCIPY = {
    "normal": ((0.7,), stats.norm),
    "student": ((0.7, 3.5), lambda eta, sigma, df: stats.t(df, eta, sigma)),
    "skewed": ((0.7, 0.8, -1.2), su),
    "gamma": ((0.7,), lambda eta, s: stats.gamma(1 / s**2, scale=np.exp(eta) * s**2)),
    "lognormal": ((0.7,), lambda eta, s: stats.lognorm(s, scale=np.exp(eta))),
    "weibull": ((0.7,), lambda eta, s: stats.weibull_min(1 / s, scale=np.exp(eta))),
    "poisson": ((), lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": ((0.7,), lambda eta, a: stats.nbinom(1 / a, 1 / (1 + a * np.exp(eta)))),
    "binomial": ((), lambda eta: stats.binom(9, special.expit(eta))),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_density_cdf_mean_and_draws_are_scipys(name):
    family, (shape, frozen) = FAMILIES[name], SCIPY[name]
    given, eta = {"trials": 9} if name == "binomial" else {}, np.full(4000, 0.8)
    reference, y = frozen(eta, *shape), family.draw(np.random.default_rng(0), eta, *shape, **given)
    density = reference.logpmf(y) if family.discrete else reference.logpdf(y)
    assert_allclose(family.log_density(y, eta, *shape, **given), density, atol=1e-10)
    assert_allclose(family.cdf(y, eta, *shape, **given), reference.cdf(y), atol=1e-12)
    assert_allclose(family.mean(eta, *shape, **given), reference.mean())
    assert np.abs(np.mean(y <= y[:99, None], axis=1) - reference.cdf(y)[:99]).max() < 0.03


def test_a_truncated_family_sums_to_one_and_has_its_mean():
    family, y = Without(FAMILIES["negative_binomial"], 0.0), np.arange(1.0, 300)
    mass = np.exp(family.log_density(y, 0.2, 0.5))
    assert mass.sum() == pytest.approx(1) and family.mean(0.2, 0.5) == pytest.approx(mass @ y)
    assert_allclose(family.cdf(y, 0.2, 0.5), mass.cumsum())
    draws = family.draw(np.random.default_rng(0), np.full(20000, 0.2), 0.5)
    assert draws.min() == 1 and draws.mean() == pytest.approx(mass @ y, rel=0.02)


def problem_near_a_fit(name, spike, prior=None):
    inner = fitted(name, rows=1700, spike=spike, se=False, method="oracle").model.arms[0]
    theta = inner.theta + np.random.default_rng(1).normal(0, 0.05, inner.theta.size)
    return lvsim.Problem(Workspace(inner.arm, 2, prior or NO_PRIOR)), theta


CASES = [*((name, False) for name in NAMES), ("poisson", True), ("negative_binomial", True)]


@pytest.mark.parametrize(("name", "spike"), CASES)
def test_the_e_step_matches_its_plain_twin(name, spike):
    problem, theta = problem_near_a_fit(name, spike)
    arm, (coef, shape, _) = problem._work.arm, problem._work.layout.split(theta)
    residual = arm.outcome[:, : arm.rows] - coef @ arm.design.values
    gate = special.log_softmax(problem._work.layout.whole_gate(theta) @ arm.gate.values, axis=0)
    joint = gate + arm.likelihood.log_densities(residual, shape) + arm.loglik_offset / arm.rows
    assert problem.objective(theta) == pytest.approx(special.logsumexp(joint, 0).sum(), rel=1e-12)
    assert_allclose(problem.e_step(theta), special.softmax(joint, axis=0).T, atol=1e-10)


@pytest.mark.parametrize("prior", [None, prior_with(5.0, 3.0)], ids=["plain", "penalised"])
@pytest.mark.parametrize(("name", "spike"), CASES)
def test_the_gradient_and_information_match_differences(name, spike, prior):
    problem, theta = problem_near_a_fit(name, spike, prior)
    steps = 1e-5 * np.eye(theta.size)
    slopes = [(problem.objective(theta + h) - problem.objective(theta - h)) / 2e-5 for h in steps]
    bends = [(problem.gradient(theta - h) - problem.gradient(theta + h)) / 2e-5 for h in steps]
    assert_allclose(problem.gradient(theta), slopes, rtol=1e-6, atol=1e-4)
    assert_allclose(problem.information(theta), bends, rtol=1e-5, atol=1e-3)


class Everything(lvsim.Family):
    """No density, but a formula with every function that can be compiled."""

    shapes, compiled = (lvsim.Shape("a"),), True

    def log_density(self, y, eta, a):
        x = y - eta
        odd = np.tanh(x) + np.arcsinh(a * x) + np.expm1(x / 40) + np.log1p(np.exp(x - 30))
        return (
            odd - np.logaddexp(a, x) - special.gammaln(a * x * x + 1e-3) - np.sqrt(a + x**2) ** 1.5
        )


def test_every_compiled_function_is_numpys_over_a_wide_range():
    from lvsim.model.design import standardize
    from lvsim.model.mixture.arm import new_arm

    design, family = standardize(np.zeros((0, 1))), Everything()
    for x in (-90, -3, -0.04, -1e-9, 0, 1e-5, 0.3, 0.9, 7, 60):
        problem = lvsim.Problem(Workspace(new_arm(design, design, np.zeros(1), family), 1))
        expected = family.log_density(0.0, -x, np.exp(0.2))
        assert problem.objective([-x, 0.2]) == pytest.approx(expected, rel=1e-13, abs=1e-13), x
