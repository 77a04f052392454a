"""Standardised designs for the kernels, and the maps back to the caller's scale."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_copy, padded_zeros
from lvsim.kernels.linalg.scaling import factor_gram, standardize_rows

# A term is collinear, or crowded, when the earlier ones leave less than this of its variance.
COLLINEAR, CROWDED = 1e-10, 1e-4
FAR = 10.0  # median deviations from the median


class Design(NamedTuple):
    """An intercept and the informative covariates, each with weighted mean 0 and variance 1.

    `coef @ to_parent` are the coefficients on the design that this one was cut from, and
    `coef @ to_caller` those on an intercept and the covariates as given.
    """

    padded: Array  # (d, padded n)
    counted: Array  # the same times each row's weight; `padded` itself if there are no weights
    rows: int
    total: float  # of the weights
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

    @property
    def weights(self) -> Array:
        return self.counted[0, : self.rows]

    def at(self, covariates: Array) -> "Design":
        """The same terms for other units, from their (p, n) covariates and curves."""
        values = self.to_caller[:, 1:] @ covariates
        values += self.to_caller[:, :1]
        return self._replace(padded=values, counted=values, rows=values.shape[1])

    def subset(self, rows: Array, weights: Array | None = None) -> "Design":
        """These observations, standardised afresh under their `weights`."""
        *own, kept, to_parent, _, _ = standardize(self.padded[1:], rows, weights)
        to_caller = to_parent.dot(self.to_caller)
        return Design._make((*own, self.kept[kept], to_parent, to_caller, self.curved))

    def counted_by(self, weights: Array) -> Array:
        """The padded design times other `weights`."""
        counted = padded_zeros(len(self.padded), self.rows)
        np.multiply(self.values, weights, counted[:, : self.rows])
        return counted


def standardize(
    covariates: Array, columns: Array | None = None, weights: Array | None = None
) -> Design:
    """The design for (p, n) covariates, without those that are constant or collinear.

    It holds the observations in `columns`, or else all. `weights` are those observations' own.
    """
    columns = np.arange(covariates.shape[1]) if columns is None else columns
    terms, rows = len(covariates) + 1, len(columns)
    padded, gram, factor = padded_arrays((terms, rows), (terms, terms), (terms, terms))
    kept, back = np.arange(terms), np.zeros((terms, terms))
    weight = padded if weights is None else padded_copy(weights[None])
    total = standardize_rows(np.ascontiguousarray(covariates), columns, weight, padded, back)
    if not factor_gram(padded, weight, COLLINEAR * total, gram, factor) > CROWDED * total:
        kept = _disentangle(padded, weight[0], gram[:, :terms], back, factor.diagonal())
        if len(kept) < terms:
            full, padded = padded, padded_zeros(len(kept), rows)
            np.take(full, kept, axis=0, out=padded, mode="clip")
        terms, back = len(kept), back[kept]
        gram, factor = padded_arrays((terms, terms), (terms, terms))
        factor_gram(padded, weight, 0.0, gram, factor)
    design = Design(padded, padded, rows, total, gram, factor, kept, back, back)
    return design if weights is None else design._replace(counted=design.counted_by(weights))


def _disentangle(
    padded: Array, weight: Array, gram: Array, back: Array, inverse_roots: Array
) -> Array:
    """Replace each crowded term by what the earlier ones leave of it. Return the terms to keep.

    A year and its square would otherwise look to the kernels like a direction without curvature.
    """
    kept: list[int] = []
    total = weight.sum()
    for term, inverse_root in enumerate(inverse_roots):
        if not 0 < inverse_root**2 * CROWDED * total < 1:
            blend = np.zeros(len(gram))
            blend[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, term])
            blend[term] = 1
            rest = blend @ padded
            if not (variance := (weight * rest) @ rest / total) > COLLINEAR:
                continue
            padded[term], back[term] = rest / np.sqrt(variance), blend @ back / np.sqrt(variance)
            gram[term] = gram[:, term] = padded @ (weight * padded[term])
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


def unscaled(covariates: Array) -> Design:
    """An intercept and the (p, n) covariates as they are. It serves to predict, and not to fit."""
    (count, rows), same = covariates.shape, np.eye(len(covariates) + 1)
    padded, gram = padded_copy(np.vstack((np.ones(rows), covariates))), padded_copy(same)
    return Design(padded, padded, rows, rows, gram, gram, np.arange(count + 1), same, same)


def nearness(covariates: Array) -> Array:
    """For each row of (p, n) covariates: 1 if it lies with the others, and less the farther out.

    Under these weights no row adds more to a variance than one that lies `FAR` out.
    """
    farthest = np.full(covariates.shape[1], FAR)
    for values in covariates:
        deviation = np.abs(values - np.median(values))
        if deviation.any():
            farthest = np.maximum(farthest, deviation / np.median(deviation[deviation > 0]))
    return np.maximum((FAR / farthest) ** 2, 1e-300)
