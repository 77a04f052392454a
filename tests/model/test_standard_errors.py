"""Standard errors against a stacked sandwich that is built by numerical differentiation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import lvsim
from studies.benchmark import twin
from tests.model.cases import TIGHT, arrange, fit_data, jacobian, study, twin_estimates


class Stack:
    """All of a fit's models as functions of parameter vectors on the caller's scale."""

    def __init__(self, fit, data, gate):
        self.data, self.versions, self.keys = data, data.versions, fit.estimates("all").keys
        self.oracle = fit.options.base == "oracle"
        self.design = self.gate = self.both = twin.with_intercept(data.X)
        if gate is not None:
            self.gate, self.both = twin.with_intercept(gate), np.hstack((self.design, gate))
        zeta = twin.logit(self.both, np.eye(len(self.versions))[data.treatment])[1:].ravel()
        self.points = [zeta] + [
            np.concatenate((arm.coef.ravel(), arm.gate[1:].ravel(), np.log(arm.sigma)))
            for arm in fit.arms.values()
        ]

    def log_propensity(self, zeta):
        coef = np.pad(zeta.reshape(-1, self.both.shape[1]), ((1, 0), (0, 0)))
        return twin.log_softmax(self.both @ coef.T)

    def mixture(self, arm, theta):
        count = self.versions[arm]
        coef, gate, log_sigma = np.split(theta, [count * self.design.shape[1], -count])
        gate = np.pad(gate.reshape(-1, self.gate.shape[1]), ((1, 0), (0, 0)))
        return twin.Mixture(coef.reshape(count, -1), gate, np.exp(log_sigma))

    def logliks(self, block, point):
        """Each unit's log-likelihood in the treatment model (block 0) or in an arm's mixture."""
        data, units = self.data, np.arange(len(self.design))
        if block == 0:
            return self.log_propensity(point)[units, data.treatment]
        treated = data.treatment == block - 1
        joint = twin.log_joint(self.design, self.gate, data.outcome, self.mixture(block - 1, point))
        seen = joint[units, data.version * treated]
        return treated * (seen if self.oracle else twin.softmax(joint)[1])

    def estimates(self, point, unit_weights=None):
        zeta, *thetas = np.split(point, np.cumsum([len(each) for each in self.points])[:-1])
        prob = np.exp(self.log_propensity(zeta))
        shared = partial(twin_estimates, self.design, self.gate, self.data)
        arms = [
            shared(arm, self.mixture(arm, theta), prob[:, arm], self.oracle, unit_weights)
            for arm, theta in enumerate(thetas)
        ]
        return arrange(self.keys, arms)

    def parameter_influence(self, block):
        """(parameters, n): H⁻¹ s, with lvsim's correction for a mixture's degrees of freedom."""
        scores = partial(jacobian, partial(self.logliks, block), step=1e-4)
        hessian = jacobian(lambda point: scores(point).sum(axis=0), self.points[block], 1e-4)
        influence = np.linalg.solve(-hessian, scores(self.points[block]).T)
        if block == 0:
            return influence
        rows = np.sum(self.data.treatment == block - 1)
        return influence * np.sqrt(rows / (rows - self.versions[block - 1] * self.design.shape[1]))


def spread(influence, cluster):
    if cluster is None:
        return np.linalg.norm(influence, axis=1)
    members = cluster[:, None] == np.unique(cluster[influence.any(axis=0)])
    count = members.shape[1]
    return np.linalg.norm(influence @ members, axis=1) * np.sqrt(count / (count - 1))


@pytest.mark.parametrize(
    ("method", "versions", "own_gate"),
    [("algorithm1", (2, 1, 3), False), ("algorithm1", (2, 2), True), ("oracle", (3, 2), True)],
)
def test_errors_equal_the_numerical_sandwich_with_and_without_clusters(method, versions, own_gate):
    data = study(150 * len(versions), versions, p=2, snr=6, seed=3)
    gate = np.tanh(data.X[:, :1] * data.X[:, 1:]) + 1 if own_gate else None
    data = replace(data, X=data.X * [2, 0.5] + [1, -1], outcome=3 * data.outcome + 5)
    refit = partial(fit_data, data, method=method, init="truth", gate_covariates=gate, **TIGHT)
    stack = Stack(refit(), data, gate)
    point, units = np.concatenate(stack.points), len(data.outcome)
    parts = [stack.parameter_influence(block) for block in range(len(stack.points))]
    influence = jacobian(stack.estimates, point) @ np.vstack(parts)
    influence += jacobian(partial(stack.estimates, point), np.ones(units), 1e-3)
    for cluster in (None, np.random.default_rng(0).integers(25, size=units)):
        fit = refit(cluster=cluster)
        assert_allclose(fit.estimates("all").se, spread(influence, cluster), rtol=1e-3)
        expected = [spread(part[:-k], cluster) for part, k in zip(parts[1:], versions, strict=True)]
        assert_allclose(fit.coefficients().se, np.concatenate(expected), rtol=1e-3)


@pytest.mark.parametrize("method", ["algorithm1", "stable"])
def test_clustered_errors_agree_with_a_jackknife_of_whole_refits(method):
    data, count = study(4000, p=3), 80
    cluster = np.argsort(np.argsort(data.X[:, 2] + data.X[:, 0])) % count
    shock = np.random.default_rng(0).normal(scale=0.08, size=(count, 2))
    y = data.outcome + shock[cluster, data.version]

    def estimates(rows, **options):
        arrays = data.X[rows], data.treatment[rows], y[rows]
        options |= {"method": method, "init": "quantile", "starts": 1, "tol": 1e-10}
        return lvsim.fit(*arrays, 2, **options).estimates()

    refits = [estimates(cluster != left, se=False).estimate for left in range(count)]
    jackknife = np.std(refits, axis=0) * np.sqrt(count - 1)
    assert_allclose(estimates(slice(None), cluster=cluster).se, jackknife, rtol=0.06)


def test_stables_errors_match_the_spread_of_its_estimates():
    results = [fit_data(study(1000, seed=seed)).estimates() for seed in range(150)]
    sd = np.std([result.estimate for result in results], axis=0, ddof=1)
    typical = np.sqrt(np.mean([result.se**2 for result in results], axis=0))
    assert_allclose(typical, sd, rtol=0.2)  # 3.5 Monte Carlo errors


def test_one_versions_coefficient_errors_are_statsmodels_hc1_beyond_one_chunk_of_rows():
    data = study(40_000)
    table = fit_data(data, 1).coefficients().query("treatment == 1")
    rows = data.treatment == 1
    expected = sm.OLS(data.outcome[rows], twin.with_intercept(data.X[rows])).fit(cov_type="HC1")
    assert table.term.tolist() == ["intercept", "x1", "x2", "x3", "x4"]
    assert_allclose(table.estimate, expected.params, rtol=1e-8)
    assert_allclose(table.se, expected.bse, rtol=1e-6)


def test_singular_information_gives_no_number_and_says_why():
    data = study(600, snr=30)
    noise = np.random.default_rng(0).normal(size=600)
    gate = np.where(data.treatment == 0, (data.version - 0.5) * (1 + np.abs(noise)), noise)
    fit = fit_data(data, method="algorithm1", init="truth", gate_covariates=gate)
    psi = fit.psi("gformula")
    assert np.isfinite(psi.estimate).all()
    assert psi.se.isna().tolist() == psi.lower.isna().tolist() == [True, True, False, False]
    assert any(note.startswith("Arm 0") and "singular" in note for note in fit.warnings)


@pytest.mark.parametrize("options", [{"se": False}, {"method": "published"}])
def test_no_errors_are_given_unasked_or_for_early_stopped_logits(options):
    _, estimate, se = fit_data(study(300), **options).estimates()
    assert np.isfinite(estimate).all() and np.isnan(se).all()


@pytest.mark.parametrize("clusters", [1, 3])
def test_an_arm_in_very_few_clusters_draws_a_warning_and_in_one_gets_no_errors(clusters):
    data, units = study(), np.arange(900)
    fit = fit_data(data, cluster=np.where(data.treatment, units % clusters, 10 + units % 50))
    assert fit.psi().se.isna().tolist() == [False, False, clusters == 1, clusters == 1]
    assert any("cluster" in note for note in fit.warnings)
