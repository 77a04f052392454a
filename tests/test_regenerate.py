"""Regenerating results/ copies only what git keeps, and loses nothing else."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

from lvsim.errors import InputError
from lvsim.report.ledger import LEDGER, write_folder
from lvsim.report.page import Page
from studies import regenerate

ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")


def write(folder, names, text):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != LEDGER)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_only_the_files_that_git_keeps_are_replaced(tmp_path):
    clone, report = tmp_path / "clone", tmp_path / "report"
    target = clone / "results" / "study"
    write(clone, [".gitignore"], (ROOT / ".gitignore").read_text())
    old = ["index.html", "figures/linked.png", "tables/dropped.csv"]
    write_folder(target, dict.fromkeys(old, "old"))
    for command in (["init"], ["add", "--force", "."]):
        subprocess.run(["git", *command], cwd=clone, check=True, capture_output=True)
    write(target, ["store/rows"], "a user's own")
    kept = ["index.html", "figures/linked.png", "tables/added.csv"]
    write(report, [*kept, "figures/other.png", "summary.csv", "tables/a.tex", "store/rows"], "new")
    regenerate.publish(report, target)
    assert contents(target) == dict.fromkeys(kept, "new") | {"store/rows": "a user's own"}
    write(target, ["index.html"], "edited")
    with pytest.raises(InputError, match="changed after lvsim wrote it"):
        regenerate.publish(report, target)
    assert contents(target)["index.html"] == "edited"


def test_a_published_page_links_to_all_that_is_there_and_to_nothing_else(tmp_path):
    clone, report = tmp_path / "clone", tmp_path / "report"
    write(clone, [".gitignore"], (ROOT / ".gitignore").read_text())
    subprocess.run(["git", "init"], cwd=clone, check=True, capture_output=True)
    page = Page("A study")
    page.table("a+b", "A table.", pd.DataFrame({"x": [1]}))
    page.figure("plot", "A figure.", Figure(figsize=(1, 1)))
    page.file("summary.csv", "x", "all <the> measures")
    page.file("notes.txt", "x", "some notes")
    page.write(report)
    regenerate.publish(report, target := clone / "results" / "study")
    for folder, count in ((report, 7), (target, 3)):
        markup = (folder / "index.html").read_text("utf-8")
        links = re.findall(r'<a href="([^#"]+)"', markup)
        assert len(links) == count and all((folder / link).is_file() for link in links)
    assert "A figure." in markup and "measures" not in markup


def test_a_failed_part_is_named_and_the_others_still_run(monkeypatch):
    tried = []

    def fail_on_peers(part):
        tried.append(part)
        if part == "peers":
            raise subprocess.CalledProcessError(1, part)

    monkeypatch.setattr(regenerate, "regenerate", fail_on_peers)
    monkeypatch.setattr(sys, "argv", ["regenerate", "peers", "star"])
    with pytest.raises(SystemExit, match=r"failed.*: peers$"):
        regenerate.main()
    assert tried == ["peers", "star"]


def test_the_committed_results_stay_under_20_mb():
    listed = subprocess.check_output(["git", "ls-files", "-z", "results"], cwd=ROOT, text=True)
    paths = [ROOT / name for name in listed.split("\0") if name]
    assert 0 < sum(path.stat().st_size for path in paths if path.exists()) < 20e6
