"""Each method's accuracy for ψ, its contrasts and the treatment means, under every estimator.

The sections give it over the whole grid, cell by cell, and against the oracle and the baseline.
"""

import pandas as pd

from lvsim.model.options import TREATMENT_MEANS
from lvsim.report.page import Page
from lvsim.report.simulation.across_grid import BARS, add_dot_plot
from lvsim.report.simulation.measures import (
    BOUND,
    bracketed,
    measure_columns,
    over_targets,
    rmse_by_estimator,
)
from lvsim.report.simulation.view import ESTIMANDS, TARGET, StudyView

BY = ["method", "estimator"]


def add_overview(study: StudyView, page: Page) -> None:
    if study.scored.empty:
        return
    page.section("Every method and estimator")
    _add_averages(study, page, study.estimand, "methods")
    absent = [method for method in study.methods if method not in set(study.leading["method"])]
    if absent:
        page.text(f"No {ESTIMANDS[study.estimand]} with a known truth: {', '.join(absent)}.")


def _add_averages(study: StudyView, page: Page, estimand: str, name: str) -> None:
    """Add the table of one estimand's averages."""
    data = averages(study, study.known[study.known["estimand"] == estimand])
    page.table(
        name,
        f"Each method and estimator, averaged over the {ESTIMANDS[estimand]} of all cells "
        "(the targets): the geometric mean of the RMSE, and the means of the bias, the median "
        f"absolute error and the coverage of {study.percent} intervals. {BOUND}",
        averages_table(data),
        data=data,
        keys=2,
        folded=f"The {ESTIMANDS[estimand]}, by method and estimator",
    )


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


def averages_table(data: pd.DataFrame) -> pd.DataFrame:
    """`averages` for reading."""
    return pd.DataFrame(
        {
            "Method": data["method"],
            "Estimator": data["estimator"],
            "Targets": data["targets"],
            **measure_columns(data, ["rmse", "bias"]),
            "Median |error|": data["median_abs_error"],
            **measure_columns(data, ["coverage"]),
            # Rounded down, so that 100.0 means that every replication was used.
            "Used %": [f"{int(1000 * share) / 10:.1f}" for share in data["share_used"]],
        }
    )


def add_rmse(study: StudyView, page: Page) -> None:
    page.section("RMSE across the grid")
    _add_rmse(study, page, study.estimand, "rmse")


def _add_rmse(study: StudyView, page: Page, estimand: str, name: str) -> None:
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

    table = rmse_by_estimator(data, by[:2])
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


def mean_estimands(study: StudyView) -> list[str]:
    """The treatment means, if the leading estimand leaves out some cell or method.

    The ordinary effects come first, wherever they were recorded.
    """
    versions = study.summary[study.summary["estimand"] == "psi"]
    unmatched = versions["truth"].isna().any() or any(
        options["versions"] is not None for options in study.methods.values()
    )
    without_contrasts = not study.scored["cell"].isin(study.leading["cell"]).all()
    present = set(TREATMENT_MEANS) & set(study.scored["estimand"]) - {study.estimand}
    effects = {"ordinary_effect"} & set(study.scored["estimand"]) - {study.estimand}
    return [*effects, *(sorted(present) if unmatched or without_contrasts else [])]


def add_means(study: StudyView, page: Page) -> None:
    if not mean_estimands(study):
        return
    page.section(
        "Treatment means",
        "Where an arm is fitted with another number of versions than it has, its ψ and contrasts "
        "have no truth, and an arm with one version has no contrast. Its mean can still be scored. "
        "The as-delivered mean is the mean outcome if every unit got the treatment, with versions "
        "arising as they do. The share-weighted mean weights each version's ψ by its share."
        + (
            " An ordinary effect is a treatment's as-delivered mean less the control's."
            if "ordinary_effect" in mean_estimands(study)
            else ""
        ),
    )
    for estimand in mean_estimands(study):
        name = estimand.replace("_", "-")
        _add_averages(study, page, estimand, f"methods-{name}")
        _add_rmse(study, page, estimand, f"rmse-{name}")


def add_paired(study: StudyView, page: Page) -> None:
    if len(study.methods) < 2 or study.leading.empty:
        return
    baseline = study.results.baseline
    rows = study.paired
    rows = rows[(rows["estimand"] == study.estimand) & (rows["method"] != baseline)]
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
        over_targets(study.default(rows), ["cell", *BY], "rmse_difference"),
        "rmse_difference",
        name="paired",
        label=f"RMSE less that of {baseline} under the same estimator",
        caption=f"Paired differences: the mean over a cell's {ESTIMANDS[study.estimand]}. {BARS}",
        reference=0,
    )
    z = rows["rmse_difference"] / rows["rmse_difference_mcse"]
    counts = rows.assign(targets=1, lower=z < -2, higher=z > 2)
    counts = counts.groupby(BY)[["targets", "lower", "higher"]].sum()
    data = study.ordered(over_targets(rows, BY, "rmse_difference").join(counts, on=BY))
    table = pd.DataFrame(
        {
            "Method": data["method"],
            "Estimator": data["estimator"],
            "Mean difference": bracketed(data, "rmse_difference"),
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
