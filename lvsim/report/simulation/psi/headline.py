"""The opening's sentences and table for a study of ψ. Methods meet under the same estimator."""

import pandas as pd

from lvsim.report.averages import BOUND, bracketed
from lvsim.report.simulation import sentences
from lvsim.report.simulation.psi import choice, fits, overview, paper_rmse, paper_tables
from lvsim.report.simulation.view import StudyView


def findings(study: StudyView) -> list[str]:
    """Accuracy and coverage first, then the paper, the choice of versions and the failures."""
    rows = study.rows_of(study.estimand)
    found = [sentences.accuracy(rows, study.noun(study.estimand))]
    if found[0] and study.shared_estimator in set(rows["estimator"]):
        same = "the same estimator, " * (len(study.methods) > 1)
        found[0] = f"Under {same}{study.shared_estimator}, t{found[0][1:]}"
    if len(covered := rows.dropna(subset="coverage")):
        sentence = f"The coverage of {study.percent} intervals "
        sentence += sentences.means(covered, "coverage", percent=True) + "."
        if covered["cell"].nunique() > 1:
            cells = covered.groupby(["cell", "method"])["coverage"].mean()
            cell, method = cells.idxmin()
            place = study.describe(cell, study.varying)
            sentence += f" It is lowest for {method} at {place}: {cells.min():.1%}."
        found.append(sentence)
    found += [paper_rmse.headline(study), *paper_tables.findings(study), *choice.findings(study)]
    return [*found, fits.headline(study)]


def table(study: StudyView) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """The caption, each method's RMSE under each estimator, and the numbers behind that."""
    data = overview.averages(study, study.leading)
    first = study.alike(data).set_index("method")
    rmse = data.assign(text=bracketed(data, "rmse")).set_index(["estimator", "method"])["text"]
    columns = {("", "Method"): list(first.index)}
    for estimator in dict.fromkeys([*first["estimator"], *data["estimator"]]):
        columns["RMSE", estimator] = list(rmse[estimator].reindex(first.index))
    group = " or ".join(first["estimator"].unique())
    columns[group, "Bias"] = bracketed(first, "bias")
    if first["coverage"].notna().any():
        columns[group, "Coverage %"] = bracketed(first, "coverage", 1, scale=100)
    caption = (
        f"Means over {study.noun(study.estimand)} of all cells; those of the RMSE are geometric. "
        f"Within a column the methods differ only in their fit. {BOUND}"
    )
    return caption, pd.DataFrame(columns), data
