"""One chain on one arm: its work arrays, its warm-up and its draws."""

from collections.abc import Sequence

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_zeros
from lvsim.kernels.linalg.dense import STRIP
from lvsim.kernels.random import new_stream
from lvsim.kernels.sampler.chain import HELD, POINT, ROWS, STATE, Chain, run_chain
from lvsim.kernels.sampler.metric import Metric
from lvsim.model.inference.posterior.prior import Coordinates, new_hierarchy
from lvsim.model.mixture.problem import Problem
from lvsim.model.seeds import Rng

FIRST_STEP = 0.25
LOOK_EVERY = 5  # iterations, between the points whose information makes a metric


def _new_metric(information: Array, precision: Array, deviations: int) -> Metric:
    """From the coordinates' observed information, and their typical prior precision."""
    # Away from a maximum the information has negative eigenvalues, which limit the step as well.
    values, axes = np.linalg.eigh(information)
    mass = (axes * np.abs(values)) @ axes.T + np.diag(precision)
    own, means = slice(0, deviations), slice(deviations, None)
    mean_inverse = np.linalg.inv(mass[means, means])
    shear = -mass[own, means] @ mean_inverse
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
    problem: Problem, coordinates: Coordinates, thetas: Array, precision: Array
) -> Metric:
    """The metric that suits these values of θ on average."""
    total = 0.0
    for theta in thetas:
        problem.value = np.nan  # A chain moves the model behind the problem's back.
        total += np.nan_to_num(problem.information(theta), posinf=0, neginf=0)
    information = coordinates.matrix.T @ total @ coordinates.matrix / len(thetas)
    size = len(information)
    return _new_metric(information, precision[:size], coordinates.deviations)


class Sampler:
    """A chain from the parameters `start`, under a first `metric`. It moves in `coordinates`."""

    def __init__(
        self, problem: Problem, coordinates: Coordinates, metric: Metric, start: Array, rng: Rng
    ) -> None:
        self.problem, self.coordinates, self.metric = problem, coordinates, metric
        self.prior = new_hierarchy(problem.arm, problem.versions)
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
        self.chain.vectors[POINT, : self.size] = coordinates.from_theta(start)
        self.loglik = -np.inf  # the mean over the last run

    @property
    def theta(self) -> Array:
        return self.coordinates.to_theta(self.chain.vectors[POINT, : self.size])

    def run(self, count: int, shifts: Array | None = None, tuning: float = 0.0) -> Array:
        """The next `count` points. `shifts` are the jumps to try between modes."""
        points = np.empty((count, self.size))
        self.chain.vectors[HELD] = self.chain.state["logliks"] = 0
        shifts = points[:0] if shifts is None else shifts
        run_chain(self.problem.model, self.prior, self.metric, self.chain, shifts, tuning, points)
        self.problem.raise_error()
        self.loglik = float(self.chain.state["logliks"][0]) / count
        return points

    def warm_up(self, windows: Sequence[int]) -> Array:
        """Tune the step, with a new metric between `windows` of iterations.

        Return the mean point of the last window, which marks where the chain has settled.
        """
        for count in windows[:-1]:
            points = self.run(count, tuning=0.5)[::-LOOK_EVERY][: max(count // (2 * LOOK_EVERY), 2)]
            thetas, held = self.coordinates.to_theta(points), self.chain.vectors[HELD] / count
            self.metric = metric_at(self.problem, self.coordinates, thetas, held)
        return self.run(windows[-1], tuning=min(0.3, 6 / windows[-1])).mean(axis=0)
