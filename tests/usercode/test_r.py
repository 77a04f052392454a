"""A method in R behaves as one in Python does."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.r.process import RProcess

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
HOSTILE = '"); stop("ran"); ("é\n'
SCRIPT = """
source("helper.R")
describe <- function(data, lambda, na.rm = FALSE, note, cell) {
  frame <- data$frame
  stopifnot(is.data.frame(frame), is.factor(frame$f), is.na(frame$s[2]), is.logical(frame$b))
  if (frame$x[1] > 0.5) stop("too high")
  if (frame$x[1] < -0.5) warning("low")
  list(mean = c(estimate = centre(frame$x), se = lambda), corner = data$m[1, 3], note = note,
       beta = list(estimate = c(b = 2, a = cell$n), se = 1), u = runif(1), i = sum(frame$i))
}
"""


def draw(rng, *, n):
    columns = {"s": ["a", None, "c"], "f": pd.Categorical(list("uvu")), "b": True, "i": [1, 2, 3]}
    frame = pd.DataFrame({"x": rng.normal(size=n), **columns})
    truth = {"mean": frame["x"].mean(), "beta": pd.Series({"a": n, "b": 2}), "corner": 2, "i": 6}
    return lvsim.Draw({"frame": frame, "m": np.arange(6.0).reshape(2, 3)}, truth | {"u": None})


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.R").write_text(SCRIPT, newline="\r\n")
    Path("helper.R").write_text("centre <- function(x) mean(x)")
    method = {"function": "mine.R:describe", "lambda": 0.5, "na.rm": True, "note": HOSTILE}
    return {"scenario": draw, "grid": {"n": [3]}, "methods": {"r": method}, "replications": 16}


@needs_r
def test_values_errors_warnings_and_seeds_cross_to_r_and_back(study):
    results = lvsim.run(study, "two", workers=2, report=False, quiet=True)
    assert not [each for each in psutil.Process().children(recursive=True) if each.name() == "R"]
    np.testing.assert_allclose(results.summary()["rmse"].dropna(), [0] * 5, atol=1e-15)
    assert list(results.tallies()["value"]) == [HOSTILE]
    assert set(results.fits(status="failed")["message"]) == {"RError: too high (in describe)"}
    assert list(results.warnings()["message"]) == ["RWarning: low (in describe)"]
    drawn = results.estimates(estimand="u").set_index("replication")["estimate"].dropna()
    assert drawn.is_unique
    last = int(drawn.index[-1])
    assert lvsim.rebuild(study, last, method="r").fit["u"] == drawn[last]
    RProcess.stop()


@needs_r
def test_an_edit_to_a_sourced_file_changes_the_key_and_a_fault_is_named(study):
    before = build_study(study).methods["r"].key
    Path("helper.R").write_text("centre <- function(x) median(x)")
    assert build_study(study).methods["r"].key != before
    Path("helper.R").write_text("library(notinstalled)")
    with pytest.raises(lvsim.InputError, match=r"notinstalled.*install"):
        build_study(study)


def test_without_r_the_message_says_what_to_install(study, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(lvsim.InputError, match="Install R"):
        build_study(study)


@needs_r
def test_the_bundled_flexmix_finds_the_versions():
    if subprocess.run(["Rscript", "-e", "find.package('flexmix')"], capture_output=True).returncode:
        pytest.skip("flexmix is not installed")
    example = Path(__file__).parents[2] / "studies/examples/peers.toml"
    data, psi = lvsim.rebuild(example, 0, method="flexmix", n=2000)
    RProcess.stop()
    assert psi == pytest.approx(data.psi, abs=0.5)
