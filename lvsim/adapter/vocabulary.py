"""The columns and the order in which results about arms and versions are shown."""

from typing import NamedTuple

import numpy as np

from lvsim.harness.columns import Vocabulary
from lvsim.harness.store.warned import CODES
from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS


class FitRow(NamedTuple):
    """How one arm's fit went. `treatment` is the label as JSON; traces are flattened."""

    treatment: str = "null"
    status: str = "failed"
    iterations: int = 0
    loglik: float = np.nan
    seconds: float = 0.0
    message: str = ""
    versions_fitted: int = 0
    versions_true: int = 0
    passes: float = 0.0
    objective: float = np.nan
    trace: np.ndarray | None = None
    warnings: str = ""
    verdict: str = ""  # where the verdict chose the versions
    family_fitted: str = ""
    intervals: str = ""  # "sandwich" or "posterior"
    warning_codes: str = ""  # see `harness.store.warned`
    maps: float = np.nan
    objectives: float = np.nan
    python_seconds: float = np.nan
    trace_costs: np.ndarray | None = None


EFFECT = "ordinary_effect"
VOCABULARY = Vocabulary(
    qualifiers=("treatment", "version", "baseline_treatment", "baseline_version"),
    estimators=ESTIMATORS,
    usual_estimator="gformula",
    estimands=("psi", "contrast", *TREATMENT_MEANS, EFFECT),
    fit_columns={name: value for name, value in FitRow._field_defaults.items() if name != CODES},
    later_columns=(
        *("warnings", "verdict", "family_fitted", "intervals"),
        *("maps", "objectives", "python_seconds", "trace_costs"),
    ),
)
QUANTITY_COLUMNS = VOCABULARY.quantity_columns
