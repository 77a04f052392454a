"""Each method against the baseline, on the same replications and under the same estimator."""

import pandas as pd

from lvsim.report.averages import BOUND, bracketed, over_targets
from lvsim.report.page import Page
from lvsim.report.simulation.across_grid import BARS, add_dot_plot
from lvsim.report.simulation.view import ESTIMANDS, StudyView

MEASURE = "rmse_difference"
BY = ["method", "estimator"]


def add(study: StudyView, page: Page) -> None:
    if len(study.methods) < 2 or study.leading.empty:
        return
    baseline = study.results.baseline
    rows = study.numbered(study.results.paired())
    rows = rows[(rows["estimand"] == study.estimand) & (rows["method"] != baseline)]
    rows = rows.dropna(subset=MEASURE)
    if rows.empty:
        return
    page.section(
        "Paired differences",
        f"A method's RMSE less that of {baseline}, on the replications that both could use. Both "
        "sides take the same estimator, so the difference comes from the fit alone. Below zero, "
        "the method is the more accurate.",
    )
    add_dot_plot(
        study,
        page,
        over_targets(study.default(rows), ["cell", *BY], MEASURE),
        MEASURE,
        name="paired",
        label=f"RMSE less that of {baseline} under the same estimator",
        caption=f"Paired differences: the mean over a cell's {ESTIMANDS[study.estimand]}. {BARS}",
        reference=0,
    )
    z = rows[MEASURE] / rows[f"{MEASURE}_mcse"]
    counts = rows.assign(targets=1, lower=z < -2, higher=z > 2)
    counts = counts.groupby(BY)[["targets", "lower", "higher"]].sum()
    data = study.ordered(over_targets(rows, BY, MEASURE).join(counts, on=BY))
    table = pd.DataFrame(
        {
            "Method": data["method"],
            "Estimator": data["estimator"],
            "Mean difference": bracketed(data, MEASURE),
            **{name.title(): data[name] for name in ("targets", "lower", "higher")},
        }
    )
    page.table(
        "paired",
        f"RMSE less that of {baseline}, over the grid. {BOUND} Lower and Higher count the targets "
        "that differ by more than two Monte Carlo standard errors. The CSV file has every target.",
        table,
        data=study.labelled(rows),
        keys=2,
        folded="Paired differences by method and estimator",
    )
