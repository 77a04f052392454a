"""Stores that each release wrote open whole, merge and grow."""

import json
import shutil
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lvsim
from tests.released.survey import HERE, QUESTION, QUIETLY, RELEASES

on_the_stores_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="another Python makes the rows of a user's code stale"
)
each_release = pytest.mark.parametrize("release", RELEASES)
STORES = [
    # The measure in `notebook` is stored as bytecode.
    pytest.param(release, path.name, marks=[on_the_stores_python] * (path.name == "notebook"))
    for release in RELEASES
    for path in sorted((HERE / release / "stores/frames").iterdir())
    if path.is_dir()
]
SHARDED = [each for each in STORES if (HERE / "{}/stores/{}-1".format(*each.values)).exists()]
WITH_A_FILE = [each for each in SHARDED if "notebook" not in each.values]


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(HERE / release / "stores", tmp_path / "stores")


def assert_holds(found, path, which=None):
    """`found` has the rows and the leading columns that the release read, and left at `path`."""
    expected = pd.read_parquet(path)
    if which:
        expected = expected.query(which).reset_index(drop=True)
    found = found.iloc[:, : expected.shape[1]].reset_index(drop=True)
    assert list(found.columns) == list(expected.columns)
    assert len(found) == len(expected)
    if len(expected):
        assert_frame_equal(found, expected, rtol=1e-10, atol=1e-13)


def assert_whole(results, frames):
    for path in frames.glob("*.parquet"):
        assert_holds(getattr(results, path.stem)(), path)
    assert results.notices == json.loads((frames / "notices.json").read_text())
    assert results.missing() == ""


def assert_grown(results, frames, stored, total, which="method == method"):
    """The fits' stored times show that the old rows were kept, and not computed again."""
    for frame in ("estimates", "fits", "traces"):
        found = getattr(results, frame)().query(f"replication < {stored} and {which}")
        assert_holds(found, frames / f"{frame}.parquet", which)
    assert set(results.summary().attempted) == {total}
    assert results.missing() == ""


@pytest.mark.parametrize(("release", "name"), STORES)
def test_a_store_opens_whole(folder, name):
    assert_whole(lvsim.load(folder / name), folder / "frames" / name)


@each_release
def test_the_stores_hold_traces_failures_and_both_ends_of_a_target(folder):
    assert len(lvsim.load(folder / "built_in").traces())
    assert "failed" in set(lvsim.load(folder / "own").fits().status)
    manifest = json.loads((folder / "target/store/manifest.json").read_text())
    assert {cell["target"] for cell in manifest["cells"]} == {"met", "missed"}


def test_the_stores_of_format_2_hold_warnings_and_measures():
    stores = HERE / "second/stores"
    assert len(lvsim.load(stores / "built_in").warnings())
    results = lvsim.load(stores / "notebook")
    assert results.warnings().message.str.contains("The first value").any()
    assert results.summary()[["too_low", "largest"]].notna().all(axis=None)


@pytest.mark.parametrize(("release", "name"), SHARDED)
def test_shards_merge(folder, name):
    merged = lvsim.merge([folder / f"{name}-{at}" for at in (1, 2)], folder / "new", report=False)
    assert_whole(merged, folder / "frames" / name)


@on_the_stores_python
@pytest.mark.parametrize(("release", "name"), WITH_A_FILE)
def test_an_old_shard_merges_with_one_that_is_run_today(folder, name):
    lvsim.run(folder / f"{name}.toml", folder / "new", shard="2/2", **QUIETLY)
    merged = lvsim.merge([folder / f"{name}-1", folder / "new"], folder / "merged", report=False)
    expected = pd.read_parquet(folder / "frames" / name / "estimates.parquet")
    assert_frame_equal(merged.estimates()[expected.columns], expected, rtol=1e-6)
    assert merged.missing() == ""


@on_the_stores_python
@pytest.mark.parametrize(("release", "name"), WITH_A_FILE)
def test_a_store_grows_and_keeps_its_rows(folder, name):
    lvsim.run(folder / f"{name}.toml", folder / name, replications=8, **QUIETLY)
    assert_grown(lvsim.load(folder / name), folder / "frames" / name, 6, 8)


@on_the_stores_python
@each_release
def test_a_store_that_grows_keeps_all_rows_but_those_of_an_earlier_stable(folder):
    """Rows of `stable` stay only if today's code gives them too. Else its revision must rise."""
    grown, fresh = (
        lvsim.run(folder / "built_in.toml", folder / out, replications=5, **QUIETLY)
        for out in ("built_in", "fresh")
    )
    assert_grown(grown, folder / "frames/built_in", 3, 5, which="method != 'stable'")
    assert_frame_equal(grown.estimates(method="stable"), fresh.estimates(method="stable"))
    assert "" not in set(grown.fits(method="stable").intervals)


@on_the_stores_python
@each_release
def test_a_missed_target_goes_on_when_its_maximum_is_raised(folder):
    path = folder / "target.toml"
    path.write_text(path.read_text().replace("max_replications = 15", "max_replications = 20"))
    before = lvsim.load(folder / "target").fits()
    after = lvsim.run(path, folder / "target", **QUIETLY).fits()
    assert_frame_equal(after.query("replication < 15").reset_index(drop=True), before)
    assert after.query("replication >= 15").groupby("n").replication.nunique().to_dict() == {10: 5}


@on_the_stores_python
@pytest.mark.parametrize("release", ["second"])
def test_a_solved_study_gives_its_answer_again_from_the_stored_rows(folder):
    chunks = set(folder.glob("solved/store/chunks/*"))
    answers = lvsim.solve(folder / "solved.toml", folder / "solved", **QUESTION, **QUIETLY)
    assert_holds(answers, folder / "frames/answers.parquet")
    assert set(folder.glob("solved/store/chunks/*")) == chunks
