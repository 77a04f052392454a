"""Forms of the outcome that lack two common causes of spurious versions."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import skew, zscore

# The logarithm of the shift, in SDs: from a steep transformation to all but a linear one.
_SHIFTS = (-12.0, 12.0)


def other_forms(
    outcome: np.ndarray, arms: Iterable[np.ndarray], cluster: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The outcome without its skewness, without its clusters' means, and without both.

    Each arm's rows are centred and unskewed apart: a treatment effect skews the whole sample.
    """
    centred, unskewed = np.empty_like(outcome), np.empty_like(outcome)
    for rows in arms:
        centred[rows] = outcome[rows] - outcome[rows].mean()
        unskewed[rows] = outcome[rows].std() * zscore(unskew(outcome[rows]))
    forms = {"unskewed": unskewed}
    if cluster is not None:
        for name, values in {"": centred, "unskewed, ": unskewed}.items():
            means = pd.Series(values).groupby(cluster).transform("mean").to_numpy()
            forms[f"{name}within clusters"] = values - means
    return forms


def unskew(values: np.ndarray) -> np.ndarray:
    """A shifted logarithm with zero skewness, or as near as one comes.

    Normal scores would also close the gap between true versions. A logarithm keeps it.
    """
    sign = np.copysign(1, skew(values))
    scaled = sign * zscore(values)

    def logarithm(shift: float) -> np.ndarray:
        return np.log1p((scaled - scaled.min()) / np.exp(shift))

    steep, flat = (skew(logarithm(shift)) for shift in _SHIFTS)
    if flat <= 0:
        return values
    shift = _SHIFTS[0] if steep >= 0 else brentq(lambda s: skew(logarithm(s)), *_SHIFTS)
    return sign * logarithm(shift)
