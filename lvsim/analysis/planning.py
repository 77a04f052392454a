"""`lvsim.plan`: the gap between versions that data could show, and the rows that a gap needs."""

from __future__ import annotations

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvsim.analysis.split_arm import Splits, split_arm
from lvsim.analysis.split_sites import split_sites
from lvsim.errors import InputError, check_count, check_number
from lvsim.fits.result import Fit
from lvsim.model.choice.thresholds import SHORT_SCALE
from lvsim.model.plan import find_control
from lvsim.model.sites.model import SiteModel
from lvsim.solving.solver import UnsolvedWarning, solve

_TOLERANCES = {"gap": 0.05, "n": 0.15}  # power rises far more steeply with the gap than with n


class Count(NamedTuple):
    """What a plan counts, the gaps that it searches in residual SDs, and the most for one arm."""

    name: str
    gaps: tuple[float, float]
    most: int
    site_rows: int = 0

    def phrase(self, number: float) -> str:
        return f"{number:,.0f} {self.name}" + f" of {self.site_rows:,} rows" * bool(self.site_rows)


ROWS, SITES = Count("rows", (1.0, 8.0), 20_000), Count("sites", (0.1, 8.0), 1000)


def plan(
    fit: Fit,
    *,
    gap: float | None = None,
    gap_sd: float | None = None,
    power: float = 0.8,
    treatment: object = None,
    replications: int = 300,
    seed: int = 0,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    site_rows: int | None = None,
) -> pd.DataFrame:
    """Which gap between two versions these data could have shown, and the rows that a gap needs.

    Each replication draws an arm like the fitted one, but with two equally common versions, and
    asks whether the verdict is "versions". `lvsim.solve` finds where that has the wanted power.
    For a fit with `version_by` the versions belong to sites, and the answer is a number of sites.

    Parameters
    ----------
    fit
        A result of `lvsim.fit` or `lvsim.fit_table`.
    gap, gap_sd
        A gap whose rows are wanted: a difference in ψ, or a number of residual SDs.
    power
        How often the verdict should find the versions.
    treatment
        The arm to plan for. The default is every arm but the control.
    replications
        The most to spend on one answer; at least 200. Each takes about as long as fitting one arm.
    seed, workers, quiet
        As for `lvsim.run`.
    out
        A folder in which to keep the replications, so that the same call resumes.
    site_rows
        Under `version_by`, the rows that each site has in the arm. The default is their median.

    Returns
    -------
    DataFrame
        A row for each arm and answer. `solved_for` is "gap" or "rows", and `lower` and `upper` are
        its 95% limits. `rows` are the arm's, and `total_rows` those of a study with the same
        allocation. `gap` is in the outcome's units. `status` is that of `lvsim.solve`, `failed`
        counts the replications that gave no verdict, and `note` has the answer in words.
        Under `version_by` it is solved for "sites" in place of "rows", and there are the further
        columns `sites` and `site_rows`.

    Examples
    --------
    >>> fit = lvsim.fit_table("trial.csv", "score", "arm", ["age", "site"])
    >>> lvsim.plan(fit, gap=4)[["treatment", "solved_for", "rows", "gap"]]
    """
    if not isinstance(fit, Fit):
        raise InputError(f"plan takes the result of fit or fit_table, not {type(fit).__name__}.")
    check_question(gap, gap_sd, power)
    labels = [label for label in fit.labels if label != fit.control] or [fit.control]
    labels = labels if treatment is None else [find_control(treatment, fit.labels)]
    if site_rows is not None and not isinstance(fit.model, SiteModel):
        raise InputError("site_rows needs a fit with version_by.")
    limits = {label: _limits(fit, label) for label in labels}
    running = {"replications": replications, "seed": seed, "workers": workers, "quiet": quiet}
    answers = []
    with tempfile.TemporaryDirectory(prefix="lvsim-") as scratch:
        for label in labels:
            world, finds, count, number = _split(fit, label, site_rows)
            wanted = gap_sd if gap is None else world.in_sds(gap)
            per_row = len(fit.model.sample.outcome) / len(fit.rows[label])
            folder = Path(scratch if out is None else out, f"arm-{fit.labels.index(label)}")
            questions: list[tuple[str, dict[str, Any]]] = [("gap", {"n": number})]
            questions += [] if wanted is None else [("n", {"gap": wanted})]
            for vary, fixed in questions:
                fixed |= {"rows": count.site_rows} if count.site_rows else {}
                between = count.gaps if vary == "gap" else (world.least_rows, count.most)
                found = _solve(world, finds, vary, between, fixed, power, folder / vary, running)
                answer = _answer(world, count, vary, fixed, found, per_row)
                note = _note(answer, found["note"], power, world, count) + limits[label]
                answers.append({"treatment": label, **answer, "note": note})
    return pd.DataFrame(answers)


def _split(fit: Fit, label: Any, site_rows: int | None) -> tuple[Splits, Any, Count, int]:
    """The scenario and the method, what is counted, and how many of those the arm has."""
    if not isinstance(fit.model, SiteModel):
        return *split_arm(fit, label), ROWS, len(fit.rows[label])
    sizes = fit.model.fits[label].arm.counts
    rows = max(round(np.median(sizes)), 2) if site_rows is None else site_rows
    count = SITES._replace(site_rows=check_count("site_rows", rows, 2, 10_000))
    return *split_sites(fit.model, label), count, len(sizes)


def check_question(gap: float | None, gap_sd: float | None, power: float) -> None:
    """Refuse a question that cannot be answered, before any fit is made."""
    if gap is not None and gap_sd is not None:
        raise InputError("Give the gap in the outcome's units or in residual SDs, but not both.")
    for name, value in (("gap", gap), ("gap_sd", gap_sd)):
        if value is not None:
            check_number(name, value, positive=True)
    if not 0 < check_number("power", power) < 1:
        raise InputError(f"power must lie between 0 and 1, such as 0.8, not {power!r}.")


def _limits(fit: Fit, label: Any) -> str:
    """What these data deny the verdict, whatever the gap. It is an error if nothing is left."""
    sample, rows = fit.model.sample, fit.model.rows[label]
    if fit.options.max_versions < 2:
        raise InputError("With max_versions = 1 the verdict never finds versions. Raise it.")
    if isinstance(fit.model, SiteModel):
        return " The sites of each version differ by the spread that the fit found."
    if sample.site is not None and len(np.unique(sample.site[rows])) < len(rows):
        raise InputError(
            "Without a spread between sites the verdict cannot judge their versions, so no gap "
            "would be found. Fit with the method 'stable' and site_spread, or fit without "
            "version_by."
        )
    said = ""
    if (count := len(np.unique(sample.outcome[rows]))) <= SHORT_SCALE:
        said += (
            f" The outcome has only {count} values in this arm, and with {SHORT_SCALE} or fewer "
            'the verdict is always "cannot tell".'
        )
    if sample.cluster is not None:
        said += " The simulated rows are independent. Versions that follow the clusters need more."
    return said


def _solve(
    world: Splits,
    finds: Any,
    vary: str,
    between: tuple[float, float],
    fixed: dict[str, Any],
    power: float,
    folder: Path,
    running: dict[str, Any],
) -> pd.Series:
    grid = {key: [value] for key, value in fixed.items()}
    with warnings.catch_warnings(action="ignore", category=UnsolvedWarning):
        return solve(
            {"name": "plan", "scenario": world, "grid": grid, "methods": {"verdict": finds}},
            folder,
            vary=vary,
            between=between,
            target=power,
            measure="mean",
            tolerance=_TOLERANCES[vary],
            integer=vary == "n",
            report=False,
            **running,
        ).iloc[0]


def _answer(
    world: Splits, count: Count, vary: str, fixed: dict[str, Any], found: pd.Series, per_row: float
) -> dict[str, Any]:
    point = fixed | {vary: found["value"]}
    in_units = world.in_units if vary == "gap" else float
    rows = float(point["n"]) * (count.site_rows or 1)
    return {
        "solved_for": "gap" if vary == "gap" else count.name,
        "rows": rows,
        "total_rows": float(np.ceil(round(rows * per_row, 6))),
        "gap": world.in_units(point["gap"]),
        "gap_sd": point["gap"],
        "lower": in_units(found["lower"]),
        "upper": in_units(found["upper"]),
        **found[["status", "replications", "failed"]],
    } | ({"sites": float(point["n"]), "site_rows": count.site_rows} if count.site_rows else {})


def _note(answer: dict[str, Any], remark: str, power: float, world: Splits, count: Count) -> str:
    rows, lower, upper = answer[count.name], answer["lower"], answer["upper"]
    narrowest, widest = count.gaps
    gap = f"{_rounded(answer['gap'])} ({answer['gap_sd']:.1f} residual SDs)"
    often, by_gap = f"{power:.0%} of the time", answer["solved_for"] == "gap"
    ends = (
        f"{_rounded(lower) if np.isfinite(lower) else 'less'} to "
        f"{_rounded(upper) if np.isfinite(upper) else 'more'}"
    )
    if np.isfinite(answer["gap"] + rows):
        note = (
            f"With its {count.phrase(rows)}, the verdict would find two versions {often} if their "
            f"gap were {gap}; 95% interval {ends}."
            if by_gap
            else f"A gap of {gap} needs {count.phrase(rows)} in this arm, or "
            f"{answer['total_rows']:,.0f}{' rows' * bool(count.site_rows)} in all, to be found "
            f"{often}; 95% interval {ends} {count.name}."
        )
    elif "stays below" in remark:
        note = (
            f"With its {count.phrase(rows)}, no gap up to {_rounded(world.in_units(widest))} "
            f"({widest:g} residual SDs) would be found {often}."
            if by_gap
            else f"A gap of {gap} would not be found {often} even with "
            f"{count.phrase(count.most)} in this arm. Versions with no valley between them look "
            "like one version of another shape."
        )
    elif "stays above" in remark:
        least = f"a gap of {narrowest:g} residual SD" if by_gap else count.phrase(world.least_rows)
        note = f"The versions would be found at least {often} even with {least}."
    else:
        note = f"The search gave no answer for the {answer['solved_for']}: {remark}"
    if answer["status"] == "not monotone" and np.isfinite(answer["gap"] + rows):
        note += " The power falls again further on, so more is not always enough."
    if world.scale is not None and len(world.scale) > SHORT_SCALE:
        note += f" The simulated outcomes are rounded to this arm's {len(world.scale)} values."
    failed = f" {answer['failed']:,} of {answer['replications']:,} replications failed."
    return note + failed * bool(answer["failed"])


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
