"""Solvers and starts compared, for a study whose methods differ in them."""

from functools import partial

import pandas as pd

from lvsim.report.page import Page
from lvsim.report.simulation.across_grid import BARS
from lvsim.report.simulation.bench import figures
from lvsim.report.simulation.bench.outcomes import (
    COUNTS,
    NEAR,
    PROBLEM,
    against_em,
    contenders,
    is_race,
    outcomes,
    paired_outcomes,
)
from lvsim.report.simulation.bench.race import Race
from lvsim.report.simulation.measures import BRACKETS, bracketed, over_targets, rmse_by_estimator
from lvsim.report.simulation.sentences import what_was_run
from lvsim.report.simulation.view import ESTIMANDS, StudyView, setting

_CAPTIONS = {
    "performance-profiles": "Performance profiles: the share of the fits that reached the target "
    "at no more than this multiple of the least cost with which any solver did.",
    "data-profiles": "Data profiles: the share of the fits that had reached the target after "
    "spending this much. A curve ends below 100% by the share that failed.",
    "traces": "Convergence traces: the median distance from the best objective that any solver "
    "reached from the same start. The dotted line is the tolerance. A curve that ends above it is "
    "that of a solver which mostly ends lower.",
    "start-by-start": "Two solvers start by start. Below the diagonal, the one on the upright axis "
    "reached the target for less. A solver that failed is drawn on its dotted line.",
}


def add(study: StudyView, page: Page) -> None:
    if not contenders(study):
        return
    race = Race(study)
    fits, methods = race.fits, race.methods
    if is_race(study):
        page.opening(what_was_run(study))
        page.bullets(findings(race))
    elif fits["loglik"].isna().all():
        return
    else:
        page.section("The race")
    _add_race(page, race, "race", race.frame)
    page.section("Profiles and traces")
    for name, caption in _CAPTIONS.items():
        if drawing := race.drawing(name):
            page.figure(name, caption, drawing)
    if len(study.cells) > 1:
        name = "race-overall" if race.by_cell else "race-by-cell"
        with page.fold("The race over all cells" if race.by_cell else "The race, cell by cell"):
            _add_race(page, race, name, race.summary(not race.by_cell))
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
    with page.fold("Their errors, and each solver's whole run against em's"):
        _add_errors(study, page, methods)
        _add_pairs(study, page, against_em(study, fits, methods))
        _add_time_against_error(study, page, race, totals)


def findings(race: Race) -> list[str]:
    """For the first heat: who is fastest without failing more often, and who fails most."""
    rows = race.summary(by_cell=False)
    rows = rows[rows["heat"] == race.heats[0].title].set_index("method")
    baseline, found = race.heats[0].baseline, []
    share = rows["failed"] / rows["fits"]
    for cost in race.costs:
        speed = f"{cost}_speed_up"
        sound = rows[share <= share[baseline] + 0.05].drop(baseline).dropna(subset=speed)
        if len(sound):
            best = sound.nlargest(1, speed)
            name = "time" if cost == "seconds" else cost
            found.append(f"in {name} it is {bracketed(best, speed, 2)[0]}, by {best.index[0]}")
    sentences = [
        f"The largest speed-up over {baseline}, among the solvers that fail at most 5 percentage "
        f"points more often: {'; '.join(found)}."
    ] * bool(found)
    if len(failing := share[share > 0].sort_values(ascending=False)):
        listed = ", ".join(f"{method} in {each:.1%}" for method, each in failing.items())
        return [*sentences, f"The target is missed by {listed} of the fits."]
    return [*sentences, "Every fit reaches the target."]


def _add_race(page: Page, race: Race, name: str, data: pd.DataFrame) -> None:
    frame, keys = race.table(data)
    page.table(name, race.caption, frame, data=data, keys=keys)


def _add_time_against_error(study: StudyView, page: Page, race: Race, totals: pd.DataFrame) -> None:
    # The noise of the weighted estimators would hide the differences between the fits.
    rows = study.leading[study.leading["estimator"] == "gformula"]
    if rows.empty:
        return
    groups = {heat.title: figures.looks(study.methods, heat.methods) for heat in race.heats}
    errors = over_targets(rows, ["method"], "rmse", geometric=True)
    points = totals.merge(errors, on="method").query("seconds > 0 and rmse > 0")
    if len(points):
        page.figure(
            "time-against-error",
            f"Time against the error of gformula, as geometric means over the grid. {BARS}",
            partial(
                figures.time_against_error,
                *(points.set_index("method"), groups, ESTIMANDS[study.estimand]),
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
        **{("Per fit", count.title()): bracketed(totals, count, 1) for count in COUNTS},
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
        "Cost of a whole run (geometric means), the mean gap, and three failures that do not "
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
    options = pd.DataFrame(study.methods).T.reindex(
        wide.index, columns=["solver", "init", "starts"]
    )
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
        f"within {NEAR} of em's log-likelihood or higher, and for those the cost of em's whole run "
        f"over the solver's, as a geometric mean. {BRACKETS}"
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
