"""An analysis as a folder of tables and figures, with its page."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path

import pandas as pd

from lvsim.errors import InputError
from lvsim.paper import star
from lvsim.report.page import Page
from lvsim.report.real_data import beside_paper, figures, forest, picture, screen, sites
from lvsim.report.real_data.findings import Analysis, Findings
from lvsim.report.real_data.frames import Shown, build_tables, summary
from lvsim.report.real_data.gallery import has_balance, with_gates
from lvsim.report.real_data.picture import STACKED, versions_figure
from lvsim.report.real_data.reading import HEADING, read
from lvsim.report.tables import to_csv

ANSWER = "The effect and the verdict"


def write_report(
    analysis: Analysis, out: Path, restarts: Mapping[str, pd.DataFrame] | None = None
) -> None:
    """Write `summary.csv`, `tables/`, `figures/`, the files of rows and `index.html`.

    The analyses that have `restarts` are reruns of the paper's, and they open the page.
    """
    tables, warnings = build_tables(analysis), analysis.warnings
    page = Page(analysis.title, analysis.description, provenance=analysis.provenance)
    reruns = star.reruns(star.compare(analysis)) if restarts else {}
    if restarts:
        beside_paper.add_opening(page, analysis, restarts)
        for versions, name in reruns.items():
            findings = next(each for each in analysis.findings if each.name == name)
            if star.FIGURES_ARM in with_gates(analysis, findings):
                number = star.NUMBERS[versions][1]
                _add_forest(page, analysis, findings, star.FIGURES_ARM, number=number)
        page.section(f"{ANSWER}, under the analysis {analysis.findings[0].name}")
    else:
        page.opening(title=ANSWER)
    _add_answer(page, analysis)
    sites.add_other_sites(page, analysis)

    def add(*names: str) -> None:
        for name in names:
            _add_table(page, name, tables[name])

    page.section("")
    with page.fold(f"1. Warnings ({len(warnings) or 'none'})"):
        page.bullets(warnings or ["There are none."])
    page.file("warnings.txt", "".join(f"{warning}\n" for warning in warnings))
    places = count(2)
    with page.fold(f"{next(places)}. {HEADING}"):
        page.text(screen.model(analysis, brief=False))
        page.bullets(read(analysis))
        _add_evidence(page, analysis)
        add("sensitivity", "selection", "arms")
    with page.fold(f"{next(places)}. All estimates"):
        add("analyses")
        _add_psi_figures(page, analysis)
        add("psi", "estimators", "contrasts", "treatment_means")
        page.file("summary.csv", to_csv(summary(analysis)), "Every estimate by every estimator.")
    gated = any(with_gates(analysis, findings) for findings in analysis.findings)
    with page.fold(f"{next(places)}. {'Who gets which version' if gated else 'Coefficients'}"):
        _add_forests(page, analysis, [(name, star.FIGURES_ARM) for name in reruns.values()])
        _add_table(page, "coefficients", tables["coefficients"], "All coefficients" * gated)
    with page.fold(f"{next(places)}. Overlap and balance"):
        _add_weights(page, analysis)
        add("diagnostics", "balance")
        _add_table(page, "confounding", screen.confounding(analysis))
    with page.fold(f"{next(places)}. The data"):
        add("preparation")
        number = star.VARIABLES_TABLE if restarts else ""
        _add_table(page, "covariates", tables["covariates"], number=number)
        for name, (caption, frame) in analysis.row_files.items():
            page.file(name, to_csv(frame), caption)
    with page.fold(f"{next(places)}. Beside the paper"):
        beside_paper.add_comparison(page, analysis)
    page.write(out)


def _add_answer(page: Page, analysis: Analysis) -> None:
    main, effects = analysis.findings[0], screen.effects(analysis)
    page.text(*[effects.caption] * effects.frame.empty)
    _add_table(page, "effects", effects)
    page.bullets(screen.verdicts(analysis))
    page.csv("verdict", analysis.verdict)
    if main.sites is not None:
        sites.add_sites(page, analysis, main, beside=True)
    elif pictures := main.pictures():
        figure = versions_figure(pictures, analysis.outcome_title)
        page.figure("versions", picture.caption(pictures), figure, beside=len(pictures) <= STACKED)
    _add_table(page, "versions", screen.versions(analysis, with_psi=False))
    _add_table(page, "possibility", screen.possibility(analysis))
    warned = " Part 1 below has warnings." * bool(analysis.warnings)
    page.text(*filter(None, [screen.limit(analysis), screen.rows_used(analysis) + warned]))


def _add_table(page: Page, name: str, shown: Shown, folded: str = "", number: str = "") -> None:
    if len(shown.frame):
        page.table(
            name,
            shown.caption,
            shown.frame,
            data=shown.data,
            folded=folded,
            keys=shown.keys,
            digits=shown.digits,
            number=number,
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


def _add_forests(page: Page, analysis: Analysis, shown: list[tuple[str, str]]) -> None:
    """Each analysis's gate in each arm, but for the pairs that are `shown` already."""
    for position, findings in enumerate(analysis.findings):
        for label in with_gates(analysis, findings):
            if (findings.name, label) not in shown:
                folded = f"{findings.name}: {label}" if position else ""
                _add_forest(page, analysis, findings, label, folded=folded)


def _add_forest(
    page: Page,
    analysis: Analysis,
    findings: Findings,
    label: object,
    folded: str = "",
    number: str = "",
) -> None:
    terms, several = analysis.gate_terms, len(analysis.findings) > 1
    cut = f" The first {forest.MOST_TERMS} terms." if len(terms) > forest.MOST_TERMS else ""
    points = "bootstrap means" if "mean" in findings.coefficients else "estimates"
    page.figure(
        f"forest_{findings.name}_{label}" if several else f"forest_{label}",
        f"The gate of arm {label} under {findings.name}: {points} and {findings.percent} "
        f"intervals ({findings.intervals}).{cut}",
        forest.forest_figure(findings, label, terms),
        folded=folded,
        number=number,
    )


def _add_evidence(page: Page, analysis: Analysis) -> None:
    main = analysis.findings[0]
    if len(analysis.findings) > 1:
        page.text(f"The figures are those of the analysis {main.name}.")
    page.figure(
        "criterion",
        "The criteria against the number of versions; the band marks the number fitted.",
        figures.criterion_figure(main),
    )
    caption = "Residuals by version, with the normal curves that the experts assume."
    if main.quantile_residuals is not None:
        caption = (
            "Quantile residuals, which follow the line if the model is right; the band holds 95% "
            "of such values. Those of a discrete outcome or a spike are randomised."
        )
    try:
        page.figure("residuals", caption, figures.residual_figure(main))
    except InputError as error:  # A family of the user's may have neither `cdf` nor `draw`.
        page.text(f"There is no figure of residuals. {error}")


def _add_weights(page: Page, analysis: Analysis) -> None:
    main = analysis.findings[0]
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
