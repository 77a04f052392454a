"""The densities, the gradient and the information of a family that is fitted by Newton's method."""

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.compiler.simd import LANES, load, store
from lvsim.kernels.experts import GRADIENT, Experts
from lvsim.kernels.information import Information, add_gate_moments, collect_gate_gradient
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.cholesky import solve
from lvsim.kernels.linalg.dense import STRIP, TILE, copy, tile
from lvsim.kernels.scoring.m_step import factor_damped, update_experts
from lvsim.kernels.scoring.terms import (
    CURVATURES,
    SLOPES,
    VALUE,
    call_measure,
    clamp_shapes,
    fill_terms,
    penalty,
)
from lvsim.kernels.steps import FamilyKernels, Model


@kernel
def fill_densities(experts: Experts, out: Array) -> float:
    """Fill in the (K, n) log densities, from current residuals. Return the experts' penalty."""
    terms = experts.scoring.terms
    clamp_shapes(experts.scoring)
    for start in range(0, out.shape[1], TILE):
        span = tile(start, out)
        for k in range(len(out)):
            fill_terms(experts, k, span, VALUE)
            for i in range(span[0], span[1], LANES):
                store(out, k, i, load(experts.design, 0, i) * load(terms, 0, i - start))
    return penalty(experts)


@kernel
def fill_gradient(model: Model, out: Array) -> None:
    """The gradient at the parameters of the last E-step."""
    work = model.experts.scoring
    call_measure(model.experts, model.counted, SLOPES)
    copy(work.vectors[GRADIENT, : work.theta.size], out)
    for i in range(0, model.resp.shape[1], STRIP):
        add_gate_moments(model, i)
    collect_gate_gradient(model, out)


@kernel
def precondition(experts: Experts, vector: Array) -> None:
    """Divide a gradient in the experts' parameters by the last M-step's information."""
    solve(experts.scoring.factor, vector[: experts.scoring.theta.size])


@kernel
def fill_information(experts: Experts, resp: Array, out: Information) -> None:
    """The experts' complete-data information, and the log densities' derivatives."""
    work, (versions, shapes) = experts.scoring, experts.scoring.shape.shape
    call_measure(experts, resp, CURVATURES)
    for row in range(len(work.matrix)):
        copy(work.matrix[row, : len(work.matrix)], out.matrix[row])
    for start in range(0, resp.shape[1], TILE):
        span = tile(start, resp)
        for k in range(versions):
            fill_terms(experts, k, span, SLOPES)
            for j in range(1 + shapes):
                row = k if j == shapes else versions + k * shapes + j
                copy(work.terms[1 + j, : span[1] - start], out.slopes[row, start:])


@kernel
def fill_shared_information(experts: Experts, resp: Array, out: Array) -> None:
    """The experts' complete-data information with their penalties, made positive definite."""
    matrix = experts.scoring.matrix
    call_measure(experts, resp, CURVATURES)
    factor_damped(experts)
    for row in range(len(matrix)):
        copy(matrix[row, : len(matrix)], out[row])


KERNELS = FamilyKernels(
    update_experts,
    fill_densities,
    fill_gradient,
    precondition,
    fill_information,
    fill_shared_information,
    fills_grams=False,
)
