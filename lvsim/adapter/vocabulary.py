"""The columns and the order in which results about arms and versions are shown."""

from lvsim.harness.columns import Vocabulary
from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS

VOCABULARY = Vocabulary(
    qualifiers=("treatment", "version", "baseline_treatment", "baseline_version"),
    estimators=ESTIMATORS,
    usual_estimator="gformula",
    estimands=("psi", "contrast", *TREATMENT_MEANS),
)
QUANTITY_COLUMNS = VOCABULARY.quantity_columns
