"""The gradient of a normal mixture's log-likelihood, in one pass and in single precision.

It steers the sampler's trajectories. Its error of about 1e-6 cannot bias the draws, since each move
is accepted or refused on the exact likelihood. Its plain twin is the family's `fill_gradient`.
"""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import kernel, variable
from lvsim.kernels.compiler.simd import (
    SINGLE_LANES,
    WIDE,
    entry,
    fma,
    fold,
    load,
    load_wide,
    splat,
    store,
    total,
)
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import add_moments, collect, copy, predict
from lvsim.kernels.softmax import probabilities

_STRIP, _START = WIDE * SINGLE_LANES, variable(0)


@bundle
class Force(NamedTuple):
    """An arm of n rows in single precision, and work arrays for K versions."""

    design: Array  # (d, n)
    gate_design: Array  # (g, n)
    rows: Array  # (2, n) outcomes and weights
    coef: Array  # (K, d), and afterwards the gradient by them
    gate: Array  # (K - 1, g) likewise
    constants: Array  # (2, K): -log σ and 1 / σ
    lane_sums: Array  # work for `add_moments`
    # The rest hold one strip for each version.
    scores: Array
    prob: Array
    errors: Array  # in units of σ
    resp: Array
    excess: Array  # sums, lane by lane, for the gradient by log σ


def new_force(design: Array, gate: Array, outcome: Array, weights: Array, versions: int) -> Force:
    data = design, gate, np.array((outcome, weights))
    sums = 2 * versions - 1, max(len(design), len(gate)) * SINGLE_LANES
    shapes = *(each.shape for each in data), sums, *[(versions, _STRIP)] * 5
    padded = padded_arrays(*shapes, dtype=np.float32)
    for out, values in zip(padded, data, strict=False):
        out[:, : len(outcome)] = values
    small = (versions, len(design)), (versions - 1, len(gate)), (2, versions)
    return Force(*padded[:3], *(np.zeros(shape, np.float32) for shape in small), *padded[3:])


@kernel
def fill_force(force: Force, theta: Array, out: Array) -> None:
    """Fill `out` with the gradient at `theta`."""
    versions, shapes_at = len(force.coef), force.coef.size
    gate_at, constants = shapes_at + versions, force.constants
    scores, prob, errors, resp = force.scores, force.prob, force.errors, force.resp
    free_scores, free_prob = scores[1:], prob[1:]
    sums, gate_sums = force.lane_sums[:versions], force.lane_sums[versions:]
    copy(theta[:shapes_at], force.coef)
    copy(theta[gate_at:], force.gate)
    for k in range(versions):
        constants[0, k], constants[1, k] = -theta[shapes_at + k], math.exp(-theta[shapes_at + k])
    for i in range(0, force.rows.shape[1], _STRIP):
        outcome, weight = load_wide(force.rows, 0, i), load_wide(force.rows, 1, i)
        real = load_wide(force.design, 0, i)
        store(scores, 0, 0, 0 * real)
        predict(force.gate, force.gate_design, i, free_scores, _START)
        predict(force.coef, force.design, i, errors, _START)
        probabilities(scores, weight, _START, prob)
        for k in range(versions):
            error = (outcome - load_wide(errors, k, 0)) * entry(constants, 1, k)
            store(errors, k, 0, error)
            rest = load_wide(scores, k, 0) + entry(constants, 0, k)
            store(scores, k, 0, fma(-0.5 * error, error, rest))
        probabilities(scores, weight, _START, resp)
        for k in range(versions):
            counted, error = load_wide(resp, k, 0), load_wide(errors, k, 0)
            pull = counted * error
            store(force.excess, k, 0, fold(pull * error - counted, real, load(force.excess, k, 0)))
            store(errors, k, 0, pull * entry(constants, 1, k))
            store(prob, k, 0, counted - load_wide(prob, k, 0))
        add_moments(errors, _START, force.design, i, sums)
        add_moments(free_prob, _START, force.gate_design, i, gate_sums)
    collect(sums, len(force.design), force.coef)
    collect(gate_sums, len(force.gate_design), force.gate)
    copy(force.coef, out)
    copy(force.gate, out[gate_at:])
    for k in range(versions):
        out[shapes_at + k] = total(load(force.excess, k, 0))
        store(force.excess, k, 0, splat(force.excess, 0))
