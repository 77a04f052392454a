"""The page of a search: its answers, and the values that it tried."""

from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.report.charts.dots import Z_95
from lvsim.report.page import Page
from lvsim.report.solution.record import Solution, column, labels, names, sentences
from lvsim.report.style import INK, NARROW, WIDTH, colour, log_scale, panels, styled
from lvsim.report.tables import to_csv, with_error

_MOST_SENTENCES = 6
_PANELS = 6  # in one figure
_MOST_FIGURES = 8


def write_solution(solution: Solution, results: Any, out: Path) -> None:
    """Write `solution.csv`, `tables/`, `figures/` and `index.html` into `out`."""
    answers, tried, vary = solution.answers, solution.tried, solution.vary
    page = Page(
        f"{results.name}: solving for {vary}",
        results.description,
        provenance=results.provenance,
        notices=results.notices,
        significant=6,
    )
    page.opening(
        f"The search looked for the {vary} between {tried['value'].min():g} and "
        f"{tried['value'].max():g} at which {solution.measure} reaches {solution.target:g}, "
        f"and took {tried['replications'].sum():,} replications."
    )
    page.bullets(sentences(answers, unsolved=len(answers) > _MOST_SENTENCES)[:_MOST_SENTENCES])
    caption = (
        f"The {vary} at which {solution.measure} reaches {solution.target:g}, with its 95% limits."
    )
    caption += " It is the first whole number that does so." * solution.whole
    shown = labels(answers)
    page.table("solution", caption, _table(solution), data=answers, keys=shown.shape[1])
    _add_figure(page, solution, 0)
    page.file("solution.csv", to_csv(answers), "every answer, with its note.")

    page.section("The values tried")
    with page.fold("The other searches"):
        for start in range(_PANELS, min(len(answers), _PANELS * _MOST_FIGURES), _PANELS):
            _add_figure(page, solution, start)
    owners = shown.iloc[tried["answer"]].reset_index(drop=True)
    values = tried.drop(columns="answer").rename(columns={"value": vary})
    table = pd.DataFrame(
        {
            vary: tried["value"],
            solution.measure: list(map(with_error, tried["measure"], tried["mcse"])),
            "Replications": tried["replications"],
            "Failed": tried["failed"],
        }
    )
    page.table(
        "tried",
        f"The {solution.measure} at each value tried, with its Monte Carlo standard error.",
        pd.concat([owners, table], axis=1),
        data=pd.concat([owners, values], axis=1),
        keys=shown.shape[1] + 1,
        folded="Every value, with its replications",
    )
    page.write(out)


def _table(solution: Solution) -> pd.DataFrame:
    answers, form = solution.answers, "{:.0f}" if solution.whole else "{:.4g}"
    headings = {"value": solution.vary, "lower": "Lower", "upper": "Upper"}
    table = pd.DataFrame(
        {
            h: answers[column(answers, c)].map(form.format, na_action="ignore")
            for c, h in headings.items()
        }
        | {name.title(): answers[column(answers, name)] for name in ("status", "replications")}
    )
    return pd.concat([labels(answers), table], axis=1)


def _add_figure(page: Page, solution: Solution, start: int) -> None:
    page.figure(
        f"search-{start // _PANELS + 1}" if start else "search",
        f"The {solution.measure} at each value tried, with bars of 1.96 Monte Carlo standard "
        "errors. Larger points have more replications. The dashed line is the target, and the "
        "orange band is the answer's interval.",
        partial(_draw, solution, range(start, min(start + _PANELS, len(solution.answers)))),
    )


@styled
def _draw(solution: Solution, rows: range) -> Figure:
    answers, titles = solution.answers, names(solution.answers)
    columns, width = (2, NARROW) if len(rows) in (1, 2, 4) else (3, WIDTH)
    figure, axes = panels(len(rows), columns, height=2.0, width=width, sharex=True)
    for ax, row in zip(axes, rows, strict=True):
        own = solution.tried[solution.tried["answer"] == row]
        x, y, reach = own["value"], own["measure"], Z_95 * own["mcse"]
        ax.vlines(x, y - reach, y + reach, color=colour(0), linewidth=0.8)
        sizes = 25 * np.sqrt(own["replications"] / own["replications"].max())
        ax.scatter(x, y, sizes, color=colour(0), linewidth=0, zorder=3)
        ax.axhline(solution.target, color=INK, linestyle="--", linewidth=0.7)
        ends = answers.loc[row, [column(answers, "lower"), column(answers, "upper")]]
        if ends.notna().all():
            ax.axvspan(
                *ends.astype(float).clip(x.min(), x.max()), color=colour(1), alpha=0.5, lw=0.8
            )
        ax.set_title(fill(titles[row], 32))
        ax.grid()
    if solution.logarithmic:
        log_scale(axes[0].xaxis, ticks=7 if len(rows) == 1 else 5)
    figure.supxlabel(solution.vary)
    figure.supylabel(solution.measure)
    return figure
