import re
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from lvsim.paper.simulation import beside_published, published_rows
from lvsim.report.page import Page
from lvsim.report.simulation.psi import bias_sd, published
from lvsim.report.simulation.sections import opening
from lvsim.report.simulation.view import StudyView
from tests.report.synthetic import PAPER_GRID, Synthetic, method

CELL = {"n": [500], "p": [10], "snr": [5], "versions": ["2x2"]}
FIRST_ROWS = {0: (-0.502616, 0.453546), 1: (-0.496383, 0.491002)}  # Table 1, by treatment


def exactly(count, bias, sd):
    return bias + sd * np.resize([-1.0, 1.0], count)


def test_whole_grid_meets_each_of_the_180_published_rows_once():
    study = StudyView(Synthetic(PAPER_GRID, {"stable": method()}, replications=2))
    rows = beside_published(study, study.default(study.scored))
    assert sorted(rows["published_bias"]) == sorted(published_rows()["bias"])
    counts = {"Table 1": 24, "Table S1": 48, "Table S2": 36, "Table S3": 72}
    assert rows["table"].value_counts().to_dict() == counts


@pytest.mark.parametrize(
    ("grid", "scenario", "matches"),
    [
        (CELL | {"snr": [5.0, 7.5]}, "paper", 2),
        (CELL | {"logit_strength": [1, 2.0]}, "paper", 2),
        (CELL | {"scenario": ["paper", "mine:draw"]}, None, 2),
        (CELL | {"psi_step": [2]}, "paper", 0),
        (CELL | {"family": ["normal", "poisson"]}, "paper", 2),
        (CELL | {"noise_ratio": [2]}, "paper", 0),
        (CELL, "mine:draw", 0),
        ({"n": [500]}, "paper", 0),
    ],
)
def test_only_the_papers_own_cells_get_published_values(grid, scenario, matches):
    results = Synthetic(grid, {"stable": method()}, scenario=scenario, reference="published")
    study, page = StudyView(results), Page("")
    assert len(beside_published(study, study.default(study.scored))) == matches
    published.add_rmse(study, page)
    bias_sd.add(study, page)
    assert ("-0.503" in page.html()) == bool(matches)
    assert ("No contrast of this study" in page.html()) == (not matches)


def test_ratios_to_the_published_rmse_and_to_the_oracle():
    def errors(rng, count, method, target, **_):
        gain = {"stable": (4, 16), "oracle": (16, 16)}[method][target[0]]
        return exactly(count, *FIRST_ROWS[target[0]]) / gain

    methods = {"stable": method(), "oracle": method("oracle")}
    study = StudyView(Synthetic(CELL, methods, errors=errors, reference="published"))
    row = study.default(published.rmse_ratios(study)).iloc[0]
    columns = ["gain", "worst_gain", "ratio_to_oracle", "worst_ratio_to_oracle"]
    assert list(row[columns]) == pytest.approx([8, 4, 2, 4])


def test_disagreement_is_measured_in_combined_errors_and_listed():
    def errors(rng, count, target, **_):
        bias, sd = FIRST_ROWS[target[0]]
        return exactly(count, bias + 4 * target[0] * sd * np.sqrt(2 / 99), sd)

    results = Synthetic(CELL, {"published": method("published")}, replications=100, errors=errors)
    study, page = StudyView(results), Page("")
    published.add_agreement(study, page)
    table = pd.read_csv(StringIO(page.files["tables/table-1.csv"]))
    assert list(table["bias_z"]) == pytest.approx([0, 4], abs=1e-9)
    apart = pd.read_csv(StringIO(page.files["tables/disagreements-bias.csv"]))
    assert list(apart["treatment"]) == [1]
    assert "1 of 2 contrasts (50.0%)" in published.agreement_findings(study)[0]
    assert published.agreement_findings(study)[0].endswith("SD is 1.00.")


def opened(grid, replications=4):
    methods = {"published": method("published")}
    study = StudyView(Synthetic(grid, methods, replications=replications, reference="published"))
    page = Page("")
    opening.add(study, page)
    published.add_tables(study, page)
    return page


def test_a_replication_opens_with_the_papers_table_and_figure_under_its_numbers():
    page = opened(CELL | {"snr": [2, 5], "versions": ["3x3", "2x2"]})
    markup = page.html()
    numbers = re.findall(r"<b>(\w+ \w+)\.</b>", markup)
    assert numbers == ["Table 1", "Figure 1", "Table A1", "Figure A1", "Table S1"]
    assert re.findall(r"min-width: (\d+)px", markup)[0] == "0"
    assert "figures/boxplot-2x2-published.png" in page.files
    assert "| Our rerun SD | As printed Bias |" in page.files["tables/table-1.md"]
    table = pd.read_csv(StringIO(page.files["tables/table-1.csv"])).set_index("snr")
    assert table.loc[2, "published_bias"].isna().all() and table["bias"].notna().all()
    assert list(table.loc[5, "published_bias"]) == [bias for bias, _ in FIRST_ROWS.values()]


@pytest.mark.parametrize(("snr", "replications"), [(2, 4), (5, 1)])
def test_the_printed_columns_are_there_only_for_the_papers_designs(snr, replications):
    table = opened(CELL | {"snr": [snr]}, replications)._files["tables/table-1.md"]
    assert "Our rerun Bias" in table and ("As printed" in table) == (snr == 5)
