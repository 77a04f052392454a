"""Data for the model's tests, and the bridge from a fit to the NumPy twin."""

from typing import NamedTuple

import numpy as np

import lvsim
from studies.benchmark import twin

TIGHT = {"stop": "per_row", "tol": 1e-15, "max_iter": 20_000}


class ArmData(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    version: np.ndarray

    @property
    def design(self):
        return twin.with_intercept(self.X)

    def softened_truth(self):
        count = self.version.max() + 1
        return 0.7 * np.eye(count)[self.version] + 0.3 / count


def one_arm(rows=400, p=3, versions=2, gap=3.0, seed=0):
    """Versions `gap` noise SDs apart, on covariates that are neither centred nor scaled."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, p))
    scores = z @ rng.normal(scale=0.5, size=(p, versions))
    version = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    slopes = 1 + 0.3 * rng.normal(size=(versions, p))
    y = gap * version + np.vecdot(z, slopes[version]) + rng.normal(size=rows)
    return ArmData(z * np.geomspace(0.3, 8, p) + np.arange(p) - 1, 50 + 7 * y, version)


def study(n=900, versions=(2, 2), seed=0, **changes):
    """The paper's design with mild logits, so that weights are tame and maxima are interior."""
    settings = {"p": 4, "snr": 8, "logit_strength": 0.5} | changes
    return lvsim.generate("paper", n=n, versions=versions, seed=seed, **settings)


def fit_data(data, versions=None, **options):
    versions = data.versions if versions is None else versions
    options = {"true_version": data.version} | options
    return lvsim.fit(data.X, data.treatment, data.outcome, versions, **options)


def as_twin(mixture):
    return twin.Mixture(mixture.coef, mixture.gate, mixture.sigma)


def assert_same_mixture(actual, expected, error):
    for name in twin.Mixture._fields:
        pair = getattr(actual, name), getattr(expected, name)
        np.testing.assert_allclose(*pair, rtol=error, atol=error, err_msg=name)


def twin_estimates(design, gate_design, data, arm, mixture, propensity, oracle, unit_weights=None):
    """The twin's estimates for one arm at the given parameters."""
    if oracle:
        resp = data.version[:, None] == np.arange(len(mixture.sigma))
    else:
        resp = twin.e_step(design, gate_design, data.outcome, mixture)[0]
    w = twin.weights(gate_design, mixture, data.treatment == arm, resp, propensity)
    return twin.estimates(design, gate_design, data.outcome, mixture, w, unit_weights)


def arrange(keys, arms):
    """The twin's estimates per arm, in the order of a fit's keys and with the contrasts formed."""
    return np.array(
        [
            arms[t][estimator, "psi", v] - arms[s][estimator, "psi", u]
            if estimand == "contrast"
            else arms[t][estimator, estimand, v]
            for estimator, estimand, t, v, s, u in keys
        ]
    )


def jacobian(function, point, step=1e-5):
    """Central differences; the last axis runs over the point's coordinates."""
    moves = step * np.eye(len(point))
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.stack(slopes, axis=-1)
