"""The top of the page: what was run and what was found, with one table and one figure."""

from typing import NamedTuple

import pandas as pd

from lvsim.report.page import OPEN_ROWS, Page
from lvsim.report.simulation import across_grid, sentences
from lvsim.report.simulation.bench.outcomes import is_race
from lvsim.report.simulation.measures import (
    BOUND,
    heading,
    measure_columns,
    over_targets,
    rmse_by_estimator,
    texts,
)
from lvsim.report.simulation.psi import accuracy, choice, published
from lvsim.report.simulation.sections import boxplots, fits, performance, rejection
from lvsim.report.simulation.view import StudyView, at_null
from lvsim.report.tables import to_csv

NOTHING = "No replication gave an estimate that can be scored. `lvsim status` lists any failures."
_MOST_ROWS = 12  # a study with more is averaged over its cells


class Headline(NamedTuple):
    """The opening's table. Its first `keys` columns label the rows, and `data` has the numbers."""

    caption: str
    frame: pd.DataFrame
    data: pd.DataFrame
    keys: int = 0


def add(study: StudyView, page: Page) -> None:
    if is_race(study):  # The race has opened the page.
        page.section("Accuracy" if study.subjects else "The estimates")
        due = study.subjects or len(study.known)  # Data without a truth have nothing to score.
        page.bullets(findings(study) if due else sentences.left_out(study))
    elif rerun := published.rerun(study):
        _open_as_the_paper(study, page, *rerun)
        page.section("Over the whole grid")
        agreement = published.agreement_findings(study)
        page.bullets(line for line in findings(study) if line not in agreement)
    else:
        page.opening(sentences.what_was_run(study))
        page.bullets(findings(study))
    if study.subjects:
        caption, frame, data, keys = table(study)
        page.table("headline", caption, frame, data=data, keys=keys)
        if rejection.leads(study):
            rejection.add_figure(study, page, study.subjects[0])
        elif across_grid.is_small(study) and not study.scored.empty:
            across_grid.add_performance(study, page, study.estimand, ["rmse"], name="rmse")
        else:
            across_grid.add_performance(study, page, study.subjects[0])
    page.file(
        "summary.csv",
        to_csv(study.results.summary(), significant=7),
        "every measure of every cell and method, with Monte Carlo standard errors and counts.",
    )


def _open_as_the_paper(study: StudyView, page: Page, method: str, structure: str) -> None:
    origin = f"The method “{method}” is our rerun of the procedure behind the paper's numbers."
    page.opening(f"{origin} {sentences.what_was_run(study)}", title="The paper's table and figure")
    page.bullets(published.agreement_findings(study))
    published.add_table(study, page, method, structure, folded=False)
    boxplots.add_one(study, page, structure, method, number="1" * (structure == "2x2"))


def findings(study: StudyView) -> list[str]:
    """The sentences of the opening."""
    found = [] if study.subjects else [NOTHING]
    if study.general:
        found += [*named_findings(study), *fits.findings(study)]
    else:
        found += [*_psi_findings(study), *named_findings(study)]
    return list(filter(None, found + sentences.left_out(study)))


def named_findings(study: StudyView) -> list[str]:
    """The sentences about the first named quantity."""
    found = []
    for estimand in study.named_estimands[:1]:
        rows = study.rows_of(estimand)
        found += [
            sentences.bias(study, rows, estimand),
            sentences.accuracy(rows, estimand),
            sentences.coverage(study, rows, estimand),
            sentences.size(study, rows, estimand),
            sentences.power(rows, estimand) if rejection.matters(rows) else "",
        ]
        for measure in study.present(rows, study.own_measures):
            values = sentences.means(rows.dropna(subset=measure), measure)
            found.append(f"For {estimand}, {measure} {values}.")
    if (more := len(study.named_estimands) - 1) > 0:
        found.append(f"The tables hold {sentences.counted(more, 'more estimand')}.")
    return list(filter(None, found))


def table(study: StudyView) -> Headline:
    """The main measures of each cell or, in a larger study, their means over the cells."""
    if not study.scored.empty:
        return _psi_table(study)
    estimands = study.named_estimands[: max(OPEN_ROWS // len(study.methods), 1)]
    rows = pd.concat(map(study.rows_of, estimands), ignore_index=True)
    measures = [m for m in performance.main_measures(study, rows) if m not in ("rmse", "width")]
    if len(rows) <= _MOST_ROWS or len(study.cells) == 1:
        caption = "The main measures, with Monte Carlo standard errors in brackets."
        frame, keys = performance.layout(study, rows, measures)
        return Headline(caption, frame, performance.filed(study, rows, measures), keys)

    by = ["estimand", "method"]
    lines = rows[by].drop_duplicates()
    parts = [(heading(measure).label, measure, rows) for measure in measures]
    if "rejection" in measures and (null := at_null(rows)).any():
        at, known = measures.index("rejection"), rows["truth"].notna()
        parts[at : at + 1] = [
            ("Size %", "rejection", rows[null]),
            ("Power %", "rejection", rows[known & ~null]),
            ("Rejection %", "rejection", rows[~known]),
        ]
    frame, data = lines.rename(columns=str.title), lines
    for label, measure, own in parts:
        if own[measure].notna().any():
            mean = over_targets(own, by, measure, geometric=heading(measure).positive)
            frame[label] = texts(lines.merge(mean, how="left"), measure)
            name = {"Size %": "size", "Power %": "power"}.get(label, measure)
            data = data.merge(mean.set_axis([*by, name, f"{name}_mcse"], axis=1), "left", by)
    caption = f"Means over the cells; those of standard errors are geometric. {BOUND}"
    if "Size %" in frame:
        tested = "the null value" if "null" in rows else "0"
        caption += f" Size is the rejection rate where the truth is {tested},"
        caption += " and power is that elsewhere."
    return Headline(caption, frame, data, 2)


def _psi_findings(study: StudyView) -> list[str]:
    """Accuracy and coverage first, then the paper, the choice of versions and the failures."""
    rows = study.rows_of(study.estimand)
    found = [sentences.accuracy(rows, study.noun(study.estimand))]
    if found[0] and study.shared_estimator in set(rows["estimator"]):
        same = "the same estimator, " * (len(study.methods) > 1)
        found[0] = f"Under {same}{study.shared_estimator}, t{found[0][1:]}"
    if len(covered := rows.dropna(subset="coverage")):
        sentence = f"The coverage of {study.percent} intervals "
        sentence += sentences.means(covered, "coverage", percent=True) + "."
        if covered["cell"].nunique() > 1:
            cells = covered.groupby(["cell", "method"])["coverage"].mean()
            cell, method = cells.idxmin()
            place = study.describe(cell, study.varying)
            sentence += f" It is lowest for {method} at {place}: {cells.min():.1%}."
        found.append(sentence)
    found += [
        published.rmse_headline(study),
        *published.agreement_findings(study),
        *choice.findings(study),
    ]
    return [*found, fits.headline(study)]


def _psi_table(study: StudyView) -> Headline:
    """Each method's RMSE under each estimator, and its bias and coverage under the shared one."""
    data = accuracy.averages(study, study.leading)
    first = study.alike(data).set_index("method")
    rmse = rmse_by_estimator(data, "method").reindex(first.index)
    columns = {("", "Method"): list(first.index)}
    for estimator in dict.fromkeys([*first["estimator"], *rmse]):
        columns["RMSE", estimator] = list(rmse[estimator])
    group = " or ".join(first["estimator"].unique())
    measures = ["bias", "coverage"] if first["coverage"].notna().any() else ["bias"]
    columns |= {(group, label): each for label, each in measure_columns(first, measures).items()}
    caption = (
        f"Means over {study.noun(study.estimand)} of all cells; those of the RMSE are geometric. "
        f"Within a column the methods differ only in their fit. {BOUND}"
    )
    return Headline(caption, pd.DataFrame(columns), data)
