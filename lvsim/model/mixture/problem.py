"""`lvsim.Problem`: one arm's fitting problem, as a solver of the user's sees it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.kernels import steps
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.scaling import normalize_columns
from lvsim.model.arguments import refuse_masks
from lvsim.model.mixture.arm import Parameters, to_caller
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.seeds import Branch, Rng, Seed, child


class Problem:
    """What a solver works on: one arm, a number of versions, and the method's penalties.

    The parameter vector `theta` is unconstrained: the experts' coefficients version by version,
    each version's shapes (log σ in the normal family), then the gate's coefficients for versions 1
    and up. It refers to standardised covariates and outcome; `unpack` gives the caller's scale.
    Every method returns a new array, and asking twice in a row about one `theta` costs one E-step.

    lvsim makes the problem, and hands it to a solver of your own with the first `theta`.

    Attributes
    ----------
    rows, versions
        The arm's number of rows, and the number of versions to fit.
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

    def __init__(self, workspace: Workspace) -> None:
        self._work, self.rows, self.versions = workspace, workspace.rows, workspace.versions

    @property
    def seed(self) -> Seed:
        """The fit's seed, in a form that NumPy takes."""
        return child(seed) if isinstance(seed := self._work.seed, Branch) else seed

    @property
    def rng(self) -> Rng:
        """The random stream for a solver that needs one; it follows from the fit's seed."""
        return self._work.rng

    @property
    def start_rng(self) -> Rng:
        """The starts have a stream of their own, so that every solver gets the same ones."""
        return self._work.start_rng

    @property
    def passes(self) -> int:
        """Sweeps over the covariates so far."""
        return self._work.passes

    def e_step(self, theta: ArrayLike) -> Array:
        """The (n, K) responsibilities at `theta`."""
        return self._work.resp_at(self._checked(theta)).T

    def m_step(self, responsibilities: ArrayLike) -> Array:
        """The `theta` that maximises the expected objective under these responsibilities.

        All NaN if a version is empty.
        """
        work, resp = self._work, as_responsibilities(responsibilities, self.rows, self.versions)
        if not math.isfinite(work.model.loglik[0]):  # Such a point is no warm start.
            steps.reset(work.model)
        work.set_resp(resp)
        return self._iterate()

    def em_step(self, theta: ArrayLike) -> Array:
        """`m_step(e_step(theta))`, without copying the responsibilities out and in."""
        self._work.move_to(self._checked(theta))
        return self._iterate()

    def objective(self, theta: ArrayLike) -> float:
        """The log-likelihood at `theta` in the outcome's units, less the method's penalties."""
        return self._work.move_to(self._checked(theta)) + self._work.arm.loglik_offset

    def gradient(self, theta: ArrayLike) -> Array:
        """The objective's gradient."""
        work = self._work
        work.move_to(self._checked(theta))
        gradient = np.empty_like(work.model.theta)
        work.arm.likelihood.kernels.fill_gradient(work.model, gradient)
        return gradient

    def information(self, theta: ArrayLike) -> Array:
        """The negative of the objective's Hessian."""
        return self._work.information_at(self._checked(theta))

    def unpack(self, theta: ArrayLike) -> Parameters:
        """Coefficients, gate and σ on the caller's scale."""
        return to_caller(self._work.arm, *self._work.layout.split(self._checked(theta).copy()))

    def _iterate(self) -> Array:
        work = self._work
        work.value = steps.iteration(work.model, steps.EXACT)
        work.raise_error()
        return work.model.theta + (np.nan if math.isnan(work.value) else 0.0)

    def _checked(self, theta: ArrayLike) -> Array:
        theta, shape = np.asarray(theta, dtype=np.float64), self._work.model.theta.shape
        if theta.shape != shape:
            raise InputError(f"theta must have shape {shape}, not {theta.shape}.")
        return theta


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
