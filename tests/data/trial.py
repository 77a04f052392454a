"""A small trial with two hidden versions in one arm, shared by the tests of tables."""

import numpy as np
import pandas as pd

from lvsim.data.prepare.prepared import prepare
from lvsim.data.request import Request

ROLES = {"outcome": "score", "treatment": "arm", "covariates": ["age", "income", "site"]}


def trial(n=240, seed=0):
    """The true ψ is 6 apart between the versions of "thérapie"; "control" has one version."""
    rng = np.random.default_rng(seed)
    arm = rng.choice(["control", "thérapie"], n)
    age = rng.integers(20, 70, n)
    intense = (arm == "thérapie") & (rng.random(n) < 0.5)
    return pd.DataFrame(
        {
            "arm": arm,
            "age": age,
            "income": rng.uniform(900, 90_000, n).round(2),
            "site": rng.choice(["North", "South", "Zürich"], n),
            "score": (0.05 * age - 4 + 6 * intense + rng.normal(0, 0.7, n)).round(2),
        }
    )


def design_of(source, **options):
    return prepare(source, Request(**ROLES | options))


def assert_same_design(design, expected):
    assert design.experts.names == expected.experts.names
    np.testing.assert_array_equal(design.experts.values, expected.experts.values)
    np.testing.assert_array_equal(design.outcome, expected.outcome)
    np.testing.assert_array_equal(design.treatment, expected.treatment)
