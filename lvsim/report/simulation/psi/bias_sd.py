"""Bias and SD in the layout of the paper's Table 1, one table for each version structure."""

from collections.abc import Sequence

import pandas as pd

from lvsim.paper.simulation import CITATION, beside_published
from lvsim.report.crosstab import by_measure, cross, flattened
from lvsim.report.page import Page
from lvsim.report.simulation.measures import measure_columns
from lvsim.report.simulation.view import (
    ESTIMANDS,
    TARGET,
    StudyView,
    key_name,
    leading_estimand,
    target_names,
)
from lvsim.report.tables import MISSING

SIDE_BY_SIDE = 3  # the most methods that fit across a page
HEADINGS = {"contrast": "(t, v), (t′, v′)", "psi": "(t, v)"}
FILED = [
    *("cell", "method", "estimator", "estimand", *TARGET, "attempted", "used"),
    *("bias", "bias_mcse", "sd", "sd_mcse", "published_bias", "published_sd"),
]


def add(study: StudyView, page: Page) -> None:
    page.section("Bias and SD")
    known = study.default(study.known)
    structures = known.groupby(known["cell"].map(study.structure), sort=False)
    for structure, rows in structures:
        estimand = leading_estimand(rows)
        rows = rows[rows["estimand"] == estimand]
        caption = f"Bias and SD of the {ESTIMANDS[estimand]}"
        caption += f", version structure {structure}" if structure else ""
        caption += ", with Monte Carlo standard errors in brackets."
        if estimand == "contrast":
            caption += " Each is the second pair's ψ less the first's."
        if study.results.reference == "published":
            theirs = beside_published(study, rows)
            if len(theirs):
                rows = rows.join(theirs[["published_bias", "published_sd"]])
                caption += f" As printed in {CITATION}."
        keys = [key for key in study.keys if key != "versions"]
        side_by_side = rows["method"].nunique() <= SIDE_BY_SIDE
        table, labels = layout(study, rows, keys, side_by_side=side_by_side)
        title = f"Version structure {structure}" if structure else "All cells"
        page.table(
            f"bias-sd-{structure}",
            caption,
            table,
            data=study.labelled(rows.filter(FILED)),
            keys=labels,
            folded=title,
        )


def layout(
    study: StudyView, rows: pd.DataFrame, keys: Sequence[str], *, side_by_side: bool
) -> tuple[pd.DataFrame, int]:
    """The table of the summary's `rows`, and how many of its columns label the rows."""
    target = HEADINGS.get(rows["estimand"].iloc[0], "Arm")
    labels = pd.DataFrame(
        {
            "cell": rows["cell"].to_numpy(),
            "name": (rows["method"] + " (" + rows["estimator"] + ")").to_numpy(),
            "target": target_names(rows),
        }
    )
    texts = measure_columns(rows, ["bias", "sd"])
    if (rows["used"] < rows["attempted"]).any():
        texts["Used"] = list(rows["used"].astype(str))
    side = ["cell", "target"] if side_by_side else ["cell", "name", "target"]
    cells = by_measure(labels.assign(group=labels["name"] if side_by_side else ""), texts)
    if "published_bias" in rows:
        theirs = {"Bias": rows["published_bias"], "SD": rows["published_sd"]}
        published = by_measure(labels.assign(group="As printed"), theirs)
        cells = pd.concat([cells, published.drop_duplicates([*side, "measure"])])
    table = cross(cells, side, ["group", "measure"], "text", MISSING)
    numbers, *rest = (table.index.get_level_values(name) for name in side)
    table.index = pd.MultiIndex.from_arrays(
        [*([study.labels[cell][key] for cell in numbers] for key in keys), *rest],
        names=[*map(key_name, keys), *["Method"] * (not side_by_side), target],
    )
    return flattened(table)
