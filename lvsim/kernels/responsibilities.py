"""Softmax responsibilities: the one step from log densities to each row's versions.

It serves every family, and it alone knows of weights, sites and recorded versions. The rows of a
site g share a version, and a row without a site is a site of its own. The log-likelihood is

    Σ_g W_g log Σ_k π_gk Π_i f_ik^(w_i / W_g)

where i runs over the site's rows, W_g is the mean of their weights w_i, and k runs over the
versions that the site may have had. Its plain twin is `assign` in `studies/benchmark/twin.py`.
"""

from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner
from lvsim.kernels.compiler.simd import LANES, load, load_wide, store
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, TILE, tile
from lvsim.kernels.logit import Logit
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of, weighted_log_sum

# The log density of a version that a row is known not to have had. It is finite because it gets
# multiplied by a responsibility of zero.
RULED_OUT = -1e100


@bundle
class Rows(NamedTuple):
    """How an arm's n rows count. The last three are empty where they do not apply."""

    weight: Array  # its first row holds each w_i, and 0 in the padding
    leader: Array  # (n,) the first row of each row's site
    within: Array  # (n,) w_i / W_g
    known: Array  # (n,) the recorded version, or -1


@inner
def _pool_sites(rows: Rows, density: Array) -> None:
    """Give each row the log density of its whole site."""
    for i, leader in enumerate(rows.leader):
        density[leader] = (density[leader] if leader < i else 0.0) + rows.within[i] * density[i]
    for i, leader in enumerate(rows.leader):
        density[i] = density[leader]


@inner
def assign(rows: Rows, gate: Logit, joint: Array, resp: Array) -> float:
    """Turn the (K, n) log densities in `joint` into `resp`, and return the log-likelihood.

    `joint` is left with the logarithms of `resp`, up to a constant in each row.
    """
    for k in range(len(joint)):
        _pool_sites(rows, joint[k])
        for i, version in enumerate(rows.known):
            if version >= 0 and version != k:
                joint[k, i] = RULED_OUT
    loglik = -gate.state[0].log_norm
    for start in range(0, joint.shape[1], TILE):
        log_sum = new_log_sum(joint)
        for i in range(start, tile(start, joint)[1], STRIP):
            for k in range(len(joint)):
                store(joint, k, i, load_wide(joint, k, i) + load_wide(gate.scores, k, i))
            log_sum = softmax_strip(joint, gate.design, i, resp, log_sum)
        loglik += value_of(log_sum, joint)
    if gate.weighted:  # In the gate the rows of a site share its weight, so that it counts once.
        return weighted_log_sum(joint, resp, gate.counted) - gate.state[0].log_norm
    return loglik


@inner
def weigh(rows: Rows, resp: Array, out: Array) -> None:
    """Fill `out` with what each row counts for in each expert's fit."""
    for k in range(len(resp)):
        for i in range(0, resp.shape[1], LANES):
            store(out, k, i, load(resp, k, i) * load(rows.weight, 0, i))
