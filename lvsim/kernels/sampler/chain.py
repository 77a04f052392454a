"""One Markov chain on an arm's mixture, with the versions summed out, for any family."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import call_at, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, add_to, entry, fma, load, splat, store, total
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.inverse import combine, dot
from lvsim.kernels.random import uniform
from lvsim.kernels.sampler.force import Force
from lvsim.kernels.sampler.hierarchy import (
    Hierarchy,
    draw_chances,
    draw_levels,
    log_prior_over_levels,
)
from lvsim.kernels.sampler.metric import (
    MOMENTUM,
    VELOCITY,
    Metric,
    clear_row,
    copy_row,
    draw_momentum,
    find_velocity,
)
from lvsim.kernels.steps import Model, e_step, gradient_at_last_e_step

# Rows of `Chain.vectors`, after the metric's. A score is the log-likelihood's gradient, and `HELD`
# sums the prior's precisions over the iterations.
ROWS = 10
POINT, SCORE, TRIAL, TRIAL_SCORE, FORCE, HELD = map(variable, range(4, ROWS))
MOST_STEPS = 64.0  # in a trajectory of average length
# Each trajectory's step differs from the tuned one by up to this log factor, so that a chain can
# leave a narrow place.
JITTER = 0.4
ACCEPTANCE = 0.75  # what the step is tuned to
HOPELESS = 1000.0  # A trajectory is given up once its kinetic energy exceeds the usual by this.

STATE = np.dtype(
    [
        ("step", "f8"),
        ("duration", "f8"),  # of an average trajectory, where the metric's own period is 2π
        ("tries", "i8"),  # at a jump, in each iteration
        ("loglik", "f8"),  # at the current point
        ("logliks", "f8"),  # summed over the iterations
    ],
    align=True,
)


@bundle
class Chain(NamedTuple):
    """A chain's position in D coordinates, and its work arrays."""

    vectors: Array  # (ROWS, D + 2 STRIP)
    # Each entry of θ is a weighted sum of K coordinates, held within bounds.
    sources: Array  # (size of θ, K)
    weights: Array  # (size of θ, K)
    bounds: Array  # (2, size of θ)
    inside: Array  # 0 where θ is held at a bound, and else 1
    gradient: Array  # by θ
    stream: Array
    state: Array
    force: Force
    force_at: int  # the address of `fill_force`; 0 if the model's own gradient is to serve


@inner
def _move_to_trial(model: Model, chain: Chain) -> None:
    for j in range(len(chain.sources)):
        value = 0.0
        for k in range(chain.sources.shape[1]):
            source = entry(chain.sources, j, k)
            value += entry(chain.weights, j, k) * entry(chain.vectors, TRIAL, source)
        model.theta[j] = min(max(value, entry(chain.bounds, 0, j)), entry(chain.bounds, 1, j))
        chain.inside[j] = model.theta[j] == value


@inner
def _score_trial(model: Model, chain: Chain) -> None:
    _move_to_trial(model, chain)
    if chain.force_at:
        call_at(chain.force_at, (chain.force, model.theta, chain.gradient), None)
    else:
        e_step(model)
        gradient_at_last_e_step(model, chain.gradient)
    clear_row(chain.vectors, TRIAL_SCORE)
    for j in range(len(chain.sources)):
        value = chain.inside[j] * chain.gradient[j]
        for k in range(chain.sources.shape[1]):
            source = entry(chain.sources, j, k)
            add_to(chain.vectors, TRIAL_SCORE, source, entry(chain.weights, j, k) * value)


@inner
def _loglik_of_scored(model: Model, chain: Chain) -> float:
    if chain.force_at:
        e_step(model)
    return model.loglik[0]


@inner
def _accept_trial(chain: Chain, loglik: float) -> None:
    copy_row(chain.vectors, TRIAL, POINT)
    copy_row(chain.vectors, TRIAL_SCORE, SCORE)
    chain.state[0].loglik = loglik


@inner
def _log_prior_at_trial(prior: Hierarchy, vectors: Array) -> float:
    """At the current levels. The log posterior's gradient is left in `FORCE`."""
    squares = splat(vectors, 0)
    for j in range(0, prior.centre.shape[1], LANES):
        off = load(vectors, TRIAL, j) - load(prior.centre, 0, j)
        pull = load(prior.precision, 0, j) * off
        store(vectors, FORCE, j, load(vectors, TRIAL_SCORE, j) - pull)
        squares = fma(pull, off, squares)
    return -total(squares) / 2


@inner
def _glide(model: Model, prior: Hierarchy, metric: Metric, chain: Chain) -> float:
    """One Hamiltonian move (Neal, 2011). Return the chance that it had of being accepted."""
    state, vectors, stream = chain.state[0], chain.vectors, chain.stream
    step = state.step * math.exp(JITTER * (2 * uniform(stream) - 1))
    steps = 1 + int(min(state.duration / state.step, MOST_STEPS) * (0.5 + uniform(stream)))
    copy_row(vectors, POINT, TRIAL)
    copy_row(vectors, SCORE, TRIAL_SCORE)
    start = state.loglik + _log_prior_at_trial(prior, vectors)
    start -= draw_momentum(metric, prior.precision, vectors, stream)
    hopeless, height = HOPELESS + len(chain.sources), 0.0
    for done in range(steps):
        combine(vectors, MOMENTUM, 1.0, MOMENTUM, step if done else step / 2, FORCE)
        find_velocity(metric, vectors)
        if not dot(vectors, MOMENTUM, VELOCITY) / 2 < hopeless:
            return 0.0
        combine(vectors, TRIAL, 1.0, TRIAL, step, VELOCITY)
        _score_trial(model, chain)
        height = _log_prior_at_trial(prior, vectors)
    loglik = _loglik_of_scored(model, chain)
    combine(vectors, MOMENTUM, 1.0, MOMENTUM, step / 2, FORCE)
    find_velocity(metric, vectors)
    gain = loglik + height - dot(vectors, MOMENTUM, VELOCITY) / 2 - start
    chance = math.exp(min(gain, 0.0)) if gain > -HOPELESS else 0.0
    if uniform(stream) < chance:
        _accept_trial(chain, loglik)
    return chance


@inner
def _jump(model: Model, prior: Hierarchy, chain: Chain, shifts: Array) -> None:
    """Metropolis moves by one of `shifts` or its negative, with the levels summed out."""
    state, vectors = chain.state[0], chain.vectors
    height = state.loglik + log_prior_over_levels(prior, vectors[POINT])
    for _ in range(state.tries):
        shift = shifts[int(uniform(chain.stream) * len(shifts))]
        sign = 1.0 if uniform(chain.stream) < 0.5 else -1.0
        for j in range(len(shift)):
            vectors[TRIAL, j] = vectors[POINT, j] + sign * shift[j]
        _move_to_trial(model, chain)
        e_step(model)
        loglik = model.loglik[0]
        proposed = loglik + log_prior_over_levels(prior, vectors[TRIAL])
        if math.log(uniform(chain.stream)) < proposed - height:
            _score_trial(model, chain)
            _accept_trial(chain, loglik)
            height = proposed


@kernel
def run_chain(
    model: Model,
    prior: Hierarchy,
    metric: Metric,
    chain: Chain,
    shifts: Array,
    tuning: float,
    draws: Array,
) -> None:
    """Fill the rows of `draws`. `shifts` lead from one mode to another.

    Unless `tuning` is zero the step adapts at that rate, and the draws are not the posterior's.
    """
    state, vectors = chain.state[0], chain.vectors
    copy_row(vectors, POINT, TRIAL)
    _score_trial(model, chain)
    _accept_trial(chain, _loglik_of_scored(model, chain))
    for index in range(len(draws)):
        draw_chances(prior, chain.stream)
        if len(shifts) and state.tries:
            _jump(model, prior, chain, shifts)
        draw_levels(prior, vectors[POINT], chain.stream)
        chance = _glide(model, prior, metric, chain)
        state.logliks += state.loglik
        state.step *= math.exp(tuning * (chance - ACCEPTANCE))
        for j in range(draws.shape[1]):
            draws[index, j] = vectors[POINT, j]
            vectors[HELD, j] += prior.precision[0, j]
