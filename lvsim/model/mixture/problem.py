"""`lvsim.Problem`: one arm's fitting problem, as a solver of the user's sees it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.kernels import steps
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.scaling import normalize_columns
from lvsim.machine import process_seconds
from lvsim.model.arguments import refuse_masks
from lvsim.model.design import as_given
from lvsim.model.mixture.arm import Parameters, to_caller
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.seeds import Branch, Rng, Seed, child

Result = TypeVar("Result")


class Problem:
    """What a solver works on: one arm, a number of versions, and the method's penalties.

    The parameter vector `theta` is unconstrained: the experts' coefficients version by version,
    each version's shapes (log σ in the normal family), then the gate's coefficients for versions 1
    and up. It refers to standardised covariates and outcome; `unpack` gives the caller's scale.
    Every method returns a new array, and asking twice in a row about one `theta` costs one E-step.

    lvsim makes the problem, and hands it to a solver of your own with the first `theta`, or to a
    start of your own.

    Attributes
    ----------
    rows, versions, size
        The arm's number of rows, the number of versions to fit, and the length of `theta`.
    rng
        A generator that follows the fit's seed.

    Examples
    --------
    >>> def damped(problem, theta):
    ...     while True:
    ...         theta = (theta + problem.em_step(theta)) / 2
    ...         yield theta
    >>> data = lvsim.generate("paper", n=500)
    >>> mixture = lvsim.fit_mixture(data.X, data.outcome, 2, method="algorithm1", solver=damped)
    """

    def __init__(self, workspace: Workspace, for_start: bool = False) -> None:
        self._work, self.rows, self.versions = workspace, workspace.rows, workspace.versions
        self.size, self._for_start = workspace.layout.size, for_start
        self._began, self._compiled = process_seconds(), 0.0

    @property
    def X(self) -> Array:
        """The arm's (n, p) covariates on the caller's scale, without any that it cannot use."""
        return np.array(as_given(self._work.arm.design)[0][1:, : self.rows].T)

    @property
    def y(self) -> Array:
        """The arm's outcomes."""
        return self._work.arm.response.y.copy()

    @property
    def seed(self) -> Seed:
        """The fit's seed, in a form that NumPy takes."""
        return child(seed) if isinstance(seed := self._work.seed, Branch) else seed

    @property
    def rng(self) -> Rng:
        """The random stream for a solver that needs one; it follows from the fit's seed."""
        return self._work.start_rng if self._for_start else self._work.rng

    @property
    def start_rng(self) -> Rng:
        """The starts have a stream of their own, so that every solver gets the same ones."""
        return self._work.start_rng

    @property
    def passes(self) -> int:
        """Sweeps over the covariates so far."""
        return self._work.passes

    @property
    def maps(self) -> int:
        """Evaluations of the EM map so far: by `em_step`, `gem_step` and `m_step`."""
        return self._work.evaluations[0]

    @property
    def objectives(self) -> int:
        """Evaluations of the objective so far: one in each map, and one at any other new point."""
        return self._work.evaluations[1]

    @property
    def python_seconds(self) -> float:
        """The CPU time since the problem was made, less that in lvsim's compiled steps."""
        return process_seconds() - self._began - self._compiled

    def e_step(self, theta: ArrayLike) -> Array:
        """The (n, K) responsibilities at `theta`."""
        return self._work.resp_at(self._move_to(theta)).T

    def m_step(self, responsibilities: ArrayLike) -> Array:
        """The `theta` that maximises the expected objective under these responsibilities.

        All NaN if a version is empty.
        """
        work, resp = self._work, as_responsibilities(responsibilities, self.rows, self.versions)
        if not math.isfinite(work.model.loglik[0]):  # Such a point is no warm start.
            steps.reset(work.model)
        work.set_resp(resp)
        return self._iterate(steps.EXACT)

    def em_step(self, theta: ArrayLike) -> Array:
        """`m_step(e_step(theta))`, without copying the responsibilities out and in."""
        self._move_to(theta)
        return self._iterate(steps.EXACT)

    def gem_step(self, theta: ArrayLike) -> Array:
        """The step of the solver `gem`, which `squarem` accelerates: its M-step need only climb.

        It keeps the gate's Hessian from step to step, so it depends a little on the earlier ones.
        """
        self._move_to(theta)
        work = self._work
        precise = work.model.gate.state["precise"].item()
        work.set_exact(False, precise)
        try:
            return self._iterate(steps.ONE_STEP)
        finally:
            work.set_exact(True, precise)

    def objective(self, theta: ArrayLike) -> float:
        """The log-likelihood at `theta` in the outcome's units, less the method's penalties."""
        self._move_to(theta)
        return self._work.value + self._work.arm.loglik_offset

    def gradient(self, theta: ArrayLike) -> Array:
        """The objective's gradient."""
        work = self._work
        self._move_to(theta)
        gradient = np.empty_like(work.model.theta)
        self._timed(work.arm.likelihood.kernels.fill_gradient, work.model, gradient)
        return gradient

    def information(self, theta: ArrayLike) -> Array:
        """The negative of the objective's Hessian."""
        return self._timed(self._work.information_at, self._checked(theta))

    def unpack(self, theta: ArrayLike) -> Parameters:
        """Coefficients, gate and σ on the caller's scale."""
        return to_caller(self._work.arm, *self._work.layout.split(self._checked(theta).copy()))

    def _timed(self, step: Callable[..., Result], *arguments: Any) -> Result:
        began = process_seconds()
        result = step(*arguments)
        self._compiled += process_seconds() - began
        return result

    def _move_to(self, theta: ArrayLike) -> Array:
        if not self._work.is_at(theta := self._checked(theta)):
            self._timed(self._work.move_to, theta)
        return theta

    def _iterate(self, gate_steps: int) -> Array:
        work = self._work
        work.value = self._timed(steps.iteration, work.model, gate_steps)
        work.raise_error()
        return work.model.theta + (np.nan if math.isnan(work.value) else 0.0)

    def _checked(self, theta: ArrayLike) -> Array:
        theta, shape = np.asarray(theta, dtype=np.float64), self._work.model.theta.shape
        if theta.shape != shape:
            raise InputError(f"theta must have shape {shape}, not {theta.shape}.")
        return theta


def name_of(function: Any) -> str:
    """What a message calls a solver or a start of the user's."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def as_responsibilities(values: Any, rows: int, versions: int) -> Array:
    """The caller's (n, K) responsibilities, checked and laid out as (K, n)."""
    refuse_masks("The array of responsibilities", values)
    try:
        resp = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("Responsibilities must be an array of numbers.") from None
    if resp.shape != (rows, versions):
        raise InputError(f"Responsibilities must have shape {(rows, versions)}, not {resp.shape}.")
    resp = resp.T.copy()
    if not normalize_columns(resp, 1e-4):
        raise InputError("Responsibilities must be non-negative, and each row must sum to 1.")
    return resp
