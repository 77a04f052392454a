"""The names of the results' columns."""

from dataclasses import dataclass

OWN_ESTIMATOR = "own"
MEASURES = [
    *("used", "bias", "sd", "rmse", "coverage"),
    *("bias_mcse", "sd_mcse", "rmse_mcse", "coverage_mcse"),
    *("median_error", "median_abs_error", "intervals"),
]


@dataclass(frozen=True)
class Vocabulary:
    """How a field of study names its quantities.

    `qualifiers` are the columns that tell apart the quantities of one estimand. `estimators` and
    `estimands` are those of its built-in methods, in the order of the results. A user's function
    that returns all of these estimators is judged by `usual_estimator`.
    """

    qualifiers: tuple[str, ...]
    estimators: tuple[str, ...]
    usual_estimator: str
    estimands: tuple[str, ...]

    @property
    def quantity_columns(self) -> list[str]:
        """The columns that name a quantity."""
        return ["estimator", "estimand", *self.qualifiers]
