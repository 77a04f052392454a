"""Test data in the kernels' layout."""

import numba
import numpy as np

from lvsim.kernels import normal, steps
from lvsim.kernels.compiler import jit
from lvsim.kernels.compiler.simd import WIDE, lanes
from lvsim.kernels.experts import new_experts
from lvsim.kernels.linalg import dense
from lvsim.kernels.linalg.arrays import padded_zeros
from lvsim.kernels.linalg.dense import TILE
from lvsim.kernels.logit import new_logit
from lvsim.kernels.parameters import layout_of
from lvsim.kernels.responsibilities import Rows
from lvsim.model.mixture.assignment import PLAIN
from studies.benchmark import twin

# Under one vector, odd sizes, a page's worth, and either side of a tile's edge.
ROWS = [1, 7, 33, 101, 512, TILE, TILE + 1, 2 * TILE + 45]


def padded(table, dtype=np.float64):
    """An (n, k) table as the kernels store it: transposed, and padded with zeros."""
    result = padded_zeros(table.shape[1], len(table), dtype=dtype)
    result[:, : len(table)] = table.T
    return result


@numba.njit(**jit.FLAGS)
def predict(coef, design, out):
    for i in range(0, design.shape[1], WIDE * lanes(design)):
        dense.predict(coef, design, i, out, i)


def random_design(rng, rows, terms):
    return twin.with_intercept(rng.normal(size=(rows, terms - 1)))


def soft_labels(rng, design, classes):
    """Noisy probabilities that depend on the design."""
    coef = rng.normal(size=(classes, design.shape[1])) / np.sqrt(design.shape[1])
    return twin.softmax(design @ coef.T + rng.normal(size=(len(design), classes)))[0]


def new_model(design, gram, outcome, gate_design, versions):
    """Normal experts around a θ of zeros, on padded arrays as they are."""
    layout = layout_of(versions, len(design), 1, len(gate_design))
    theta = np.zeros(layout.size)
    coef, _, gate = layout.split(theta)
    experts = new_experts(design, gram, outcome, coef, theta[layout.shape])
    rows = Rows(design, *PLAIN.for_kernels())
    return steps.assemble(theta, experts, new_logit(gate_design, gate), rows, normal.KERNELS)
