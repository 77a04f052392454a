"""The logits that are fitted once, outside the EM loop: the treatment model, and an arm's spike."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.errors import InputError
from lvsim.kernels import adam, logit
from lvsim.kernels.linalg.arrays import Array, padded_copy, padded_squares
from lvsim.kernels.linalg.dense import mirror
from lvsim.kernels.linalg.inverse import invert_block
from lvsim.kernels.random import new_stream
from lvsim.model.design import Design, as_given
from lvsim.model.options import Options
from lvsim.model.seeds import Seed, generator

TOLERANCE = 1e-14
# Where the covariates separate a spike's rows from the others, this keeps its slopes finite.
SPIKE_RIDGE = 1.0


def fit_logit(design: Design, labels: Array, ridge: float = 0.0) -> tuple[logit.Logit, bool]:
    """The logit of (K, n) soft labels at its maximum, and whether it has none that is finite."""
    coef = np.zeros((len(labels) - 1, len(design.kept)))
    model = logit.new_logit(design.padded, coef, counted=design.counted)
    model.ridge[1:] = ridge
    logit.evaluate(model)
    logit.set_labels(model, padded_copy(labels))
    converged = logit.update_logit(model, logit.MAX_STEPS, TOLERANCE)
    return model, model.separated or not converged


def logit_information(model: logit.Logit) -> Array:
    """Padded, and meaningful in its upper triangle."""
    information = padded_squares(1, model.coef.size)[0]
    logit.add_information(model, information, 0)
    return information


def symmetric(upper: Array) -> Array:
    """Complete the matrix whose upper triangle a kernel wrote, and cut off its padding."""
    mirror(upper)
    return upper[:, : len(upper)]


def invert(information: Array, rows: int, block: slice | None = None) -> Array | None:
    """The padded inverse of a standardised `information`, or of a `block` on its diagonal.

    None unless that is clearly positive definite. Only the upper triangle is read.
    """
    start, stop = (0, len(information)) if block is None else (block.start, block.stop)
    squares = padded_squares(2, stop - start)
    return squares[0] if invert_block(information, start, squares) * logit.FLAT * rows < 1 else None


class Propensity(NamedTuple):
    """The fitted treatment model for J arms."""

    design: Design
    names: tuple[str, ...]  # of the caller's covariates
    coef: Array  # (J - 1, d) on the standardised design
    prob: Array  # (J, n)
    separated: bool
    inverse: Array | None  # of its information, padded; None if singular or not asked for
    residual: Array  # (J - 1, padded n) the indicators of arms 1 and up, less `prob`

    def strongest(self) -> str:
        """The name of the covariate with the largest coefficient."""
        return self.names[self.design.kept[1 + np.abs(self.coef[:, 1:]).max(axis=0).argmax()] - 1]


def fit_propensity(
    design: Design,
    names: tuple[str, ...],
    arm: Array,
    arms: int,
    options: Options,
    seed: Seed,
) -> Propensity:
    labels = (arm == np.arange(arms)[:, None]) * 1.0
    model, separated = fit_logit(design, labels)
    prob = model.prob[:, : design.rows]
    residual = padded_copy(labels[1:] - prob[1:])
    exact = Propensity(design, names, model.coef, prob, separated, None, residual)
    if separated:
        _refuse_perfect_prediction(exact, labels)
    if options.method.early_stopped:
        values, basis = as_given(design)
        work = adam.new_adam(values, arms, new_stream(generator(seed, 0)))
        adam.fit_adam(work, labels, adam.MAX_EPOCHS, adam.TOLERANCE)
        model.coef[:] = work.coef[:, : len(basis)] @ basis
        logit.evaluate(model)
    elif options.se and not separated:
        return exact._replace(inverse=invert(logit_information(model), design.rows))
    return exact


def _refuse_perfect_prediction(fit: Propensity, labels: Array) -> None:
    if np.abs(fit.prob - labels).max(axis=1).min() < 0.5:
        raise InputError(
            f"The covariates, above all {fit.strongest()!r}, predict the treatment perfectly: one "
            "arm does not overlap the others, so their effects cannot be compared. Drop the "
            "covariate if it only restates the treatment."
        )


class Spike(NamedTuple):
    """One value at which outcomes pile up, with a logit of its own in each arm.

    The versions share that logit, and the mixture sees only the other rows. So a version's mean is
    s · value + (1 - s) · μ, for the spike's probability s and the expert's mean μ.
    """

    value: float
    design: Design  # of all the arm's rows
    hit: Array  # (m,) which of them have the value
    coef: Array  # (d,)
    inverse: Array  # of its information
    loglik: float

    @property
    def share(self) -> float:
        return float(np.average(self.hit, weights=self.design.weights))

    def probability(self, population: Design) -> Array:
        return special.expit(self.coef @ self.design.to_parent @ population.values)

    def influence(self) -> Array:
        """(d, m): how far each of the arm's rows moves the coefficients."""
        design = self.design
        surprise = self.hit - special.expit(self.coef @ design.values)
        return self.inverse @ (design.values * (design.weights * surprise))


def fit_spike(value: float, design: Design, hit: Array) -> Spike:
    labels = np.array([~hit, hit], np.float64)
    model, separated = fit_logit(design, labels)
    if separated:
        model, _ = fit_logit(design, labels, SPIKE_RIDGE)
    loglik = float(np.sum(special.xlogy(labels, model.prob[:, : design.rows]) * design.weights))
    inverse = np.linalg.inv(symmetric(logit_information(model)))
    return Spike(value, design, hit, model.coef[0], inverse, loglik)
