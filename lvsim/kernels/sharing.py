"""Averaging over priors on how much the versions differ; `model/stable.py` sets them."""

import math

from lvsim.kernels.compiler.jit import kernel, variable
from lvsim.kernels.compiler.simd import entry
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.shrinkage import column_mean

# Columns of `differences`, which has a row for each term. The data alone give its difference
# between the versions the precision `OWN` and the chi-squared `STATISTIC`. `PRECISION` is that of
# the prior, and the last two are work.
COLUMNS = 5
PRECISION, OWN, STATISTIC, SHRUNK, TRIAL = map(variable, range(COLUMNS))


@kernel
def measure_differences(
    coef: Array, precision: Array, root: Array, at: int, versions: int, differences: Array
) -> float:
    """Fill in what the data say of each column of `coef`, which was fitted under `precision`.

    The coefficients' covariance is root.T @ root, from place `at` on. If `coef` has fewer rows than
    there are versions, the others are zero. Return how many of them the prior determines.
    """
    (rows, terms), held = coef.shape, 0.0
    for j in range(terms):
        variance = 0.0
        for i in range(at + j, len(root)):
            mean = 0.0
            for k in range(rows):
                mean += entry(root, i, at + k * terms + j)
            mean /= versions
            variance += (versions - rows) * mean * mean
            for k in range(rows):
                off = entry(root, i, at + k * terms + j) - mean
                variance += off * off
        held += precision[j] * variance
        variance /= versions - 1
        mean = column_mean(coef, j, versions)
        squares = (versions - rows) * mean * mean
        for k in range(rows):
            squares += (entry(coef, k, j) - mean) * (entry(coef, k, j) - mean)
        row, own = differences[j], max(1 / variance - precision[j], 1e-6 / variance)
        row[PRECISION], row[OWN], row[SHRUNK] = precision[j], own, 0.0
        row[STATISTIC] = squares / (variance * variance * own)
    return held


@kernel
def average_priors(differences: Array, free: int, priors: Array) -> float:
    """Return what the log evidence gains if the mean of `priors` replaces the normal prior.

    Each prior is a slab's variance, a spike's, and the slab's share. `PRECISION` becomes that of
    the normal prior which shrinks each difference, of `free` degrees of freedom, as much.
    """
    peak, weights, held = -math.inf, 0.0, 0.0
    for index in range(len(priors)):
        fit, share = 0.0, priors[index, 2]
        for j in range(len(differences)):
            own, statistic = entry(differences, j, OWN), entry(differences, j, STATISTIC)
            # The shares of a difference that the slab and the spike shrink away
            slab, spike = 1 / (1 + priors[index, 0] * own), 1 / (1 + priors[index, 1] * own)
            in_slab = share * math.sqrt(slab) ** free
            in_spike = (1 - share) * math.sqrt(spike) ** free
            in_spike *= math.exp(statistic * (slab - spike) / 2)
            fit += statistic * (1 - slab) / 2 + math.log(in_slab + in_spike)
            differences[j, TRIAL] = (in_slab * slab + in_spike * spike) / (in_slab + in_spike)
        former, peak = peak, max(peak, fit)
        kept, weight = math.exp(former - peak), math.exp(fit - peak)
        weights = kept * weights + weight
        for j in range(len(differences)):
            differences[j, SHRUNK] = kept * differences[j, SHRUNK] + weight * differences[j, TRIAL]
    for j in range(len(differences)):
        own, precision = entry(differences, j, OWN), entry(differences, j, PRECISION)
        held += differences[j, STATISTIC] * own / (own + precision) - free * math.log(
            own + precision
        )
        shrunk = min(differences[j, SHRUNK] / weights, 1 - 1e-9)
        differences[j, PRECISION] = max(own * shrunk / (1 - shrunk), 1e-3)
    return peak + math.log(weights / len(priors)) - held / 2


@kernel
def average_variance_priors(sums: Array, log_sigma: Array, strengths: Array) -> tuple[float, float]:
    """The strength of an inverse-gamma prior on the variances, in rows, and its gain in evidence.

    `sums` holds each version's weight and its weighted sum of squares.
    """
    peak, weights, log_rows = -math.inf, 0.0, 0.0
    for index in range(len(strengths)):
        rows, common = strengths[index], 1.0
        for turn in range(4):
            above = below = 0.0
            for k in range(len(sums)):
                precision = (sums[k, 0] + rows) / (sums[k, 1] + rows * common) if turn else 1.0
                above, below = above + precision * sums[k, 1], below + precision * sums[k, 0]
            common = above / below
        fit = len(sums) * (rows / 2 * math.log(rows * common / 2) - math.lgamma(rows / 2))
        for k in range(len(sums)):
            shape = (sums[k, 0] + rows) / 2
            fit += math.lgamma(shape) - shape * math.log((sums[k, 1] + rows * common) / 2)
        former, peak = peak, max(peak, fit)
        kept, weight = math.exp(former - peak), math.exp(fit - peak)
        weights, log_rows = kept * weights + weight, kept * log_rows + weight * math.log(rows)
    gain = peak + math.log(weights / len(strengths))
    for k in range(len(sums)):
        gain += sums[k, 0] * log_sigma[k] + sums[k, 1] * math.exp(-2 * log_sigma[k]) / 2
    return math.exp(log_rows / weights), gain
