"""Every method under every estimator, averaged over the grid."""

import pandas as pd

from lvsim.report.averages import BOUND, bracketed, over_targets
from lvsim.report.page import Page
from lvsim.report.simulation.sentences import counted, replications
from lvsim.report.simulation.view import ESTIMANDS, StudyView

BY = ["method", "estimator"]


def add(study: StudyView, page: Page) -> None:
    if study.scored.empty:
        return
    page.section("Every method and estimator")
    add_averages(study, page, study.estimand, "methods", folded=True)
    absent = [method for method in study.methods if method not in set(study.leading["method"])]
    if absent:
        page.text(f"No {ESTIMANDS[study.estimand]} with a known truth: {', '.join(absent)}.")


def add_averages(study: StudyView, page: Page, estimand: str, name: str, *, folded: bool) -> None:
    """Add the table of one estimand's averages."""
    data = averages(study, study.known[study.known["estimand"] == estimand])
    page.table(
        name,
        f"Each method and estimator, averaged over the {ESTIMANDS[estimand]} of all cells "
        "(the targets): the geometric mean of the RMSE, and the means of the bias, the median "
        f"absolute error and the coverage of {study.percent} intervals. {BOUND}",
        layout(data),
        data=data,
        keys=2,
        folded=f"The {ESTIMANDS[estimand]}, by method and estimator" if folded else "",
    )


def extent(study: StudyView) -> str:
    """The size of the study, in a sentence."""
    counts = [counted(len(study.cells), "cell"), counted(len(study.methods), "method")]
    counts.append(replications(study))
    fixed = study.describe(0, [key for key in study.keys if key not in study.varying])
    return ", ".join(counts) + (f"; {fixed}." if fixed else ".")


def averages(study: StudyView, rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each method and estimator of the summary's `rows`."""
    totals = rows.groupby(BY, sort=False).agg(
        targets=("rmse", "count"),
        median_abs_error=("median_abs_error", "mean"),
        attempted=("attempted", "sum"),
        used=("used", "sum"),
    )
    data = totals.assign(share_used=totals.pop("used") / totals.pop("attempted")).reset_index()
    for measure in ("rmse", "bias", "coverage"):
        mean = over_targets(rows, BY, measure, geometric=measure == "rmse")
        data = data.merge(mean, on=BY, how="left")
    return study.ordered(data)


def layout(data: pd.DataFrame) -> pd.DataFrame:
    """`averages` for reading."""
    return pd.DataFrame(
        {
            "Method": data["method"],
            "Estimator": data["estimator"],
            "Targets": data["targets"],
            "RMSE": bracketed(data, "rmse"),
            "Bias": bracketed(data, "bias"),
            "Median |error|": data["median_abs_error"],
            "Coverage %": bracketed(data, "coverage", 1, scale=100),
            # Rounded down, so that 100.0 means that every replication was used.
            "Used %": [f"{int(1000 * share) / 10:.1f}" for share in data["share_used"]],
        }
    )
