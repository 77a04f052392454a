"""The report of a simulation study: its files and page, and its summary for the terminal."""

from pathlib import Path
from typing import Any

from lvsim.report import tables
from lvsim.report.page import Page
from lvsim.report.simulation.sections import (
    bias_sd,
    boxplots,
    choice,
    coverage,
    fits,
    means,
    overview,
    paired,
    paper_rmse,
    paper_tables,
    rmse,
    solver_bench,
)
from lvsim.report.simulation.view import ESTIMANDS, StudyView

# In the page's order. A section that has nothing to say about a study adds nothing.
SECTIONS = (
    overview.add,
    paper_tables.add,
    paper_rmse.add,
    solver_bench.add,
    rmse.add,
    paired.add,
    coverage.add,
    means.add,
    choice.add,
    bias_sd.add,
    boxplots.add,
    fits.add,
)
FINDINGS = (paper_tables.findings, paper_rmse.findings, choice.findings, fits.findings)
TERMINAL_ROWS = 24


def write_report(results: Any, out: Path) -> None:
    """Write `summary.csv`, `tables/`, `figures/` and `index.html` into `out`."""
    study = StudyView(results)
    page = Page(
        results.name,
        results.description,
        provenance=results.provenance,
        notices=results.notices,
        significant=6,
    )
    for add_section in SECTIONS:
        add_section(study, page)
    page.write(out)


def terminal_summary(results: Any) -> str:
    """A screenful: each method over the whole grid, and a small study's rows too."""
    study = StudyView(results)
    parts = [f"{results.name}: {overview.extent(study)}"]
    if study.scored.empty:
        parts.append(overview.NOTHING)
    else:
        rows = study.default(study.leading)
        if 0 < len(rows) <= TERMINAL_ROWS:
            table, keys = bias_sd.layout(study, rows, study.varying, side_by_side=False)
            parts.append(tables.to_text(table, keys=keys))
        for estimand in [study.estimand, *means.estimands(study)[:1]]:
            rows = study.default(study.known[study.known["estimand"] == estimand])
            averages = tables.to_text(overview.layout(overview.averages(study, rows)))
            parts.append(
                f"Averages over the {ESTIMANDS[estimand]} (RMSE: geometric mean), "
                f"with Monte Carlo errors in brackets:\n{averages}"
            )
    parts.append("\n".join(line for find in FINDINGS for line in find(study)))
    return "\n\n".join(filter(None, parts))
