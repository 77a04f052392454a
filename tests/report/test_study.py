from io import StringIO

import numpy as np
import pandas as pd
import pytest
from matplotlib.cbook import boxplot_stats

from lvsim.report.page import Page
from lvsim.report.simulation.document import terminal_summary, write_report
from lvsim.report.simulation.psi import accuracy, bias_sd, choice
from lvsim.report.simulation.sections import boxplots, fits, opening
from lvsim.report.simulation.view import StudyView
from tests.report.synthetic import Synthetic, method

STABLE = {"stable": method()}


def section(add, results):
    page = Page("")
    add(StudyView(results), page)
    return page


def test_report_holds_the_summary_the_notices_and_a_boxplot_for_each_method(tmp_path):
    methods = {"algorithm1": method("algorithm1")} | STABLE
    results = Synthetic({"n": [50, 90], "versions": ["2x2"]}, methods, notices=["Only 40% done."])
    write_report(results, tmp_path)
    written = pd.read_csv(tmp_path / "summary.csv")
    assert list(written) == list(results.summary())
    np.testing.assert_allclose(written["rmse"], results.summary()["rmse"], rtol=1e-6)
    assert "Only 40% done." in (tmp_path / "index.html").read_text(encoding="utf-8")
    names = {"rmse", "paired", "coverage"} | {f"boxplot-2x2-{m}" for m in methods}
    for suffix in ("png", "pdf"):
        assert {path.stem for path in tmp_path.glob(f"figures/*.{suffix}")} == names


def test_table_has_the_papers_layout():
    def errors(rng, count, n, **_):
        return 100 / n + np.resize([-0.5, 0.5], count)

    grid = {"n": [500, 1000], "p": [10, 20], "snr": [5], "versions": ["2x2", "3x3"]}
    page = section(bias_sd.add, Synthetic(grid, STABLE, replications=26, errors=errors))
    rows = page.files["tables/bias-sd-2x2.md"].splitlines()[2:]
    assert rows[0].startswith("| p | SNR | n | (t, v), (t′, v′) | stable (gformula) Bias |")
    assert [row.rpartition("| 0.500")[0] for row in rows[2:7]] == [
        "| 10 | 5 | 500 | (0, 0), (0, 1) | 0.200 (0.100) ",
        "|  |  |  | (1, 0), (1, 1) | 0.200 (0.100) ",
        "|  |  | 1000 | (0, 0), (0, 1) | 0.100 (0.100) ",
        "|  |  |  | (1, 0), (1, 1) | 0.100 (0.100) ",
        "| 20 | 5 | 500 | (0, 0), (0, 1) | 0.200 (0.100) ",
    ]
    assert "tables/bias-sd-3x3.tex" in page.files


@pytest.mark.parametrize(
    "grid",
    [
        {},
        {"scenario": ["a", "b"]},
        {"cell": ["$x_{", "<b>"], "value": [True], "name": [0.5, 2.0]},
        {"versions": ["1x1"]},
    ],
    ids=["no keys", "scenarios", "awkward keys", "no contrasts"],
)
def test_any_grid_gets_tables_and_boxplots(tmp_path, grid):
    results = Synthetic(grid, STABLE)
    write_report(results, tmp_path)
    (table,) = tmp_path.glob("tables/bias-sd*.csv")
    assert len(pd.read_csv(table)) == 2 * len(results.cells())
    assert len(list(tmp_path.glob("figures/boxplot*.png"))) == 1
    assert "stable (gformula)" in terminal_summary(results)


def test_study_of_only_failures_says_so(tmp_path):
    results = Synthetic(
        {"n": [50, 90]},
        STABLE | {"newton": method(solver="newton"), "auto": method(versions="auto")},
        errors=lambda rng, count, **_: np.full(count, np.nan),
        fits=lambda rng, count, **_: {"status": "failed", "loglik": np.nan},
        reference="published",
    )
    write_report(results, tmp_path)
    assert "No replication gave an estimate" in (tmp_path / "index.html").read_text("utf-8")
    assert "stable: of 80 arms, 80 failed" in terminal_summary(results)


def test_lost_replications_show_in_the_table_and_on_the_terminal():
    def errors(rng, count, **_):
        return np.r_[np.nan, rng.normal(size=count - 1)]

    results = Synthetic({}, STABLE, errors=errors)
    assert section(bias_sd.add, results).files["tables/bias-sd.md"].endswith("| 19 |\n")
    assert terminal_summary(results).endswith("95.0")


def test_cell_that_failed_throughout_keeps_its_rows_and_counts_as_unused():
    def errors(rng, count, n, **_):
        return rng.normal(size=count) * (np.nan if n == 50 else 1)

    results = Synthetic({"n": [50, 90]}, STABLE, errors=errors)
    table = section(bias_sd.add, results).files["tables/bias-sd.md"]
    assert "| 50 | (0, 0), (0, 1) | – | – | 0 |" in table
    assert terminal_summary(results).endswith("50.0")


def test_boxplot_samples_points_and_counts_those_outside_among_all():
    results = Synthetic({}, STABLE, replications=50_000)
    page = section(boxplots.add, results)
    [drawing] = page.drawings.values()
    low, high = drawing().axes[0].get_ylim()
    errors = results.errors({}, "stable", "gformula", "contrast").to_numpy()
    assert all(low < each["whislo"] and each["whishi"] < high for each in boxplot_stats(errors))
    outside = ((errors < low) | (errors > high)).sum()
    assert outside and f"{outside:,} of 100,000 points lie outside. 400 are drawn" in page.html()


def test_many_methods_share_one_boxplot():
    page = section(boxplots.add, Synthetic({}, {f"m{i}": method() for i in range(9)}))
    assert list(page.files) == ["figures/boxplot.png", "figures/boxplot.pdf"]


def test_choice_of_versions_counts_a_failure_as_wrong():
    def chosen(rng, count, **_):
        return {"versions_fitted": [1, 3, 3, 2] + [2] * 6, "status": ["converged"] * 9 + ["failed"]}

    results = Synthetic({}, {"auto": method(versions="auto")}, replications=10, fits=chosen)
    table = pd.read_csv(StringIO(section(choice.add, results).files["tables/versions-chosen.csv"]))
    assert list(table.loc[0, ["correct", "too_few", "too_many", "failed"]]) == [0.6, 0.1, 0.2, 0.1]


def test_treatment_means_appear_only_where_versions_may_differ():
    assert not section(accuracy.add_means, Synthetic({}, STABLE)).files
    page = section(accuracy.add_means, Synthetic({}, {"three": method(versions=3)}))
    assert "tables/rmse-as-delivered-mean.csv" in page.files


def test_cost_is_given_per_fit_and_against_the_baseline():
    def timed(rng, count, method, **_):
        return {"seconds": 0.03, "status": "max_iter"} if method == "slow" else {}

    page = section(fits.add, Synthetic({}, STABLE | {"slow": method()}, fits=timed))
    assert "| slow | 40 | 0 | 0 | 0 | 0 | 40 | 0 | 30.00 | 3.00 |" in page.files["tables/fits.md"]


def test_opening_compares_the_methods_under_the_same_estimator():
    def errors(rng, count, method, estimator, **_):
        return np.resize([-1.0, 1.0], count) * (
            9 if estimator == "ht" else 1 + (method != "stable")
        )

    study = StudyView(Synthetic({}, {"algorithm1": method("algorithm1")} | STABLE, errors=errors))
    first = opening.findings(study)[0]
    assert first.startswith("Under the same estimator, gformula, the RMSE of the contrasts")
    assert first.endswith("is 1.000 for stable, against 2.000 for algorithm1.")
