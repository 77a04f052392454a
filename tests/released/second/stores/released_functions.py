"""The user's code behind the stores."""

import warnings

import numpy as np

import lvsim

SE = 0.3


def two_arms(rng, *, n, gap=2.0):
    X = rng.normal(size=(n, 1))
    treated = np.arange(n) % 2
    version = treated * rng.integers(2, size=n)
    outcome = X[:, 0] + treated + gap * version + rng.normal(scale=0.5, size=n)
    psi = {("control", 0): 0.0, ("drug", 0): 1.0, ("drug", 1): 1.0 + gap}
    return lvsim.Data(X, np.array(["control", "drug"])[treated], outcome, version, psi=psi)


def halves(X, treatment, outcome, *, rng, shift=0.0):
    low, high = np.array_split(np.sort(outcome[treatment == "drug"]), 2)
    return {
        ("control", 0): (outcome[treatment == "control"].mean() + shift, SE),
        ("drug", 0): (low.mean(), SE),
        ("drug", 1): (high.mean() + 0.01 * rng.random(), SE),
    }


def picky(X, treatment, outcome, *, rng):
    if outcome[0] < 0:
        raise ValueError("the first outcome is negative")
    return halves(X, treatment, outcome, rng=rng)


def whole_fit(X, treatment, outcome, *, versions):
    return lvsim.fit(X, treatment, outcome, versions, method="algorithm1", init="quantile")


def plain_em(problem, theta):
    while True:
        theta = problem.em_step(theta)
        yield theta


class Logistic(lvsim.Family):
    shapes = (lvsim.Shape("scale", scaled=True),)
    location_scale = True

    def log_density(self, y, eta, scale):
        z = (y - eta) / scale
        return z - 2 * np.logaddexp(0, z) - np.log(scale)


def skewed(rng, *, n, shape=4):
    return lvsim.Draw(rng.gamma(shape, 1 / shape, n), truth={"mean": 1, "spread": None})


def t_interval(x):
    return {"mean": lvsim.Estimate(x.mean(), se=x.std(ddof=1) / len(x) ** 0.5, df=len(x) - 1)}


def wary(x, rng, level):
    if x[0] < 0.8:
        warnings.warn(f"The first value is only {x[0]:.2f}.", stacklevel=1)
    means = rng.choice(x, (49, len(x))).mean(axis=1)
    lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
    mean = lvsim.Estimate(x.mean(), lower=lower, upper=upper, p=(means < 1).mean())
    return {"mean": mean, "spread": x.std()}


def too_low(estimates):
    return (estimates.estimate < estimates.truth).mean()
