"""Solvers and starts compared, for a study whose methods differ in them."""

import pandas as pd

from lvsim.report.page import Page
from lvsim.report.simulation.across_grid import BARS
from lvsim.report.simulation.bench import figures
from lvsim.report.simulation.bench.outcomes import (
    NEAR,
    PROBLEM,
    against_em,
    contenders,
    families,
    load_fits,
    outcomes,
    paired_outcomes,
)
from lvsim.report.simulation.measures import BRACKETS, bracketed, over_targets, rmse_by_estimator
from lvsim.report.simulation.view import ESTIMANDS, StudyView, setting


def add(study: StudyView, page: Page) -> None:
    methods = contenders(study)
    if not methods:
        return
    fits = load_fits(study, methods)
    if fits["loglik"].isna().all():
        return
    page.section(
        "Solvers and starts",
        "A fit is one arm of one replication. Its gap is how far its log-likelihood lies below "
        "the best that any method found for that arm and number of versions. The highest "
        "likelihood need not give the best estimate, so read the gap beside the RMSE.",
    )
    best = fits[fits["gap"] == 0].drop_duplicates(PROBLEM)
    if guarded := best["status"].isin(["collapsed", "separated", "singular"]).sum():
        page.text(
            f"In {guarded:,} of {len(best):,} arms the best fit is collapsed, separated or "
            "singular. Such a maximum may well be spurious, yet the other fits count as below it."
        )
    totals = _add_outcomes(study, page, fits)
    with page.fold("Their errors, and each solver against em"):
        _add_errors(study, page, methods)
        _add_pairs(study, page, against_em(study, fits, methods))
    with page.fold("Performance profiles, traces, and time against error"):
        _add_figures(study, page, fits, totals, methods)


def _add_figures(
    study: StudyView, page: Page, fits: pd.DataFrame, totals: pd.DataFrame, methods: list[str]
) -> None:
    groups = families(study, methods)
    page.figure(
        "performance-profiles",
        f"Performance profiles: the share of fits that ended within {NEAR} of the best "
        "log-likelihood at no more than this multiple of the least cost with which any method did.",
        figures.profiles(study, fits, groups),
    )
    curves = figures.median_shortfalls(study, methods)
    if curves["passes"]:
        page.figure(
            "traces",
            "Convergence traces: how far the objective lies below the highest value that the same "
            "fit goes on to reach, as the median over the traced fits of all cells. This shows the "
            "speed of convergence, and the profiles show how high the fits end.",
            figures.traces(study, curves, groups),
        )
    # The noise of the weighted estimators would hide the differences between the fits.
    rows = study.leading[study.leading["estimator"] == "gformula"]
    errors = over_targets(rows, ["method"], "rmse", geometric=True)
    points = totals.merge(errors, on="method").query("seconds > 0 and rmse > 0")
    if len(points):
        page.figure(
            "time-against-error",
            f"Time against the error of gformula, as geometric means over the grid. {BARS}",
            figures.time_against_error(
                study, points.set_index("method"), groups, ESTIMANDS[study.estimand]
            ),
        )


def _add_outcomes(study: StudyView, page: Page, fits: pd.DataFrame) -> pd.DataFrame:
    data = pd.DataFrame(
        {"cells": name, "method": method, **outcomes(own)}
        for name, cells in _subsets(study).items()
        for method, own in fits[fits["cell"].isin(cells)].groupby("method", observed=True)
    )
    totals = study.ordered(data[data["cells"] == "all"])
    table = {
        ("", "Method"): totals["method"],
        ("Per fit", "Iterations"): bracketed(totals, "iterations", 1),
        ("Per fit", "Passes"): bracketed(totals, "passes", 1),
        ("Per fit", "CPU ms"): bracketed(totals, "seconds", 2, scale=1000),
        ("Per fit", "Gap"): bracketed(totals, "gap", 2),
        ("Failures %", "Error"): bracketed(totals, "error", 1, scale=100),
        ("Failures %", "Not converged"): bracketed(totals, "not_converged", 1, scale=100),
        ("Failures %", "Below best"): bracketed(totals, "below_best", 1, scale=100),
    }
    page.table(
        "solvers",
        "Cost per fit (geometric means), the mean gap, and three kinds of failure that do not "
        f"overlap: an error, stopping at max_iter, and converging with a gap above {NEAR}. "
        f"{BRACKETS} The CSV file also splits the cells by each grid key.",
        pd.DataFrame(table),
        data=data,
    )
    return totals


def _add_errors(study: StudyView, page: Page, methods: list[str]) -> None:
    rows = study.leading[study.leading["method"].isin(methods)].dropna(subset="rmse")
    if rows.empty:
        return
    data = study.ordered(over_targets(rows, ["method", "estimator"], "rmse", geometric=True))
    wide = rmse_by_estimator(data, "method").loc[data["method"].unique()]
    options = pd.DataFrame(study.methods).T.loc[wide.index, ["solver", "init", "starts"]]
    page.table(
        "solvers-rmse",
        f"RMSE of the {ESTIMANDS[study.estimand]} for each solver and start, under each "
        "estimator: the geometric mean over the grid, and an upper bound on its Monte Carlo "
        "standard error.",
        options.join(wide).reset_index(names="Method"),
        data=data,
    )


def _add_pairs(study: StudyView, page: Page, pairs: pd.DataFrame) -> None:
    if pairs.empty:
        return
    data = pd.concat(
        study.ordered(
            pd.DataFrame(
                {"cells": name, "method": method, **paired_outcomes(own)}
                for method, own in subset.groupby("method", observed=True)
            )
        )
        for name, cells in _subsets(study).items()
        if len(subset := pairs[pairs["cell"].isin(cells)])
    )
    caption = (
        "Each solver against em, paired by data set and start: the share of fits that ended "
        f"within {NEAR} of em's log-likelihood or higher, and em's cost over the solver's as a "
        f"geometric mean. {BRACKETS}"
    )
    table = pd.DataFrame(
        {
            "Cells": data["cells"],
            "Method": data["method"],
            "Against": data["baseline"],
            "Pairs": data["pairs"],
            "As high %": bracketed(data, "as_high", 1, scale=100),
            "Speed-up in time": bracketed(data, "speed_up", 2),
            "In passes": bracketed(data, "pass_ratio", 2),
        }
    )
    whole = (data["cells"] == "all").to_numpy()
    page.table("against-em", caption, table[whole].drop(columns="Cells"), data=data[whole])
    if not whole.all():
        folded = "Against em, for each value of each grid key"
        page.table(
            "against-em-by-key", caption, table[~whole], data=data[~whole], keys=3, folded=folded
        )


def _subsets(study: StudyView) -> dict[str, list[int]]:
    """All the cells, and the cells that share each value of each grid key."""
    subsets = {"all": list(range(len(study.cells)))}
    for key in study.varying:
        for cell, labels in enumerate(study.labels):
            subsets.setdefault(setting(key, labels[key]), []).append(cell)
    return subsets
