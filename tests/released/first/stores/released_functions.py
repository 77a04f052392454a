"""The user's code behind the stores `own`, `target` and `built_in`."""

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
