"""One chain on one arm: its work arrays, its warm-up and its draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_zeros
from lvsim.kernels.linalg.dense import STRIP
from lvsim.kernels.random import new_stream
from lvsim.kernels.sampler.chain import HELD, POINT, ROWS, STATE, Chain, run_chain
from lvsim.kernels.sampler.metric import Metric
from lvsim.model.inference.posterior.prior import Coordinates, new_hierarchy
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.seeds import Rng

FIRST_STEP = 0.4
FLATTEST = 1e-9  # the least mass beside the greatest, which an expert that fits exactly makes vast
LOOK_EVERY = 5  # iterations, between the points whose information makes a metric


class Pace(NamedTuple):
    """What one iteration does: the duration of its trajectory, and its tries at a jump."""

    duration: float
    tries: int


# The posterior of overlapping versions is far wider than its curvature suggests, and needs long
# trajectories. One that is nearly normal is crossed in a quarter of the metric's period.
BRISK, USUAL, PATIENT = Pace(2.5, 1), Pace(4.0, 0), Pace(9.0, 3)


class Guide(NamedTuple):
    """What all chains of an arm take from its fit."""

    resp: Array  # (K, n) by which they label their versions
    metric: Metric  # the first one


def _new_metric(information: Array, precision: Array, deviations: int) -> Metric:
    """From the coordinates' observed information, and their typical prior precision."""
    # Away from a maximum the information has negative eigenvalues, which limit the step as well.
    values, axes = np.linalg.eigh(information)
    values = np.maximum(np.abs(values), FLATTEST * np.abs(values).max())
    mass = (axes * values) @ axes.T + np.diag(precision)
    own, means = slice(0, deviations), slice(deviations, None)
    mean_inverse = np.linalg.inv(mass[means, means])
    shear = -np.linalg.solve(mass[means, means], mass[means, own]).T
    rest = mass[own, own] + shear @ mass[means, own]
    scale = rest.diagonal() ** -0.5
    correlations = rest * scale * scale[:, None]
    roots = np.linalg.cholesky(correlations).T, np.linalg.cholesky(mass[means, means]).T
    parts = roots[0], np.linalg.inv(correlations), roots[1], mean_inverse, shear, shear.T
    padded = padded_arrays(*(part.shape for part in parts))
    for out, part in zip(padded, parts, strict=True):
        out[:, : part.shape[1]] = part
    return Metric(np.maximum(rest.diagonal() - precision[own], 0), *padded)


def metric_at(
    work: Workspace, coordinates: Coordinates, thetas: Sequence[Array], precision: Array
) -> Metric:
    """The metric that suits these values of θ on average."""
    total = 0.0
    for theta in thetas:
        work.value = np.nan  # A chain moves the model without telling the workspace.
        total += np.nan_to_num(work.information_at(theta), posinf=0, neginf=0)
    information = coordinates.matrix.T @ total @ coordinates.matrix / len(thetas)
    size = len(information)
    return _new_metric(information, precision[:size], coordinates.deviations)


class Sampler:
    """A chain from the parameters `start`. It moves in `coordinates`."""

    def __init__(
        self, work: Workspace, coordinates: Coordinates, guide: Guide, start: Array, rng: Rng
    ) -> None:
        self.work, self.coordinates = work, coordinates
        self.reference, self.metric = guide
        self.prior = new_hierarchy(work.arm, work.versions)
        size, self.size = coordinates.matrix.shape
        self.chain = Chain(
            padded_zeros(ROWS, self.size + 2 * STRIP),
            coordinates.sources,
            coordinates.weights,
            coordinates.bounds,
            np.zeros(size),
            np.zeros(size),
            new_stream(rng),
            np.zeros(1, STATE),
        )
        self.chain.state["step"] = FIRST_STEP
        self.set_pace(USUAL)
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
        overlap = np.nan_to_num(self.reference @ self.work.resp_at(theta).T)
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
