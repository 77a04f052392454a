"""The three kernels of Algorithm 1 on plain arrays, for people who write their own EM."""

from __future__ import annotations

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.kernels import steps
from lvsim.kernels.least_squares import update_experts
from lvsim.kernels.linalg.arrays import Array, padded_copy
from lvsim.model.arguments import as_matrix, as_numbers
from lvsim.model.design import standardize, unscaled
from lvsim.model.logits import fit_logit
from lvsim.model.mixture.arm import new_arm, to_caller
from lvsim.model.mixture.problem import as_responsibilities
from lvsim.model.mixture.workspace import Workspace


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
    covariates, given = as_matrix("X", X, len(outcome)), as_matrix("weights", weights, len(outcome))
    if not len(given) or given.min() < 0 or given.max(axis=1).min() == 0:
        raise InputError("weights must be non-negative, with a positive one in every column.")
    whole = standardize(covariates)
    arm = new_arm(whole, whole, outcome)
    fits = [_regress(covariates, outcome, each, arm.pooled @ whole.to_caller) for each in given]
    return np.array([coef for coef, _ in fits]), np.array([sigma for _, sigma in fits])


def _regress(covariates: Array, y: Array, weights: Array, unweighted: Array) -> tuple[Array, float]:
    """The rows are standardised under their weights, so only those that count set the scale."""
    rows = np.flatnonzero(weights := weights / weights.max())
    design = standardize(covariates, rows, weights[rows] / weights[rows].mean())
    fallback = np.where(np.isin(np.arange(len(unweighted)), design.kept), 0.0, unweighted)
    work = Workspace(new_arm(design, design, y[rows] - fallback[1:] @ covariates[:, rows]), 1)
    work.restart(np.ones((1, len(rows))))
    update_experts(work.model.experts, work.model.counted)
    coef, _, sigma = to_caller(work.arm, *work.layout.split(work.model.theta))
    return coef[0] + fallback, sigma[0]


def soft_label_logit(X: ArrayLike, labels: ArrayLike) -> Array:
    """The gate's M-step: a multinomial logit fitted to soft labels, by IRLS with a Hessian that
    is kept and corrected between its steps.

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
    covariates, resp = as_matrix("X", X, shape[0]), as_responsibilities(labels, *shape)
    design, logit, separated = fit_logit(standardize(covariates), resp, covariates=covariates)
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
    design = unscaled(covariates)
    arm = new_arm(design, design, 0 * outcome)._replace(outcome=padded_copy(outcome[None] / unit))
    model = Workspace(arm, len(spread)).model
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
