"""What may be known of a row beside its covariates, its treatment and its outcome.

Each role is declared here alone. It is an array for `lvsim.fit`, a field of `lvsim.Data`, and a
column's name for `lvsim.fit_table`, `lvsim fit` and a study's `[data]` table.
"""

from typing import NamedTuple


class Role(NamedTuple):
    text: str
    labels: bool = False  # whether it holds labels, and not numbers
    of_one_arm: bool = True  # whether `fit_mixture` takes it too


ROLES = {
    "cluster": Role(
        "Labels of groups of dependent rows, for the standard errors and the bootstrap.",
        labels=True,
        of_one_arm=False,
    ),
    "trials": Role("Each row's number of trials, for a binomial outcome, or one number for all."),
    "exposure": Role("Each row's exposure, for a count."),
    "weights": Role("Sampling weights. Only their ratios count, and a weight of 0 drops its row."),
    "known_version": Role("The version, from 0, where it was recorded, and missing elsewhere."),
    "version_by": Role(
        "The site, clinic or person whose rows share a version within an arm. It is the cluster "
        "too, unless that is given.",
        labels=True,
    ),
}
