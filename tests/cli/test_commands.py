import pandas as pd
import pytest
from typer.testing import CliRunner

import lvsim
from lvsim.adapter.study import build_study
from lvsim.cli import app
from lvsim.harness.spec.studyfile import bundled_studies, read_toml
from lvsim.model.options import METHODS, SOLVERS
from lvsim.report.simulation import document as study_report
from lvsim.scenarios import SCENARIOS
from tests.harness.studies import started, toy_study


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lvsim_command(line, code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_help_imports_nothing_heavy(tmp_path):
    with started("-X", "importtime", "-m", "lvsim", "--help", cwd=tmp_path) as process:
        text, imports = process.communicate()
    assert all(f"  {name} " in text for name in ("run", "report", "status", "merge", "new", "fit"))
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in modules
    assert modules.isdisjoint({"numba", "pandas", "matplotlib"})


def test_list_names_what_is_bundled():
    listed = {line.split()[0] for line in lvsim_command("list").stdout.splitlines() if line}
    assert listed >= {"paper", *bundled_studies(), *SCENARIOS, *METHODS, *SOLVERS}


def test_new_copies_a_study_under_its_own_name_and_overwrites_nothing(tmp_path):
    lvsim_command("new paper mine.toml")
    copy = read_toml(tmp_path / "mine.toml")
    assert copy == read_toml(bundled_studies()["paper"]) | {"name": "mine"}
    assert len(build_study(copy).cells) == 48
    assert "exists already" in lvsim_command("new paper mine.toml", 2).stderr


def test_run_reports_on_the_chosen_part_of_the_paper(tmp_path):
    only = "--only n=500 --only p=10 --only snr=5 --only snr=10 --only versions=2x2"
    result = lvsim_command(
        f"run paper {only} --only method=algorithm1 --replications 3 --workers 1"
    )
    assert "algorithm1" in result.stdout
    assert "6/6 fits" in result.stderr
    summary = pd.read_csv(tmp_path / "results/paper/summary.csv")
    assert (set(summary.snr), set(summary.n), set(summary.attempted)) == ({5, 10}, {500}, {3})
    assert only in lvsim.load("results/paper").provenance["command"]


def test_a_report_is_redone_only_when_it_is_out_of_date(tmp_path, monkeypatch):
    toy_study(tmp_path, replications=4)
    line = "run toy.toml --out out --workers 1 --quiet"
    first = lvsim_command(line)
    assert first.stderr == ""
    written = []
    monkeypatch.setattr(study_report, "write_report", lambda *arguments: written.append(1))
    assert lvsim_command(line).stdout == first.stdout
    assert not written
    lvsim_command("report out")
    assert len(written) == 1
    lvsim_command(f"{line} --replications 5")
    assert len(written) == 2
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out/index.html").unlink()
    lvsim_command(f"{line} --replications 5")
    assert (tmp_path / "out/index.html").exists()


def test_status_merge_and_report_say_what_is_missing_or_failed(tmp_path):
    toy_study(tmp_path, "picky", replications=10)
    lvsim_command("run toy.toml --shard 1/2 --workers 1 --no-report")
    shard = "results/toy-shard-1-of-2"
    assert [path.name for path in (tmp_path / shard).iterdir()] == ["store"]
    status = lvsim_command(f"status {shard}").stdout
    assert "× picky: ValueError: the first outcome is" in status
    assert "n=20, method=picky: 5 (replications 1, 3, 5, 7, 9)" in status
    assert "(replications 1, 3, 5, 7, 9)" in lvsim_command(f"merge {shard} --out all").stdout
    assert "10 of 20 fits" in (tmp_path / "all/index.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run papre", "Did you mean 'paper'"),
        ("run .", "is a folder"),
        ("run bad.toml", "bad.toml: Unknown key 'SNR'"),
        ("run paper --replications 0", "at least 1"),
        ("run paper --replications 1000000000000", "above the limit"),
        ("run paper --seed -1", "at least 0"),
        ("run paper --workers 0", "at least 1"),
        ("run paper --workers 2 --scheduler tcp://127.0.0.1:1", "its own workers"),
        ("run paper --only n", "KEY=VALUE"),
        ("run paper --only N=500", "Did you mean 'n'"),
        ("run paper --only n=7", "It has 500, 1000, 2000"),
        ("run paper --shard 3/2", "I from 1 to N"),
        ("run paper --out bad.toml", "is a file"),
        ("run star --shard 1/2", "real data"),
        ("report nowhere", "holds no store"),
        ("status .", "holds no store"),
        ("merge nowhere --out all", "holds no store"),
        ("new papre a.toml", "Did you mean 'paper'"),
    ],
)
def test_bad_input_gets_one_message_and_starts_no_work(tmp_path, line, cause):
    (tmp_path / "bad.toml").write_text('scenario = "paper"\ngrid.SNR = [5]\n[methods.stable]\n')
    result = lvsim_command(line, 2)
    assert cause in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]
