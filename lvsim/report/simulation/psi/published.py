"""Ours beside the paper's results: its tables as `published` regenerates them, and its RMSE."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvsim.paper.simulation import (
    CITATION,
    LIMIT,
    TABLES,
    beside_published,
    verdict,
    with_differences,
)
from lvsim.report.page import Page
from lvsim.report.simulation.bench.outcomes import is_race
from lvsim.report.simulation.measures import bracketed, over_targets
from lvsim.report.simulation.psi.accuracy import ratio_to_oracle
from lvsim.report.simulation.psi.bias_sd import HEADINGS
from lvsim.report.simulation.sentences import means
from lvsim.report.simulation.view import StudyView, key_name, target_names
from lvsim.report.style import INK, colour, log_scale, marker, panels, styled

NAMES = {"bias": "bias", "sd": "SD"}
UNFILED = ["coverage", "coverage_mcse", "intervals"]
BRACKETS = "Brackets hold our Monte Carlo standard error."
Z = "The difference z is ours less the printed value, in combined Monte Carlo errors."
BY = ["method", "estimator"]
_PAPERS_ESTIMATOR = "ht"


def rerun(study: StudyView) -> tuple[str, str] | None:
    """The method and version structure of the paper's table, if the study is to open with it."""
    if study.general or is_race(study):
        return None
    if study.results.reference != "published" or study.results.scenario != "paper":
        return None
    for method in study.based_on("published"):
        if structures := list(_contrasts(study, method)["cell"].map(study.structure)):
            return method, next((each for each in TABLES if each in structures), structures[0])
    return None


def add_table(study: StudyView, page: Page, method: str, structure: str, folded: bool) -> None:
    """The paper's table for one version structure, with the printed values where it has any."""
    rows = _contrasts(study, method)
    rows = rows[rows["cell"].map(study.structure) == structure]
    printed = beside_published(study, rows)
    for more in (printed, with_differences(printed)):
        rows = rows.join(more.drop(columns=rows.columns, errors="ignore"))
    number = TABLES.get(structure, "")
    title = "Bias and SD of the contrasts" + f", version structure {structure}" * bool(structure)
    caption = f"{title}. Our rerun is by {method} ({study.estimator(method)}). {BRACKETS} "
    if printed.empty:
        caption += "The paper has no values for this design."
    else:
        caption += f"{Z} As printed in Table {number} of {CITATION}."
        caption += " A dash marks a design that the paper lacks." * (len(printed) < len(rows))
    name = f"table-{number.lower() or structure or 'contrasts'}{_suffix(study, method)}"
    keys = [key for key in study.keys if key != "versions"]
    number *= (rerun(study) or ("",))[0] == method
    _add_table(study, page, name, caption, rows, keys, folded=title * folded, number=number)


def add_tables(study: StudyView, page: Page) -> None:
    """The paper's tables, but for the one in the opening."""
    opening = rerun(study)
    page.section("The paper's other tables" if opening else "The paper's tables")
    for method in study.based_on("published"):
        rows = _contrasts(study, method)
        cells = (rows if opening else beside_published(study, rows))["cell"]
        for structure in cells.map(study.structure).unique():
            if (method, structure) != opening:
                add_table(study, page, method, structure, folded=True)


def add_agreement(study: StudyView, page: Page) -> None:
    add_tables(study, page)
    for method, rows in _comparisons(study):
        suffix = _suffix(study, method)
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
                caption = f"{title}, by more than {LIMIT} in z. {BRACKETS} {Z}"
                keys = ["versions", "p", "snr", "n"]
                stem, folded = f"disagreements-{measure}{suffix}", title if measure == "sd" else ""
                _add_table(study, page, stem, caption, apart, keys, folded=folded)


def agreement_findings(study: StudyView) -> list[str]:
    """A sentence for each method that is based on `published`."""
    return [verdict(method, rows) for method, rows in _comparisons(study)]


def _suffix(study: StudyView, method: str) -> str:
    return f"-{method}" if len(study.based_on("published")) > 1 else ""


def _contrasts(study: StudyView, method: str) -> pd.DataFrame:
    rows = study.default(study.known)
    return rows[(rows["method"] == method) & (rows["estimand"] == "contrast")]


def _comparisons(study: StudyView) -> Iterator[tuple[str, pd.DataFrame]]:
    for method in study.based_on("published"):
        if len(rows := with_differences(beside_published(study, _contrasts(study, method)))):
            yield method, rows


def _add_table(
    study: StudyView,
    page: Page,
    name: str,
    caption: str,
    rows: pd.DataFrame,
    keys: list[str],
    *,
    folded: str,
    number: str = "",
) -> None:
    labels = study.labelled(rows[["cell"]], keys)
    columns = {("", key_name(key)): list(labels[key]) for key in keys}
    columns["", HEADINGS["contrast"]] = target_names(rows)
    headings = {"bias": "Bias", "sd": "SD"}
    for measure, heading in headings.items():
        columns["Our rerun", heading] = bracketed(rows, measure)
    if (rows["used"] < rows["attempted"]).any():
        columns["Our rerun", "Used"] = list(rows["used"])
    if rows["published_bias"].notna().any():
        for measure, heading in headings.items():
            columns["As printed", heading] = list(rows[f"published_{measure}"])
        for measure, heading in headings.items():
            differences = rows[f"{measure}_z"]
            columns["Difference, z", heading] = [
                f"{z:z.1f}" if pd.notna(z) else z for z in differences
            ]
    table, data = pd.DataFrame(columns), study.labelled(rows.drop(columns=UNFILED))
    page.table(name, caption, table, data=data, keys=len(keys) + 1, folded=folded, number=number)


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
        ax.set(xlabel=f"The {name} as printed", ylabel=f"The {name} in our rerun", box_aspect=1)
        ax.grid()
    axes[0].legend(title="Versions", loc="upper left")
    return figure


def add_rmse(study: StudyView, page: Page) -> None:
    if study.results.reference != "published":
        return
    page.section("Against the published RMSE")
    data = rmse_ratios(study)
    if data.empty:
        page.text(
            "No contrast of this study is one of the paper's. A match needs the scenario “paper” "
            "with its default constants, and a grid with the paper's n, p, snr and versions."
        )
        return
    page.text(f"The published values are those of {CITATION}.")
    page.bullets(rmse_findings(study))
    columns = {
        ("", "Method"): data["method"],
        ("", "Estimator"): data["estimator"],
        ("", "Contrasts"): data["contrasts"],
        ("As printed / ours", "Mean"): bracketed(data, "gain", 2),
        ("As printed / ours", "Worst"): data["worst_gain"],
        ("As printed / ours", "Above 1"): data["below_published"],
    }
    caption = (
        "Ratios of RMSE over the paper's contrasts; means are geometric. Brackets hold an upper "
        "bound on the Monte Carlo standard error, with the published values taken as fixed. The "
        "rows of one method differ only in the estimator. Two methods under the same estimator "
        "differ only in the fit."
    )
    if data["ratio_to_oracle"].notna().any():
        columns["Ours / oracle", "Mean"] = data["ratio_to_oracle"]
        columns["Ours / oracle", "Worst"] = data["worst_ratio_to_oracle"]
        caption += " The oracle takes the same estimator."
    folded = "Ratios of RMSE, by method and estimator"
    page.table(
        "published-rmse", caption, pd.DataFrame(columns), data=data, keys=2, digits=2, folded=folded
    )


def rmse_findings(study: StudyView) -> list[str]:
    """A sentence for each method, under its default estimator."""
    if study.results.reference != "published":
        return []
    return [
        f"{row.method} ({row.estimator}): published RMSE / ours is {row.gain:.2f} in geometric "
        f"mean over {row.contrasts} contrasts, and {row.worst_gain:.2f} at worst."
        for row in study.default(rmse_ratios(study)).itertuples()
    ]


def rmse_headline(study: StudyView) -> str:
    """Our RMSE as a multiple of the published one: under the paper's estimator first."""
    if study.results.reference != "published":
        return ""
    data = rmse_ratios(study)
    parts: list[str] = []
    for estimator in dict.fromkeys([_PAPERS_ESTIMATOR, study.shared_estimator]):
        if len(rows := data[data["estimator"] == estimator]):
            which = "the paper's estimator, " * (estimator == _PAPERS_ESTIMATOR) + estimator
            ratio = means(rows.assign(ratio=1 / rows["gain"]), "ratio")
            subject = "it" if parts else "our RMSE over the published one"
            parts.append(f"Under {which}, {subject} {ratio}.")
    return " ".join(parts)


def rmse_ratios(study: StudyView) -> pd.DataFrame:
    """The published RMSE over ours (`gain`), and ours over the oracle's."""
    rows = beside_published(study, study.scored)
    gain = rows["published_rmse"] / rows["rmse"]
    rows = rows.assign(
        gain=gain,
        gain_mcse=gain * rows["rmse_mcse"] / rows["rmse"],
        below=gain > 1,
        oracle=ratio_to_oracle(study, rows),
    )
    extremes = rows.groupby(BY).agg(
        contrasts=("gain", "size"),
        worst_gain=("gain", "min"),
        below_published=("below", "sum"),
        ratio_to_oracle=("oracle", lambda ratio: np.exp(np.log(ratio).mean())),
        worst_ratio_to_oracle=("oracle", "max"),
    )
    return study.ordered(over_targets(rows, BY, "gain", geometric=True).join(extremes, on=BY))
