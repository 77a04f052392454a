"""Frames written for other programs."""

import errno
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lvsim
from lvsim.harness.faults import RunError
from tests.harness.studies import run, toy_study

pytestmark = pytest.mark.usefixtures("in_process")


def sample(rng, *, tag):
    return lvsim.Draw(rng.normal(1, 1, 5), truth={"mean": 1.0})


def mean(x):
    if x[0] < 0:
        raise ValueError('two\nlines, "quoted"')
    return {"mean": lvsim.Estimate(x.mean(), se=0.4)}


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.setattr("lvsim.report.export.ROWS_AT_ONCE", 7)
    grid = {"tag": [1, 2.5, "=1+1", 'é, "b"']}
    study = {"scenario": sample, "grid": grid, "methods": {"@m": mean}, "replications": 12}
    return run(study, tmp_path / "out")


@pytest.mark.parametrize("frame", ["estimates", "fits", "traces", "summary", "paired", "warnings"])
def test_a_frame_written_in_parts_is_the_whole_frame(tmp_path, monkeypatch, frame):
    monkeypatch.setattr("lvsim.report.export.ROWS_AT_ONCE", 9)
    more = '[methods.halves]\nfunction = "toy:halves"'
    results = run(toy_study(tmp_path, "picky", 6, more), tmp_path / "out")
    expected = getattr(results, frame)()
    assert lvsim.export(results.out, tmp_path / "a.parquet", frame=frame) == len(expected)
    written = pd.read_parquet(tmp_path / "a.parquet")
    plain = [each.astype(object).where(each.notna(), None) for each in (written, expected)]
    assert_frame_equal(*plain, check_exact=True)


@pytest.mark.parametrize("name", ["a.csv", "a.CSV.gz"])
def test_csv_keeps_every_digit_and_holds_no_formula(results, tmp_path, name):
    lvsim.export(results.out, tmp_path / name)
    written = pd.read_csv(tmp_path / name, converters={"estimate": lambda x: float(x or "nan")})
    np.testing.assert_array_equal(written["estimate"], results.estimates()["estimate"])
    assert list(written["tag"].unique()) == ["1", "2.5", "'=1+1", 'é, "b"']
    assert set(written["method"]) == {"'@m"}


def test_arms_named_by_text_after_arms_named_by_numbers_share_a_column(tmp_path, monkeypatch):
    def arms(rng, *, arm):
        y = rng.normal(size=4)
        return lvsim.Data(y[:, None], np.array([arm] * 4), y, psi={(arm, 0): 0.0})

    def first(X, treatment, outcome):
        return {(treatment[0].item(), 0): outcome[0]}

    monkeypatch.setattr("lvsim.report.export.ROWS_AT_ONCE", 2)
    study = {"scenario": arms, "grid": {"arm": [1, "=b"]}, "methods": {"m": first}}
    lvsim.export(run(study, tmp_path / "out", replications=3).out, tmp_path / "a.parquet")
    assert set(pd.read_parquet(tmp_path / "a.parquet")["treatment"].dropna()) == {"1", "=b"}


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_computes_the_same_bias(results, tmp_path):
    lvsim.export(results.out, tmp_path / "a.csv.gz")
    code = (
        'd <- read.csv("a.csv.gz"); g <- match(d$tag, unique(d$tag));'
        'cat(sprintf("%.15g", tapply(d$estimate - d$truth, g, mean, na.rm = TRUE)))'
    )
    said = subprocess.check_output(["Rscript", "-e", code], cwd=tmp_path, text=True)
    np.testing.assert_allclose(np.array(said.split(), float), results.summary()["bias"], 1e-12)


def test_nothing_of_the_users_is_replaced_unasked(results, tmp_path):
    (mine := tmp_path / "mine.csv").write_text("mine")
    for out, words in [
        (mine, "exists already"),
        (mine / "a.csv", "is a file"),
        (tmp_path, "is a folder"),
        (tmp_path / "a.xlsx", "by its ending"),
        (results.out / "store/chunks/a.parquet", "inside the store"),
    ]:
        with pytest.raises(lvsim.InputError, match=words):
            lvsim.export(results.out, out)
    with pytest.raises(lvsim.InputError, match="Did you mean 'fits'"):
        lvsim.export(results.out, tmp_path / "a.csv", frame="fit")
    assert mine.read_text() == "mine"
    assert lvsim.export(results.out, mine, overwrite=True) == len(pd.read_csv(mine)) == 48


def test_a_full_disk_leaves_the_earlier_file_and_no_other(results, tmp_path, monkeypatch):
    def full(table):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.csv").write_text("earlier")
    monkeypatch.setattr("lvsim.report.export._without_formulas", full)
    with pytest.raises(RunError, match="No space left"):
        lvsim.export(results.out, tmp_path / "a.csv", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "out"}
    assert (tmp_path / "a.csv").read_text() == "earlier"
