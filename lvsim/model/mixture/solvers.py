"""Running a solver, built in or the user's own, from the workspace's current responsibilities."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels.adam import MAX_EPOCHS, TOLERANCE, fit_adam, new_adam
from lvsim.kernels.compiler.clock import CLOCKS_PER_SECOND
from lvsim.kernels.compiler.formula import IMPOSSIBLE
from lvsim.kernels.compiler.jit import address_of
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.random import new_stream
from lvsim.kernels.solvers import monitor as rules
from lvsim.kernels.solvers.anderson import new_history, run_anderson
from lvsim.kernels.solvers.annealed import run_annealed
from lvsim.kernels.solvers.em import run_em, run_fixed
from lvsim.kernels.solvers.hard import run_cem, run_sem
from lvsim.kernels.solvers.monitor import Monitor, new_state
from lvsim.kernels.solvers.newton import run_newton
from lvsim.kernels.solvers.published import run_published
from lvsim.kernels.solvers.squarem import run_squarem
from lvsim.kernels.steps import EXACT, ONE_STEP, iteration
from lvsim.machine import process_seconds
from lvsim.model.design import as_given
from lvsim.model.mixture.problem import Problem
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.options import Options

Solver = Callable[[Workspace, Monitor], None]

_RULES = {"observed": rules.OBSERVED, "complete": rules.COMPLETE, "per_row": rules.PER_ROW}
_GENERALISED = ("gem", "squarem", "newton")  # These need only climb in an M-step.
# Under a stop rule finer than this, the usual M-steps would end the fit before the rule does.
_FINE_RULE = 1e-11
_NO_TRACE = np.empty((0, 3))


class Run(NamedTuple):
    """Where one run of a solver ended."""

    theta: Array
    objective: float  # on the standardised scale; -inf if the run failed
    status: int
    iterations: int
    guards: tuple[str, ...]  # the numerical guards that acted in its last M-step
    trace: Array | None  # iteration, passes, CPU time of the process, objective


def _published(work: Workspace, monitor: Monitor) -> None:
    values, basis = as_given(work.arm.gate)
    adam = new_adam(values, work.versions, new_stream(work.rng))
    fit_at = address_of(fit_adam, adam, work.model.resp, MAX_EPOCHS, TOLERANCE)
    run_published(work.model, monitor, adam, fit_at, basis)


def _own(solver: Callable[..., Any], work: Workspace, monitor: Monitor) -> None:
    """Drive a user's generator, with the first step, stop rule and trace of the built-in ones."""
    model, state = work.model, monitor.state[0]
    work.value = iteration(model, EXACT)
    rules.record(monitor, model, work.value)
    if state["status"] != rules.RUNNING:
        return
    iterates = solver(problem := Problem(work), model.theta.copy())
    if not isinstance(iterates, Iterator):
        raise InputError("A solver must be a generator: `yield theta` after each iteration.")
    last = model.theta.copy()
    for theta in iterates:
        problem.objective(theta)
        rules.record(monitor, model, work.value)
        if state["status"] != rules.RUNNING:
            return
        last = model.theta.copy()
    work.move_to(last)
    state["status"] = rules.CONVERGED


SOLVERS: dict[str, Solver] = {
    "em": lambda work, monitor: run_em(work.model, monitor, EXACT),
    "gem": lambda work, monitor: run_em(work.model, monitor, ONE_STEP),
    "cem": lambda work, monitor: run_cem(work.model, monitor),
    "sem": lambda work, monitor: run_sem(
        work.model, monitor, work.model.theta.copy(), new_stream(work.rng)
    ),
    "annealed": lambda work, monitor: run_annealed(
        work.model, monitor, np.empty_like(work.model.resp)
    ),
    "squarem": lambda work, monitor: run_squarem(
        work.model, monitor, ONE_STEP, np.empty((3, work.layout.size))
    ),
    "anderson": lambda work, monitor: run_anderson(
        work.model, monitor, EXACT, new_history(work.layout.size)
    ),
    "newton": lambda work, monitor: run_newton(work.model, monitor, work.memory),
}


def _solver_of(options: Options) -> Solver:
    if options.method.early_stopped:
        return _published
    return partial(_own, options.solver) if callable(options.solver) else SOLVERS[options.solver]


def new_monitor(work: Workspace, options: Options) -> Monitor:
    """For one run under the options' stop rule."""
    trace = np.empty((options.max_iter, 3)) if options.trace else _NO_TRACE
    rule, offset = _RULES[options.stop], work.arm.loglik_offset
    return Monitor(rule, options.tol, options.max_iter, work.rows, offset, trace, new_state())


def ended(work: Workspace, monitor: Monitor, began: float = 0.0) -> Run:
    """The run that has just ended. One with a trace `began` at that many seconds."""
    work.set_exact(True)
    work.raise_error()
    model, (iterations, status, work.value, _, _) = work.model, monitor.state.item()
    if work.value < IMPOSSIBLE / 1e40:  # No version allows some row, however small its weight.
        status = rules.FAILED
    # An expert of a discrete outcome loses its curvature as its fitted means run to a limit.
    names = "collapsed", "diverged" if work.arm.family.discrete else "singular", "separated"
    return Run(
        model.theta.copy(),
        -np.inf if status == rules.FAILED else work.value,
        status,
        iterations,
        tuple(compress(names, (*model.experts.guards, model.gate.separated))),
        _in_seconds(monitor.trace[:iterations], began) if len(monitor.trace) else None,
    )


def solve(work: Workspace, options: Options) -> Run:
    """Run the options' solver under their stop rule."""
    monitor, began = new_monitor(work, options), process_seconds() if options.trace else 0.0
    work.set_exact(options.solver not in _GENERALISED, 0 < options.tol < _FINE_RULE)
    _solver_of(options)(work, monitor)
    return ended(work, monitor, began)


def _in_seconds(trace: Array, began: float) -> Array:
    """The kernels read C's clock(), so count back from the end of the run by its ticks."""
    passes, ticks, objective = trace.T
    ended = process_seconds()
    if np.diff(ticks).all():
        seconds = np.maximum(ended - (ticks[-1] - ticks) % 2**32 / CLOCKS_PER_SECOND, began)
    else:  # That clock is too coarse here, as on Windows: share the time out by passes.
        spent = passes - passes[0] + np.diff(passes).mean()
        seconds = began + (ended - began) * spent / max(spent[-1], 1)
    return np.column_stack((np.arange(1, len(trace) + 1), passes, seconds, objective))


class Brief(NamedTuple):
    """Where a few iterations led."""

    theta: Array
    objective: float  # -inf if they failed


def run_briefly(work: Workspace, iterations: int) -> Brief:
    """A few cheap iterations, to see whether a start is worth running out."""
    work.set_exact(False)
    objective = run_fixed(work.model, iterations)
    work.set_exact(True)
    work.raise_error()
    work.value = objective if objective > -np.inf else np.nan
    return Brief(work.model.theta.copy(), objective)


def screen(work: Workspace, starts: Iterable[Array], iterations: int) -> list[Brief]:
    """A brief run from each start, the highest first."""
    runs = []
    for start in starts:
        work.restart(start)
        runs.append(run_briefly(work, iterations))
    return sorted(runs, key=lambda run: -run.objective)
