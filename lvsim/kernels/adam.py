"""The logit fitter behind the published tables: Adam from a random start, stopped early.

It is a reproduction and not a maximiser, down to its single precision. Where it stops depends on
the last bit of its sums, so their order is the same on every CPU: see `SINGLE_LANES`.
"""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.compiler.simd import (
    SINGLE_LANES,
    WIDE,
    fma,
    lanes,
    load,
    splat,
    sqrt,
    store,
    total,
)
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.linalg.dense import Span, add_moments, clear, collect, fill_moments, predict
from lvsim.kernels.random import uniform
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of

BATCH = 1024
RATE, BETA1, BETA2, EPSILON = 0.01, 0.9, 0.999, 1e-8
TOLERANCE = 1e-4
MAX_EPOCHS = variable(1000)


@bundle
class Adam(NamedTuple):
    """Work arrays for a logit with K classes and g terms."""

    design: Array  # (g, n) in the order of the latest shuffle
    labels: Array  # (K - 1, n) likewise
    order: Array  # (n,) each position's observation
    partner: Array  # (n,) the position that each was last swapped with
    coef: Array  # (K - 1, g)
    mean: Array  # of the gradient
    square: Array  # of the gradient
    labelled: Array  # the batch's design times its labels
    fitted: Array  # the batch's design times its probabilities
    scores: Array  # (K, n)
    prob: Array  # (K, n)
    lane_sums: Array
    stream: Array


def new_adam(design: Array, classes: int, stream: Array) -> Adam:
    """`design` is (g, n) without padding, with the intercept first."""
    terms, rows = design.shape
    single = padded_zeros(terms, rows, dtype=np.float32)
    with np.errstate(over="ignore"):  # Beyond single precision the fit fails, and says so.
        single[:, :rows] = design
    coef, mean, square, labelled, fitted = padded_zeros(5, classes - 1, terms, dtype=np.float32)
    labels, scores, prob = padded_zeros(3, classes, rows, dtype=np.float32)
    order = np.arange(rows)
    shuffled = single, labels[1:], order, order.astype(np.uint64)
    lane_sums = padded_zeros(classes - 1, terms * SINGLE_LANES, dtype=np.float32)
    return Adam(*shuffled, coef, mean, square, labelled, fitted, scores, prob, lane_sums, stream)


@inner
def _swap(values: Array, partner: Array) -> None:
    for done in range(partner.size - BATCH):
        i = np.uintp(partner.size - 1 - done)
        values[i], values[partner[i]] = values[partner[i]], values[i]


@inner
def _shuffle(adam: Adam) -> None:
    """Fisher-Yates, ended at the first batch: the order within a batch changes nothing."""
    for i in range(adam.order.size - 1, BATCH - 1, -1):
        adam.partner[i] = int(uniform(adam.stream) * (i + 1))
    # One row at a time, so that the swaps stay in cache.
    _swap(adam.order, adam.partner)
    for j in range(1, adam.design.shape[0]):
        _swap(adam.design[j], adam.partner)
    for k in range(adam.labels.shape[0]):
        _swap(adam.labels[k], adam.partner)


@inner
def _step(adam: Adam, span: Span, rows: int, decay1: float, decay2: float) -> float:
    """Update on one batch; return its summed loss from before the update."""
    coef, design, scores = adam.coef, adam.design, adam.scores
    free_scores, free_prob, log_sum = scores[1:], adam.prob[1:], new_log_sum(scores)
    for i in range(span[0], span[1], WIDE * lanes(design)):
        predict(coef, design, i, free_scores, i)
        log_sum = softmax_strip(scores, design, i, adam.prob, log_sum)
        add_moments(free_prob, i, design, i, adam.lane_sums)
    collect(adam.lane_sums, design.shape[0], adam.fitted)
    rate, correction = RATE / (1 - decay1), 1 / math.sqrt(1 - decay2)
    explained = splat(coef, 0)
    for k in range(coef.shape[0]):
        for j in range(0, design.shape[0], lanes(coef)):
            value, labelled = load(coef, k, j), load(adam.labelled, k, j)
            explained = fma(value, labelled, explained)
            gradient = (load(adam.fitted, k, j) - labelled) * (1 / rows)
            mean = fma(BETA1, load(adam.mean, k, j), (1 - BETA1) * gradient)
            square = fma(BETA2, load(adam.square, k, j), (1 - BETA2) * gradient * gradient)
            store(adam.mean, k, j, mean)
            store(adam.square, k, j, square)
            store(coef, k, j, value - rate * mean / fma(sqrt(square), correction, EPSILON))
    return value_of(log_sum, scores) - total(explained)


@kernel
def fit_adam(adam: Adam, labels: Array, max_epochs: int, tolerance: float) -> int:
    """Fit `adam.coef` to the (K, n) soft `labels` from a fresh start. Return the epochs run."""
    terms, width = adam.design.shape
    rows = adam.order.size
    for k in range(adam.coef.shape[0]):
        for j in range(terms):
            adam.coef[k, j] = (2 * uniform(adam.stream) - 1) / math.sqrt(terms)
        for i in range(rows):
            # Labels too small for single precision would be subnormal, and slow.
            label = labels[k + 1, adam.order[i]]
            adam.labels[k, i] = label if label > 1e-30 else 0.0
    clear(adam.mean)
    clear(adam.square)
    decay1 = decay2 = 1.0
    previous = math.inf
    for epoch in range(1, max_epochs + 1):
        if rows > BATCH:
            _shuffle(adam)
        loss = 0.0
        for start in range(0, rows, BATCH):
            span = start, min(start + BATCH, width)
            if rows > BATCH or epoch == 1:
                fill_moments(adam.labels, adam.design, span, adam.lane_sums, adam.labelled)
            decay1, decay2 = decay1 * BETA1, decay2 * BETA2
            loss += _step(adam, span, min(BATCH, rows - start), decay1, decay2) / rows
        if abs(loss - previous) < tolerance:
            return epoch
        previous = loss
    return max_epochs
