"""The public fitting functions: check the input, then fit the treatment model and each arm."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError, check_count
from lvsim.families import Family
from lvsim.model.algorithm import Count, fit_sample, fit_whole
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.problem import as_responsibilities
from lvsim.model.notices import about_order, check_indexes, check_stray_arm
from lvsim.model.options import MAX_VERSIONS, resolve, rows_needed
from lvsim.model.outcomes import as_sizes
from lvsim.model.result import Fit
from lvsim.model.sample import Sample, as_codes, as_covariates, as_outcome
from lvsim.model.seeds import Seed, check_seed

MAX_ARMS = 100
Versions = int | str | Sequence[int | str] | Mapping[Any, int | str]


def fit(
    X: ArrayLike,
    treatment: ArrayLike,
    outcome: ArrayLike,
    versions: Versions = "auto",
    *,
    method: str = "stable",
    seed: Seed = 0,
    gate_covariates: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    covariate_names: Sequence[str] | None = None,
    gate_names: Sequence[str] | None = None,
    true_version: ArrayLike | None = None,
    max_versions: int = 5,
    family: str | Family | type[Family] | None = None,
    trials: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    spike: float | str | None = None,
    curves: str | Iterable[Any] | None = None,
    share_curves: bool | None = None,
    control: Any = None,
    intervals: str | None = None,
    solver: str | Callable[..., Any] | None = None,
    init: str | None = None,
    starts: int | None = None,
    stop: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    se: bool | None = None,
    trace: bool | None = None,
    **unknown: Never,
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
        "stable", "algorithm1", "published", "oracle" or "pooled".
    seed
        For the starts and for stochastic solvers.
    gate_covariates
        The gate's own covariates, if it is not to use `X`. With no columns it has an intercept.
    cluster
        Labels of groups of dependent rows, for the standard errors and the bootstrap.
    covariate_names, gate_names
        Names for the frames and warnings, if the covariates come without any.
    true_version
        For the method "oracle" and the start "truth".
    family
        "normal", "student", "skewed", "gamma", "poisson", "negative_binomial", "binomial", "auto",
        or a `Family` of your own.
    trials, exposure
        Each unit's number of trials, for "binomial", or its exposure, for counts.
    spike
        A value at which outcomes pile up, such as 0; "auto"; or "none".
    curves
        A list of covariates that get a spline, and of pairs that get a product; "auto"; or "none".
        With "stable" and `versions="auto"`, the family, spike and curves are "auto" by default.
        Otherwise they are "normal" ("binomial" for a binary outcome), "none" and "none".
    share_curves
        False gives each version a curve of its own.
    control
        The treatment that `Fit.effects` compares the others with. The default is the first.
    intervals
        "sandwich", "posterior", or "auto" for the posterior in those arms whose sandwich cannot
        be trusted. The default is "auto" for "stable", and otherwise "sandwich".
    solver, init, starts
        The solver, the kind of start and the number of starts. None keeps the method's own.
    stop, tol, max_iter
        The stop rule, its tolerance, and the most iterations from one start.
    se, trace
        Whether to prepare standard errors, and whether to record each iteration.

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
    running = {"solver": solver, "starts": starts, "stop": stop, "tol": tol, "max_iter": max_iter}
    form = {"family": family, "spike": spike, "curves": curves, "share_curves": share_curves}
    chosen = resolve(
        method,
        init=init,
        se=se,
        trace=trace,
        control=control,
        intervals=intervals,
        **running,
        **form,
        **unknown,
    )
    y = as_outcome(outcome)
    gate = covariates = as_covariates("X", X, len(y), covariate_names)
    if gate_covariates is not None:
        gate = as_covariates("gate_covariates", gate_covariates, len(y), gate_names)
    labels, arm = as_codes("The treatment", treatment, len(y))
    if len(labels) > MAX_ARMS:
        raise InputError(
            f"The treatment has {len(labels)} distinct values, above the limit of {MAX_ARMS} arms. "
            "Is it the right column?"
        )
    clusters = None if cluster is None else as_codes("cluster", cluster, len(y))[1]
    if clusters is not None and clusters.max() == 0:
        raise InputError("All rows are in one cluster. Standard errors need several.")
    truth = None
    if chosen.uses_truth and true_version is not None:
        truth = as_codes("true_version", true_version, len(y))[1]
    counts = _per_arm(versions, labels)
    check_stray_arm(labels, arm, rows_needed(1, len(covariates.names)))
    others = {"gate_covariates": gate_covariates, "cluster": cluster, "true_version": true_version}
    others |= {"trials": trials, "exposure": exposure}
    notices = check_indexes(X=X, treatment=treatment, outcome=outcome, **others)
    notices += about_order(treatment, labels, versions)
    sizes = as_sizes(trials, exposure, len(y))
    sample = Sample(covariates, gate, y, labels, arm, clusters, truth, notices, *sizes)
    most = check_count("max_versions", max_versions, most=MAX_VERSIONS)
    models = fit_sample(sample, counts, chosen, check_seed(seed), most)
    return Fit(**vars(models))


def fit_mixture(
    X: ArrayLike,
    y: ArrayLike,
    versions: int | str = 2,
    gate_covariates: ArrayLike | None = None,
    *,
    method: str = "stable",
    seed: Seed = 0,
    max_versions: int = 5,
    family: str | Family | type[Family] | None = None,
    trials: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    spike: float | str | None = None,
    curves: str | Iterable[Any] | None = None,
    share_curves: bool | None = None,
    solver: str | Callable[..., Any] | None = None,
    init: str | ArrayLike | None = None,
    starts: int | None = None,
    stop: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    se: bool | None = None,
    trace: bool | None = None,
    **unknown: Never,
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
        The name of a start, or an (n, K) array of responsibilities.
    family, trials, exposure, spike, curves, share_curves
        As in `fit`.
    method, seed, solver, starts, stop, tol, max_iter, trace
        As in `fit`. `se` has no effect, since standard errors belong to a `Fit`.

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
    named = init is None or isinstance(init, str)
    running = {"solver": solver, "starts": starts, "stop": stop, "tol": tol, "max_iter": max_iter}
    form = {"family": family, "spike": spike, "curves": curves, "share_curves": share_curves}
    start_name = init if named else None
    chosen = resolve(method, init=start_name, se=False, trace=trace, **running, **form, **unknown)
    outcome, count = as_outcome(y), _count(versions)
    gate = covariates = as_covariates("X", X, len(outcome), None)
    if gate_covariates is not None:
        gate = as_covariates("gate_covariates", gate_covariates, len(outcome), None)
    check_indexes(
        X=X, y=y, gate_covariates=gate_covariates, init=init, trials=trials, exposure=exposure
    )
    start = None
    if init is not None and not named:
        if not isinstance(count, int):
            raise InputError(
                f"A start given as an array needs a number of versions, not {versions!r}."
            )
        start = as_responsibilities(init, len(outcome), count)
    elif chosen.uses_truth:
        raise InputError("Give the true versions as `init`, an (n, K) array of indicators.")
    arm, sizes = np.zeros(len(outcome), np.intp), as_sizes(trials, exposure, len(outcome))
    sample = Sample(covariates, gate, outcome, (0,), arm, None, None, (), *sizes)
    most = check_count("max_versions", max_versions, most=MAX_VERSIONS)
    return fit_whole(sample, count, chosen, check_seed(seed), most, start)


def _count(versions: Any) -> Count:
    if isinstance(versions, str):
        if versions in ("auto", "bic"):
            return None if versions == "auto" else versions
        raise InputError(
            f"versions must be 'bic', 'auto' or whole numbers, as in (2, 2), not {versions!r}."
        )
    return check_count("versions", versions, most=MAX_VERSIONS)


def _per_arm(versions: Versions, labels: tuple[Any, ...]) -> list[Count]:
    if isinstance(versions, Mapping):
        if set(versions) != set(labels):
            raise InputError(
                f"versions names the arms {list(versions)}, but they are {list(labels)}."
            )
        return [_count(versions[label]) for label in labels]
    if isinstance(versions, str) or not isinstance(versions, Sequence | np.ndarray):
        return [_count(versions)] * len(labels)
    if len(versions) != len(labels):
        raise InputError(
            f"versions has {len(versions)} entries but there are {len(labels)} arms, "
            f"{list(labels)}. Give one number for each, or one for all."
        )
    return [_count(count) for count in versions]
