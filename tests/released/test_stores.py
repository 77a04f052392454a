"""Stores that the first release wrote open whole, merge and grow."""

import json
import shutil
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lvsim
from tests.released.survey import FRAMES, STORES

OPTIONS = {"workers": 1, "report": False, "quiet": True}
on_the_stores_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="another Python makes the rows of a user's code stale"
)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORES, tmp_path / "stores")


def assert_holds(found, name, frame, which=None):
    """`found` has the rows and the leading columns that the first release read."""
    expected = pd.read_parquet(STORES / "frames" / name / f"{frame}.parquet")
    if which:
        expected = expected.query(which).reset_index(drop=True)
    found = found.iloc[:, : expected.shape[1]].reset_index(drop=True)
    assert list(found.columns) == list(expected.columns)
    assert len(found) == len(expected)
    if len(expected):
        assert_frame_equal(found, expected, rtol=1e-10, atol=1e-13)


def assert_whole(results, name):
    for frame in FRAMES:
        assert_holds(getattr(results, frame)(), name, frame)
    assert results.notices == json.loads((STORES / "frames" / name / "notices.json").read_text())
    assert results.missing() == ""


def assert_grown(results, name, stored, total, which="method == method"):
    """The fits' stored times show that the old rows were kept, and not computed again."""
    for frame in ("estimates", "fits", "traces"):
        found = getattr(results, frame)().query(f"replication < {stored} and {which}")
        assert_holds(found, name, frame, which)
    assert set(results.summary().attempted) == {total}
    assert results.missing() == ""


@pytest.mark.parametrize("name", ["built_in", "own", "target"])
def test_a_store_opens_whole(name):
    assert_whole(lvsim.load(STORES / name), name)


def test_the_stores_hold_traces_failures_and_both_ends_of_a_target():
    assert len(lvsim.load(STORES / "built_in").traces())
    assert "failed" in set(lvsim.load(STORES / "own").fits().status)
    manifest = json.loads((STORES / "target/store/manifest.json").read_text())
    assert {cell["target"] for cell in manifest["cells"]} == {"met", "missed"}


def test_shards_merge(tmp_path):
    assert_whole(lvsim.merge([STORES / "own-1", STORES / "own-2"], tmp_path, report=False), "own")


@on_the_stores_python
def test_an_old_shard_merges_with_one_that_is_run_today(folder):
    lvsim.run(folder / "own.toml", folder / "new", shard="2/2", **OPTIONS)
    merged = lvsim.merge([folder / "own-1", folder / "new"], folder / "merged", report=False)
    expected = pd.read_parquet(STORES / "frames/own/estimates.parquet")
    assert_frame_equal(merged.estimates()[expected.columns], expected, rtol=1e-6)
    assert merged.missing() == ""


@on_the_stores_python
def test_a_store_grows_and_keeps_its_rows(folder):
    lvsim.run(folder / "own.toml", folder / "own", replications=8, **OPTIONS)
    assert_grown(lvsim.load(folder / "own"), "own", 6, 8)


@on_the_stores_python
def test_a_store_that_grows_computes_only_the_rows_of_stable_again(folder):
    """Its choice of fit and its intervals have changed since."""
    grown, fresh = (
        lvsim.run(folder / "built_in.toml", folder / out, replications=5, **OPTIONS)
        for out in ("built_in", "fresh")
    )
    assert_grown(grown, "built_in", 3, 5, which="method != 'stable'")
    assert_frame_equal(grown.estimates(method="stable"), fresh.estimates(method="stable"))
    assert "" not in set(grown.fits(method="stable").intervals)


@on_the_stores_python
def test_a_missed_target_goes_on_when_its_maximum_is_raised(folder):
    path = folder / "target.toml"
    path.write_text(path.read_text().replace("max_replications = 15", "max_replications = 20"))
    before = lvsim.load(folder / "target").fits()
    after = lvsim.run(path, folder / "target", **OPTIONS).fits()
    assert_frame_equal(after.query("replication < 15").reset_index(drop=True), before)
    assert after.query("replication >= 15").groupby("n").replication.nunique().to_dict() == {10: 5}
