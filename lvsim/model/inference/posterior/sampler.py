"""One chain on one arm: its work arrays, its warm-up and its draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from lvsim.kernels.compiler.jit import address_of
from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_copy, padded_zeros
from lvsim.kernels.linalg.dense import STRIP
from lvsim.kernels.linalg.inverse import invert
from lvsim.kernels.sampler.chain import HELD, POINT, ROWS, STATE, Chain, run_chain
from lvsim.kernels.sampler.force import Force, fill_force, new_force
from lvsim.kernels.sampler.hierarchy import Hierarchy
from lvsim.kernels.sampler.metric import Metric
from lvsim.model.inference.posterior.prior import Coordinates, new_coordinates, new_hierarchy
from lvsim.model.mixture.workspace import Workspace

FIRST_STEP = 0.5
FLATTEST = 1e-9  # the least mass beside the greatest, which an expert that fits exactly makes vast
LEAST_LOG_SIGMA = -7.0  # Below it, single precision is too coarse for the residuals.
LOOK_EVERY = 5  # iterations, between the points whose information makes a metric


class Pace(NamedTuple):
    """What one iteration does: the duration of its trajectory, and its tries at a jump."""

    duration: float
    tries: int


# The posterior of overlapping versions is far wider than its curvature suggests, and needs long
# trajectories. One that is nearly normal is crossed in a quarter of the metric's period.
BRISK, USUAL, PATIENT = Pace(2.5, 1), Pace(4.0, 0), Pace(9.0, 3)
SHORT, LONG = Pace(3.0, 0), Pace(5.0, 0)  # for the few draws of a fit's own intervals


class Guide(NamedTuple):
    """What all chains of an arm take from its fit."""

    coordinates: Coordinates
    prior: Hierarchy  # at its narrowest
    resp: Array  # (K, n) by which they label their versions
    metric: Metric  # the first one
    quick: bool  # whether `fill_force` can steer them


def _upright(information: Array) -> Array:
    """Away from a maximum the information has negative eigenvalues, which limit the step too."""
    if not dpotrf(information - FLATTEST * abs(information.trace()) * np.eye(len(information)))[1]:
        return information
    values, axes = np.linalg.eigh(information)
    return (axes * np.maximum(np.abs(values), FLATTEST * np.abs(values).max())) @ axes.T


def _root_and_inverse(matrix: Array) -> tuple[Array, Array]:
    root, inverse, work = padded_arrays(*[matrix.shape] * 3)
    root[:, : len(matrix)], inverse[:, : len(matrix)] = dpotrf(matrix)[0], matrix
    invert(inverse, work)
    return root, inverse


def _new_metric(information: Array, precision: Array, deviations: int) -> Metric:
    """From the coordinates' observed information, and their typical prior precision."""
    mass = _upright(information) + np.diag(precision)
    own, means = slice(0, deviations), slice(deviations, None)
    of_means = _root_and_inverse(mass[means, means])
    shear = -mass[own, means] @ of_means[1][:, : len(mass) - deviations]
    rest = mass[own, own] + shear @ mass[means, own]
    scale = rest.diagonal() ** -0.5
    of_own = _root_and_inverse(rest * scale * scale[:, None])
    alone = np.maximum(rest.diagonal() - precision[own], 0)
    return Metric(alone, *of_own, *of_means, padded_copy(shear), padded_copy(shear.T))


def metric_at(
    work: Workspace, coordinates: Coordinates, thetas: Sequence[Array], precision: Array
) -> Metric:
    """The metric that suits these values of θ on average."""
    total = np.zeros((work.layout.size,) * 2)
    for theta in thetas:
        work.value = np.nan  # A chain moves the model without telling the workspace.
        each = work.information_at(theta)
        total += np.where(np.isfinite(each), each, 0.0)
    information = coordinates.matrix.T @ total @ coordinates.matrix / len(thetas)
    size = len(information)
    return _new_metric(information, precision[:size], coordinates.deviations)


def new_guide(work: Workspace, theta: Array) -> Guide:
    arm, versions = work.arm, work.versions
    coordinates, prior = new_coordinates(arm, versions), new_hierarchy(arm, versions)
    metric = metric_at(work, coordinates, [theta], prior.precision[0])
    quick = arm.likelihood.least_squares and arm.assignment.site is arm.assignment.known is None
    quick = quick and theta[work.layout.shape].min() > LEAST_LOG_SIGMA
    return Guide(coordinates, prior, work.resp_at(theta), metric, quick)


def force_of(work: Workspace, guide: Guide) -> Force:
    arm, rows = work.arm, slice(work.rows if guide.quick else 0)
    designs = arm.design.values[:, rows], arm.gate.values[:, rows]
    return new_force(*designs, arm.outcome[0, rows], arm.design.weights[rows], work.versions)


class Sampler:
    """A chain from the parameters `start`. Chains that take turns can share `work` and `force`."""

    def __init__(
        self, work: Workspace, force: Force, guide: Guide, start: Array, stream: Array
    ) -> None:
        self.work = work
        self.coordinates, prior, self.reference, self.metric, quick = guide
        own = "precision", "level", "chances", "odds"
        self.prior = prior._replace(**{name: getattr(prior, name).copy() for name in own})
        size, self.size = self.coordinates.matrix.shape
        self.chain = Chain(
            padded_zeros(ROWS, self.size + 2 * STRIP),
            self.coordinates.sources,
            self.coordinates.weights,
            self.coordinates.bounds,
            np.zeros(size),
            np.zeros(size),
            stream,
            np.array([(FIRST_STEP, *USUAL, 0, 0)], STATE),
            force,
            address_of(fill_force, force, start, start) if quick else 0,
        )
        self._move_to(self._aligned(start))
        self.loglik = -np.inf  # the mean over the last run

    def _move_to(self, theta: Array) -> None:
        self.chain.vectors[POINT, : self.size] = self.coordinates.from_theta(theta)

    def _aligned(self, theta: Array) -> Array:
        """θ with its versions in the order that agrees best with the fit's.

        A metric or a jump that was learnt under one labelling is of no use under another.
        """
        if self.work.arm.assignment.known is not None:  # The records settle the labels.
            return theta
        self.work.value = np.nan
        overlap = np.fmax(self.reference @ self.work.resp_at(theta).T, 0)
        order = np.arange(len(overlap))
        for _ in range(len(order)):
            own, other = np.unravel_index(overlap.argmax(), overlap.shape)
            order[own], overlap[own], overlap[:, other] = other, -1, -1
        return self.work.layout.reorder(theta, order)

    def set_pace(self, pace: Pace) -> None:
        self.chain.state["duration"], self.chain.state["tries"] = pace

    @property
    def theta(self) -> Array:
        return self.coordinates.to_theta(self.chain.vectors[POINT, : self.size])

    def run(self, count: int, shifts: Array | None = None, tuning: float = 0.0) -> Array:
        """The next `count` points. `shifts` are the jumps to try between modes."""
        points = np.empty((count, self.size))
        self.chain.vectors[HELD] = self.chain.state["logliks"] = 0
        shifts = points[:0] if shifts is None else shifts
        run_chain(self.work.model, self.prior, self.metric, self.chain, shifts, tuning, points)
        self.work.raise_error()
        self.loglik = float(self.chain.state["logliks"][0]) / count
        return points

    def warm_up(self, windows: Sequence[int]) -> None:
        """Tune the step, with a new metric between `windows` of iterations.

        `loglik` becomes the lower of the last two windows', since the metric comes from the first.
        """
        earlier = np.inf
        for count in windows[:-1]:
            points = self.run(count, tuning=0.5)[::-LOOK_EVERY][: max(count // (2 * LOOK_EVERY), 2)]
            thetas = list(map(self._aligned, self.coordinates.to_theta(points)))
            held = self.chain.vectors[HELD] / count
            self.metric = metric_at(self.work, self.coordinates, thetas, held)
            self._move_to(thetas[0])
            earlier = self.loglik
        self.run(windows[-1], tuning=min(0.3, 6 / windows[-1]))
        self.loglik = min(self.loglik, earlier)
