"""The normal family, whose M-step has a closed form and whose kernels are tuned by hand."""

import numpy as np

from lvsim.families.contract import Array, Family
from lvsim.families.normal.density import (
    fill_expert_information,
    fill_gradient,
    update_responsibilities,
)
from lvsim.families.normal.least_squares import precondition, update_experts
from lvsim.kernels.steps import FamilyKernels


class Normal(Family):
    """A normal linear regression for each version, with its own σ."""

    name, shapes = "normal", ("sigma",)
    kernels = FamilyKernels(
        update_experts,
        update_responsibilities,
        fill_gradient,
        precondition,
        fill_expert_information,
        True,
    )

    def log_densities(self, residual: Array, shape: Array) -> Array:
        return -0.5 * (residual * np.exp(-shape)) ** 2 - shape

    def slopes(self, residual: Array, shape: Array) -> Array:
        by_mean = residual * np.exp(-2 * shape)
        return np.array([by_mean, by_mean * residual - 1])

    def draw(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        return rng.normal(eta, *shape)


NORMAL = Normal()
