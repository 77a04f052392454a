"""What many draws of a mixture with linear means imply for a population."""

from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import kernel, variable
from lvsim.kernels.compiler.simd import LANES, fold, load, load_wide, store
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, predict
from lvsim.kernels.softmax import probabilities

_START = variable(0)


@bundle
class Means(NamedTuple):
    """N draws of K versions, each relative to its version 0, and a population of n units."""

    coef: Array  # (N, K - 1, d)
    gate: Array  # (N, K - 1, g)
    design: Array  # (d, n)
    gate_design: Array  # (g, n)
    weight: Array  # its first row holds the units' weights
    scores: Array  # (K, STRIP) work
    prob: Array  # (K, STRIP) work
    sums: Array  # (N, K LANES) lane by lane


@kernel
def add_means(means: Means) -> None:
    """Sum over the units the mixture's mean less version 0's, and each other version's chance."""
    scores, prob, sums = means.scores, means.prob, means.sums
    free = scores[1:]
    for i in range(0, means.design.shape[1], STRIP):
        weight, real = load_wide(means.weight, 0, i), load_wide(means.design, 0, i)
        for draw in range(len(sums)):
            predict(means.gate[draw], means.gate_design, i, free, _START)
            probabilities(scores, weight, _START, prob)
            predict(means.coef[draw], means.design, i, free, _START)
            for k in range(1, len(prob)):
                chance, at = load_wide(prob, k, 0), k * LANES
                store(sums, draw, at, fold(chance, real, load(sums, draw, at)))
                store(sums, draw, 0, fold(chance, load_wide(scores, k, 0), load(sums, draw, 0)))
