"""Tables and figures for a paper, from a study or from estimates that were made elsewhere."""

import runpy
import shutil
import subprocess
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import lvsim

EXAMPLES = Path(__file__).parents[2] / "studies/examples"
LONG = "weighted least squares with the wrong propensity, variant"


def estimates(methods=("cc", "mi"), sizes=(50, 200), replications=40):
    levels = [sizes, methods, ["a", "b"], range(1, replications + 1)]
    frame = pd.MultiIndex.from_product(levels, names=["n", "how", "what", "rep"]).to_frame(False)
    return frame.assign(b=np.random.default_rng(1).normal(0.5, 1, len(frame)), se=1.0)


def read(frame, **more):
    roles = {"method": "how", "estimand": "what", "replication": "rep", "by": ["n"]}
    return lvsim.Results.from_frame(frame, estimate="b", truth=0.5, **roles | more)


@pytest.fixture(scope="module")
def outside():
    return read(estimates())


def test_a_frame_has_the_measures_of_summarize_and_is_paired_by_replication():
    frame = estimates()
    frame.loc[3, ["b", "se"]] = np.nan
    results = read(frame.sample(frac=1, random_state=0), baseline="cc", measures={"top": top})
    ours = results.summary().set_index(["n", "method", "estimand"]).sort_index()
    theirs = lvsim.summarize(frame, "b", truth=0.5, by=["n", "how", "what"], measures={"top": top})
    for name in ("bias", "empirical_se_mcse", "coverage", "used", "attempted", "top"):
        np.testing.assert_allclose(ours[name], theirs[name])
    wide = frame.query("n == 50 and what == 'a'").pivot(index="rep", columns="how", values="b")
    variance = wide.dropna().var()
    paired = results.paired(n=50, estimand="a").iloc[0]
    assert paired["relative_precision"] == pytest.approx(variance["cc"] / variance["mi"] - 1)
    assert list(results.fits(status="failed")["replication"]) == [4]
    assert "1 of 40, for cc" in results.table("bias").note


def top(rows):
    return rows.estimate.max()


def test_rows_that_nothing_tells_apart_are_refused():
    with pytest.raises(lvsim.InputError, match=r"repeats a replication.*by="):
        read(estimates(), by=None)


def test_a_table_puts_each_value_under_its_labels(outside):
    labels = {"mi": "Imputed", "n": "Size"}
    table = outside.table(["bias", "rmse"], ["n", "method"], "estimand", digits=2, labels=labels)
    row = outside.summary(n=200, method="mi", estimand="b").iloc[0]
    place = ("200", "Imputed"), ("b", "RMSE")
    assert table.frame.loc[place] == f"{row['rmse']:.2f} ({row['rmse_mcse']:.2f})"
    assert table.numbers.loc[place] == row["rmse"]
    assert table.to_markdown().startswith("| Size | Method | a Bias | a RMSE | b Bias | b RMSE |")
    turned = outside.table(["relative_precision", "used"], "measure", "method", n=50, estimand="a")
    assert turned.frame["cc"].tolist() == ["–", "40"]
    with pytest.raises(lvsim.InputError, match=r"several values.*'n' and 'estimand'.*n=50"):
        outside.table("bias", rows="method")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_a_wide_table_compiles_within_the_text_at_a_readable_size(outside, tmp_path):
    table = outside.table(["bias", "rmse", "coverage"], "method", ["n", "estimand"])
    latex = table.to_latex("Bias & RMSE of ψ", label="tab:wide")
    assert latex.count(r"\begin{table}") > 1 and r"\tiny" not in latex
    # Without its box, a table that is too wide makes LaTeX complain.
    body = latex.replace(r"\makebox[\linewidth]", "")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Overfull" not in done.stdout


def test_a_figure_of_one_panel_is_drawn_on_the_given_axes(outside):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert outside.plot("bias", x="n", estimand="a", ax=left) is figure
    drawn = [line.get_ydata() for line in left.lines[:2]]
    expected = outside.summary(estimand="a").pivot(index="method", columns="n", values="bias")
    np.testing.assert_allclose(drawn, expected)
    assert figure.axes == [left, right] and not figure.legends
    with pytest.raises(lvsim.InputError, match="2 panels"):
        outside.plot("bias", estimand=["a", "b"], ax=right)


@pytest.mark.parametrize("kind", ["boxplot", "zip", "bias"])
def test_long_labels_neither_overlap_nor_leave_the_figure(kind):
    figure = read(estimates([f"{LONG} {at}" for at in range(6)], [50], 10)).plot(kind)
    FigureCanvasAgg(figure).draw()
    texts = [ax.title for ax in figure.axes] + [t for g in figure.legends for t in g.get_texts()]
    texts += figure.axes[0].get_xticklabels() if kind == "boxplot" else []
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert len(boxes) >= 4
    assert all(figure.bbox.contains(*b.min) and figure.bbox.contains(*b.max) for b in boxes)
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_kang_and_schafer_show_double_robustness_along_a_swept_axis(tmp_path):
    example = EXAMPLES / "kang_schafer.py"
    files = (example, example.with_suffix(".toml"))
    assert sum(len(each.read_text(encoding="utf-8").splitlines()) for each in files) < 60
    study = {"scenario": (code := runpy.run_path(str(example)))["draw"], "grid": {"n": [1000]}}
    models = ["correct", "incorrect"]
    study |= {"steps": {"propensities": code["propensities"]}, "methods": {"m": code["estimate"]}}
    study["sweep"] = {"m": {"approach": ["WLS"], "pi_model": models, "y_model": models}}
    results = lvsim.run(study, tmp_path, replications=40, workers=1, report=False, quiet=True)
    bias = results.table("bias", "pi_model", "y_model").numbers.to_numpy()
    np.testing.assert_allclose(bias, [[0, 0], [0, -3]], atol=0.8)
    lines = results.plot("bias", x="y_model").axes[0].lines[:2]
    np.testing.assert_allclose([line.get_ydata() for line in lines], bias)
