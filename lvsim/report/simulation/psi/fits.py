"""What each method is, how its fits ended and what they cost."""

from typing import Any

import pandas as pd

from lvsim.report.page import Page
from lvsim.report.simulation.view import StudyView

STATUSES = ("converged", "separated", "collapsed", "singular", "max_iter", "failed")
OPTIONS = ("base", "versions", "solver", "init", "starts", "stop", "tol", "max_iter", "estimator")


def add(study: StudyView, page: Page) -> None:
    page.section("Fits and their cost")
    counts = study.numbered(study.results.fit_counts())
    if len(counts):
        totals = _tally(counts, ["method"])
        cost = 1000 * totals["seconds"] / totals["fits"]
        table = totals.drop(columns="seconds").assign(**{"CPU ms per fit": cost})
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
            data=study.labelled(_tally(counts, ["cell", "method"])),
            digits=2,
            folded="Fits by method and status",
        )
    options = pd.DataFrame(
        [name, *(_option(given, option) for option in OPTIONS)]
        for name, given in study.methods.items()
    )
    options.columns = ["Method", *OPTIONS]
    page.table("options", "The methods' options.", options, formats=["csv"], folded="Options")


def findings(study: StudyView) -> list[str]:
    """A sentence for each method with fits that failed or did not converge."""
    totals = _tally(study.numbered(study.results.fit_counts()), ["method"])
    return [
        f"{row.method}: of {row.fits:,} arms, {row.failed:,} failed and {row.max_iter:,} "
        "stopped at max_iter."
        for row in totals.itertuples()
        if row.failed or row.max_iter
    ]


def headline(study: StudyView) -> str:
    """The range of the methods' costs, and how many fits failed or did not converge."""
    totals = _tally(study.numbered(study.results.fit_counts()), ["method"]).set_index("method")
    cost = 1000 * totals["seconds"] / totals["fits"]
    ends = dict.fromkeys([cost.idxmin(), cost.idxmax()])
    times = " to ".join(f"{cost[method]:,.1f} ms for {method}" for method in ends)
    fits, failed, stopped = totals[["fits", "failed", "max_iter"]].sum()
    return (
        f"Fitting an arm takes {'from ' * (len(ends) > 1)}{times}, "
        "not counting any verdict or intervals. "
        f"Of {fits:,} fits, {failed:,} failed and {stopped:,} stopped at max_iter."
    )


def _option(options: dict[str, Any], name: str) -> str:
    value = options.get(name, "")
    return "as in the data" if name == "versions" and value is None else str(value)


def _tally(counts: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """For each group, its `fits`, their number of each status, and their `seconds`."""
    columns = {status: counts["count"] * (counts["status"] == status) for status in STATUSES}
    tally = counts[by].assign(fits=counts["count"], **columns, seconds=counts["seconds"])
    return tally.groupby(by, sort=False).sum().reset_index()
