"""A run's folder stands in for its study's file and code."""

import json
import shutil

import numpy as np
import pytest

import lvsim
from lvsim.harness.faults import RunError
from lvsim.harness.run.schedule import Schedule
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_status
from lvsim.harness.usercode.inventory import take_inventory
from tests.harness.studies import assert_identical, run

pytestmark = pytest.mark.usefixtures("in_process")
FILES = {
    "plan.toml": """
replications = 5
scenario = "mine:draw"
grid = { n = [4, 6] }
methods.mean.function = "tools/means:mean"
""",
    "mine.py": """
from pathlib import Path
import lvsim
def draw(rng, *, n):
    from tools.shift import SHIFT
    centre = SHIFT + float((Path(__file__).parent / "data" / "centre.txt").read_text())
    return lvsim.Draw(rng.normal(centre, 1, n), truth={"mean": centre})
""",
    "tools/shift.py": "SHIFT = 2\n",
    "tools/means.py": "import psutil\ndef mean(x):\n    return {'mean': x.mean()}\n",
    "data/centre.txt": "0.5",
    "unrelated.py": "",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture
def study(tmp_path):
    write(tmp_path / "home", FILES)
    return tmp_path / "home/plan.toml"


def add_data(out):
    write(out / "store/study", {"data/centre.txt": FILES["data/centre.txt"]})


def test_a_moved_archive_finishes_grows_and_rebuilds_without_the_original_files(
    study, tmp_path, monkeypatch, capsys
):
    expected, finish = run(study, tmp_path / "whole", seed=9, replications=30), Schedule.finish

    def interrupted(schedule, task, blocks, seconds):
        finish(schedule, task, blocks, seconds)
        if task.replications[-1] > 8:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Schedule, "finish", interrupted)
        run(study, study.parent / "out", seed=9, replications=20)
    moved = (study.parent / "out").rename(tmp_path / "moved")
    shutil.rmtree(study.parent)
    assert lvsim.load(moved).missing()
    assert "data/centre.txt (3 bytes)" in describe_status(Store.existing(moved))
    with pytest.raises(RunError, match="now fails"):
        run(moved, None)
    assert "lacks data files that the study names: data/centre.txt" in capsys.readouterr().err
    add_data(moved)
    assert_identical(run(moved, None), expected.first(20))
    assert_identical(run(moved, None, replications=30), expected)
    assert not capsys.readouterr().err and "stale" not in describe_status(Store.existing(moved))
    rebuilt = lvsim.rebuild(moved, 3, method="mean", n=6).fit["mean"]
    assert rebuilt == expected.estimates(n=6)["estimate"][3]
    assert not (moved / "store/study/unrelated.py").exists()
    assert f"numpy=={np.__version__}\n" in (
        listed := (moved / "store/requirements.txt").read_text()
    )
    assert "psutil==" in listed


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_steps_and_functions_in_r_travel_with_the_archive(study, tmp_path):
    more = 'steps.centre = "early:centre"\nmethods.r.function = "r/peer.R:peer"\n'
    files = {
        "plan.toml": FILES["plan.toml"] + more,
        "early.py": "def centre(x):\n    return x.mean()",
        "r/peer.R": 'source("half.R")\npeer <- function(x, centre) list(mean = half(centre))',
        "r/half.R": "half <- function(x) x / 2",
    }
    write(study.parent, files)
    expected = run(study, tmp_path / "whole")
    add_data(out := run(study, tmp_path / "out", replications=2).out)
    shutil.rmtree(study.parent)
    assert_identical(run(out, None, replications=5), expected)
    assert not expected.fits()["message"].any()


def test_code_that_spells_out_its_folder_keeps_its_rows_in_the_archive(study, tmp_path, capsys):
    spelt = FILES["mine.py"].replace("Path(__file__).parent", f"Path({str(study.parent)!r})")
    write(study.parent, {"mine.py": spelt})
    run(run(study, tmp_path / "out").out, None, quiet=False)
    assert "Nothing to compute" in capsys.readouterr().err


def test_merged_shards_are_an_archive_too(study, tmp_path):
    expected = run(study, tmp_path / "whole")
    shard = run(study, tmp_path / "shard", shard="1/2").out
    shutil.rmtree(study.parent)
    add_data(merged := lvsim.merge([shard], tmp_path / "merged", report=False).out)
    assert_identical(run(merged, None), expected)


def test_an_edited_archive_opens_but_does_not_run_and_the_edit_is_never_lost(
    study, tmp_path, capsys
):
    expected = run(study, out := tmp_path / "out")
    (out / "store/study/tools/shift.py").write_text(edit := "raise SystemExit('it ran')")
    (out / "store/study/mine.py").unlink()
    for call in (lvsim.run, lvsim.forecast, lambda folder: lvsim.rebuild(folder, 0, n=4)):
        with pytest.raises(lvsim.InputError, match=r"mine.py is missing.*shift.py was edited"):
            call(out)
    assert "shift.py was edited" in describe_status(Store.existing(out))
    assert_identical(lvsim.load(out), expected)
    run(study, out)
    assert "That edit is kept" in capsys.readouterr().err
    assert [path.read_text() for path in (out / "store/replaced").iterdir()] == [edit]
    add_data(out)
    assert_identical(run(out, None), expected)


def test_other_versions_are_named_and_a_manifest_names_no_file_outside(study, tmp_path, capsys):
    add_data(out := run(study, tmp_path / "out").out)
    manifest = json.loads((path := out / "store/manifest.json").read_text())
    manifest["archive"]["packages"]["numpy"] = "1.0"
    path.write_text(json.dumps(manifest))
    run(out, None)
    assert f"numpy 1.0 (here {np.__version__})" in capsys.readouterr().err
    manifest["archive"]["files"]["../../mine.txt"] = ""
    path.write_text(json.dumps(manifest))
    with pytest.raises(lvsim.InputError, match="is damaged"):
        run(out, None)


def test_a_folder_that_holds_no_study_is_refused(study, tmp_path, monkeypatch):
    with pytest.raises(lvsim.InputError, match=r"holds no study's store.*plan\.toml"):
        lvsim.run(study.parent)
    monkeypatch.chdir(study.parent)
    run({"scenario": "mine:draw", "grid": {"n": 3}, "methods": {"m": lambda x: {"mean": 1}}}, "out")
    with pytest.raises(lvsim.InputError, match="no copy of their study"):
        lvsim.run("out")


def test_the_inventory_follows_r_files_and_finds_data_however_the_code_names_them(
    tmp_path, monkeypatch
):
    code = 'def f():\n    open(f"sites/{k}.csv"), open(f"{HERE}/b.dta"), open("../c.npy")'
    scripts = {"r/peers.R": "source('more.R')", "r/more.R": 'read.csv("d.csv")', "m.py": code}
    data = ["a.csv", "b.dta", "d.csv", "sites/1.csv", "sites/2.csv"]
    write(tmp_path / "home", scripts | dict.fromkeys([*data, "../c.npy", "other.csv"], ""))
    monkeypatch.chdir(tmp_path / "home")
    tables = {"steps": {"s": "m:f"}, "grid": {"file": ["a.csv"]}, "methods": ["r/peers.R:fit.it"]}
    found = take_inventory(tables, tmp_path / "home")
    assert found.code.keys() == scripts.keys()
    assert set(found.data) == {*data, str(tmp_path / "c.npy")}
