"""The names of the results' columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lvsim.errors import InputError

OWN_ESTIMATOR = "own"
MEASURES = [
    *("used", "bias", "sd", "rmse", "coverage"),
    *("bias_mcse", "sd_mcse", "rmse_mcse", "coverage_mcse"),
    *("median_error", "median_abs_error", "intervals"),
]
# A measure of the user's may replace one of these.
REPLACEABLE = ("mean", "mse", "relative_se_error")
_FURTHER = (
    *("empirical_se", "model_se", "relative_bias", "width", "interval_score"),
    *("bias_eliminated_coverage", "rejection", *REPLACEABLE),
)
FURTHER_MEASURES = [
    *(name + suffix for name in _FURTHER for suffix in ("", "_mcse")),
    *("estimated", "tests"),
]
MEASURES_WITH_MCSE = ("bias", "sd", "rmse", "coverage", *_FURTHER)
SHARES = ("rejection", "coverage", "bias_eliminated_coverage")
# Each count of replications, and the measures that rest on those replications.
COUNTS = {
    "used": ("bias", "sd", "rmse", "mse", "relative_bias", "empirical_se"),
    "estimated": ("mean",),
    "with_se": ("model_se", "relative_se_error"),
    "intervals": ("coverage", "interval_score"),
    "with_limits": ("width", "bias_eliminated_coverage"),
    "tests": ("rejection",),
}
COUNT_BEHIND = {measure: count for count, measures in COUNTS.items() for measure in measures}
# These follow the user's own measures, and give way to one of the same name.
LAST_COLUMNS = ("with_se", "with_limits", "left_out")
ESTIMATE_COLUMNS = ["truth", "estimate", "se", "lower", "upper", "p", "df"]
PAIRED_COLUMNS = [
    *("pairs", "rmse_difference", "rmse_difference_mcse"),
    *("relative_precision", "relative_precision_mcse"),
]
_RESERVED = (
    *("scenario", "seed", "method", "baseline", "replication", "truth", "estimate", "se"),
    *("attempted", "iteration", "trace"),
)


@dataclass(frozen=True)
class Vocabulary:
    """How a field of study names its quantities and its fits.

    `qualifiers` are the columns that tell apart the quantities of one estimand. `estimators` and
    `estimands` are those of its built-in methods, in the order of the results. A user's function
    that returns all of these estimators is judged by `usual_estimator`. `fit_columns` describe
    each separately fitted part of the data, and have the value to show where a method gives none.
    The first of them is the part's label, as JSON. A grid key may share its name with one of the
    `later_columns`, which came after the first release.
    """

    qualifiers: tuple[str, ...]
    estimators: tuple[str, ...]
    usual_estimator: str
    estimands: tuple[str, ...]
    fit_columns: Mapping[str, Any]
    later_columns: tuple[str, ...] = ("warnings",)

    @property
    def quantity_columns(self) -> list[str]:
        """The columns that name a quantity."""
        return ["estimator", "estimand", *self.qualifiers]

    @property
    def reserved(self) -> set[str]:
        """The names that a grid key may not have. Other columns give way: see `beside_grid`."""
        return {*_RESERVED, *self.quantity_columns, *self.fit_columns} - {*self.later_columns}

    @property
    def columns(self) -> set[str]:
        """The names of the built-in columns of all frames."""
        measures = {*MEASURES, *FURTHER_MEASURES, *LAST_COLUMNS, *PAIRED_COLUMNS}
        counted = {"count", "code", "severity", "value", "share", "share_mcse", "null", "measure"}
        return {*self.reserved, *self.fit_columns, *ESTIMATE_COLUMNS, *measures, *counted}


def check_measure_name(name: Any, taken: Collection[str]) -> None:
    """Refuse a name for the user's measure that one of the summary's columns has already."""
    if not isinstance(name, str) or not name.strip() or name.endswith("_mcse"):
        raise InputError(f"A measure needs a name that does not end in '_mcse', not {name!r}.")
    if name in (*taken, *_RESERVED, *MEASURES, *FURTHER_MEASURES) and (
        name in taken or name not in REPLACEABLE
    ):
        raise InputError(f"The measure {name!r} has the name of another column. Rename it.")


def beside_grid(column: str, grid_keys: Collection[str]) -> str:
    """The name under which `column` is shown, given that a grid key keeps its own."""
    while column in grid_keys:
        column = "p_value" if column == "p" else f"{column}_"
    return column
