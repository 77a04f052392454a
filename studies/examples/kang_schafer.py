"""Kang and Schafer's (2007) estimators of a mean. `python kang_schafer.py` prints the table."""

import numpy as np
from scipy.special import expit

import lvsim


def draw(rng, *, n):
    """A model is correct if it uses z, and incorrect if it uses the transformed x."""
    z1, z2, z3, z4 = z = rng.normal(size=(4, n))
    y = 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + rng.normal(size=n)
    seen = rng.random(n) < expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4)
    x = [np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2]
    designs = {"correct": np.c_[np.ones(n), z.T], "incorrect": np.c_[np.ones(n), *x]}
    return lvsim.Draw((designs, seen, y[seen]), truth={"mean": 210})


def propensities(data):
    """The shared step: both logistic models of being seen, by Newton's method."""
    (designs, seen, _), fitted = data, {}
    for name, X in designs.items():
        coef = np.zeros(X.shape[1])
        for _ in range(10):
            p = expit(X @ coef)
            coef += np.linalg.solve(X.T * (p * (1 - p)) @ X, X.T @ (seen - p))
        fitted[name] = expit(X @ coef)[seen]
    return fitted


def estimate(data, propensities, approach, pi_model, y_model):
    designs, seen, y = data
    X, w = designs[y_model], 1 / propensities[pi_model]
    root = np.sqrt(w) if approach == "WLS" else np.ones_like(w)
    m = X @ np.linalg.lstsq(X[seen] * root[:, None], y * root, rcond=None)[0]
    corrected = m.mean() + w @ (y - m[seen]) / len(m)
    return {"mean": {"IPW": w @ y / w.sum(), "BC-OLS": corrected}.get(approach, m.mean())}


def percent_bias(estimates):
    return 100 * (estimates.estimate - estimates.truth).mean() / estimates.estimate.std()


if __name__ == "__main__":
    results = lvsim.run(__file__.removesuffix(".py") + ".toml", report=False)
    labels = {"pi_model": "π-model", "y_model": "y-model", "median_abs_error": "MAE"}
    measures = ["bias", "% Bias", "rmse", "median_abs_error"]
    print(results.table(measures, ["n", *results.swept], digits=2, labels=labels))
