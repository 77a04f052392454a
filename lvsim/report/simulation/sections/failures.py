"""The fits that failed or warned, and in a general study what each method cost."""

from textwrap import shorten

import pandas as pd

from lvsim.report.page import Page
from lvsim.report.simulation.sentences import counted
from lvsim.report.simulation.view import StudyView

_MESSAGE_WIDTH = 140


def add(study: StudyView, page: Page) -> None:
    page.section("Failures, warnings and cost" if study.general else "Warnings")
    if study.general:
        totals = _totals(study, ["method"])
        table = totals.drop(columns="seconds").rename(columns=str.title)
        table["ms per fit"] = 1000 * totals["seconds"] / totals["fits"]
        page.table(
            "fits",
            "A fit is one method on one replication. Failed fits count in no measure, and "
            "`lvsim status` gives their errors. The CSV file has every cell.",
            table,
            data=study.labelled(_totals(study, ["cell", "method"])),
        )
    if len(study.warnings):
        totals = study.warnings.groupby(["method", "message"], sort=False)["count"].sum()
        table = study.ordered(totals.sort_values(ascending=False, kind="stable").reset_index())
        table["message"] = table["message"].map(lambda text: shorten(text, _MESSAGE_WIDTH))
        page.table(
            "warnings",
            "What the fits warned of. Fits that warned are used. The CSV file has every cell.",
            table[["method", "count", "message"]].rename(columns=str.title),
            data=study.labelled(study.warnings),
            formats=["csv"],
            keys=1,
            folded="Warnings, by method and message",
        )


def findings(study: StudyView) -> list[str]:
    """In a general study, a sentence for each method whose fits failed or warned."""
    if not study.general:
        return []
    warned = study.warnings.groupby("method")["count"].sum()
    found = []
    for method, fits, failed, _ in _totals(study, ["method"]).itertuples(index=False):
        if failed:
            found.append(f"{method} failed in {failed:,} of {fits:,} fits, which are left out.")
        if method in warned:
            found.append(f"{method} gave {counted(warned[method], 'warning')} in {fits:,} fits.")
    return found


def _totals(study: StudyView, by: list[str]) -> pd.DataFrame:
    counts = study.numbered(study.results.fit_counts())
    failed = counts["count"] * (counts["status"] == "failed")
    tally = counts[by].assign(fits=counts["count"], failed=failed, seconds=counts["seconds"])
    return tally.groupby(by, sort=False).sum().reset_index()
