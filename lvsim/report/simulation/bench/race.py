"""A race of solvers: what each one spent to reach a target that they all share."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.errors import InputError, check_choice, check_number
from lvsim.report import tables
from lvsim.report.drawing import Drawing
from lvsim.report.simulation.bench import figures
from lvsim.report.simulation.bench.outcomes import (
    NEAR,
    PROBLEM,
    contenders,
    is_own_solver,
    load_fits,
    same_starts,
)
from lvsim.report.simulation.measures import bracketed, over_fits
from lvsim.report.simulation.view import StudyView

FIGURES = ("performance-profiles", "data-profiles", "traces", "start-by-start")
SPENT = ["maps", "objectives", "passes", "seconds", "python_seconds"]
MOST_PANELS = 4  # A lone heat of no more cells than this is shown cell by cell.
_FIT = ["replication", "treatment"]
_HEADINGS = {"maps": "Maps", "objectives": "Objectives", "passes": "Passes", "seconds": "Time"}


class Heat(NamedTuple):
    """Methods that are held to one target, and compared with one `baseline`."""

    title: str
    methods: list[str]
    baseline: str
    same_start: bool


class Race:
    """What `Results.race` returns. Printing it gives its table.

    Attributes
    ----------
    frame : DataFrame
        A row per line of the table: the `fits` and how many `failed`, the median and quartiles of
        each cost (`maps`, `maps_q1`, `maps_q3`, ...), and the speed-ups with their `_mcse`.
    starts : DataFrame
        A row per fit: its `shortfall` from the best value, whether it `reached` the target, and
        what it had spent by then.
    """

    def __init__(
        self, study: StudyView, tolerance: float = NEAR, baseline: str | None = None
    ) -> None:
        self.study, self.methods = study, contenders(study)
        self.tolerance = check_number("tolerance", tolerance, positive=True)
        if not self.methods:
            raise InputError(
                "There is no race here. It needs two methods of one base that differ in their "
                "solver or their start."
            )
        if baseline is not None:
            check_choice("baseline", baseline, self.methods)
        self.fits = load_fits(study, self.methods)
        self.heats = list(_heats(study, self.methods, baseline or study.results.baseline))
        self.whole_runs: list[str] = []  # the heats whose costs come from no trace
        self.runs = pd.concat(map(self._run, self.heats), ignore_index=True)
        # The rows of earlier releases hold no counts.
        counted = self.fits.loc[self.fits["status"] != "failed", "maps"].notna().all()
        self.costs = [*(["maps", "objectives"] if counted else ["passes"]), "seconds"]
        self.by_cell = len(self.heats) == 1 and 1 < len(study.cells) <= MOST_PANELS

    @property
    def starts(self) -> pd.DataFrame:
        shown = ["cell", "heat", "method", *_FIT, "status", "shortfall", "reached", *SPENT]
        return self.study.labelled(self.runs[shown])

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.summary(self.by_cell)

    def summary(self, by_cell: bool) -> pd.DataFrame:
        """Each heat's methods, cell by cell or over all cells."""
        rows = []
        for heat, cell, runs in self._parts(by_cell):
            theirs = runs[(runs["method"] == heat.baseline) & runs["reached"]]
            for method in heat.methods:
                own = runs[runs["method"] == method]
                labels = {"heat": heat.title, "cells": cell, "method": method}
                rows.append(labels | {"baseline": heat.baseline} | _measures(own, theirs))
        return pd.DataFrame(rows)

    def table(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
        """A `summary` as text, and how many of its columns label the rows."""
        labels = {"Start": "heat", "Cell": "cells"}
        columns: dict[tuple[str, str], Any] = {
            ("", label): frame[name] for label, name in labels.items() if frame[name].nunique() > 1
        }
        columns["", "Method"], keys = frame["method"], len(columns) + 1
        columns["", "Failed"] = [f"{a}/{b}" for a, b in frame[["failed", "fits"]].to_numpy()]
        for cost in self.costs:
            heading = "CPU ms" if cost == "seconds" else _HEADINGS[cost]
            values = frame[[cost, f"{cost}_q1", f"{cost}_q3"]].to_numpy(float)
            columns["", heading] = [_spread(cost, *each) for each in values]
        speeds = {cost: _HEADINGS[cost].lower() for cost in self.costs}
        if (frame["python_share"] > 0).any():
            columns["", "Python %"] = [tables.number(100 * x, 0) for x in frame["python_share"]]
            speeds["compiled"] = "compiled"
        for cost, heading in speeds.items():
            texts = bracketed(frame, f"{cost}_speed_up", 2)
            itself = (frame["method"] == frame["baseline"]) & (frame["pairs"] > 0)
            columns["Speed-up in", heading] = np.where(itself, "1", texts)
        return pd.DataFrame(columns), keys

    @property
    def caption(self) -> str:
        """What the table's numbers mean."""
        baselines = " or ".join(dict.fromkeys(heat.baseline for heat in self.heats))
        parts = [
            f"The cost of coming within {self.tolerance:g} of the best objective that any solver "
            "reached from the same start, as median [quartiles] of the fits that did. The others "
            f"have failed. A speed-up is the cost of {baselines} over the solver's where both got "
            "there: a geometric mean, with its Monte Carlo standard error."
        ]
        if "maps" in self.costs:
            parts.append("Each map includes one objective. Gradients show only in the time.")
        if (self.runs["python_seconds"] > 0).any():
            parts.append(
                "Python % is the share of the time that the user's code spent in Python, and the "
                "compiled time leaves it out."
            )
        if len(self.methods) > 1 and not all(heat.same_start for heat in self.heats):
            parts.append("Methods with different starts are held to the best that any one reached.")
        if self.whole_runs:
            listed = " and ".join(map(repr, self.whole_runs))
            some = f" under {listed}" * (len(self.whole_runs) < len(self.heats))
            parts.append(
                f"The costs{some} are those of whole runs: the cost to the target needs one start "
                "and trace = true in each method."
            )
        return " ".join(parts)

    def to_latex(self) -> str:
        """The table as a float that needs only booktabs."""
        frame, keys = self.table(self.frame)
        return tables.to_latex(frame, self.caption, keys=keys)

    def to_markdown(self) -> str:
        """The table under its caption."""
        frame, keys = self.table(self.frame)
        return tables.to_markdown(frame, self.caption, keys=keys)

    def __repr__(self) -> str:
        frame, keys = self.table(self.frame)
        frame.columns = [f"× {name}" if group else name for group, name in frame.columns]
        return f"{fill(self.caption, 100)}\n{tables.to_text(frame, keys=keys)}"

    def _repr_html_(self) -> str:
        frame, keys = self.table(self.frame)
        return tables.to_html(frame, keys=keys)

    def plot(self, kind: str = "data-profiles", method: str | None = None) -> Figure:
        """Draw "performance-profiles", "data-profiles", "traces" or "start-by-start".

        The last sets `method` against its baseline.
        """
        if not (drawing := self.drawing(check_choice("figure", kind, FIGURES), method)):
            needs = {"traces": "trace = true", "start-by-start": "a method beside the baseline"}
            need = needs.get(kind, "a solver")
            raise InputError(f"The figure {kind!r} needs {need}, and fits that reach the target.")
        return drawing()

    def drawing(self, kind: str, method: str | None = None) -> Drawing | None:
        """The same as a function, or None if there is nothing to draw."""
        if method is not None:
            check_choice("method", method, self.methods)
        panels = []
        for heat, cell, runs in self._parts(self.by_cell):
            title = cell if self.by_cell else heat.title * (len(self.heats) > 1)
            panel = figures.Panel(title, runs, figures.looks(self.study.methods, heat.methods), {})
            if kind == "traces":
                panel = panel._replace(curves=self._curves(runs))
            elif kind == "start-by-start":
                rival = method or self._rival(heat)
                if rival not in heat.methods or rival == heat.baseline:
                    continue
                panel = panel._replace(looks={m: panel.looks[m] for m in (heat.baseline, rival)})
            if panel.curves if kind == "traces" else runs["reached"].any():
                panels.append(panel)
        draw = getattr(figures, kind.replace("-", "_"))
        return partial(draw, panels, self.costs, self.tolerance) if panels else None

    def _rival(self, heat: Heat) -> str | None:
        """A solver of the user's before a built-in one, then the one that is most often first."""
        runs = self.runs[(self.runs["heat"] == heat.title) & (self.runs["method"] != heat.baseline)]
        wins = (figures.cost_ratios(runs, self.costs[-2]) == 1).groupby(runs["method"]).sum()
        options = self.study.methods
        return max(wins.index, key=lambda m: (is_own_solver(options[m]), wins[m]), default=None)

    def _parts(self, by_cell: bool) -> Iterator[tuple[Heat, str, pd.DataFrame]]:
        for heat in self.heats:
            runs = self.runs[self.runs["heat"] == heat.title]
            for cell, own in runs.groupby("cell") if by_cell else [(None, runs)]:
                name = "all" if cell is None else self.study.describe(cell, self.study.varying)
                yield heat, name, own

    def _run(self, heat: Heat) -> pd.DataFrame:
        """The heat's fits, each with what it had spent when it reached the target, if it did."""
        fits = self.fits[self.fits["method"].isin(heat.methods)].reset_index(drop=True)
        # From different starts, penalised fits learn different priors. A collapse is no maximum.
        one_objective = heat.same_start or not (fits["objective"] < fits["loglik"] - 1e-6).any()
        value = fits["objective"].fillna(fits["loglik"]) if one_objective else fits["loglik"]
        value = value.mask(fits["status"].isin(["failed", "collapsed"]))
        problems = [fits[key] for key in (*PROBLEM, "family_fitted")]
        best = value.groupby(problems, dropna=False, observed=True).transform("max")
        fits = fits.assign(heat=heat.title, best=best, shortfall=best - value)
        fits["reached"], fits["traceable"] = fits["shortfall"] <= self.tolerance, one_objective
        first = pd.DataFrame(np.nan, fits.index, SPENT)
        if all(_has_one_path(self.study.methods[method]) for method in heat.methods):
            for _, steps in self._traces(fits[value.notna()]):
                hits = steps[steps["shortfall"] <= self.tolerance].drop_duplicates("fit")
                first.loc[hits["fit"]] = hits.reindex(columns=SPENT).to_numpy(float)
        if first.loc[fits["reached"], "seconds"].isna().any():
            self.whole_runs.append(heat.title)
        else:
            fits[SPENT], fits["reached"] = first, first["seconds"].notna()
        fits[SPENT] = fits[SPENT].where(fits["reached"], axis=0)
        return fits

    def _traces(self, fits: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        """By cell and method, each step with its `shortfall`, and its `fit` as in that index."""
        for (cell, method), own in fits[fits["traceable"]].groupby(["cell", "method"], sort=False):
            if len(steps := self.study.traces(cell, method, [*_FIT, *SPENT, "objective"])):
                owners = own[[*_FIT, "best"]].reset_index(names="fit")
                arms = steps["treatment"].astype(object)
                steps = steps.assign(treatment=arms.where(arms.notna(), "")).merge(owners, on=_FIT)
                yield method, steps.assign(shortfall=steps["best"] - steps["objective"])

    def _curves(self, runs: pd.DataFrame) -> figures.Curves:
        paths: dict[tuple[str, str], list[np.ndarray]] = {}
        for method, steps in self._traces(runs):
            for cost in self.costs:
                paths.setdefault((cost, method), []).extend(figures.on_grid(steps, cost))
        return {key: figures.median_curve(key[0], rows) for key, rows in paths.items() if rows}


def _has_one_path(options: Mapping[str, Any]) -> bool:
    """Whether a trace holds all that a fit spent. That of `stable` comes after all its starts."""
    single = options.get("starts", 1) == 1 or options["base"] == "stable"
    return options.get("trace", True) and single


def _heats(study: StudyView, methods: list[str], baseline: str) -> Iterator[Heat]:
    """One for each start that several methods share, and one for the other methods."""
    groups = same_starts(study, methods)
    baseline = baseline if baseline in methods else methods[0]
    solver = study.methods[baseline]["solver"]
    for title, members in groups.items():
        alike = [m for m in members if study.methods[m]["solver"] == solver]
        yield Heat(title, members, baseline if baseline in members else (alike or members)[0], True)
    if lone := set(methods).difference(*groups.values()):
        yield Heat(
            "different starts", [m for m in methods if m in {*lone, baseline}], baseline, False
        )


def _measures(own: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, Any]:
    """One method's line of the summary. `baseline` holds only runs that reached the target."""
    there = own[own["reached"]]
    found: dict[str, Any] = {"fits": len(own), "failed": len(own) - len(there)}
    for cost in SPENT[:-1]:
        names: tuple[str, ...] = cost, f"{cost}_q1", f"{cost}_q3"
        found |= zip(names, there[cost].quantile([0.5, 0.25, 0.75]), strict=True)
    found["python_share"] = (there["python_seconds"] / there["seconds"]).median()
    pairs = there.merge(baseline, on=PROBLEM, suffixes=("", "_"))
    for end in ("", "_"):
        pairs[f"compiled{end}"] = pairs[f"seconds{end}"] - pairs[f"python_seconds{end}"]
    found["pairs"] = len(pairs)
    # A cell with one pair has no variance of its own.
    if (pairs.groupby("cell")["replication"].nunique() < 2).any():
        pairs = pairs.assign(cell=0, replication=pairs.groupby(PROBLEM[:2]).ngroup())
    for cost in (*SPENT[:-1], "compiled"):
        names = f"{cost}_speed_up", f"{cost}_speed_up_mcse"
        speed_up = over_fits(pairs, pairs[f"{cost}_"] / pairs[cost], geometric=True)
        found |= zip(names, speed_up, strict=True)
    return found


def _spread(cost: str, median: float, lower: float, upper: float) -> str:
    if np.isnan(median):
        return tables.MISSING
    scale, digits = (1000, 2 if median < 0.01 else 0) if cost == "seconds" else (1, 0)
    return "{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(
        *scale * np.array([median, lower, upper]), d=digits
    )
