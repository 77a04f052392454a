"""`lvsim.fit` and `lvsim.fit_mixture`: check the input, make a plan, and use it once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError
from lvsim.fits.keywords import OPTION_TEXTS, ROLE_TEXTS, split_roles, takes
from lvsim.fits.result import Fit
from lvsim.model.arguments import check_length, rows_of
from lvsim.model.inputs import Notices, about_order, read_sample
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.problem import as_responsibilities
from lvsim.model.options import OPTIONS, resolve, sort_target
from lvsim.model.plan import Plan, Shared, Versions, in_callers_rows
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed, check_seed
from lvsim.roles import ROLES

_OF_FIT = ROLE_TEXTS | OPTION_TEXTS
_OF_MIXTURE = {
    name: text
    for name, text in _OF_FIT.items()
    if name != "init" and (ROLES[name].of_one_arm if name in ROLES else OPTIONS[name]["of_one_arm"])
}


@takes(_OF_FIT)
def fit(
    X: ArrayLike,
    treatment: ArrayLike,
    outcome: ArrayLike,
    versions: Versions = "auto",
    *,
    method: str = "stable",
    seed: Seed = 0,
    gate_covariates: ArrayLike | None = None,
    covariate_names: Sequence[str] | None = None,
    gate_names: Sequence[str] | None = None,
    true_version: ArrayLike | None = None,
    **options: Any,
) -> Fit:
    """Recover each treatment's hidden versions and estimate their causal effects.

    Parameters
    ----------
    X
        (n, p) covariates without an intercept column, as an array or a data frame.
    treatment, outcome
        Each unit's label and its outcome.
    versions
        One number for all arms, one for each arm in the sorted order of the labels, a mapping by
        label, or a rule that chooses up to `max_versions`: "auto", or "bic" for the lowest BIC.
    method
        "stable", "algorithm1", "published", "oracle" or "pooled". An option that is left at None
        keeps this method's default.
    seed
        For the starts and for stochastic solvers.
    gate_covariates
        The gate's own covariates, if it is not to use `X`. With no columns it has an intercept.
    covariate_names, gate_names
        Names for the frames and warnings, if the covariates come without any.
    true_version
        For the method "oracle" and the start "truth".
    **options

    Returns
    -------
    Fit
        The fitted models, with frames of estimates, diagnostics and warnings.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=1000)
    >>> fit = lvsim.fit(data.X, data.treatment, data.outcome, versions=2)
    >>> fit.contrasts(which="consecutive")["estimate"].round().tolist()
    [1.0, 1.0]
    """
    if not isinstance(options.get("target"), str):
        options = sort_target(options)
    given = {"X": X, "treatment": treatment, "outcome": outcome, **split_roles(options, _OF_FIT)}
    given |= {"gate_covariates": gate_covariates, "true_version": true_version}
    chosen = resolve(method, **options)
    if not chosen.uses_truth and given.pop("true_version") is not None:
        check_length("true_version", np.size(true_version), np.size(outcome))  # type: ignore[arg-type]
    if treatment is None:
        raise InputError(
            "The treatment must be one column of labels. Without one, use fit_mixture."
        )
    sample = read_sample(given, covariate_names, gate_names)
    notices = about_order(treatment, sample.labels, versions)
    return fit_by(Plan(sample.labels, versions, chosen), sample, check_seed(seed), None, notices)


def fit_by(
    plan: Plan, sample: Sample, seed: Seed, shared: Shared | None, notices: Notices = ()
) -> Fit:
    """The model of the rows, or that of sites with a spread between them."""
    if sample.site is None or not plan.options.has_site_spread:
        return Fit(plan.fit(sample, seed, shared), notices)
    from lvsim.fits.sites import SiteFit  # Few fits need these modules.
    from lvsim.model.sites.model import fit_sites

    return SiteFit(in_callers_rows(partial(fit_sites, plan), sample, seed), notices)


def _start_at(theta: ArrayLike) -> Callable[..., ArrayLike]:
    def init(problem: Any) -> ArrayLike:
        return theta

    return init


@takes(_OF_MIXTURE)
def fit_mixture(
    X: ArrayLike,
    y: ArrayLike,
    versions: int | str = 2,
    gate_covariates: ArrayLike | None = None,
    *,
    method: str = "stable",
    seed: Seed = 0,
    init: str | ArrayLike | Callable[..., ArrayLike] | None = None,
    **options: Any,
) -> Mixture:
    """Fit one mixture of experts, without a treatment.

    Parameters
    ----------
    X, y
        (n, p) covariates without an intercept column, and the outcome.
    versions
        The number of experts, or "auto" to choose up to `max_versions` from the data.
    gate_covariates
        The gate's own covariates, if it is not to use `X`. With no columns it has an intercept.
    init
        The name of a start, an (n, K) array of responsibilities, a `theta` as in `Problem`, or a
        function of the `Problem` that returns either.
    method, seed
        As in `fit`.
    **options

    Returns
    -------
    Mixture
        The coefficients, the gate, the responsibilities, and how the fit ended.

    Examples
    --------
    >>> data = lvsim.generate("paper", n=1000)
    >>> rows = data.treatment == 0
    >>> lvsim.fit_mixture(data.X[rows], data.outcome[rows], 2).coef[:, 0].round().tolist()
    [1.0, 2.0]
    """
    given = {"X": X, "y": y, "gate_covariates": gate_covariates, "init": init}
    # The options that concern several arms have no effect here.
    given |= split_roles(options, _OF_MIXTURE | OPTION_TEXTS)
    if isinstance(init, np.ndarray | list | tuple) and all(map(np.isscalar, init[:1])):
        init, given["init"] = _start_at(init), None
    named = init is None or isinstance(init, str) or callable(init)
    chosen = resolve(
        method, **options | {"init": init if named else None, "se": False, "control": None}
    )
    sample = read_sample(given)
    plan, start = Plan(sample.labels, [versions], chosen), None
    if sample.site is not None and chosen.has_site_spread:
        if not named:
            raise InputError("A start given as an array needs site_spread=False with version_by.")
        whole = fit_by(plan, sample, check_seed(seed), None)
        return type(whole.arms[0])(whole.model.arms[0], sample)
    if not named:
        if not isinstance(count := plan.counts[0], int):
            raise InputError(
                f"A start given as an array needs a number of versions, not {versions!r}."
            )
        if sample.origin is not None:
            init = rows_of("init", init, sample.origin, sample.rows_given)
        start = as_responsibilities(init, len(sample.outcome), count)
    elif chosen.uses_truth:
        raise InputError("Give the true versions as `init`, an (n, K) array of indicators.")
    return Mixture(plan.fit_mixture(sample, check_seed(seed), start), sample)
