"""The three kernels of Algorithm 1 on plain arrays, for people who write their own EM."""

from __future__ import annotations

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.families.normal.least_squares import update_experts
from lvsim.kernels import steps
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.model.design import standardize
from lvsim.model.mixture.arm import new_arm
from lvsim.model.mixture.assembly import new_model
from lvsim.model.mixture.logits import fit_logit
from lvsim.model.mixture.problem import Problem, as_responsibilities
from lvsim.model.sample import as_matrix, as_numbers


def weighted_least_squares(X: ArrayLike, y: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """The experts' M-step: one weighted linear regression for each column of `weights`.

    Parameters
    ----------
    X, y
        (n, p) covariates without an intercept column, and the outcome.
    weights
        (n, K) non-negative weights, such as responsibilities.

    Returns
    -------
    coef
        (K, p + 1), the intercept first. A constant or collinear covariate gets 0, and a
        coefficient that the weights leave undetermined gets its unweighted value.
    sigma
        (K,), the root of each weighted mean squared residual.

    Examples
    --------
    >>> coef, sigma = lvsim.weighted_least_squares([[0], [1], [2]], [1, 3, 9], [[1], [1], [0]])
    >>> coef.round(6).tolist()
    [[1.0, 2.0]]
    """
    outcome = _as_column("y", y)
    design, given = (
        standardize(as_matrix("X", X, len(outcome))),
        as_matrix("weights", weights, len(outcome)),
    )
    largest = given.max(axis=1, keepdims=True)
    if not len(given) or given.min() < 0 or largest.min() == 0:
        raise InputError("weights must be non-negative, with a positive one in every column.")
    # The kernel wants each row's weights to sum to one, so a spare expert takes what is left.
    shares = given / (2 * len(given) * largest)
    problem = Problem(new_arm(design, design, outcome), len(given) + 1)
    problem.restart(np.vstack((1 - shares.sum(axis=0), shares)))
    update_experts(problem.model.experts, problem.model.resp)
    coef, _, sigma = problem.unpack(problem.model.theta)
    return coef[1:], sigma[1:]


def soft_label_logit(X: ArrayLike, labels: ArrayLike) -> Array:
    """The gate's M-step: a multinomial logit fitted to soft labels, by IRLS.

    Parameters
    ----------
    X
        (n, p) covariates without an intercept column.
    labels
        (n, K) probabilities that sum to one in each row. Indicators give the ordinary logit.

    Returns
    -------
    gate
        (K, p + 1), the intercept first and the first row zero. If the covariates separate the
        labels there is no finite maximum, and a `RuntimeWarning` says so.

    Examples
    --------
    >>> lvsim.soft_label_logit([[0], [1]], [[0.5, 0.5], [0.25, 0.75]])[1, 1].round(3).item()
    1.099
    """
    shape = as_numbers("labels", labels).T.shape
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"labels must have a row per unit and a column per class, not {shape}.")
    design = standardize(as_matrix("X", X, shape[0]))
    logit, separated = fit_logit(design, as_responsibilities(labels, *shape))
    if separated:
        message = "The covariates separate the labels, so the logit has no finite maximum."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return np.vstack((np.zeros(len(design.kept)), logit.coef)) @ design.to_caller


def responsibilities(
    X: ArrayLike, y: ArrayLike, coef: ArrayLike, sigma: ArrayLike, gate: ArrayLike
) -> tuple[Array, float]:
    """The E-step of a mixture of normal experts.

    Parameters
    ----------
    X, y
        (n, p) covariates without an intercept column, and the outcome.
    coef, sigma, gate
        (K, p + 1), (K,) and (K, p + 1), as the other two kernels return them.

    Returns
    -------
    resp
        (n, K), each row's probability of each version.
    loglik
        The log-likelihood.

    Examples
    --------
    >>> lines, even = [[0, 1], [4, 1]], [[0, 0], [0, 0]]
    >>> lvsim.responsibilities([[0], [1]], [0, 3], lines, [1, 1], even)[0].round(2).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    outcome, spread = _as_column("y", y), _as_column("sigma", sigma)
    rows, covariates = len(outcome), as_matrix("X", X, len(outcome))
    if spread.min() <= 0:
        raise InputError(f"sigma must be greater than 0, not {spread.min():g}.")
    shape = len(spread), len(covariates) + 1
    lines, scores = as_numbers("coef", coef).T, as_numbers("gate", gate).T
    for name, given in (("coef", lines), ("gate", scores)):
        if given.shape != shape:
            raise InputError(
                f"{name} must have shape {shape}, a row for each sigma with the intercept first, "
                f"not {given.shape}."
            )
    unit = spread.min()  # In these units the kernel's floor on σ cannot act.
    design, scaled = padded_zeros(shape[1], rows), padded_zeros(1, rows)
    design[0, :rows], design[1:, :rows], scaled[0, :rows] = 1, covariates, outcome / unit
    model = new_model(design, np.eye(shape[1]), scaled, design, len(spread))
    model.experts.coef[:], model.experts.shape[:] = lines / unit, np.log(spread / unit)
    model.gate.coef[:] = scores[1:] - scores[0]
    loglik = steps.expectation(model) - rows * math.log(unit)
    return model.resp[:, :rows].T.copy(), loglik


def _as_column(name: str, values: ArrayLike) -> Array:
    column = as_numbers(name, values)
    column = column[0] if column.ndim == 2 and len(column) == 1 else column
    if column.ndim != 1 or not column.size:
        raise InputError(f"{name} must be one column of numbers, not of shape {column.T.shape}.")
    return column
