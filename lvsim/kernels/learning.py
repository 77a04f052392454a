"""Weighing a penalised fit: the prior to go on under, its evidence, and its free parameters.

`model/stable.py` explains the priors that are averaged over.
"""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import address_of, call_at, inner, kernel, variable
from lvsim.kernels.compiler.simd import add_to, entry
from lvsim.kernels.experts import PRECISION as OF_SHAPES
from lvsim.kernels.linalg.arrays import Array, padded_squares
from lvsim.kernels.linalg.dense import clear
from lvsim.kernels.linalg.inverse import fill_root
from lvsim.kernels.logit import add_information_of
from lvsim.kernels.sharing import (
    COLUMNS,
    PRECISION,
    average_priors,
    average_variance_priors,
    measure_differences,
)
from lvsim.kernels.shrinkage import add_spread_hessian
from lvsim.kernels.steps import FamilyKernels, Model

_FIRST = variable(0)


@bundle
class Priors(NamedTuple):
    """The sets of priors for `average_priors`, and the strengths for `average_variance_priors`."""

    slopes: Array
    shapes: Array
    gate: Array
    variance_rows: Array


@bundle
class Learning(NamedTuple):
    free: int  # the experts' terms, without those that all versions have in common
    squares: Array  # an information matrix, and the root of its inverse
    differences: Array
    of_experts_at: int  # the address of the family's `fill_shared_information`


def new_learning(model: Model, family: FamilyKernels, free: int) -> Learning:
    experts, gate = model.experts, model.gate
    squares = padded_squares(2, max(experts.coef.size + experts.scoring.shape.size, gate.coef.size))
    return Learning(
        free,
        squares,
        np.zeros((squares.shape[1], COLUMNS)),
        address_of(family.fill_shared_information, experts, model.resp, model.resp),
    )


@inner
def _laplace(matrix: Array, root: Array) -> float:
    """Fill the root, and return Laplace's term of the log evidence; -inf if there is none."""
    clear(root)
    if not fill_root(matrix, root) > 0:
        return -math.inf
    result = 0.0
    for i in range(len(root)):
        result += math.log(entry(root, i, i))
    return result


@inner
def _root_of_experts(model: Model, work: Learning, jitter: float) -> tuple[Array, float]:
    """For the coefficients, followed by any shapes that share as they do."""
    size = model.experts.coef.size + model.experts.scoring.shape.size
    matrix, root = work.squares[0][:size], work.squares[1][:size]
    clear(matrix)
    call_at(work.of_experts_at, (model.experts, model.counted, matrix), None)
    for i in range(size):
        add_to(matrix, i, i, jitter)
    return root, _laplace(matrix, root)


@kernel
def weigh_gate(model: Model, work: Learning) -> tuple[float, float]:
    """Laplace's term for the gate, and how many of its coefficients the data determine.

    It leaves the gate's terms in `work.differences`.
    """
    gate = model.gate
    matrix, root = work.squares[0][: gate.coef.size], work.squares[1][: gate.coef.size]
    clear(matrix)
    add_information_of(gate, matrix, _FIRST)
    laplace = _laplace(matrix, root)
    if laplace == -math.inf:
        return laplace, math.nan
    versions = len(model.resp)
    held = measure_differences(gate.coef, gate.ridge, root, _FIRST, versions, work.differences)
    return laplace, gate.coef.size - held


@kernel
def count_coefficients(model: Model, work: Learning) -> float:
    """How many of the normal experts' coefficients the data determine."""
    coef, precision = model.experts.coef, model.experts.precision
    root, laplace = _root_of_experts(model, work, 1e-8)
    if laplace == -math.inf:
        return math.nan  # The fit has run to the edge of the floating-point numbers.
    held = measure_differences(coef, precision, root, _FIRST, len(coef), work.differences)
    return coef.size - held


@inner
def _share(differences: Array, free: int, priors: Array, precision: Array) -> float:
    gain = average_priors(differences[: len(precision)], free, priors)
    for j in range(len(precision)):
        precision[j] = entry(differences, j, PRECISION)
    return gain


@kernel
def learn_prior(model: Model, work: Learning, priors: Priors) -> float:
    """Give the experts the prior that their fit suggests.

    Return the log evidence, less the part that the objective already holds.
    """
    experts, found, versions = model.experts, work.differences, len(model.resp)
    shape, precision = experts.scoring.shape, experts.precision
    root, evidence = _root_of_experts(model, work, 0.0)
    if evidence > -math.inf:
        measure_differences(experts.coef, precision, root, _FIRST, versions, found)
        evidence += _share(found[1:], versions - 1, priors.slopes, precision[1 : work.free])
        if shape.size:  # The shapes may well be alike where the slopes all differ.
            precision = experts.scoring.bounds[OF_SHAPES]
            measure_differences(shape, precision, root, experts.coef.size, versions, found)
            evidence += _share(found, versions - 1, priors.shapes, precision)
    rows, gain = 0.0, 0.0
    if not len(shape):  # Normal experts have a conjugate prior on their variances.
        rows, gain = average_variance_priors(experts.sums, experts.shape, priors.variance_rows)
    experts.state[0].prior_rows = rows
    return evidence + gain


@kernel
def add_penalty(model: Model, out: Array) -> None:
    """Add the Hessian of the penalties on the versions' spread to `out`, in the order of θ."""
    experts, gate, versions = model.experts, model.gate, len(model.resp)
    shape, at = experts.scoring.shape, experts.coef.size
    add_spread_hessian(experts.coef, experts.precision, versions, out, _FIRST)
    if shape.size:
        add_spread_hessian(shape, experts.scoring.bounds[OF_SHAPES], versions, out, at)
    add_spread_hessian(gate.coef, gate.ridge, versions, out, at + experts.shape.size)
