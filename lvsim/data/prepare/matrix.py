"""Covariates to a design matrix of full rank."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from lvsim.data import limits
from lvsim.data.prepare.labels import Labels

# The share of a column's variance below which the earlier columns are said to explain it. It is
# above the rounding of single precision, in which a sum of columns is often stored.
_COLLINEAR = 1e-10
_BLOCK_ROWS = 16_384


@dataclass(frozen=True)
class Term:
    """A column of the design: a numeric covariate, or one level of a categorical one."""

    covariate: str
    level: str | None = None
    baseline: str | None = None
    pair: tuple[float, float] | None = None  # the values of a number that has only two

    @property
    def name(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate}: {self.level}"


@dataclass
class Matrix:
    """A design matrix without an intercept, and the reason for each column left out of it."""

    values: np.ndarray
    terms: list[Term]
    dropped: dict[str, str]
    levels: dict[str, list[str]] = field(default_factory=dict)  # of each category
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)  # if it is standardised

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]


def build_matrix(
    covariates: Mapping[str, np.ndarray | Labels], keep: np.ndarray, standardize: bool
) -> Matrix:
    """One-hot encode the `keep` rows against each first level, and drop what is redundant."""
    rows = int(keep.sum())
    codes: dict[Term, int | None] = {}
    dropped, levels, scales = {}, {}, {}
    for name, column in covariates.items():
        if isinstance(column, Labels):
            present = np.unique(column.codes[keep])
            remedy = "Group its levels, or leave it out."
            limits.check_limit(f"Column {name!r}", len(present), "levels", limits.LEVELS, remedy)
            levels[name] = [column.levels[code] for code in present]
            baseline = levels[name][0]
            codes |= {Term(name, column.levels[code], baseline): code for code in present[1:]}
            if len(present) == 1:
                dropped[name] = f"constant: always {baseline!r}"
        elif _is_constant(column[keep]):
            dropped[name] = f"constant: always {column[keep][0]:.15g}"
        else:
            codes[Term(name, pair=two_values(column[keep]))] = None
    remedy = "Use fewer covariates or levels."
    limits.check_limit("The design", len(codes), "columns", limits.DESIGN_COLUMNS, remedy)
    limits.check_limit("The design", rows * len(codes), "cells", limits.DESIGN_CELLS, remedy)

    terms = list(codes)
    values = np.empty((rows, len(terms)), order="F")
    for j, term in enumerate(terms):
        column = covariates[term.covariate]
        if isinstance(column, Labels):
            values[:, j] = column.codes[keep] == codes[term]
        elif standardize:
            values[:, j], scales[term.covariate] = _standardized(column[keep])
        else:
            values[:, j] = column[keep]

    redundant = _redundant(_correlations(values))
    for j, sources in redundant.items():
        dropped[terms[j].name] = _explain(terms[i] for i in sources)
    if redundant:
        values = np.delete(values, list(redundant), axis=1)
    kept = [term for j, term in enumerate(terms) if j not in redundant]
    return Matrix(values, kept, dropped, levels, scales)


def two_values(values: np.ndarray) -> tuple[float, float] | None:
    """The lower and the higher value of a binary column; None for any other."""
    if len(set(values[:20].tolist())) > 2:
        return None
    low, high = float(values.min()), float(values.max())
    return (low, high) if low < high and not ((low < values) & (values < high)).any() else None


def _is_constant(values: np.ndarray) -> bool:
    """True also for rounding noise, such as 0.3 beside 0.1 + 0.2."""
    return bool(np.ptp(values) <= 2 * np.spacing(np.abs(values).max()))


def _standardized(values: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """The z-scores, with the mean and the SD."""
    mean = values.mean()
    reach = np.abs(values - mean).max()
    centred = (values - mean) / reach  # so that no square overflows
    return centred / centred.std(), (mean, reach * centred.std())


def _correlations(values: np.ndarray) -> np.ndarray:
    """Summed over blocks of rows, to avoid a centred copy of the whole matrix."""
    centre, spread = values.mean(axis=0), np.ptp(values, axis=0)
    gram = np.zeros((values.shape[1],) * 2)
    total = np.zeros(values.shape[1])
    for start in range(0, len(values), _BLOCK_ROWS):
        block = (values[start : start + _BLOCK_ROWS] - centre) / spread
        gram += block.T @ block
        total += block.sum(axis=0)
    # Under a huge offset the mean itself is rounded, and the blocks are not quite centred.
    gram -= np.outer(total, total) / len(values)
    scale = np.sqrt(gram.diagonal())
    return gram / np.outer(scale, scale)


def _redundant(correlations: np.ndarray) -> dict[int, list[int]]:
    """Each column that earlier ones determine, with those: a Cholesky factor that skips them."""
    factor = np.zeros_like(correlations)
    kept: list[int] = []
    redundant = {}
    for j in range(len(correlations)):
        k = len(kept)
        row = solve_triangular(factor[:k, :k], correlations[kept, j], lower=True)
        unexplained = 1 - row @ row
        if unexplained > _COLLINEAR:
            factor[k, :k], factor[k, k] = row, np.sqrt(unexplained)
            kept.append(j)
        else:
            slopes = solve_triangular(factor[:k, :k], row, lower=True, trans="T")
            redundant[j] = [i for i, slope in zip(kept, slopes, strict=True) if abs(slope) > 1e-5]
    return redundant


def _explain(sources: Iterable[Term]) -> str:
    terms = list(sources)
    if len(terms) == 1:
        return f"a duplicate of {terms[0].name!r}, up to its units"
    names = dict.fromkeys(repr(term.covariate) for term in terms)
    return f"collinear with {', '.join(names)}"
