"""The paper's tables as the method `published` regenerates them, and how well they agree."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from lvsim.paper.simulation import CITATION, LIMIT, beside_published, verdict, with_differences
from lvsim.report.averages import bracketed
from lvsim.report.page import Page
from lvsim.report.simulation.psi.bias_sd import HEADINGS
from lvsim.report.simulation.view import StudyView, key_name, target_names
from lvsim.report.style import INK, colour, log_scale, marker, panels, styled

NAMES = {"bias": "bias", "sd": "SD"}
UNFILED = ["coverage", "coverage_mcse", "intervals"]
COLUMNS = (
    "Brackets hold our Monte Carlo standard error, and z is ours less the published value in "
    "combined Monte Carlo errors."
)


def add(study: StudyView, page: Page) -> None:
    for method, rows in _comparisons(study):
        suffix = f"-{method}" if len(study.based_on("published")) > 1 else ""
        page.section(
            "Agreement with the paper" + (f": {method}" if suffix else ""),
            f"The published values are those of {CITATION}. They rest on 100 replications, so "
            "they carry Monte Carlo error too.",
            verdict(method, rows),
        )
        page.figure(
            f"agreement{suffix}",
            "Our bias and SD against the published ones, with a point for each contrast. On the "
            f"dashed line they are equal. Ringed points differ by more than {LIMIT} combined Monte "
            "Carlo errors. Where the weights are heavy-tailed, one replication can set an SD, and "
            "its Monte Carlo error is only a rough guide.",
            _plot(study, rows),
        )
        for measure, name in NAMES.items():
            apart = rows[rows[f"{measure}_z"].abs() > LIMIT]
            if len(apart):
                title = f"The contrasts whose {name} disagrees"
                caption = f"{title}, by more than {LIMIT} in z. {COLUMNS}"
                keys = ["versions", "p", "snr", "n"]
                stem, folded = f"disagreements-{measure}{suffix}", title if measure == "sd" else ""
                _add_table(study, page, stem, caption, apart, keys, folded=folded)
        for table, own in rows.groupby("table"):
            title = f"{table}, version structure {study.structure(own['cell'].iloc[0])}"
            caption = f"{title}, regenerated. {COLUMNS} Published: {CITATION}."
            name = f"{table.lower()}{suffix}"
            _add_table(study, page, name, caption, own, ["p", "snr", "n"], folded=title)


def findings(study: StudyView) -> list[str]:
    """A sentence for each method that is based on `published`."""
    return [verdict(method, rows) for method, rows in _comparisons(study)]


def _comparisons(study: StudyView) -> Iterator[tuple[str, pd.DataFrame]]:
    scored = study.default(study.scored)
    for method in study.based_on("published"):
        rows = beside_published(study, scored[scored["method"] == method])
        if len(rows):
            yield method, with_differences(rows)


def _add_table(
    study: StudyView,
    page: Page,
    name: str,
    caption: str,
    rows: pd.DataFrame,
    keys: list[str],
    *,
    folded: str,
) -> None:
    labels = study.labelled(rows[["cell"]], keys)
    columns = {("", key_name(key)): list(labels[key]) for key in keys}
    columns["", HEADINGS["contrast"]] = target_names(rows)
    for measure, group in (("bias", "Bias"), ("sd", "SD")):
        columns[group, "lvsim"] = bracketed(rows, measure)
        columns[group, "Published"] = list(rows[f"published_{measure}"])
        columns[group, "z"] = [f"{z:.1f}" if pd.notna(z) else z for z in rows[f"{measure}_z"]]
    table, data = pd.DataFrame(columns), study.labelled(rows.drop(columns=UNFILED))
    page.table(name, caption, table, data=data, keys=len(keys) + 1, folded=folded)


@styled
def _plot(study: StudyView, rows: pd.DataFrame) -> Figure:
    figure, axes = panels(2, 2, height=3.2)
    for ax, (measure, name) in zip(axes, NAMES.items(), strict=True):
        pair = [f"published_{measure}", measure]
        for index, (structure, own) in enumerate(rows.groupby(rows["cell"].map(study.structure))):
            x, y = own[pair].to_numpy().T
            ax.plot(x, y, marker(index), label=structure, color=colour(index), mew=0, alpha=0.8)
        apart = rows.loc[rows[f"{measure}_z"].abs() > LIMIT, pair].to_numpy().T
        ax.plot(*apart, "o", color=INK, fillstyle="none", markersize=7, markeredgewidth=0.6)
        ends = [rows[pair].min().min(), rows[pair].max().max()]
        ax.plot(ends, ends, color=INK, linestyle="--", linewidth=0.7, zorder=1)
        if measure == "sd" and ends[0] > 0:
            log_scale(ax.xaxis)
            log_scale(ax.yaxis)
        ax.set(xlabel=f"Published {name}", ylabel=f"lvsim's {name}", box_aspect=1)
        ax.grid()
    axes[0].legend(title="Versions", loc="upper left")
    return figure
