"""Labels so rare that they may be typing errors, named with their rows."""

from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np
import pandas as pd

from lvsim.data.prepare.labels import Labels
from lvsim.data.read.table import fold

# A rare label has at most this many rows, or a few more if it is spelled like a common one.
_ALONE, _ALIKE = 2, 5
_COMMON = 10  # A common label has this many times its rows.
_MOST_NOTES = 5


def rare_labels(labels: Labels, keep: np.ndarray, rows: pd.Index) -> Iterator[tuple[str, str]]:
    """Each rare label among the `keep` rows, with a clause that says where it is."""
    codes = labels.codes[keep]
    counts = np.bincount(codes, minlength=len(labels.levels))
    typical = np.median(counts[codes])
    rare = np.flatnonzero((counts > 0) & (counts <= _ALIKE) & (_COMMON * counts <= typical))
    for code in rare[np.argsort(counts[rare], kind="stable")][:_MOST_NOTES]:
        level = labels.levels[code]
        often = np.flatnonzero(counts >= _COMMON * counts[code])
        common = {fold(labels.levels[each]): labels.levels[each] for each in often}
        alike = get_close_matches(fold(level), common, n=1, cutoff=0.7)
        if alike or counts[code] <= _ALONE:
            where = ", ".join(map(str, rows[keep][codes == code]))
            guess = f" (did you mean {common[alike[0]]!r}?)" if alike else ""
            yield level, f"{level!r} occurs only in row{'s' * int(counts[code] > 1)} {where}{guess}"
