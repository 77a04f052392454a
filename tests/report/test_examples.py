"""The two bundled examples of general studies, against the published studies that they repeat."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lvsim

EXAMPLES = Path(__file__).parents[2] / "studies" / "examples"
# From the estimates that Morris, White and Crowther stored: github.com/tpmorris/simtutorial.
SURVIVAL = pd.DataFrame(
    [
        (1, "exponential", -0.0029, 0.2093, 0.2079, 0.9544),
        (1, "weibull", -0.0032, 0.2094, 0.2080, 0.9544),
        (1, "cox", -0.0021, 0.2091, 0.2080, 0.9544),
        (1.5, "exponential", 0.0494, 0.1381, 0.1539, 0.9600),
        (1.5, "weibull", 0.0048, 0.1516, 0.1541, 0.9556),
        (1.5, "cox", 0.0062, 0.1511, 0.1542, 0.9575),
    ],
    columns=["gamma", "method", "bias", "empirical_se", "model_se", "coverage"],
)
# From `welch_res` of the R package simhelpers.
T_TESTS = pd.DataFrame(
    {
        "gap": [0, 0, 0.5, 0.5, 1, 1],
        "method": ["pooled", "welch"] * 3,
        "rejection": [0.027, 0.039, 0.341, 0.426, 0.904, 0.937],
    }
)


@pytest.mark.parametrize(
    ("name", "published", "theirs"), [("survival", SURVIVAL, 1600), ("t_tests", T_TESTS, 1000)]
)
def test_example_agrees_with_its_published_study(tmp_path, name, published, theirs):
    key = published.columns[0]
    results = lvsim.run(
        EXAMPLES / f"{name}.toml",
        tmp_path,
        only={key: list(published[key].unique())},
        workers=1,
        report=False,
        quiet=True,
    )
    ours = published[[key, "method"]].merge(results.summary(), validate="1:1")
    for measure in published.columns[2:]:
        error = ours[f"{measure}_mcse"] * np.sqrt(1 + ours["attempted"] / theirs)
        assert ((ours[measure] - published[measure]).abs() < 3 * error).all(), measure
