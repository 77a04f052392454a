"""Arrays and Series in a truth or a result, taken apart into one named number for each entry."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

# Between a result's name and its text, in the name of the stored quantity that marks that text
TEXT = "\x1f"


def is_labelled(value: Any) -> bool:
    """Whether `value` is a pandas Series, which is found out without importing pandas."""
    return hasattr(value, "index") and getattr(value, "ndim", None) == 1


def is_vector(value: Any) -> bool:
    """Whether `value` is an array or a Series. An array of one entry counts as a number."""
    return is_labelled(value) or (getattr(value, "ndim", 0) > 0 and np.size(value) != 1)


def entry_names(name: str, value: Any) -> tuple[str, ...]:
    """ "beta[0]" and so on for an array, "beta[0,1]" for a matrix, "beta[age]" for a Series."""
    if is_labelled(value):
        return tuple(f"{name}[{label}]" for label in value.index)
    return _by_position(name, np.shape(value))


def entries_of(name: str, names: Collection[str]) -> Sequence[str]:
    """Those of `names` that are entries of the vector `name`."""
    return [each for each in names if each.startswith(f"{name}[") and each.endswith("]")]


def whole_name(estimand: str) -> str:
    """The name of the vector of which `estimand` is an entry, or else `estimand` itself."""
    return estimand.partition("[")[0] if estimand.endswith("]") else estimand


@lru_cache(maxsize=256)
def _by_position(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(f"{name}[{','.join(map(str, at))}]" for at in np.ndindex(shape))
