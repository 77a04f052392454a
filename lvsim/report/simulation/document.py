"""The report of a simulation study: its page, and its summary for a terminal or a notebook."""

from collections.abc import Callable
from contextlib import nullcontext
from html import escape
from pathlib import Path
from textwrap import fill
from typing import Any

from lvsim.report import tables
from lvsim.report.drawing import renderer
from lvsim.report.page import Page
from lvsim.report.simulation import sentences
from lvsim.report.simulation.bench.outcomes import is_race
from lvsim.report.simulation.bench.race import Race
from lvsim.report.simulation.psi import accuracy, bias_sd, choice, coverage, published, solver_bench
from lvsim.report.simulation.sections import boxplots, fits, opening, performance, rejection, zips
from lvsim.report.simulation.view import ESTIMANDS, StudyView

Section = Callable[[StudyView, Page], None]

# In the page's order. A section that has nothing to say about a study adds nothing.
SECTIONS: tuple[Section, ...] = (
    opening.add,
    accuracy.add_overview,
    published.add_agreement,
    published.add_rmse,
    solver_bench.add,
    accuracy.add_rmse,
    accuracy.add_paired,
    coverage.add,
    accuracy.add_means,
    choice.add,
    bias_sd.add,
    performance.add,
    performance.add_tallies,
    rejection.add,
    zips.add,
    boxplots.add,
    fits.add,
)
GENERAL_SECTIONS: tuple[Section, ...] = (
    opening.add,
    performance.add,
    performance.add_tallies,
    rejection.add,
    zips.add,
    boxplots.add,
    fits.add,
)
FINDINGS = (
    published.agreement_findings,
    published.rmse_findings,
    choice.findings,
    fits.findings,
    opening.named_findings,
)
TERMINAL_ROWS = 24
_MANY_CELLS = 24


def sections(study: StudyView) -> tuple[Section, ...]:
    """Those of this kind of study."""
    if is_race(study):
        return (solver_bench.add, *(each for each in SECTIONS if each is not solver_bench.add))
    return GENERAL_SECTIONS if study.general else SECTIONS


def write_report(results: Any, out: Path, workers: int | None = 1) -> None:
    """Write `summary.csv`, `tables/`, `figures/` and `index.html` into `out`.

    At most `workers` processes draw the figures; None means one per core.
    """
    study = StudyView(results)
    page = Page(
        results.name,
        results.description,
        provenance=results.provenance,
        notices=results.notices,
        significant=6,
        workers=workers,
    )
    # A large study has many figures, which are rendered while its tables are worked out.
    large = len(study.cells) >= _MANY_CELLS
    with renderer(_MANY_CELLS, workers) if large else nullcontext() as page.start:
        for add_section in sections(study):
            add_section(study, page)
        page.write(out)


def terminal_summary(results: Any) -> str:
    """A screenful: each method over the whole grid, and a small study's rows too."""
    study = StudyView(results)
    parts = [f"{results.name}: {sentences.extent(study)}"]
    if is_race(study):
        parts.append(repr(Race(study)))
        if not study.subjects:
            return "\n\n".join(filter(None, [*parts, "\n".join(fits.findings(study))]))
    if study.general or (study.scored.empty and study.subjects):
        if study.subjects:
            caption, table, _, keys = opening.table(study)
            parts.append(f"{fill(caption, 100)}\n{tables.to_text(table, keys=keys)}")
        return "\n\n".join([*parts, "\n".join(opening.findings(study))])
    parts.append("\n".join(sentences.left_out(study)))
    if study.scored.empty:
        parts.append(opening.NOTHING)
    else:
        rows = study.default(study.leading)
        if 0 < len(rows) <= TERMINAL_ROWS:
            table, keys = bias_sd.layout(study, rows, study.varying, side_by_side=False)
            parts.append(tables.to_text(table, keys=keys))
        for estimand in [study.estimand, *accuracy.mean_estimands(study)[:1]]:
            rows = study.default(study.known[study.known["estimand"] == estimand])
            averages = tables.to_text(accuracy.averages_table(accuracy.averages(study, rows)))
            parts.append(
                f"Averages over the {ESTIMANDS[estimand]} (RMSE: geometric mean), "
                f"with Monte Carlo errors in brackets:\n{averages}"
            )
    parts.append("\n".join(line for find in FINDINGS for line in find(study)))
    return "\n\n".join(filter(None, parts))


def notebook_summary(results: Any) -> str:
    """The opening of the page without its figure, as a fragment of HTML."""
    study = StudyView(results)
    race = Race(study) if is_race(study) else None
    lines = [*results.notices, *(solver_bench.findings(race) if race else opening.findings(study))]
    markup = f"<p><b>{escape(results.name)}.</b> {escape(sentences.what_was_run(study))}</p>"
    markup += f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"
    if race:
        markup += f"{race._repr_html_()}<p><small>{escape(race.caption)}</small></p>"
    if study.subjects:
        caption, table, _, keys = opening.table(study)
        markup += f"{tables.to_html(table, keys=keys)}<p><small>{escape(caption)}</small></p>"
    return markup
