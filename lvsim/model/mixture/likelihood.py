"""A family on one arm's data, joined to its kernels: all that the fitting code knows of a family.

The normal family has kernels of its own. Every other one is fitted by Newton's method.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from lvsim.errors import InputError
from lvsim.families import FAMILIES
from lvsim.families.censored import Censored
from lvsim.families.contract import Array, Family, Response, given_to, natural, shape_bounds
from lvsim.kernels import normal
from lvsim.kernels.compiler.expression import DATA, Node, apply, as_node, derivative, evaluate, leaf
from lvsim.kernels.compiler.formula import (
    IMPOSSIBLE,
    RESIDUAL,
    SCALE,
    Callback,
    Formula,
    shape_leaf,
)
from lvsim.kernels.experts import Experts
from lvsim.kernels.linalg.arrays import padded_zeros
from lvsim.kernels.scoring.steps import KERNELS
from lvsim.kernels.scoring.terms import formula_loop, new_scoring, term_counts
from lvsim.kernels.steps import FamilyKernels

_Y, _ANCHOR, _TRIALS, _SIDE = (leaf(name, DATA) for name in ("y", "anchor", "trials", "side"))
_ETA = _ANCHOR - SCALE * RESIDUAL
# Central differences are most accurate at about these steps, for first and second derivatives.
_STEP, _WIDE_STEP = 1e-5, 1e-3
_TRACING = threading.Lock()  # Two threads could make two nodes of one part of a formula.


class Likelihood(ABC):
    """Residuals are those of the working outcome, in units of its `scale`, as (K, m) arrays."""

    kernels: FamilyKernels
    least_squares = False  # whether the M-step is that, with log σ as the only shape

    def __init__(self, family: Family, scale: float) -> None:
        self.family, self.scale = family, scale

    @abstractmethod
    def loglik_offset(self, total: float) -> float:
        """What takes the kernels' log-likelihood of so many rows to the outcome's own units."""

    @abstractmethod
    def log_densities(self, residual: Array, shape: Array) -> Array:
        """The (K, m) log densities up to a constant, under the (K, S) entries of θ in `shape`.

        This is the plain twin to which the tests hold the compiled E-step, and `slopes`.
        """

    @abstractmethod
    def slopes(self, residual: Array, shape: Array) -> Array:
        """Their (1 + S, K, m) derivatives by the linear predictor and by each shape."""

    def equip(self, experts: Experts, theta: Array) -> tuple[Experts, Any]:
        """The experts with all that the kernels need, and a `Callback` that must outlive them."""
        return experts, None

    def natural(self, shape: Array) -> list[Array]:
        """Each of the S shapes in its own units, as a (K, 1) column."""
        return natural(self.family.shapes, shape.T[:, :, None], self.scale)

    def named(self, shape: Array) -> dict[str, Array]:
        """The same by name, each as a vector."""
        pairs = zip(self.family.shapes, self.natural(shape), strict=True)
        return {each.name: column[:, 0] for each, column in pairs}

    def sigma(self, shape: Array) -> Array:
        """Each version's shape of that name, or NaN if the family has none."""
        named = any(each.name == "sigma" for each in self.family.shapes)
        return self.named(shape)["sigma"] if named else np.full(len(shape), np.nan)


class NormalLikelihood(Likelihood):
    """It needs nothing of the data but the residuals."""

    least_squares = True
    kernels = normal.KERNELS

    def loglik_offset(self, total: float) -> float:
        return -total * math.log(self.scale)

    def log_densities(self, residual: Array, shape: Array) -> Array:
        return -0.5 * (residual * np.exp(-shape)) ** 2 - shape

    def slopes(self, residual: Array, shape: Array) -> Array:
        by_mean = residual * np.exp(-2 * shape)
        return np.array([by_mean, by_mean * residual - 1])

    def natural(self, shape: Array) -> list[Array]:
        return [self.sigma(shape)[:, None]]

    def sigma(self, shape: Array) -> Array:
        return np.array([self.scale * math.exp(value) for value in shape.flat])


def _variables(shapes: int, order: int) -> list[tuple[int, ...]]:
    """What each row of `Scoring.terms` is a derivative by: 0 is the predictor, j a shape."""
    each = range(1, shapes + 1)
    second = [*((0, j) for j in each), (0, 0), *combinations_with_replacement(each, 2)]
    return [(), *((j,) for j in each), (0,), *second][: term_counts(shapes)[order]]


def _formula(family: Family) -> Formula:
    """A user's density is traced anew each time, since its attributes may have been changed."""
    base = family.base if isinstance(family, Censored) else family
    built_in = any(base is each for each in FAMILIES.values())
    with _TRACING:
        return (_traced_once if built_in else _traced)(base, base is not family)


def _traced(family: Family, censored: bool) -> Formula:
    shapes = natural(family.shapes, map(shape_leaf, range(len(family.shapes))), SCALE)
    given = {"trials": _TRIALS} if family.link == "logit" else {}
    try:
        density = family.log_density(_Y, _ETA, *shapes, **given)
        if censored:
            tail = family.log_tail(_Y, _ETA, *shapes, side=_SIDE)
            density = apply("only", density, 1 - _SIDE**2) + apply("only", tail, _SIDE)
        return _differentiated(as_node(density), len(shapes))
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"The log density of the family {family.name!r} cannot be compiled "
            f"({str(error).rstrip('.')}). Set compiled = False to run it in Python."
        ) from error


_traced_once = cache(_traced)


@cache
def _differentiated(density: Node, shapes: int) -> Formula:
    outputs = []
    for variables in _variables(shapes, 2):
        node = density
        for j in variables:
            node = derivative(node, shape_leaf(j - 1)) if j else -derivative(node, RESIDUAL)
        outputs.append(node)
    return Formula(outputs, term_counts(shapes))


def differences(function: Callable[[Array], Array], size: int, by: tuple[int, ...]) -> Array:
    """A derivative at 0 of a function of `size` variables, by the variables numbered in `by`."""
    step, unit = _STEP if len(by) < 2 else _WIDE_STEP, np.eye(size)
    points = [(1.0, np.zeros(size))]
    for j in by:
        points = [
            (weight * sign / (2 * step), point + sign * step * unit[j])
            for weight, point in points
            for sign in (1, -1)
        ]
    return np.asarray(sum(weight * function(point) for weight, point in points))


class ScoredLikelihood(Likelihood):
    """The linear predictor is `anchor - scale * residual`."""

    kernels = KERNELS

    def __init__(self, family: Family, scale: float, response: Response) -> None:
        super().__init__(family, scale)
        # In the outcome's own units a formula's derivatives could overflow, or lose their digits.
        self._unit = 1.0 if family.location_scale else scale
        self.response = response._replace(y=0 * response.y) if family.location_scale else response
        self.anchor = family.working(self.response.y, **given_to(family, response.size))

    def loglik_offset(self, total: float) -> float:
        return -total * math.log(self.scale / self._unit)

    def _at(self, residual: Array, shape: Array, rows: slice, move: Array) -> Array:
        """The log densities of `rows`, with the predictor and the shapes moved by `move`."""
        y, size, side = self.response.take(rows)
        eta = self.anchor[rows] - self._unit * (residual - move[0])
        given = given_to(self.family, size) if side is None else {"side": side}
        shapes = natural(self.family.shapes, (shape + move[1:]).T[:, :, None], self._unit)
        with np.errstate(all="ignore"):
            return self.family.log_density(y, eta, *shapes, **given)

    def log_densities(self, residual: Array, shape: Array) -> Array:
        return self._at(residual, shape, slice(None), np.zeros(1 + shape.shape[1]))

    def slopes(self, residual: Array, shape: Array) -> Array:
        count = shape.shape[1]
        with np.errstate(all="ignore"):
            if self.family.compiled:
                known = self._data | {RESIDUAL: residual, SCALE: self._unit}
                known |= {shape_leaf(j): shape[:, j : j + 1] for j in range(count)}
                *by_shape, by_predictor = _formula(self.family).outputs[1 : 2 + count]
                found = [evaluate(node, known) for node in (by_predictor, *by_shape)]
            else:
                density = partial(self._at, residual, shape, slice(None))
                found = [differences(density, 1 + count, (j,)) for j in range(1 + count)]
        slopes = np.array([np.broadcast_to(each, residual.shape) for each in found])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    @property
    def _data(self) -> dict[Node, Any]:
        y, size, side = self.response
        return {_Y: y, _ANCHOR: self.anchor, _TRIALS: 1.0 if size is None else size, _SIDE: side}

    @np.errstate(all="ignore")
    def _columns(self, formula: Formula) -> Array:
        """The parts of the formula that the data settle. The padding repeats the first row."""
        nodes, known, rows = formula.columns, self._data, len(self.anchor)
        columns = padded_zeros(len(nodes), rows)
        for column, node in zip(columns, nodes, strict=True):
            column[:rows] = evaluate(node, known)
            column[rows:] = column[0]
        return columns

    def equip(self, experts: Experts, theta: Array) -> tuple[Experts, Any]:
        family, callback = self.family, None
        collapses = [shape.scaled for shape in family.shapes]
        bounds = np.array([*shape_bounds(family.shapes)[:2], collapses, np.zeros(len(collapses))])
        formula = _formula(family) if family.compiled else None
        columns = self._columns(formula) if formula else np.zeros((0, 0))
        work = new_scoring(experts, theta, bounds, columns, self._unit)
        if formula:
            address = formula.address(formula_loop, experts, 0, (0, 0), 0)
        else:
            fill = partial(self._fill_terms, experts.residual, work.shape, work.terms)
            callback = Callback(fill, partial(work.terms.fill, np.nan))
            address = callback.address
        return experts._replace(scoring=work._replace(terms_at=address)), callback

    def _fill_terms(
        self, residual: Array, shape: Array, out: Array, k: int, start: int, stop: int, order: int
    ) -> None:
        """What a compiled formula's loop does, by differences of the Python function."""
        rows = slice(start, max(start, min(stop, len(self.anchor))))
        out[:] = 0
        if rows.stop == start:
            return
        density = partial(self._at, residual[k : k + 1, rows], shape[k : k + 1], rows)
        for at, by in enumerate(_variables(shape.shape[1], order)):
            with np.errstate(all="ignore"):
                values = differences(density, 1 + shape.shape[1], by)
            fallback = 0.0 if by else IMPOSSIBLE
            out[at, : rows.stop - start] = np.where(np.abs(values) < -IMPOSSIBLE, values, fallback)
