"""Standardised designs for the kernels, and the maps back to the caller's scale."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_zeros
from lvsim.kernels.linalg.scaling import factor_gram, standardize_rows

# A term is collinear, or crowded, when the earlier ones leave less than this of its variance.
COLLINEAR, CROWDED = 1e-10, 1e-4


class Design(NamedTuple):
    """An intercept and the informative covariates, each with mean 0 and variance 1.

    `coef @ to_parent` are the coefficients on the design that this one was cut from, and
    `coef @ to_caller` those on an intercept and the covariates as given.
    """

    padded: Array  # (d, padded n)
    rows: int
    padded_gram: Array
    factor: Array  # of the Gram matrix, from `factorize`
    kept: Array  # which of the caller's terms each row is, the intercept being 0
    to_parent: Array
    to_caller: Array
    curved: int = 0  # how many of the caller's terms, counted from the last, are those of curves

    @property
    def values(self) -> Array:
        return self.padded[:, : self.rows]

    @property
    def gram(self) -> Array:
        return self.padded_gram[:, : len(self.kept)]

    @property
    def straight(self) -> int:
        """How many of the caller's terms are the intercept and the covariates themselves."""
        return self.to_caller.shape[1] - self.curved

    def at(self, covariates: Array) -> "Design":
        """The same terms for other units, from their (p, n) covariates and curves."""
        values = self.to_caller[:, 1:] @ covariates
        values += self.to_caller[:, :1]
        return self._replace(padded=values, rows=values.shape[1])

    def subset(self, rows: Array) -> "Design":
        """These observations, standardised afresh."""
        part = standardize(self.padded[1:], rows)
        kept, to_caller = self.kept[part.kept], part.to_parent.dot(self.to_caller)
        return Design(*part[:4], kept, part.to_parent, to_caller, self.curved)


def standardize(covariates: Array, columns: Array | None = None) -> Design:
    """The design for (p, n) covariates, without those that are constant or collinear.

    It holds the observations in `columns`, or else all.
    """
    columns = np.arange(covariates.shape[1]) if columns is None else columns
    terms, rows = len(covariates) + 1, len(columns)
    padded, gram, factor = padded_arrays((terms, rows), (terms, terms), (terms, terms))
    kept, back = np.arange(terms), np.zeros((terms, terms))
    standardize_rows(np.ascontiguousarray(covariates), columns, padded, back)
    if not factor_gram(padded, COLLINEAR * rows, gram, factor) > CROWDED * rows:
        kept = _disentangle(padded, rows, gram[:, :terms], back, factor.diagonal())
        if len(kept) < terms:
            full, padded = padded, padded_zeros(len(kept), rows)
            np.take(full, kept, axis=0, out=padded, mode="clip")
        terms, back = len(kept), back[kept]
        gram, factor = padded_arrays((terms, terms), (terms, terms))
        factor_gram(padded, 0.0, gram, factor)
    return Design(padded, rows, gram, factor, kept, back, back)


def _disentangle(padded: Array, rows: int, gram: Array, back: Array, inverse_roots: Array) -> Array:
    """Replace each crowded term by what the earlier ones leave of it. Return the terms to keep.

    A year and its square would otherwise look to the kernels like a direction without curvature.
    """
    kept: list[int] = []
    for term, inverse_root in enumerate(inverse_roots):
        if not 0 < inverse_root**2 * CROWDED * rows < 1:
            weights = np.zeros(len(gram))
            weights[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, term])
            weights[term] = 1
            rest = weights @ padded
            if not (variance := rest @ rest / rows) > COLLINEAR:
                continue
            padded[term], back[term] = rest / np.sqrt(variance), weights @ back / np.sqrt(variance)
            gram[term] = gram[:, term] = padded @ padded[term]
        kept.append(term)
    return np.array(kept)


class Population(NamedTuple):
    """The designs of all units, over which every mean is taken."""

    design: Design
    gate: Design
    size: Array | None = None  # each unit's trials or exposure


def as_given(design: Design) -> tuple[Array, Array]:
    """The design's terms in the caller's units, and the map from their coefficients to its own."""
    basis = np.ascontiguousarray(np.linalg.inv(design.to_caller[:, design.kept]))
    return basis @ design.values, basis
