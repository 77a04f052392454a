"""Running a solver, built in or the user's own, from the workspace's current responsibilities."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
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
from lvsim.kernels.linalg.scaling import all_below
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

# A user's solver, once it has had its turn, returns its time in Python at each traced iteration.
Solver = Callable[[Workspace, Monitor], list[float] | None]

_RULES = {
    "observed": rules.OBSERVED,
    "complete": rules.COMPLETE,
    "per_row": rules.PER_ROW,
    "residual": rules.RESIDUAL,
}
_GENERALISED = ("gem", "squarem", "newton")  # These need only climb in an M-step.
# Under a stop rule finer than this, the usual M-steps would end the fit before the rule does.
_FINE_RULE = 1e-11
_NO_TRACE = np.empty((0, 5))
_UNMOVED = 1e-10  # A step this short in every entry of θ is rounding.
# A user's solver has diverged if it ends beyond these in a shape or in any entry of θ, or this much
# per row below both its first point and the pooled regression.
_WILD_SHAPE, _WILD, _FALLEN = 50.0, 1e12, 0.1


class Run(NamedTuple):
    """Where one run of a solver ended."""

    theta: Array
    objective: float  # on the standardised scale; -inf if the run failed
    status: int
    iterations: int
    guards: tuple[str, ...]  # the numerical guards that acted in its last M-step
    # iteration, passes, CPU time of the process, objective, maps, objectives, time in Python
    trace: Array | None


def _published(work: Workspace, monitor: Monitor) -> None:
    values, basis = as_given(work.arm.gate)
    adam = new_adam(values, work.versions, new_stream(work.rng))
    fit_at = address_of(fit_adam, adam, work.model.resp, MAX_EPOCHS, TOLERANCE)
    run_published(work.model, monitor, adam, fit_at, basis)


def _twin(work: Workspace, precise: bool = False) -> Workspace:
    """The same problem, for checks that must neither disturb a solver nor be charged to it."""
    began = process_seconds()
    twin = Workspace(work.arm, work.versions, work.prior)
    twin.set_exact(True, precise)
    work.twin = twin  # It keeps alive any callback whose address its model holds.
    work.unpaid_seconds += process_seconds() - began
    return twin


def _em_would_stop(work: Workspace, options: Options) -> bool:
    """Whether the stop rule would fire on an EM step from the current θ."""
    twin = _twin(work, work.model.gate.state["precise"].item())
    began, monitor = process_seconds(), new_monitor(twin, replace(options, trace=False))
    rules.record(monitor, twin.model, twin.move_to(work.model.theta))
    rules.record(monitor, twin.model, iteration(twin.model, EXACT))
    work.unpaid_seconds += process_seconds() - began
    return bool(monitor.state["status"].item() == rules.CONVERGED)


def _has_diverged(work: Workspace, first: float) -> bool:
    theta, slack = work.model.theta, _FALLEN * work.rows
    if np.abs(theta).max() > _WILD or (theta[work.layout.shape] > _WILD_SHAPE).any():
        return True
    return work.value < first - slack and work.value < _twin(work).move_to(0 * theta) - slack


def _own(
    solver: Callable[..., Any], options: Options, work: Workspace, monitor: Monitor
) -> list[float] | None:
    """Drive a user's generator, with the first step, stop rule and trace of the built-in ones."""
    model, state, in_python = work.model, monitor.state[0], [work.python_seconds]
    work.value = first = iteration(model, EXACT)
    rules.record(monitor, model, first)
    if state["status"] != rules.RUNNING:
        return None
    problem, earlier = Problem(work), work.python_seconds + work.unpaid_seconds
    earlier += state["unpaid"] / CLOCKS_PER_SECOND

    def so_far() -> float:
        unpaid = work.unpaid_seconds + state["unpaid"] / CLOCKS_PER_SECOND
        return max(float(earlier + problem.python_seconds - unpaid), 0.0)

    last, stuck = model.theta.copy(), False
    try:
        iterates = solver(problem, last.copy())
        if not isinstance(iterates, Iterator):
            raise InputError("A solver must be a generator: `yield theta` after each iteration.")
        for theta in iterates:
            problem.objective(theta)
            # A rejected step changes nothing, so it shows convergence only if EM's would too.
            unmoved = monitor.rule != rules.RESIDUAL and all_below(model.theta - last, _UNMOVED)
            stuck = unmoved and (stuck or not _em_would_stop(work, options))
            state["restless"] = stuck
            if options.trace:
                in_python.append(so_far())
            rules.record(monitor, model, work.value)
            if state["status"] != rules.RUNNING:
                break
            last = model.theta.copy()
        else:
            work.move_to(last)
            state["status"] = rules.CONVERGED
    except (OverflowError, FloatingPointError):
        state["status"] = rules.FAILED
    work.python_seconds = so_far()
    if state["status"] != rules.FAILED and _has_diverged(work, first):
        state["status"] = rules.FAILED
    return in_python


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
    return (
        partial(_own, options.solver, options)
        if callable(options.solver)
        else SOLVERS[options.solver]
    )


def new_monitor(work: Workspace, options: Options) -> Monitor:
    """For one run under the options' stop rule."""
    trace = np.empty((options.max_iter, 5)) if options.trace else _NO_TRACE
    rule, offset = _RULES[options.stop], work.arm.loglik_offset
    judge = _twin(work, precise=True).model if rule == rules.RESIDUAL else work.model
    return Monitor(
        rule, options.tol, options.max_iter, work.rows, offset, trace, new_state(), judge
    )


def ended(work: Workspace, monitor: Monitor, began: float = 0.0) -> Run:
    """The run that has just ended. One with a trace `began` at that many seconds."""
    work.set_exact(True)
    work.raise_error()
    model, (iterations, status, work.value, watched, _, unpaid) = work.model, monitor.state.item()
    work.unpaid_seconds += unpaid / CLOCKS_PER_SECOND
    if work.value < IMPOSSIBLE / 1e40:  # No version allows some row, however small its weight.
        status = rules.FAILED
    # An expert of a discrete outcome loses its curvature as its fitted means run to a limit.
    # So does one whose rows are all censored.
    unbounded = work.arm.family.discrete or work.arm.response.side is not None
    names = "collapsed", "diverged" if unbounded else "singular", "separated"
    guards = tuple(compress(names, (*model.experts.guards, model.gate.separated)))
    if monitor.rule == rules.RESIDUAL and status == rules.CONVERGED and watched >= monitor.tol:
        guards += ("unsettled",)
    return Run(
        model.theta.copy(),
        -np.inf if status == rules.FAILED else work.value,
        status,
        iterations,
        guards,
        _in_seconds(work, monitor.trace[:iterations], began) if len(monitor.trace) else None,
    )


def solve(work: Workspace, options: Options) -> Run:
    """Run the options' solver under their stop rule."""
    monitor = new_monitor(work, options)
    began = process_seconds() - work.unpaid_seconds if options.trace else 0.0
    precise = 0 < options.tol < _FINE_RULE or monitor.rule == rules.RESIDUAL
    work.set_exact(options.solver not in _GENERALISED, precise)
    in_python = _solver_of(options)(work, monitor)
    run = ended(work, monitor, began)
    if in_python is None:
        return run
    if run.trace is not None:
        run.trace[:, -1] = in_python
    return run._replace(guards=("runaway",)) if run.status == rules.FAILED else run


def _in_seconds(work: Workspace, trace: Array, began: float) -> Array:
    """The kernels read C's clock(), so count back from the end of the run by its ticks."""
    passes, ticks, *rest = trace.T
    ended = process_seconds() - work.unpaid_seconds
    if np.diff(ticks).all():
        seconds = np.maximum(ended - (ticks[-1] - ticks) % 2**32 / CLOCKS_PER_SECOND, began)
    else:  # That clock is too coarse here, as on Windows: share the time out by passes.
        spent = passes - passes[0] + np.diff(passes).mean()
        seconds = began + (ended - began) * spent / max(spent[-1], 1)
    in_python = np.full(len(trace), work.python_seconds)
    return np.column_stack((np.arange(1, len(trace) + 1), passes, seconds, *rest, in_python))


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
