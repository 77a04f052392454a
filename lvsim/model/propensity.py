"""The treatment model: a multinomial logit of the arm on the covariates."""

from typing import NamedTuple

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels import adam, logit
from lvsim.kernels.linalg.arrays import Array, padded_copy
from lvsim.kernels.random import new_stream
from lvsim.model.design import Design, as_given
from lvsim.model.mixture.curvature import invert
from lvsim.model.mixture.logits import fit_logit, logit_information
from lvsim.model.mixture.starts import indicators
from lvsim.model.options import Options
from lvsim.model.seeds import Seed, generator


class Propensity(NamedTuple):
    """The fitted treatment model for J arms."""

    design: Design
    names: tuple[str, ...]  # of the caller's covariates
    arm: Array  # (n,) each unit's arm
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
    labels = indicators(arm, arms)
    model, separated = fit_logit(design, labels)
    prob = model.prob[:, : design.rows]
    residual = padded_copy(labels[1:] - prob[1:])
    exact = Propensity(design, names, arm, model.coef, prob, separated, None, residual)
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
