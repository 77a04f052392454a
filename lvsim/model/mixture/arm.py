"""One arm's data, as the kernels see it."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.families.contract import Family
from lvsim.families.normal import NORMAL
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.linalg.scaling import residualize
from lvsim.kernels.parameters import ThetaLayout, layout_of
from lvsim.model.design import Design


class Arm(NamedTuple):
    """One arm's data as the kernels see it.

    The outcome is the residual of one pooled regression, scaled to unit variance. The mixture is
    equivariant under that change, and tolerances and priors become free of units.
    """

    design: Design
    gate: Design
    outcome: Array  # (1, padded n)
    pooled: Array  # (d,) coefficients of the pooled regression
    scale: float
    family: Family = NORMAL

    def layout(self, versions: int) -> ThetaLayout:
        """The layout of θ for this many versions."""
        return layout_of(versions, len(self.pooled), len(self.family.shapes), len(self.gate.kept))

    @property
    def rows(self) -> int:
        return self.design.rows

    @property
    def loglik_offset(self) -> float:
        """What to add to a log-likelihood to have it in the outcome's own units."""
        return -self.rows * math.log(self.scale)


def new_arm(design: Design, gate: Design, outcome: Array) -> Arm:
    padded, pooled = padded_zeros(1, design.rows), np.zeros(len(design.kept))
    padded[0, : design.rows] = outcome
    scale = residualize(padded, design.padded, design.rows, design.factor, pooled)
    return Arm(design, gate, padded, pooled, scale)
