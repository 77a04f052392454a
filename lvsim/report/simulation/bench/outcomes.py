"""Measures for comparing solvers and starts on the same data sets."""

from typing import Any

import numpy as np
import pandas as pd

from lvsim.report.simulation.measures import over_fits
from lvsim.report.simulation.view import StudyView

NEAR = 0.1  # in log-likelihood: two fits this close have ended equally high
PROBLEM = ["cell", "replication", "treatment", "versions_fitted"]
COSTS = ["iterations", "passes", "seconds"]
Families = dict[str, list[str]]


def contenders(study: StudyView) -> list[str]:
    """The methods that maximise a mixture's likelihood, if any two of them that have one base
    differ in their solver or starts; otherwise none."""
    searches = {
        name: (options["base"], options["solver"], options["init"], options.get("starts"))
        for name, options in study.methods.items()
        if options["solver"] and options["base"] not in ("oracle", "pooled")
    }
    distinct = set(searches.values())
    return list(searches) if len({base for base, *_ in distinct}) < len(distinct) else []


def families(study: StudyView, methods: list[str]) -> Families:
    """`methods` grouped by all that they share but the solver, under a title for each group.

    Methods that are alone of their kind are gathered in a last group.
    """
    groups: dict[tuple[Any, ...], list[str]] = {}
    for method in methods:
        groups.setdefault(_kind(study.methods[method]), []).append(method)
    shared = [members for members in groups.values() if len(members) > 1]
    options = [study.methods[members[0]] for members in shared]
    differing = [key for key in _SHARED if len({str(each.get(key)) for each in options}) > 1]
    titled = {
        ", ".join(f"{key} = {each.get(key)}" for key in differing or ["init"]): members
        for each, members in zip(options, shared, strict=True)
    }
    rest = [members[0] for members in groups.values() if len(members) == 1]
    return titled | ({"other methods" if titled else "all methods": rest} if rest else {})


def load_fits(study: StudyView, methods: list[str]) -> pd.DataFrame:
    """The methods' fits, each with its `gap` to the best log-likelihood on that data set and arm.

    A fit that failed has no gap and no cost.
    """
    columns = ["treatment", "versions_fitted", "status", "loglik", *COSTS]
    parts = [
        study.fits(cell, method, columns) for cell in range(len(study.cells)) for method in methods
    ]
    fits = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    measured = ["loglik", *COSTS]
    fits[measured] = fits[measured].astype(float).mask(fits["status"] == "failed", axis=0)
    best = fits.groupby(PROBLEM, dropna=False, observed=True)["loglik"].transform("max")
    return fits.assign(gap=best - fits["loglik"])


def outcomes(fits: pd.DataFrame) -> dict[str, Any]:
    """The cost of one method's fits, and their three kinds of failure, which never overlap."""
    error, stopped = fits["status"] == "failed", fits["status"] == "max_iter"
    failures = {
        "error": error,
        "not_converged": stopped,
        "below_best": (fits["gap"] > NEAR) & ~stopped,
    }
    record = {"fits": len(fits)}
    for cost in COSTS:
        record |= _named(cost, over_fits(fits, fits[cost], geometric=True))
    record |= _named("gap", over_fits(fits, fits["gap"]))
    for kind, happened in failures.items():
        record |= _named(kind, over_fits(fits, happened))
    return record


def against_em(study: StudyView, fits: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    """Each fit beside that of the solver `em` from the same start: `as_high` and the speed-ups.

    A pair in which `em` failed is dropped; a fit that failed where `em` did not is not as high.
    """
    plain = {
        _kind(study.methods[m]): m for m in methods[::-1] if study.methods[m]["solver"] == "em"
    }
    on = ["cell", "replication", "treatment"]
    columns = [*on, "loglik", "passes", "seconds"]
    parts = []
    for method in methods:
        baseline = plain.get(_kind(study.methods[method]), method)
        if baseline == method:
            continue
        ours, theirs = (fits.loc[fits["method"] == m, columns] for m in (method, baseline))
        pairs = ours.merge(theirs.dropna(subset="loglik"), on=on, suffixes=("", "_em"))
        parts.append(
            pairs[on].assign(
                method=method,
                baseline=baseline,
                as_high=pairs["loglik"] >= pairs["loglik_em"] - NEAR,
                speed_up=pairs["seconds_em"] / pairs["seconds"],
                pass_ratio=pairs["passes_em"] / pairs["passes"],
            )
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def paired_outcomes(pairs: pd.DataFrame) -> dict[str, Any]:
    """The means of one method's rows from `against_em`."""
    record = {"baseline": pairs["baseline"].iloc[0], "pairs": len(pairs)}
    for measure in ("as_high", "speed_up", "pass_ratio"):
        record |= _named(measure, over_fits(pairs, pairs[measure], geometric=measure != "as_high"))
    return record


def cost_ratios(fits: pd.DataFrame, cost: str) -> pd.Series:
    """Each fit's `cost` over the least with which any method came near the best on its problem.

    Infinite for a fit that did not come near: the ratio of Dolan and Moré's profiles.
    """
    spent = fits[cost].where(fits["gap"] <= NEAR)
    problems = [fits[key] for key in PROBLEM]
    least = spent.groupby(problems, dropna=False, observed=True).transform("min")
    return (spent / least).mask(spent == least, 1.0).fillna(np.inf)


_SHARED = ("base", "init", "starts", "versions", "stop", "tol")


def _kind(options: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(str(options.get(key)) for key in _SHARED)


def _named(measure: str, estimate: tuple[float, float]) -> dict[str, Any]:
    return {measure: estimate[0], f"{measure}_mcse": estimate[1]}
