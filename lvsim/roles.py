"""What may be known of a row beside its covariates, its treatment and its outcome.

Each role is declared here alone. It is an array for `lvsim.fit`, a field of `lvsim.Data`, and a
column's name for `lvsim.fit_table`, `lvsim fit` and a study's `[data]` table.
"""

from typing import Literal, NamedTuple


class Role(NamedTuple):
    text: str
    labels: bool = False  # whether it holds labels, and not numbers
    of_one_arm: bool = True  # whether `fit_mixture` takes it too
    # What a table does with a row that lacks it: drop it, keep it, or stop with a message.
    gaps: Literal["drop", "keep", "refuse"] = "drop"
    constant: bool = False  # whether digits in the place of a column's name are one number for all
    # What the screen and the report say of its {column}. {count} counts its labels, or its numbers.
    used: str = ""


ROLES = {
    "cluster": Role(
        "Labels of groups of dependent rows, for the standard errors and the bootstrap.",
        labels=True,
        of_one_arm=False,
    ),
    "trials": Role(
        "Each row's number of trials, for a binomial outcome, or one number for all.", constant=True
    ),
    "exposure": Role("Each row's exposure, for a count."),
    "weights": Role(
        "Sampling weights. Only their ratios count, and a weight of 0 drops its row.",
        gaps="refuse",
        used="Rows are weighted by {column}.",
    ),
    "known_version": Role(
        "The version, from 0, where it was recorded, and missing elsewhere.",
        gaps="keep",
        used="The version is recorded in {column} for {count} of the rows.",
    ),
    "version_by": Role(
        "The site, clinic or person whose rows share a version within an arm. It is the cluster "
        "too, unless that is given.",
        labels=True,
        gaps="refuse",
        used="Within an arm, the rows of each of the {count} sites in {column} share a version.",
    ),
    "strata": Role(
        "A survey's strata, with the clusters as its primary units, or else the rows.",
        labels=True,
        of_one_arm=False,
        gaps="refuse",
        used="The sample was drawn within the {count} strata of {column}.",
    ),
    "target_weights": Role(
        "How much each row counts in the target population, such as a subgroup's 0 and 1. All "
        "rows are still fitted.",
        of_one_arm=False,
        gaps="refuse",
        used="The target's weights are {column}.",
    ),
    "event": Role(
        "1 where the outcome is a time that was seen, and 0 where it is censored.",
        used="Times are censored where {column} shows no event.",
    ),
}
