"""One arm's fitting problem: the E-step, M-step, objective and parameter vector."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.kernels import steps
from lvsim.kernels.experts import PRECISION
from lvsim.kernels.information import Information, new_information
from lvsim.kernels.learning import Learning, new_learning
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import mirror
from lvsim.kernels.linalg.scaling import all_below, normalize_columns
from lvsim.kernels.logit import add_information
from lvsim.kernels.parameters import add_mapped
from lvsim.kernels.solvers.newton import Memory, new_memory
from lvsim.model.cached import cached_property
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.assembly import assemble_model, fill_information
from lvsim.model.sample import refuse_masks
from lvsim.model.seeds import Branch, Rng, Seed, check_seed, child, generator

# Per row: the precision that holds a shared curve's coefficients together.
_TIE = 1e6
# Under a prior, families without a closed form get this ridge on all of the experts' parameters. It
# keeps them finite where a version separates its outcomes, or a shape is left undetermined.
_EXPERT_RIDGE = 0.1
# An iterative M-step of the experts stops once it has less log-likelihood than this to gain.
_ROUGH, _EXACT = 1.0, 5e-11


class Prior(NamedTuple):
    """The penalties, on the standardised scale. All zero is plain maximum likelihood."""

    slopes: Array | float = 0.0  # precision of a version's deviation from the mean slope
    gate: Array | float = 0.0  # likewise for each of the gate's terms
    variance_rows: float = 0.0  # pseudo-observations at the common variance
    variance_squares: float = 0.0  # added to each version's sum of squares
    shapes: Array | float = 0.0  # as `slopes`, for the shapes of a family other than the normal


class Parameters(NamedTuple):
    """A parameter vector taken apart, on the caller's scale."""

    coef: Array  # (K, 1 + p)
    gate: Array  # (K, 1 + q), the first row zero
    sigma: Array  # (K,); NaN in a family that has no shape of that name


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

    def __init__(self, arm: Arm, versions: int, prior: Prior | None = None, seed: Seed = 0) -> None:
        self.arm, self.versions, self.rows, self._seed = arm, versions, arm.rows, check_seed(seed)
        self.layout, design = arm.layout(versions), arm.design
        gate = arm.gate.padded, arm.gate.padded_gram
        self.model, self._callback = assemble_model(
            design.padded, design.gram, arm.outcome, gate, self.layout, arm.likelihood
        )
        self.value = np.nan  # the objective at `model.theta`, or NaN if the E-step is out of date
        self.prior = Prior()
        if prior is not None or arm.tied:
            self.set_prior(prior or self.prior)

    def __reduce__(self) -> tuple[Any, ...]:
        # The model holds addresses of compiled code, which mean nothing in another process.
        return Problem, (self.arm, self.versions, self.prior, self._seed)

    @property
    def seed(self) -> Seed:
        """The fit's seed, in a form that NumPy takes."""
        return child(self._seed) if isinstance(self._seed, Branch) else self._seed

    @cached_property
    def rng(self) -> Rng:
        """The random stream for a solver that needs one; it follows from the fit's seed."""
        return generator(self._seed, 1)

    @cached_property
    def start_rng(self) -> Rng:
        """The starts have a stream of their own, so that every solver gets the same ones."""
        return generator(self._seed, 0)

    @cached_property
    def memory(self) -> Memory:
        """The work arrays of quasi-Newton steps, which a search uses many times."""
        return new_memory(self.layout.size)

    @cached_property
    def learning(self) -> Learning:
        """Likewise those with which a penalised fit is weighed."""
        free = self.layout.terms - self.arm.tied
        return new_learning(self.model, self.arm.likelihood.kernels, free)

    def e_step(self, theta: ArrayLike) -> Array:
        """The (n, K) responsibilities at `theta`."""
        self.move_to(theta)
        return self.model.resp[:, : self.rows].copy().T

    def m_step(self, responsibilities: ArrayLike) -> Array:
        """The `theta` that maximises the expected objective under these responsibilities.

        All NaN if a version is empty.
        """
        resp = as_responsibilities(responsibilities, self.rows, self.versions)
        if not math.isfinite(self.model.loglik[0]):  # Such a point is no warm start.
            steps.reset(self.model)
        self.set_responsibilities(resp)
        return self._iterate()

    def em_step(self, theta: ArrayLike) -> Array:
        """`m_step(e_step(theta))`, without copying the responsibilities out and in."""
        self.move_to(theta)
        return self._iterate()

    def objective(self, theta: ArrayLike) -> float:
        """The log-likelihood at `theta` in the outcome's units, less the method's penalties."""
        return self.move_to(theta) + self.arm.loglik_offset

    def gradient(self, theta: ArrayLike) -> Array:
        """The objective's gradient."""
        self.move_to(theta)
        gradient = np.empty_like(self.model.theta)
        self.arm.likelihood.kernels.fill_gradient(self.model, gradient)
        return gradient

    def information(self, theta: ArrayLike) -> Array:
        """The negative of the objective's Hessian."""
        self.move_to(theta)
        return symmetric(self.current_information().matrix)

    def unpack(self, theta: ArrayLike) -> Parameters:
        """Coefficients, gate and σ on the caller's scale."""
        return to_caller(self.arm, *self.layout.split(self._checked(theta).copy()))

    @property
    def passes(self) -> int:
        """Sweeps over the covariates so far."""
        return self.model.experts.state["passes"].item() + self.model.gate.state["passes"].item()

    def move_to(self, theta: ArrayLike) -> float:
        """Make `theta` current; return the objective on the standardised scale."""
        theta = self._checked(theta)
        if math.isnan(self.value) or theta.tobytes() != self.model.theta.tobytes():
            if not all_below(self.model.theta, math.inf):
                self.model.gate.state["factored"] = False
            self.model.theta[:] = theta
            self.value = steps.expectation(self.model)
            self.raise_error()
        return self.value

    def set_responsibilities(self, responsibilities: Array) -> None:
        """Take (K, n) responsibilities for the next M-step."""
        # An E-step that failed leaves NaN in the padding too.
        self.model.resp[:, : self.rows], self.model.resp[:, self.rows :] = responsibilities, 0.0
        self.value = np.nan

    def restart(self, responsibilities: Array) -> None:
        """As `set_responsibilities`, and forget all that earlier runs left behind."""
        steps.reset(self.model)
        self.set_responsibilities(responsibilities)

    def set_prior(self, prior: Prior) -> None:
        experts, tied, penalised = self.model.experts, self.arm.tied, prior.variance_squares > 0
        experts.precision[1 : self.layout.terms - tied] = prior.slopes
        if tied:
            experts.precision[-tied:] = _TIE * self.rows
        if not self.arm.likelihood.least_squares:
            experts.scoring.bounds[PRECISION] = prior.shapes
            experts.scoring.settings[1] = _EXPERT_RIDGE * penalised
        self.model.gate.ridge[:] = prior.gate
        state = experts.state[0]
        state["prior_rows"], state["prior_squares"] = prior.variance_rows, prior.variance_squares
        state["shrunk"] = penalised or tied > 0
        self.prior, self.value = prior, np.nan

    def adopt_prior(self) -> None:
        """Take over the prior that a kernel has learnt, and has left in the model."""
        experts, former = self.model.experts, self.prior
        slopes, rows = experts.precision[1 : self.learning.free].copy(), experts.state["prior_rows"]
        shapes = experts.scoring.bounds[PRECISION].copy() if experts.scoring.shape.size else 0.0
        self.prior = Prior(slopes, former.gate, rows.item(), former.variance_squares, shapes)
        self.value = np.nan

    def set_exact(self, exact: bool) -> None:
        """Whether an iterative M-step of the experts must converge, or need only climb."""
        if not self.arm.likelihood.least_squares:
            self.model.experts.scoring.settings[0] = 2 * (_EXACT if exact else _ROUGH)

    def raise_error(self) -> None:
        """Raise what a family's Python function raised while the kernels were calling it."""
        if self._callback is not None:
            self._callback.raise_error()

    def current_information(self, observed: bool = False) -> Information:
        """`information` under the responsibilities as they stand, which may be `observed`."""
        model, information = self.model, new_information(self.model)
        if observed:  # Nothing is hidden, so nothing is lost.
            self.arm.likelihood.kernels.fill_information(model.experts, model.resp, information)
            add_information(model.gate, information.matrix, self.layout.gate.start)
        else:
            fill_information(model, information, self.arm.likelihood)
        return information

    def _iterate(self) -> Array:
        self.value = steps.iteration(self.model, steps.EXACT)
        self.raise_error()
        return self.model.theta + (np.nan if math.isnan(self.value) else 0.0)

    def _checked(self, theta: ArrayLike) -> Array:
        theta = np.asarray(theta, dtype=np.float64)
        if theta.shape != self.model.theta.shape:
            raise InputError(f"theta must have shape {self.model.theta.shape}, not {theta.shape}.")
        return theta


def to_caller(arm: Arm, coef: Array, shape: Array, gate: Array) -> Parameters:
    """The parts of θ on the caller's scale."""
    back, gate_back = arm.design.to_caller, arm.gate.to_caller
    experts, gates = np.zeros((len(coef), back.shape[1])), np.zeros((len(coef), gate_back.shape[1]))
    add_mapped(coef, arm.scale, arm.pooled, back, experts)
    add_mapped(gate, 1.0, gates[0], gate_back, gates[1:])
    return Parameters(experts, gates, arm.likelihood.sigma(shape))


def split(theta: Array, arm: Arm, versions: int) -> tuple[Array, Array, Array]:
    """The (K, d) coefficients, (K S,) shapes and (K, g) gate in `theta`."""
    layout = arm.layout(versions)
    return layout.split(theta).coef, theta[layout.shape], layout.whole_gate(theta)


def reorder(theta: Array, arm: Arm, order: Array) -> Array:
    """The same mixture with its versions in `order`, and the gate re-fixed on the new first."""
    return arm.layout(len(order)).reorder(theta, order)


def symmetric(upper: Array) -> Array:
    """Complete the matrix whose upper triangle a kernel wrote, and cut off its padding."""
    mirror(upper)
    return upper[:, : len(upper)]


def as_responsibilities(values: ArrayLike, rows: int, versions: int) -> Array:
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
