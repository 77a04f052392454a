"""Awkward outcomes and families: each is fitted rightly, gets a status, or is refused by name."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lvsim
from lvsim.families import FAMILIES
from lvsim.model.mixture.likelihood import differences
from tests.families.cases import NAMES, fitted, sample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X, T, COUNTS = sample("poisson", 300)[:3]
AMOUNTS = sample("gamma", 300, versions=1)[2]


@pytest.mark.parametrize("name", NAMES)
def test_the_sandwichs_exact_slopes_match_differences(name):
    inner = fitted(name, method="oracle", spike=True, se=False).model.arms[0]
    likelihood, shape = inner.arm.likelihood, inner.layout.split(inner.theta).shape

    def moved(move):
        return likelihood.log_densities(inner.residual - move[0], shape + move[1:])

    size = 1 + shape.shape[1]
    expected = [differences(moved, size, (j,)) for j in range(size)]
    assert_allclose(likelihood.slopes(inner.residual, shape), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("unit", [1e6, 1e9, 1e12])
def test_huge_negative_binomial_counts_give_the_gamma_fit(unit):
    counts = lvsim.fit(X, T, np.round(AMOUNTS * unit), 1, family="negative_binomial").psi()
    gamma = lvsim.fit(X, T, AMOUNTS * unit, 1, family="gamma").psi()
    assert_allclose(counts[["estimate", "se"]], gamma[["estimate", "se"]], rtol=0.01)


def test_counts_beyond_numpys_range_are_simulated_and_an_overflow_is_refused():
    fit = lvsim.fit(X, T, np.round(AMOUNTS * 1e20), 1, family="poisson")
    assert fit.simulate(5000).outcome.mean() == pytest.approx(AMOUNTS.mean() * 1e20, rel=0.03)
    far = np.where((np.arange(300) == T.argmax())[:, None], 1e5, X)
    held = lvsim.fit(far[:, :1], T, COUNTS, 1, family="poisson")
    assert held.predict(far[:, :1])["mean"].max() < 10 * COUNTS.max()
    assert "wild_prediction" in set(held.cautions()["code"])
    fit = lvsim.fit(far[:, :1], T, COUNTS, 1, family="poisson", method="algorithm1")
    assert np.isinf(fit.predict(far[:, :1])["mean"]).any()
    assert "a mean of inf" in " ".join(fit.warnings)
    with pytest.raises(lvsim.InputError, match="overflows"):
        fit.simulate()


def test_a_constant_arm_collapses_under_gamma_and_keeps_its_mean():
    fit = lvsim.fit(X, T, np.where(T, AMOUNTS, 3.0), 1, family="gamma")
    assert fit.arms[0].status == "collapsed" and fit.psi()["estimate"][0] == pytest.approx(3)


@pytest.mark.parametrize("value", [-1, 0.5])
def test_a_spike_that_is_no_count_takes_nothing_from_the_counts(value):
    y, rest = np.random.default_rng(0).poisson(1.0, 300), X[:, 1] < 0.5
    spiked = lvsim.fit_mixture(X[:, :1], np.where(rest, y, value), 1, family="poisson", spike=value)
    assert_allclose(spiked.coef, lvsim.fit_mixture(X[rest, :1], y[rest], 1, family="poisson").coef)


def test_spikes_and_tests_that_make_no_sense_are_refused():
    with pytest.raises(lvsim.InputError, match="binary, so a spike"):
        lvsim.fit(X, T, COUNTS > 9, 1, spike=0)
    with pytest.raises(lvsim.InputError, match="impossible with 5 trials"):
        lvsim.fit(X, T, np.minimum(COUNTS, 5 + 4 * T), 1, trials=5 + 4 * T, spike=9)
    with pytest.raises(lvsim.InputError, match="not identified"):
        lvsim.fit(X[:, :0], T, COUNTS > 9, 1).test_versions(3, workers=1)


@dataclass  # which cannot be hashed
class Quartic(lvsim.Family):
    """The generalised normal distribution of power 4."""

    width: float
    compiled = True

    def log_density(self, y, eta):
        return -(((y - eta) / self.width) ** 4) - np.log(1.8128049541109543 * self.width)


def test_a_compiled_family_follows_its_attributes_and_survives_pickling():
    family = Quartic(1.0)
    for family.width in (1.0, 2.0):
        fit = pickle.loads(pickle.dumps(lvsim.fit(X, T, AMOUNTS, 1, family=family)))
        density = stats.gennorm.logpdf(fit.arms[0].residuals, 4, scale=family.width)
        assert fit.arms[0].loglik == pytest.approx(density.sum())
        assert np.isfinite(fit.psi()["se"]).all()


def normal(self, y, eta, sigma):
    return stats.norm.logpdf(y, eta, sigma)


SIGMA = FAMILIES["normal"].shapes


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, r"must take \(y, eta\)"),
        ({"shapes": SIGMA[0]}, "must be a tuple"),
        ({"shapes": (lvsim.Shape("sigma", 5, 1, 2),)}, "between its limits"),
        ({"shapes": SIGMA, "link": "logit"}, r"\(y, eta, sigma, trials\)"),
        ({"shapes": SIGMA, "link": "probit"}, "link"),
        ({"shapes": SIGMA, "link": "log", "location_scale": True}, "location_scale"),
        ({"shapes": SIGMA, "draw": lambda self, eta: eta}, r"draw .* \(rng, eta, sigma\)"),
        ({"shapes": SIGMA, "compiled": True}, "cannot be compiled"),
        ({"__init__": lambda self, width: None}, "Give an instance"),
    ],
)
def test_a_family_whose_parts_do_not_fit_is_refused(members, message):
    family = type("Mine", (lvsim.Family,), {"log_density": normal} | members)
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.fit(X, T, AMOUNTS, 1, family=family)
