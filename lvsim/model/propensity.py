"""The treatment model: a multinomial logit of the arm on the covariates."""

from typing import NamedTuple

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels import adam, logit
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.random import new_stream
from lvsim.model.design import Design, as_given
from lvsim.model.mixture.curvature import invert
from lvsim.model.mixture.problem import symmetric
from lvsim.model.mixture.starts import indicators
from lvsim.model.options import Options

TOLERANCE = 1e-14


class Propensity(NamedTuple):
    """The fitted treatment model for J arms."""

    design: Design
    names: tuple[str, ...]  # of the caller's covariates
    arm: Array  # (n,) each unit's arm
    coef: Array  # (J - 1, d) on the standardised design
    prob: Array  # (J, n)
    separated: bool
    inverse: Array | None  # of its information; None if that is singular or was not asked for

    def strongest(self) -> str:
        """The name of the covariate with the largest coefficient."""
        return self.names[self.design.kept[1 + np.abs(self.coef[:, 1:]).max(axis=0).argmax()] - 1]


def fit_logit(design: Design, labels: Array) -> tuple[logit.Logit, bool]:
    """The logit of (K, n) soft labels at its maximum, and whether it has none that is finite."""
    padded = padded_zeros(len(labels), design.rows)
    padded[:, : design.rows] = labels
    model = logit.new_logit(design.padded, np.zeros((len(labels) - 1, len(design.kept))))
    logit.evaluate(model)
    logit.set_labels(model, padded)
    converged = logit.update_logit(model, logit.MAX_STEPS, TOLERANCE)
    return model, bool(model.state["separated"][0]) or not converged


def fit_propensity(
    design: Design,
    names: tuple[str, ...],
    arm: Array,
    arms: int,
    options: Options,
    seed: np.random.SeedSequence,
) -> Propensity:
    labels = indicators(arm, arms)
    model, separated = fit_logit(design, labels)
    prob = model.prob[:, : design.rows]
    exact = Propensity(design, names, arm, model.coef, prob, separated, None)
    if separated:
        _refuse_perfect_prediction(exact, labels)
    if options.method.early_stopped:
        values, basis = as_given(design)
        work = adam.new_adam(values, arms, new_stream(np.random.default_rng(seed)))
        adam.fit_adam(work, labels, adam.MAX_EPOCHS, adam.TOLERANCE)
        model.coef[:] = work.coef[:, : len(basis)] @ basis
        logit.evaluate(model)
    elif options.se and not separated:
        information = padded_zeros(model.coef.size, model.coef.size)
        logit.add_information(model, information, 0)
        return exact._replace(inverse=invert(symmetric(information), design.rows))
    return exact


def _refuse_perfect_prediction(fit: Propensity, labels: Array) -> None:
    if np.abs(fit.prob - labels).max(axis=1).min() < 0.5:
        raise InputError(
            f"The covariates, above all {fit.strongest()!r}, predict the treatment perfectly: one "
            "arm does not overlap the others, so their effects cannot be compared. Drop the "
            "covariate if it only restates the treatment."
        )
