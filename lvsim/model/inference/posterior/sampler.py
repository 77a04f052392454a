"""One chain on one arm: its work arrays, its warm-up and its draws."""

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_zeros
from lvsim.kernels.linalg.dense import STRIP
from lvsim.kernels.random import new_stream
from lvsim.kernels.sampler.chain import HELD, POINT, ROWS, STATE, Chain, run_chain
from lvsim.kernels.sampler.metric import Metric
from lvsim.model.inference.posterior.prior import Coordinates, new_hierarchy
from lvsim.model.mixture.arm import Arm
from lvsim.model.mixture.problem import Problem
from lvsim.model.seeds import Rng

FIRST_STEP = 0.25


def new_metric(information: Array, precision: Array, deviations: int) -> Metric:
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


class Sampler:
    """A chain from the parameters `start`. Its points are in `coordinates`."""

    def __init__(
        self, arm: Arm, versions: int, coordinates: Coordinates, start: Array, rng: Rng
    ) -> None:
        self.problem, self.coordinates = Problem(arm, versions), coordinates
        self.prior = new_hierarchy(arm, versions)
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
        self.loglik = -np.inf  # the mean over the last run
        point = self.chain.vectors[POINT, : self.size] = coordinates.from_theta(start)
        self.metric = self._metric_at(point[None], self.prior.precision[0, : self.size])

    @property
    def theta(self) -> Array:
        return self.coordinates.to_theta(self.chain.vectors[POINT, : self.size])

    def _metric_at(self, points: Array, precision: Array) -> Metric:
        matrix, total = self.coordinates.matrix, 0.0
        for theta in self.coordinates.to_theta(points):
            self.problem.value = np.nan  # The chain has moved the model behind the problem's back.
            total += np.nan_to_num(self.problem.information(theta), posinf=0, neginf=0)
        information = matrix.T @ total @ matrix / len(points)
        return new_metric(information, precision, self.coordinates.deviations)

    def run(self, count: int, shifts: Array | None = None, tuning: float = 0.0) -> Array:
        """The next `count` points. `shifts` are the jumps to try between modes."""
        points = np.empty((count, self.size))
        self.chain.vectors[HELD] = self.chain.state["logliks"] = 0
        shifts = points[:0] if shifts is None else shifts
        run_chain(self.problem.model, self.prior, self.metric, self.chain, shifts, tuning, points)
        self.problem.raise_error()
        self.loglik = float(self.chain.state["logliks"][0]) / count
        return points

    def warm_up(self, count: int) -> Array:
        """Tune the metric and the step in `count` iterations. Return where the chain settled."""
        for share, looks in ((0.15, 2), (0.35, 4)):
            points = self.run(round(share * count), tuning=0.5)
            chosen = np.linspace(len(points) // 2, len(points) - 1, looks).astype(np.intp)
            held = self.chain.vectors[HELD, : self.size] / len(points)
            self.metric = self._metric_at(points[chosen], held)
        return self.run(count // 2, tuning=min(0.3, 12 / count)).mean(axis=0)
