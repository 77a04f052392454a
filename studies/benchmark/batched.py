"""lvsim against the same EM in JAX, compiled and batched over replications."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from studies.benchmark import timing, twin
from studies.benchmark.timing import CELL, Cell, Task, cpu_seconds, figure, geometric_mean, table

BATCH, ITERATIONS, REPEATS = 16, 30, 5


def jax_em() -> Callable[..., np.ndarray]:
    """From stacked designs, outcomes and starts to log-likelihoods. The gate takes one step."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    solve = partial(jax.scipy.linalg.solve, assume_a="pos")

    def fit(design, y, start):
        terms, free = design.shape[1], start.shape[1] - 1

        def expert(weights):
            weighted = design.T * weights
            residual = y - design @ solve(weighted @ design, weighted @ y)
            variance = weights @ residual**2 / weights.sum()
            return -(residual**2 / variance + jnp.log(2 * jnp.pi * variance)) / 2

        def iteration(state, _):
            resp, gate, log_prob = state
            prob = jnp.exp(log_prob[:, 1:])
            curvature = prob[:, :, None] * (jnp.eye(free) - prob[:, None])
            hessian = jnp.einsum("iab,ij,ik->ajbk", curvature, design, design)
            hessian = hessian.reshape(gate.size, -1) + 1e-11 * len(y) * jnp.eye(gate.size)
            gate += solve(hessian, ((resp[:, 1:] - prob).T @ design).ravel()).reshape(free, terms)
            log_prob = jax.nn.log_softmax(jnp.pad(design @ gate.T, ((0, 0), (1, 0))))
            joint = log_prob + jax.vmap(expert, 1, 1)(resp)
            total = jax.nn.logsumexp(joint, axis=1, keepdims=True)
            return (jnp.exp(joint - total), gate, log_prob), total.sum()

        first = start, jnp.zeros((free, terms)), jnp.full(start.shape, -jnp.log(free + 1.0))
        return jax.lax.scan(iteration, first, length=ITERATIONS)[1][-1]

    compiled = jax.jit(jax.vmap(fit))
    return lambda *arrays: np.asarray(compiled(*arrays))


def batch(cell: Cell, seed: int) -> list[Task]:
    """The first arm of several data sets, each cut to the rows of the shortest."""
    tasks = [timing.draw_task(cell, seed, index * len(cell.versions)) for index in range(BATCH)]
    rows = min(len(task.y) for task in tasks)
    return [Task(task.X[:rows], task.y[:rows], task.start[:rows]) for task in tasks]


def _ours(tasks: list[Task]) -> list[float]:
    return [task.fit(solver="gem", tol=0, max_iter=ITERATIONS).loglik for task in tasks]


def against_jax(cells: Sequence[Cell], seed: int) -> Iterator[str]:
    yield "## Against JAX"
    yield (
        f"The same EM with one Newton step on the gate, for {ITERATIONS} iterations from the same "
        f"start, in double precision on one core. JAX compiles it and fits {BATCH} replications "
        f"of equal size as one batch; its compiling is not timed. lvsim makes {BATCH} whole calls "
        f"of `fit_mixture` with the solver `gem`. The sides take turns for {REPEATS} rounds. The "
        "gap is the median one between their log-likelihoods. lvsim's step on the gate reuses its "
        "last Hessian, so the two paths differ a little."
    )
    peer, rows, by_cell = jax_em(), [], []
    for cell in cells:
        tasks = batch(cell, seed)
        columns = zip(*((twin.with_intercept(t.X), t.y, t.start) for t in tasks), strict=True)
        jobs = {"jax": partial(peer, *map(np.array, columns)), "lvsim": partial(_ours, tasks)}
        gaps = np.abs(jobs["jax"]() - jobs["lvsim"]())
        timers = {name: partial(cpu_seconds, job, collect=True) for name, job in jobs.items()}
        seconds = timing.interleave(timers, REPEATS)
        by_cell.append(geometric_mean(ratios := seconds["jax"] / seconds["lvsim"]))
        times = [figure(1e3 * geometric_mean(each) / BATCH) for each in seconds.values()]
        failed = int(np.isnan(gaps).sum())
        rows.append([cell, *times, f"{np.nanmedian(gaps):.2g}", failed, timing.spread(ratios)])
    rows.append(["all (range of cells)", "", "", "", "", timing.spread(by_cell)])
    yield table([CELL, "JAX, ms", "lvsim, ms", "gap", "failed", "JAX / lvsim"], rows)
