"""A family on one arm's data, in the units of θ: all that the fitting code knows of a family."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from lvsim.families.contract import Array, Family, Shape
from lvsim.kernels.experts import Experts
from lvsim.kernels.steps import FamilyKernels


def natural(shapes: tuple[Shape, ...], values: Any, scale: Any) -> list[Any]:
    """The shapes in their own units, from their entries in θ, which are 0 at their starts."""
    return [
        (scale if shape.scaled else 1)
        * (shape.start * np.exp(value) if shape.lower > 0 else shape.start + value)
        for shape, value in zip(shapes, values, strict=True)
    ]


@lru_cache(maxsize=64)
def shape_bounds(shapes: tuple[Shape, ...]) -> Array:
    """(3, S): each shape's lower and upper limit and its start, as entries of θ."""
    bounds = np.zeros((3, len(shapes)))
    for j, shape in enumerate(shapes):
        limits = np.array([shape.lower, shape.upper])
        bounds[:2, j] = np.log(limits / shape.start) if shape.lower > 0 else limits - shape.start
    return bounds


class Likelihood(ABC):
    """Residuals are those of the working outcome, in units of its `scale`, as (K, m) arrays."""

    kernels: FamilyKernels
    least_squares = False  # whether the M-step is that, with log σ as the only shape

    def __init__(self, family: Family, scale: float) -> None:
        self.family, self.scale = family, scale

    @abstractmethod
    def loglik_offset(self, rows: int) -> float:
        """What to add to the kernels' log-likelihood to have it in the outcome's own units."""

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
