"""An analysis as a folder of tables and figures, with its page."""

from pathlib import Path

from lvsim.report.page import Page
from lvsim.report.real_data import beside_paper, figures, forest
from lvsim.report.real_data.findings import Analysis
from lvsim.report.real_data.frames import Shown, build_tables, summary
from lvsim.report.real_data.gallery import has_balance, with_gates
from lvsim.report.real_data.reading import HEADING, read
from lvsim.report.tables import to_csv

# More warnings than this would push the results off the first screen.
_WARNINGS_ON_TOP = 6


def write_report(analysis: Analysis, out: Path) -> None:
    """Write `summary.csv`, `tables/`, `figures/`, the files of rows and `index.html`."""
    tables, warnings = build_tables(analysis), analysis.warnings
    on_top = warnings
    if len(warnings) > _WARNINGS_ON_TOP:
        on_top = [f"There are {len(warnings)} warnings. The last section lists them."]
    page = Page(
        analysis.title, analysis.description, provenance=analysis.provenance, notices=on_top
    )
    several = len(analysis.findings) > 1

    def add(name: str, folded: str = "") -> None:
        _add_table(page, name, tables[name], folded)

    page.section(HEADING)
    page.bullets(read(analysis))
    if (sensitivity := analysis.findings[0].sensitivity) is not None:
        caption = (
            "The versions chosen for each form of the outcome, and their BIC less that of one."
        )
        _add_table(page, "sensitivity", Shown(caption, sensitivity, 2, 1))
    beside_paper.add_comparison(page, analysis)

    page.section("Estimates")
    add("analyses")
    _add_psi_figures(page, analysis)
    add("psi")
    add("estimators", "The estimators side by side" * several)
    add("contrasts", "Contrasts" * several)
    add("treatment_means", "Treatment means" * several)
    page.file("summary.csv", to_csv(summary(analysis)), "Every estimate by every estimator.")

    page.section("Who gets which version")
    _add_forests(page, analysis)
    add("coefficients", "All coefficients")

    page.section("Diagnostics")
    _add_diagnostic_figures(page, analysis)
    add("arms", "Arms" * several)
    add("selection", "Criteria")
    add("diagnostics", "Shares, starts and weights")
    add("balance", "Balance")

    page.section("The data")
    add("preparation")
    add("covariates")
    for name, (caption, frame) in analysis.row_files.items():
        page.file(name, to_csv(frame), caption)
    if on_top is not warnings:
        page.section("Warnings")
        page.bullets(warnings)
    page.file("warnings.txt", "".join(f"{warning}\n" for warning in warnings))
    page.write(out)


def _add_table(page: Page, name: str, shown: Shown, folded: str = "") -> None:
    if len(shown.frame):
        page.table(
            name,
            shown.caption,
            shown.frame,
            data=shown.data,
            folded=folded,
            keys=shown.keys,
            digits=shown.digits,
        )


def _add_psi_figures(page: Page, analysis: Analysis) -> None:
    several = len(analysis.findings) > 1
    for position, findings in enumerate(analysis.findings):
        page.figure(
            f"psi_{findings.name}" if several else "psi",
            f"ψ under the analysis {findings.name}. Intervals: {findings.intervals}.",
            figures.psi_figure(findings, analysis.outcome_title),
            folded=f"ψ under {findings.name}" if position else "",
        )


def _add_forests(page: Page, analysis: Analysis) -> None:
    terms, several = analysis.gate_terms, len(analysis.findings) > 1
    cut = f" The first {forest.MOST_TERMS} terms." if len(terms) > forest.MOST_TERMS else ""
    for position, findings in enumerate(analysis.findings):
        points = "bootstrap means" if "mean" in findings.coefficients else "estimates"
        for label in with_gates(analysis, findings):
            page.figure(
                f"forest_{findings.name}_{label}" if several else f"forest_{label}",
                f"The gate of arm {label} under {findings.name}: {points} and {findings.percent} "
                f"intervals ({findings.intervals}).{cut}",
                forest.forest_figure(findings, label, terms),
                folded=f"{findings.name}: {label}" if position else "",
            )


def _add_diagnostic_figures(page: Page, analysis: Analysis) -> None:
    main = analysis.findings[0]
    if len(analysis.findings) > 1:
        page.text(f"The figures are those of the analysis {main.name}.")
    page.figure(
        "criterion",
        "The criteria against the number of versions; the band marks the number fitted.",
        figures.criterion_figure(main),
    )
    page.figure(
        "residuals",
        "Residuals by version, with the normal curves that the experts assume.",
        figures.residual_figure(main),
    )
    page.figure(
        "overlap",
        "Propensity overlap. Where only some arms have rows, comparisons rest on the model alone.",
        figures.overlap_figure(main),
    )
    if has_balance(main.balance):
        most = figures.MOST_COVARIATES
        cut = f" The {most} worst." if main.balance["covariate"].nunique() > most else ""
        page.figure(
            "balance",
            f"Covariate balance before and after weighting; the band is ±0.1.{cut}",
            figures.balance_figure(main),
        )
