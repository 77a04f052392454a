"""The methods' RMSE side by side across the grid, and against the oracle's."""

import pandas as pd

from lvsim.report.averages import BOUND, bracketed, over_targets
from lvsim.report.page import Page
from lvsim.report.simulation.across_grid import BARS, add_dot_plot
from lvsim.report.simulation.view import ESTIMANDS, TARGET, StudyView


def add(study: StudyView, page: Page) -> None:
    page.section("RMSE across the grid")
    add_rmse(study, page, study.estimand, "rmse")


def add_rmse(study: StudyView, page: Page, estimand: str, name: str) -> None:
    """Add the figure and the table of one estimand's RMSE in each cell."""
    rows = study.scored[study.scored["estimand"] == estimand]
    if rows.empty:
        return
    by = ["cell", "method", "estimator"]
    data = over_targets(rows, by, "rmse", geometric=True)
    ratios = rows.assign(ratio=ratio_to_oracle(study, rows)).groupby(by)["ratio"]
    data = data.join(ratios.max().rename("worst_ratio_to_oracle"), on=by)
    what = f"RMSE of the {ESTIMANDS[estimand]}"
    caption = f"{what}: the geometric mean in each cell. {BARS}"
    own = study.alike(data)
    if name not in page.drawings:  # a small study opens with it
        add_dot_plot(study, page, own, "rmse", name=name, label=what, caption=caption, log=True)

    texts = data.assign(text=bracketed(data, "rmse"))
    table = texts.pivot(index=by[:2], columns="estimator", values="text")
    table = table[list(data["estimator"].unique())]
    caption = f"{what} under each estimator: the geometric mean in each cell. {BOUND}"
    if data["worst_ratio_to_oracle"].notna().any():
        table["Worst / oracle"] = study.default(data).set_index(by[:2])["worst_ratio_to_oracle"]
        caption += " The last column is the largest ratio to the oracle's RMSE, for the method's"
        caption += " default estimator."
    page.table(
        name,
        caption,
        study.shown(study.ordered(table.reset_index())).rename(columns={"method": "Method"}),
        data=study.labelled(data),
        keys=len(study.varying) + 1,
        digits=2,
        folded=f"{what} by cell, method and estimator",
    )


def ratio_to_oracle(study: StudyView, rows: pd.DataFrame) -> pd.Series:
    """Each row's RMSE over the oracle's under the same estimator; NaN without an oracle."""
    on = ["cell", "estimator", "estimand", *TARGET]
    oracle = study.scored[study.scored["method"].isin(study.based_on("oracle")[:1])]
    theirs = rows[on].merge(oracle[[*on, "rmse"]], on=on, how="left")["rmse"]
    return rows["rmse"] / theirs.to_numpy()
