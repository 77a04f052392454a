"""Small data sets from each family."""

import numpy as np

import lvsim
from lvsim.families import FAMILIES

NAMES = [name for name in FAMILIES if name != "normal"]
SHAPES = {
    "normal": (0.3,),
    "student": (0.25, 4),
    "skewed": (0.25, 0.6, 1.0),
    "gamma": (0.3,),
    "lognormal": (0.2,),
    "weibull": (0.25,),
    "negative_binomial": (0.06,),
}


def sample(name, rows=400, versions=2, seed=0, spike=False):
    """X, the treatment, the outcome and the true versions, and the keywords for a fit."""
    rng, family = np.random.default_rng(seed), FAMILIES[name]
    X = rng.normal(size=(rows, 2))
    treatment = (rng.random(rows) < 1 / (1 + np.exp(-0.5 * X[:, 0]))) * 1
    version = (rng.random(rows) < 1 / (1 + np.exp(-0.7 * X[:, 1]))) * (versions - 1)
    eta = X @ [0.3, -0.2] + 0.3 * treatment + 1.6 * version
    keywords, given = {"family": name}, {}
    if name == "binomial":
        keywords["trials"] = given["trials"] = rng.integers(30, 60, rows)
        eta -= 1
    elif family.discrete:
        keywords["exposure"] = rng.uniform(4, 12, rows)
        eta += np.log(keywords["exposure"])
    y = family.draw(rng, eta, *SHAPES.get(name, ()), **given)
    if spike:
        y[rng.random(rows) < 1 / (1 + np.exp(1 - X[:, 0]))] = keywords["spike"] = 0
    return X, treatment, y, version, keywords


def fitted(name, *, rows=400, versions=2, seed=0, spike=False, **options):
    X, treatment, y, version, keywords = sample(name, rows, versions, seed, spike)
    return lvsim.fit(X, treatment, y, versions, true_version=version, **keywords | options)
