"""Measures for comparing solvers and starts on the same data sets."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.model.options import INITS, OPTION_NAMES, SOLVERS
from lvsim.report.simulation.measures import over_fits
from lvsim.report.simulation.view import StudyView

NEAR = 0.1  # in log-likelihood: two fits this close have ended equally high
PROBLEM = ["cell", "replication", "treatment", "versions_fitted"]
COSTS = ["iterations", "passes", "seconds"]
COUNTS = ["maps", "objectives"]
Families = dict[str, list[str]]
# Methods that agree in these options have one objective, and get the same starts.
_START = (
    *("base", "init", "init_keywords", "starts", "versions"),
    *("family", "spike", "curves", "share_curves", "max_versions"),
)


def contenders(study: StudyView) -> list[str]:
    """The methods that maximise a mixture's likelihood, if the study compares their searches.

    It does if two of one base differ in their solver or starts, if a function of the user's
    returns fits beside another method, or if nothing has a truth.
    """
    searches = _searches(study, ("init", "init_keywords", "starts"))
    own = [name for name, each in study.methods.items() if not each["solver"]]
    own = [name for name in own if not study.general and _returns_fits(study, name)]
    methods = [name for name in study.methods if name in searches or name in own]
    compared = _differ(searches) or (own and len(methods) > 1) or not _has_truth(study)
    return methods if compared else []


def is_race(study: StudyView) -> bool:
    """Whether the solvers are what the study is about, so that its report opens with them."""
    if study.general:
        return False
    searches = _searches(study)
    own_start = any(study.methods[name]["init"] not in INITS for name in searches)
    lone_mixture = (study.summary["estimand"] == "loglik").any()
    about = _differ(searches) or own_start or lone_mixture or not _has_truth(study)
    return bool(about and contenders(study))


def is_own_solver(options: Mapping[str, Any]) -> bool:
    return options["solver"] not in SOLVERS


def _searches(study: StudyView, keys: tuple[str, ...] = ()) -> dict[str, tuple[str, ...]]:
    """Each searching method's base, its solver with that solver's keywords, and its `keys`."""
    usual = {*OPTION_NAMES, *_START, "estimator"}.difference(keys, ["solver"])
    return {
        name: (each["base"], *(f"{k}={v}" for k, v in sorted(each.items()) if k not in usual))
        for name, each in study.methods.items()
        if each["solver"] and each["base"] not in ("oracle", "pooled")
    }


def _differ(searches: Mapping[str, tuple[str, ...]]) -> bool:
    distinct = set(searches.values())
    return len({base for base, *_ in distinct}) < len(distinct)


def _has_truth(study: StudyView) -> bool:
    return bool(study.summary["truth"].notna().any())


def _returns_fits(study: StudyView, method: str) -> bool:
    """A `Fit` has the built-in estimators, and a `Mixture` estimates its log-likelihood."""
    rows, cells = study.summary[study.summary["method"] == method], range(len(study.cells))
    if not ((rows["estimator"] != OWN_ESTIMATOR) | (rows["estimand"] == "loglik")).any():
        return False
    return any(study.fits(cell, method, ["loglik"])["loglik"].notna().any() for cell in cells)


def same_starts(study: StudyView, methods: list[str]) -> Families:
    """The groups of two or more `methods` that get the same starts, each under a title."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for method in methods:
        if (options := study.methods[method])["solver"]:
            groups.setdefault(_kind(options), []).append(method)
    shared = {kind: members for kind, members in groups.items() if len(members) > 1}
    differing = [at for at in range(len(_START)) if len({kind[at] for kind in shared}) > 1]
    return {
        ", ".join(f"{_START[at]} = {kind[at]}" for at in differing or [1]): members
        for kind, members in shared.items()
    }


def load_fits(study: StudyView, methods: list[str]) -> pd.DataFrame:
    """The methods' fits, each with its `gap` to the best log-likelihood on that data set and arm.

    A fit that failed has no gap and no cost.
    """
    measured = ["loglik", "objective", *COSTS, *COUNTS, "python_seconds"]
    columns = ["treatment", "versions_fitted", "family_fitted", "status", *measured]
    parts = [
        study.fits(cell, method, columns).astype({"treatment": object})
        for cell in range(len(study.cells))
        for method in methods
    ]
    fits = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    # Without a truth, a method that raised an error has one row, which stands for all the arms.
    arms = fits[["cell", "treatment"]].dropna().drop_duplicates()
    whole = fits["treatment"].isna() & (fits["status"] == "failed")
    each_arm = fits[whole].drop(columns="treatment").merge(arms, "left", "cell")
    fits = pd.concat([fits[~whole], each_arm], ignore_index=True)
    fits["treatment"] = fits["treatment"].where(fits["treatment"].notna(), "")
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
    for count in COUNTS:
        record |= _named(count, over_fits(fits, fits[count], geometric=True))
    return record


def against_em(study: StudyView, fits: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    """Each fit beside that of the solver `em` from the same start: `as_high` and the speed-ups.

    A pair in which `em` failed is dropped; a fit that failed where `em` did not is not as high.
    One that is not as high has no speed-up.
    """
    kinds = {method: _kind(study.methods[method], "stop", "tol") for method in methods}
    plain = {kinds[m]: m for m in methods[::-1] if study.methods[m]["solver"] == "em"}
    on = ["cell", "replication", "treatment"]
    columns = [*on, "loglik", "passes", "seconds"]
    parts = []
    for method in methods:
        baseline = plain.get(kinds[method], method)
        if baseline == method:
            continue
        ours, theirs = (fits.loc[fits["method"] == m, columns] for m in (method, baseline))
        pairs = ours.merge(theirs.dropna(subset="loglik"), on=on, suffixes=("", "_em"))
        as_high = pairs["loglik"] >= pairs["loglik_em"] - NEAR
        parts.append(
            pairs[on].assign(
                method=method,
                baseline=baseline,
                as_high=as_high,
                speed_up=(pairs["seconds_em"] / pairs["seconds"]).where(as_high),
                pass_ratio=(pairs["passes_em"] / pairs["passes"]).where(as_high),
            )
        )
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def paired_outcomes(pairs: pd.DataFrame) -> dict[str, Any]:
    """The means of one method's rows from `against_em`."""
    record = {"baseline": pairs["baseline"].iloc[0], "pairs": len(pairs)}
    for measure in ("as_high", "speed_up", "pass_ratio"):
        record |= _named(measure, over_fits(pairs, pairs[measure], geometric=measure != "as_high"))
    return record


def _kind(options: Mapping[str, Any], *further: str) -> tuple[str, ...]:
    return tuple(str(options.get(key)) for key in (*_START, *further))


def _named(measure: str, estimate: tuple[float, float]) -> dict[str, Any]:
    return {measure: estimate[0], f"{measure}_mcse": estimate[1]}
