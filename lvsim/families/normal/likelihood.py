"""The normal family, joined to its tuned kernels."""

import math

import numpy as np

from lvsim.families.contract import Array
from lvsim.families.likelihood import Likelihood
from lvsim.families.normal.density import (
    fill_expert_information,
    fill_gradient,
    update_responsibilities,
)
from lvsim.families.normal.least_squares import (
    fill_shared_information,
    precondition,
    update_experts,
)
from lvsim.kernels.steps import FamilyKernels


class NormalLikelihood(Likelihood):
    """It needs nothing of the data but the residuals."""

    least_squares = True
    kernels = FamilyKernels(
        update_experts,
        update_responsibilities,
        fill_gradient,
        precondition,
        fill_expert_information,
        fill_shared_information,
        fills_grams=True,
    )

    def loglik_offset(self, rows: int) -> float:
        return -rows * math.log(self.scale)

    def log_densities(self, residual: Array, shape: Array) -> Array:
        return -0.5 * (residual * np.exp(-shape)) ** 2 - shape

    def slopes(self, residual: Array, shape: Array) -> Array:
        by_mean = residual * np.exp(-2 * shape)
        return np.array([by_mean, by_mean * residual - 1])

    def natural(self, shape: Array) -> list[Array]:
        return [self.sigma(shape)[:, None]]

    def sigma(self, shape: Array) -> Array:
        return np.array([self.scale * math.exp(value) for value in shape.flat])
