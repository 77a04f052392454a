"""The work arrays of one arm's fit, and the moves that solvers and samplers make on them."""

import math
from typing import Any, NamedTuple

import numpy as np

from lvsim.kernels import steps
from lvsim.kernels.experts import PRECISION, new_experts
from lvsim.kernels.information import Information, new_information, subtract_hidden
from lvsim.kernels.learning import Learning, new_learning
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.scaling import all_below
from lvsim.kernels.logit import PRECISE, TOLERANCE, add_information, new_logit
from lvsim.kernels.responsibilities import Rows
from lvsim.kernels.solvers.newton import Memory, new_memory
from lvsim.model.logits import symmetric
from lvsim.model.mixture.arm import Arm
from lvsim.model.parallel import cached_property
from lvsim.model.sample import group_sums
from lvsim.model.seeds import Rng, Seed, generator

# Per row: the precision that holds a shared curve's coefficients together.
_TIE = 1e6
# Under a prior, families without a closed form get this ridge on all of the experts' parameters. It
# keeps them finite where a version separates its outcomes, or a shape is left undetermined.
_EXPERT_RIDGE = 0.1
# A rough M-step of the experts stops once twice the log-likelihood left to gain is below this.
_ROUGH = 2.0


class Prior(NamedTuple):
    """The penalties, on the standardised scale. All zero is plain maximum likelihood."""

    slopes: Array | float = 0.0  # precision of a version's deviation from the mean slope
    gate: Array | float = 0.0  # likewise for each of the gate's terms
    variance_rows: float = 0.0  # pseudo-observations at the common variance
    variance_squares: float = 0.0  # added to each version's sum of squares
    shapes: Array | float = 0.0  # as `slopes`, for the shapes of a family other than the normal


NO_PRIOR = Prior()


class Workspace:
    """One arm, a number of versions and a prior, around the `model` that the kernels work on.

    Responsibilities are (K, n) here. `value` is the objective at the model's θ on the standardised
    scale, or NaN if the E-step is out of date.
    """

    twin: "Workspace | None" = None  # see `solvers.py`

    def __init__(self, arm: Arm, versions: int, prior: Prior = NO_PRIOR, seed: Seed = 0) -> None:
        self.arm, self.versions, self.rows, self.seed = arm, versions, arm.rows, seed
        self.layout = layout = arm.layout(versions)
        design, gate, theta = arm.design, arm.gate, np.zeros(layout.size)
        coef, _, gate_coef = layout.split(theta)
        experts = new_experts(design.padded, design.gram, arm.outcome, coef, theta[layout.shape])
        experts, self._callback = arm.likelihood.equip(experts, theta[layout.experts])
        logit = new_logit(gate.padded, gate_coef, gate.padded_gram, gate.counted)
        rows = Rows(design.counted, *arm.assignment.for_kernels())
        self.model = steps.assemble(theta, experts, logit, rows, arm.likelihood.kernels)
        self.value, self.prior = np.nan, prior
        # CPU time in the Python of a user's solver or start, and in checks that are not charged
        self.python_seconds = self.unpaid_seconds = 0.0
        if prior is not NO_PRIOR or arm.tied:
            self.set_prior(prior)

    def __reduce__(self) -> tuple[Any, ...]:
        # The model holds addresses of compiled code, which mean nothing in another process.
        return Workspace, (self.arm, self.versions, self.prior, self.seed)

    @cached_property
    def rng(self) -> Rng:
        """The random stream for a solver that needs one; it follows from the fit's seed."""
        return generator(self.seed, 1)

    @cached_property
    def start_rng(self) -> Rng:
        """The starts have a stream of their own, so that every solver gets the same ones."""
        return generator(self.seed, 0)

    @cached_property
    def memory(self) -> Memory:
        """The work arrays of quasi-Newton steps, which a search uses many times."""
        return new_memory(self.layout.size)

    @cached_property
    def learning(self) -> Learning:
        """Likewise those with which a penalised fit is weighed."""
        free = self.layout.terms - self.arm.tied
        return new_learning(self.model, self.arm.likelihood.kernels, free)

    @property
    def passes(self) -> int:
        """Sweeps over the covariates so far."""
        return self.model.experts.state["passes"].item() + self.model.gate.state["passes"].item()

    @property
    def evaluations(self) -> tuple[int, int]:
        """Those of the EM map and of the objective, so far."""
        state = self.model.experts.state
        return state["maps"].item(), state["objectives"].item()

    def is_at(self, theta: Array) -> bool:
        """Whether the last E-step was that of `theta`."""
        return not math.isnan(self.value) and theta.tobytes() == self.model.theta.tobytes()

    def move_to(self, theta: Array) -> float:
        """Make `theta` current, and return `value`."""
        if not self.is_at(theta):
            if not all_below(self.model.theta, math.inf):
                self.model.gate.state["factored"] = False
            self.model.theta[:] = theta
            self.value = steps.expectation(self.model)
            self.raise_error()
        return self.value

    def resp_at(self, theta: Array) -> Array:
        self.move_to(theta)
        return self.model.resp[:, : self.rows].copy()

    def information_at(self, theta: Array) -> Array:
        self.move_to(theta)
        return symmetric(self.information().matrix)

    def set_resp(self, resp: Array) -> None:
        """Take responsibilities for the next M-step."""
        model = self.model
        # An E-step that failed leaves NaN in the padding too.
        model.resp[:, : self.rows], model.resp[:, self.rows :] = resp, 0.0
        if model.weighted:
            np.multiply(model.resp, model.rows.weight[0], model.counted)
        self.value = np.nan

    def restart(self, resp: Array) -> None:
        """As `set_resp`, and forget all that earlier runs left behind."""
        steps.reset(self.model)
        self.set_resp(resp)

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

    def set_exact(self, exact: bool, precise: bool = False) -> None:
        """Whether the experts' M-step must converge or need only climb, and how far both go."""
        self.model.gate.state["precise"] = precise
        if not self.arm.likelihood.least_squares:
            tolerance = PRECISE if precise else TOLERANCE
            self.model.experts.scoring.settings[0] = tolerance if exact else _ROUGH

    def raise_error(self) -> None:
        """Raise what a family's Python function raised while the kernels were calling it."""
        if self._callback is not None:
            self._callback.raise_error()

    def information(self, observed: bool = False) -> Information:
        """Under the responsibilities as they stand. If they are `observed`, nothing is hidden."""
        model, information = self.model, new_information(self.model)
        self.arm.likelihood.kernels.fill_information(model.experts, model.counted, information)
        add_information(model.gate, information.matrix, self.layout.gate.start)
        if observed:
            return information
        if (site := self.arm.assignment.site) is None:
            subtract_hidden(model, information)
        else:
            information.matrix[:, : self.layout.size] -= self._hidden(information.slopes, site)
        return information

    def _hidden(self, slopes: Array, site: Array) -> Array:
        """The variance that each site's score has over the versions that it may have had."""
        arm, first = self.arm, np.unique(site, return_index=True)[1]
        scores, owner = [], []
        for index, (version, _, terms) in enumerate(self.layout.predictors):
            own = arm.gate.counted if index >= len(slopes) - 1 else arm.design.counted
            own = own[:terms] * slopes[min(index, len(slopes) - 1)]
            scores.append(group_sums(own[:, : self.rows], site))
            owner += [version] * terms
        weight = np.broadcast_to(arm.assignment.site_weights, self.rows)[first]
        score = np.vstack(scores) / np.sqrt(weight)
        expected = score * self.model.resp[:, first][owner]
        return expected @ score.T * np.equal.outer(owner, owner) - expected @ expected.T
