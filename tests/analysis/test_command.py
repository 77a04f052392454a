"""`lvsim fit` and `[data]` studies, from the arguments to the files."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import lvsim
from lvsim.analysis.data_studyfile import parse_versions
from lvsim.cli.fit import fit_command
from lvsim.errors import InputError
from tests.data.trial import ROLES, trial

ARM, COLUMN, LEVEL = "=1+1 <script>&$x^$ _{", r"I(__import__('os')), \input 50%", "@cmd|$\\frac$"
STUDY = """
replications = 4
[data]
file = "trial.csv"
outcome = "score"
treatment = "arm"
covariates = ["age", "income", "site"]
[methods.stable]
versions = { control = 1, "thérapie" = 2 }
[methods.exact]
base = "algorithm1"
versions = "1x2"
"""


def run(path, *arguments):
    app = typer.Typer()
    app.command()(fit_command)
    roles = ["--outcome", "score", "--treatment", "arm"]
    return CliRunner().invoke(
        app, [str(path), *roles, *map(str, arguments)], catch_exceptions=False
    )


@pytest.fixture
def table(tmp_path):
    trial().to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_command_prints_results_and_keeps_warnings_apart(table):
    table.write_text(table.read_text("utf-8") + "control,NA,1,North,1\n", "utf-8")
    result = run(table, "--covariates", "age, income", "--covariates", "site", "--versions", "1,2")
    expected = lvsim.fit_table(table, versions=(1, 2), **ROLES).psi().estimate
    for text in ("thérapie", "hajek", "as_delivered_mean", *(f"{e:.3f}" for e in expected)):
        assert text in result.stdout
    assert "'age' is missing (first: row 242)" in result.stdout
    assert "1 of 241 rows were dropped" in result.stderr


def test_report_is_complete_and_names_stay_text(tmp_path):
    frame = trial().replace({"thérapie": ARM, "South": LEVEL}).rename(columns={"age": COLUMN})
    frame.to_csv(tmp_path / "t.csv", index=False)
    out = tmp_path / "out"
    run(tmp_path / "t.csv", "--covariates", f'"{COLUMN}",site', "--max-versions", 2, "--out", out)

    for name in (
        "effects",
        "versions",
        "psi",
        "contrasts",
        "treatment_means",
        "estimators",
        "preparation",
    ):
        assert {path.suffix for path in out.glob(f"tables/{name}.*")} == {".csv", ".md", ".tex"}
    for name in ("versions", "psi", "forest*", "overlap", "balance", "residuals", "criterion"):
        assert {path.suffix for path in out.glob(f"figures/{name}.*")} == {".png", ".pdf"}
    page = (out / "index.html").read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "distinct groups" in page
    opening = page[: page.index("<details")]
    order = ("The effect on score", "2 versions.", "<img", "share of its arm")
    assert sorted(order, key=opening.index) == list(order)
    assert page.count("<figure") > opening.count("<figure") == 3
    assert not re.search(r'src="(?!data:)', page)
    rows = pd.read_csv(out / "responsibilities.csv")
    assert rows.row.tolist() == list(range(2, 242))
    assert set(rows.treatment) == {"control", f"'{ARM}"}
    for path in out.rglob("*.csv"):
        cells = pd.read_csv(path, dtype=str).fillna("").to_numpy().ravel()
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    if shutil.which("pdflatex"):
        inputs = "".join(rf"\input{{{path.name}}}\clearpage" for path in out.glob("tables/*.tex"))
        source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{inputs}"
        (out / "tables/all.tex").write_text(source + r"\end{document}")
        latex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
        assert subprocess.run(latex, cwd=out / "tables", capture_output=True).returncode == 0


def test_report_from_python_needs_no_covariates_and_no_versions(tmp_path):
    frame = trial().assign(arm=lambda frame: 1 * (frame.arm == "control"), score=lambda f: f.age)
    lvsim.fit_table(frame, "score", "arm", [], versions=1).report(tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv").query("estimand == 'psi'")
    means = frame.groupby("arm").score.mean().tolist()
    assert summary.estimate.tolist() == pytest.approx(means * 4)


def test_users_file_in_the_folder_is_not_overwritten(table, tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(InputError, match=r"index\.html"):
        run(table, "--covariates", "age", "--out", tmp_path)
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "versions"),
    [
        ("Auto", "auto"),
        ("2", 2),
        ("2, 3", (2, 3)),
        ("2x3", (2, 3)),
        ("a=b=1, c=2", {"a=b": 1, "c": 2}),
    ],
)
def test_versions_are_parsed(text, versions):
    assert parse_versions(text) == versions


def test_study_saved_by_notepad_runs_beside_its_table(table, tmp_path):
    (tmp_path / "s.toml").write_bytes(STUDY.replace("\n", "\r\n").encode("utf-16"))
    results = lvsim.run(tmp_path / "s.toml", out=tmp_path / "out", workers=1)
    expected = lvsim.fit_table(table, versions=(1, 2), **ROLES).bootstrap(4, workers=1).psi()
    written = pd.read_csv(tmp_path / "out/summary.csv")
    psi = written.query("analysis == 'stable' and estimand == 'psi' and estimator == 'gformula'")
    assert psi.lower.tolist() == pytest.approx(expected.lower.tolist())
    assert results.fits["exact"].options.base == "algorithm1"
    assert "4 bootstrap resamples of rows" in str(results)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("outcome =", "outcom =", r"s.toml: \[data\]: .*Did you mean 'outcome'"),
        ('file = "trial.csv"', "", "needs either file"),
        ("trial.csv", "absent.csv", "does not exist"),
        ('base = "algorithm1"', "", "method 'exact'.*base ="),
        ('"1x2"', '"many"', "versions cannot be 'many'"),
        ("replications = 4", "replications = -1", "replications cannot be -1"),
        ("replications = 4", 'reference = "published"', "only for AER/STAR"),
        ("replications = 4", 'name = "../up"', "name cannot be"),
    ],
)
def test_faulty_study_gets_a_message(table, tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(STUDY.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        lvsim.run(tmp_path / "s.toml", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
