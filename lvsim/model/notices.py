"""Ways in which the caller's objects may not say what the caller means."""

import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from lvsim.errors import InputError


def check_indexes(**arguments: Any) -> tuple[str, ...]:
    """Warn if pandas objects list their rows in different orders. Returns the warning's text."""
    indexes = {name: each.index for name, each in arguments.items() if hasattr(each, "iloc")}
    names = list(indexes)
    for position, first in enumerate(names):
        for second in names[position + 1 :]:
            if _disagree(indexes[first], indexes[second]):
                notice = (
                    f"The index of {second} differs from that of {first}. Rows were paired by "
                    "position, not by index, and wrongly paired rows can look like versions. Take "
                    f"both from one frame, or pass {second}.loc[{first}.index]."
                )
                warnings.warn(notice, stacklevel=3)
                return (notice,)
    return ()


def _disagree(first: Any, second: Any) -> bool:
    if first.equals(second):
        return False
    # An index of 0, 1, 2, ... was reset or never set, so it only contradicts a shuffled one.
    for plain, other in ((first, second), (second, first)):
        if plain.dtype.kind == "i" and np.array_equal(plain, np.arange(len(plain))):
            return other.dtype.kind in "iuf" and not other.is_monotonic_increasing
    return True


def about_order(treatment: Any, labels: tuple[Any, ...], versions: Any) -> tuple[str, ...]:
    """Which arm got which entry of `versions`, if the treatment has an order of its own."""
    if isinstance(versions, str | Mapping) or np.ndim(versions) != 1 or len(set(versions)) < 2:
        return ()
    if [label for label in _own_order(treatment) if label in labels] in ([], list(labels)):
        return ()
    pairs = zip(labels, np.array(versions, object).tolist(), strict=False)
    return (
        "The entries of versions went to the arms in the sorted order of their labels, which is "
        f"not the treatment's own order: {', '.join(f'{arm!r} got {n}' for arm, n in pairs)}. "
        "Give versions by label to choose otherwise.",
    )


def _own_order(treatment: Any) -> Sequence[Any]:
    """The categories of an ordered column of pandas, polars or Arrow."""
    if hasattr(treatment, "iloc") and treatment.ndim == 2:
        treatment = treatment.iloc[:, 0]
    dtype = getattr(treatment, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        return dtype.categories.to_list()  # type: ignore[union-attr]
    if getattr(getattr(treatment, "type", None), "ordered", False):
        return getattr(treatment, "chunks", [treatment])[0].dictionary.to_pylist()
    return []


def check_stray_arm(labels: tuple[Any, ...], arm: np.ndarray, needed: int) -> None:
    """Refuse an arm that is too small for any fit, and so small that it may be a typing error."""
    counts = np.bincount(arm)
    index = int(counts.argmin())
    if counts[index] < min(needed, 6) and 10 * counts[index] <= counts.max():
        rows = ", ".join(map(str, np.flatnonzero(arm == index)))
        others = [label for label in labels if isinstance(label, str) and label != labels[index]]
        alike = get_close_matches(str(labels[index]), others, n=1, cutoff=0.7)
        raise InputError(
            f"Arm {labels[index]!r} has {counts[index]} rows, too few to fit: row {rows} (counted "
            "from 0). If the label is a typing error, correct it; or else drop the arm."
            + (f" Did you mean {alike[0]!r}?" if alike else "")
        )
