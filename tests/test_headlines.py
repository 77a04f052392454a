"""The README's headline figures are those of the committed results."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"

pytestmark = pytest.mark.skipif(not RESULTS.exists(), reason="needs a checkout")


def assert_stated(*phrases):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [phrase for phrase in phrases if phrase not in readme] == []


def table(study, name):
    return pd.read_csv(RESULTS / study / "tables" / f"{name}.csv")


def last_row(benchmark, heading):
    """The leading number of each cell in the last row of the table under `heading`."""
    text = (RESULTS / "benchmark" / f"{benchmark}.md").read_text(encoding="utf-8")
    section = text.split(heading)[1].split("\n## ")[0]
    return re.findall(r"\| ([\d.,]+)", re.findall(r"^\|.*", section, re.MULTILINE)[-1])


def test_speed():
    flexmix, twin, _ = last_row("peers", "with normal experts\n")
    assert_stated(
        f"{flexmix} times R's flexmix, and {twin} times the same EM",
        f"{last_row('peers', 'Against JAX')[-1]} times EM in JAX",
        f"With Poisson experts the ratio is {last_row('peers', 'with poisson experts')[0]}.",
        f"{last_row('whole_study', 'Against flexmix')[-1]} times as fast as flexmix's fits",
    )


def test_accuracy():
    rmse = table("paper", "methods").set_index(["method", "estimator"])["rmse"]
    gain = table("paper", "published-rmse").set_index(["method", "estimator"])["gain"]
    over_oracle = rmse["stable", "gformula"] / rmse["oracle", "gformula"]
    assert_stated(
        f"{gain['stable', 'gformula']:.1f} times below the published RMSE",
        f"and {over_oracle:.2f} times the oracle's",
        f"{1 / gain['stable', 'ht']:.1f} times above the published RMSE",
    )
    assert table("paper", "fits")["failed"].sum() == 0


def test_coverage():
    cells = dict(list(table("coverage", "coverage").groupby("method")))
    mean = {
        name: np.average(own["coverage"], weights=own["targets"]) for name, own in cells.items()
    }
    worst = cells["stable"]["coverage"].min()
    assert_stated(
        f"cover {mean['stable']:.1%}, and {worst:.1%} in the worst cell",
        f"the sandwich's, which cover {mean['sandwich']:.1%}",
    )


def test_verdicts():
    single = table("verdicts", "verdicts").query("gap == 0")
    false, unsure = single["false_claims"], single.query("n == 50")["cannot_tell"]
    assert_stated(
        f"False versions in {false.mean():.1%} of arms, and {false.max():.1%} at worst",
        f"With 50 rows it cannot tell in {unsure.mean():.0%} of arms",
    )


def test_replication():
    biases, sds = (180 - len(table("replication", f"disagreements-{x}")) for x in ("bias", "sd"))
    assert_stated(f"{biases} of 180 biases", f"Only {sds} of 180 SDs")
