"""How often the intervals cover the truth."""

import math

from lvsim.report.charts.dots import Z_95
from lvsim.report.page import Page
from lvsim.report.simulation.across_grid import add_dot_plot
from lvsim.report.simulation.measures import BOUND, add_cell_table, over_targets, texts
from lvsim.report.simulation.view import ESTIMANDS, StudyView

_SLACK = 0.03  # a coverage this near its level counts as right


def add(study: StudyView, page: Page) -> None:
    rows = study.default(study.leading).dropna(subset="coverage")
    if rows.empty:
        return
    targets = ESTIMANDS[study.estimand]
    page.section("Coverage")
    replications = int(rows["intervals"].median())
    reach = Z_95 * math.sqrt(study.level * (1 - study.level) / replications)
    add_dot_plot(
        study,
        page,
        rows.assign(percent=100 * rows["coverage"]),
        "percent",
        name="coverage",
        label=f"Coverage of {study.percent} intervals (%)",
        caption=f"Coverage, with a point for each of a cell's {targets}. Were the intervals exact, "
        f"about 95% of points from {replications:,} replications would lie in the blue band.",
        reference=100 * study.level,
        band=(100 * (study.level - reach), 100 * min(study.level + reach, 1)),
    )
    by = ["cell", "method", "estimator"]
    low, high = (
        round(100 * (study.level - _SLACK), 9),
        min(round(100 * (study.level + _SLACK), 9), 100),
    )
    rows = rows.assign(accepted=(100 * rows["coverage"]).round(9).between(low, high))
    counts = rows.groupby(by).agg(
        lowest=("coverage", "min"),
        highest=("coverage", "max"),
        targets=("coverage", "size"),
        within_92_98=("accepted", "sum"),
        fewest_intervals=("intervals", "min"),
    )
    data = over_targets(rows, by, "coverage").join(counts, on=by)
    totals = study.ordered(data.groupby("method")[["within_92_98", "targets"]].sum().reset_index())
    if len(totals) <= 8:
        page.bullets(
            f"{method} ({study.estimator(method)}): {within} of {count} targets have a coverage "
            f"between {low:g}% and {high:g}%."
            for method, within, count in totals.itertuples(index=False)
        )
    columns = {
        "Mean %": texts(data, "coverage"),
        "Lowest %": 100 * data["lowest"],
        "Highest %": 100 * data["highest"],
        "Targets": data["targets"],
        f"In {low:g}–{high:g}%": data["within_92_98"],
        "Intervals": data["fewest_intervals"],
    }
    add_cell_table(
        study,
        page,
        "coverage",
        f"Coverage of the {targets} under each method's default estimator. {BOUND} Intervals is "
        "the least number of replications that gave a standard error; only those count.",
        data,
        columns,
        digits=1,
        folded="The table of coverage, by cell and method",
    )
