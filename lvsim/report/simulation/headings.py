"""How a report names, scales and draws each measure of the summary."""

from typing import NamedTuple

import pandas as pd

from lvsim.report.averages import bracketed
from lvsim.report.charts.dots import Scale


class Heading(NamedTuple):
    """A `percent` measure is shown times 100, and a `positive` one is averaged geometrically."""

    label: str
    percent: bool = False
    positive: bool = False

    @property
    def factor(self) -> int:
        return 100 if self.percent else 1


_HEADINGS = {
    "mean": Heading("Mean"),
    "bias": Heading("Bias"),
    "relative_bias": Heading("Relative bias %", percent=True),
    "sd": Heading("SD", positive=True),
    "empirical_se": Heading("Empirical SE", positive=True),
    "model_se": Heading("Model SE", positive=True),
    "relative_se_error": Heading("Error of model SE %", percent=True),
    "mse": Heading("MSE", positive=True),
    "rmse": Heading("RMSE", positive=True),
    "coverage": Heading("Coverage %", percent=True),
    "bias_eliminated_coverage": Heading("Bias-eliminated coverage %", percent=True),
    "width": Heading("Width", positive=True),
    "interval_score": Heading("Interval score", positive=True),
    "rejection": Heading("Rejection %", percent=True),
}


def heading(measure: str) -> Heading:
    """That of a built-in measure. The user's own goes by its name."""
    return _HEADINGS.get(measure, Heading(measure))


def texts(rows: pd.DataFrame, measure: str) -> list[str]:
    """A measure's values for a table, each with its Monte Carlo error in brackets."""
    shown = heading(measure)
    return bracketed(rows, measure, 1 if shown.percent else 3, shown.factor)


def scale(measure: str, values: pd.Series, level: float) -> Scale:
    """A measure's axis: logarithmic if its values differ widely, and with its ideal marked."""
    shown = heading(measure)
    ideal = {"coverage": level, "bias_eliminated_coverage": level, "rejection": 1 - level}
    ideal |= dict.fromkeys(["bias", "relative_bias", "relative_se_error"], 0)
    log = shown.positive and 0 < 5 * values.min() < values.max()
    return Scale(shown.label, log, shown.factor * ideal[measure] if measure in ideal else None)
