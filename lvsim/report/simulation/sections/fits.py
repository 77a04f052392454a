"""How the fits ended, what they cost and what they warned of.

In a general study a fit is one method on one replication. In a study of ψ it is one arm of that.
"""

from textwrap import shorten
from typing import Any

import pandas as pd

from lvsim.harness.columns import COUNTS
from lvsim.harness.store.warned import wording
from lvsim.report.page import Page
from lvsim.report.simulation.sentences import counted
from lvsim.report.simulation.view import StudyView

STATUSES = ("converged", "separated", "collapsed", "singular", "max_iter", "failed")
OPTIONS = ("base", "versions", "solver", "init", "starts", "stop", "tol", "max_iter", "estimator")
_MESSAGE_WIDTH = 140


def add(study: StudyView, page: Page) -> None:
    page.section("Failures, warnings and cost" if study.general else "Fits and their cost")
    _add_statuses(study, page)
    if not study.general:
        _add_options(study, page)
        page.section("Warnings")
    _add_warnings(study, page)


def findings(study: StudyView) -> list[str]:
    """A sentence for each method with fits that failed, did not converge or warned."""
    totals = _tally(study, ["method"])
    if not study.general:
        return [
            f"{row.method}: of {row.fits:,} arms, {row.failed:,} failed and {row.max_iter:,} "
            "stopped at max_iter."
            for row in totals.itertuples()
            if row.failed or row.max_iter
        ]
    warned = study.warnings.groupby("method")["count"].sum()
    found = []
    for method, fits, failed, _ in totals.itertuples(index=False):
        if failed:
            rest = (
                ", but what those did estimate still counts"
                if _counts_failed_fits(study, method)
                else ", which are left out"
            )
            found.append(f"{method} failed in {failed:,} of {fits:,} fits{rest}.")
        if method in warned:
            found.append(f"{method} gave {counted(warned[method], 'warning')} in {fits:,} fits.")
    return found


def headline(study: StudyView) -> str:
    """The range of the methods' costs for an arm, and how many fits failed or did not converge."""
    totals = _tally(study, ["method"]).set_index("method")
    cost = _milliseconds(totals)
    ends = dict.fromkeys([cost.idxmin(), cost.idxmax()])
    times = " to ".join(f"{cost[method]:,.1f} ms for {method}" for method in ends)
    fits, failed, stopped = totals[["fits", "failed", "max_iter"]].sum()
    return (
        f"Fitting an arm takes {'from ' * (len(ends) > 1)}{times}, "
        "not counting any verdict or intervals. "
        f"Of {fits:,} fits, {failed:,} failed and {stopped:,} stopped at max_iter."
    )


def _counts_failed_fits(study: StudyView, method: str) -> bool:
    """Whether in some cell a measure rests on more replications than there are sound fits."""
    cells = _tally(study, ["method", "cell"]).set_index(["method", "cell"]).loc[method]
    rows = study.summary[study.summary["method"] == method]
    most = rows.filter(COUNTS).max(axis=1).groupby(rows["cell"]).max()
    return bool(most.gt(cells["fits"] - cells["failed"]).any())


def _add_statuses(study: StudyView, page: Page) -> None:
    totals = _tally(study, ["method"])
    table, cost = totals.drop(columns="seconds"), _milliseconds(totals)
    data = study.labelled(_tally(study, ["cell", "method"]))
    if study.general:
        page.table(
            "fits",
            "A fit is one method on one replication. It has failed if it lacks any of its "
            "estimates, and those that it has still count. `lvsim status` gives the errors. "
            "The CSV file has every cell.",
            table.rename(columns=str.title).assign(**{"ms per fit": cost}),
            data=data,
        )
    elif len(totals):
        table["CPU ms per fit"] = cost
        baseline = cost[totals["method"] == study.results.baseline].sum()
        if len(table) > 1 and baseline > 0:
            table[f"× {study.results.baseline}"] = cost / baseline
        page.table(
            "fits",
            "Fits by status; a fit is one arm of one replication. Only failed fits go unused. "
            "Separated, collapsed and singular fits converged with a numerical guard acting, and "
            "max_iter ones did not converge. The time is that of the mixture alone, without the "
            "treatment model and the standard errors. The CSV file has every cell.",
            table.rename(columns={"method": "Method", "fits": "Fits"}),
            data=data,
            digits=2,
            folded="Fits by method and status",
        )


def _add_options(study: StudyView, page: Page) -> None:
    rows = [[name, *(_option(given, o) for o in OPTIONS)] for name, given in study.methods.items()]
    table = pd.DataFrame(rows, columns=["Method", *OPTIONS])
    page.table("options", "The methods' options.", table, formats=["csv"], folded="Options")


def _add_warnings(study: StudyView, page: Page) -> None:
    if study.warnings.empty:
        return
    rows = study.warnings
    arms = rows["treatment"].astype(object) if "treatment" in rows else pd.Series("", rows.index)
    rows = rows.assign(
        arm=arms.where(arms.notna(), "").map(str),
        kind=rows["code"].where(rows["code"] != "", rows["message"].map(wording)),
    )
    totals = rows.groupby(["method", "kind", "arm"], sort=False, as_index=False).agg(
        {"count": "sum", "code": "first", "severity": "first", "message": "first"}
    )
    table = study.ordered(totals.sort_values("count", ascending=False, kind="stable"))
    table["message"] = table["message"].map(lambda text: shorten(text, _MESSAGE_WIDTH))
    table = table[["method", "arm", "code", "severity", "count", "message"]]
    page.table(
        "warnings",
        "How many replications gave each warning, with one message as an example. Fits that "
        "warned are used. The CSV file has every cell.",
        table.loc[:, (table != "").any()].rename(columns=str.title),
        data=study.labelled(study.warnings),
        formats=["csv"],
        keys=1,
        folded="Warnings, by method and kind",
    )


def _option(options: dict[str, Any], name: str) -> str:
    value = options.get(name, "")
    return "as in the data" if name == "versions" and value is None else str(value)


def _tally(study: StudyView, by: list[str]) -> pd.DataFrame:
    """For each group, its `fits`, their number of each status, and their `seconds`."""
    counts, statuses = study.fit_counts, ["failed"] if study.general else STATUSES
    columns = {status: counts["count"] * (counts["status"] == status) for status in statuses}
    tally = counts[by].assign(fits=counts["count"], **columns, seconds=counts["seconds"])
    return tally.groupby(by, sort=False).sum().reset_index()


def _milliseconds(totals: pd.DataFrame) -> pd.Series:
    return 1000 * totals["seconds"] / totals["fits"]
