"""Our RMSE against the published RMSE, for a study with `reference = "published"`."""

import numpy as np
import pandas as pd

from lvsim.paper.simulation import CITATION, beside_published
from lvsim.report.averages import bracketed, over_targets
from lvsim.report.page import Page
from lvsim.report.simulation.psi.rmse import ratio_to_oracle
from lvsim.report.simulation.sentences import means
from lvsim.report.simulation.view import StudyView

BY = ["method", "estimator"]
_PAPERS_ESTIMATOR = "ht"


def add(study: StudyView, page: Page) -> None:
    if study.results.reference != "published":
        return
    page.section("Against the published RMSE")
    data = ratios(study)
    if data.empty:
        page.text(
            "No contrast of this study is one of the paper's. A match needs the scenario “paper” "
            "with its default constants, and a grid with the paper's n, p, snr and versions."
        )
        return
    page.text(f"The published values are those of {CITATION}.")
    page.bullets(findings(study))
    columns = {
        ("", "Method"): data["method"],
        ("", "Estimator"): data["estimator"],
        ("", "Contrasts"): data["contrasts"],
        ("Published / ours", "Mean"): bracketed(data, "gain", 2),
        ("Published / ours", "Worst"): data["worst_gain"],
        ("Published / ours", "Above 1"): data["below_published"],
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


def findings(study: StudyView) -> list[str]:
    """A sentence for each method, under its default estimator."""
    if study.results.reference != "published":
        return []
    return [
        f"{row.method} ({row.estimator}): published RMSE / ours is {row.gain:.2f} in geometric "
        f"mean over {row.contrasts} contrasts, and {row.worst_gain:.2f} at worst."
        for row in study.default(ratios(study)).itertuples()
    ]


def headline(study: StudyView) -> str:
    """Our RMSE as a multiple of the published one: under the paper's estimator first."""
    if study.results.reference != "published":
        return ""
    data = ratios(study)
    parts: list[str] = []
    for estimator in dict.fromkeys([_PAPERS_ESTIMATOR, study.shared_estimator]):
        if len(rows := data[data["estimator"] == estimator]):
            which = "the paper's estimator, " * (estimator == _PAPERS_ESTIMATOR) + estimator
            ratio = means(rows.assign(ratio=1 / rows["gain"]), "ratio")
            subject = "it" if parts else "our RMSE over the published one"
            parts.append(f"Under {which}, {subject} {ratio}.")
    return " ".join(parts)


def ratios(study: StudyView) -> pd.DataFrame:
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
