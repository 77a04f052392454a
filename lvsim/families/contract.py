"""What the rest of lvsim knows of an outcome family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from lvsim.kernels.steps import FamilyKernels

Array = NDArray[Any]


class Family(ABC):
    """The outcome's distribution under one version, given a linear predictor and S shapes."""

    name: str
    shapes: tuple[str, ...]

    @property
    @abstractmethod
    def kernels(self) -> FamilyKernels:
        """The compiled steps."""

    @abstractmethod
    def log_densities(self, residual: Array, shape: Array) -> Array:
        """The (K, m) log densities up to a constant, from (K, m) residuals and (K, S) shapes."""

    @abstractmethod
    def slopes(self, residual: Array, shape: Array) -> Array:
        """Their (1 + S, K, m) derivatives by the linear predictor and by each shape."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        """One outcome for each entry of the linear predictor `eta`."""
