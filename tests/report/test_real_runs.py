"""The report on what the harness really stores, with cheap functions in place of the model."""

import numpy as np
import pandas as pd

import lvsim
from lvsim.report.simulation.document import terminal_summary


def labelled_arms(rng, *, n, shift):
    """Two arms with names for labels; only one of them has versions."""
    treatment = rng.choice(["<usual>", "new $"], n)
    psi = {("<usual>", 0): 0.0, ("new $", 0): shift, ("new $", 1): shift + 1.0}
    return lvsim.Data(rng.normal(size=(n, 1)), treatment, rng.normal(size=n), psi=psi)


def guess(X, treatment, outcome):
    return {("<usual>", 0): 0.0, ("new $", 0): np.mean(outcome), ("new $", 1): 1.0}


def unreliable(X, treatment, outcome):
    if len(outcome) < 30:
        raise RuntimeError("Too few rows.")
    return guess(X, treatment, 2 * outcome)


def test_own_scenario_and_methods_get_a_whole_report(tmp_path):
    study = {
        "name": "own",
        "seed": 1,
        "replications": 6,
        "scenario": labelled_arms,
        "grid": {"n": [40, 20], "shift": [0, 0.5]},
        "methods": {"guess": {"function": guess}, "unreliable": {"function": unreliable}},
    }
    results = lvsim.run(study, out=tmp_path, workers=1, quiet=True)
    table = pd.read_csv(tmp_path / "tables/bias-sd.csv")
    assert list(table.groupby(["method", "n"])["used"].sum()) == [12, 12, 0, 12]
    assert (tmp_path / "figures/boxplot-unreliable.pdf").is_file()
    assert (tmp_path / "tables/paired.csv").is_file()
    assert "(new $, 0), (new $, 1)" in terminal_summary(results)
    assert "unreliable: of 48 arms, 24 failed" in terminal_summary(results)
