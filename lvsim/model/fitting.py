"""The public fitting functions: check the input, then fit the treatment model and each arm."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvsim.errors import InputError, check_count
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.criteria import Criteria, choose
from lvsim.model.design import Arm, Design, new_arm, standardize
from lvsim.model.inference.estimators import Population
from lvsim.model.mixture.fitted import Mixture, fit_arm
from lvsim.model.mixture.problem import as_responsibilities
from lvsim.model.mixture.starts import indicators
from lvsim.model.options import MAX_VERSIONS, Options, resolve, rows_needed
from lvsim.model.propensity import fit_propensity
from lvsim.model.result import Fit
from lvsim.model.sample import Sample, as_codes, as_covariates, as_matrix, as_outcome
from lvsim.model.seeds import Seed, check_seed, child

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
    **options: Any,
) -> Fit:
    """Recover each treatment's hidden versions and estimate their causal effects.

    `X` is (n, p) with no intercept column. `versions` is one number for all arms, one per arm in
    the sorted order of their labels, a mapping by label, or "auto" to choose up to `max_versions`
    by BIC. `cluster` labels groups of dependent rows. `true_version` is for the method "oracle"
    and the start "truth". The options are `solver`, `init`, `starts`, `stop`, `tol`, `max_iter`,
    `se` and `trace`.
    """
    chosen = resolve(method, **options)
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
    sample = Sample(covariates, gate, y, labels, arm, clusters, truth)
    most = check_count("max_versions", max_versions, most=MAX_VERSIONS)
    return fit_sample(sample, _per_arm(versions, labels), chosen, check_seed(seed), most)


def fit_mixture(
    X: ArrayLike,
    y: ArrayLike,
    versions: int | str = 2,
    gate_covariates: ArrayLike | None = None,
    *,
    method: str = "stable",
    seed: Seed = 0,
    init: str | ArrayLike | None = None,
    max_versions: int = 5,
    **options: Any,
) -> Mixture:
    """Fit one mixture of experts. `init` may be an (n, K) array of responsibilities.

    The gate has the experts' covariates by default, and only an intercept if `gate_covariates`
    has no columns. The other arguments are those of `fit`.
    """
    named = init is None or isinstance(init, str)
    # Standard errors belong to a `Fit`, so here they would be work thrown away.
    chosen = resolve(method, init=init if named else None, **{**options, "se": False})
    outcome, count = as_outcome(y), _count(versions)
    gate = design = standardize(as_matrix("X", X, len(outcome)))
    if gate_covariates is not None:
        gate = standardize(as_matrix("gate_covariates", gate_covariates, len(outcome)))
    start = None
    if init is not None and not named:
        if count is None:
            raise InputError("A start given as an array needs a number of versions, not 'auto'.")
        start = as_responsibilities(init, len(outcome), count)
    elif chosen.uses_truth:
        raise InputError("Give the true versions as `init`, an (n, K) array of indicators.")
    _check_size("The sample", len(outcome), count, design, chosen)
    most = check_count("max_versions", max_versions, most=MAX_VERSIONS)
    return _fit_or_choose(
        new_arm(design, gate, outcome), count, most, chosen, check_seed(seed), start
    )[0]


def fit_sample(
    sample: Sample,
    versions: Sequence[int | None],
    options: Options,
    seed: Seed,
    most: int = 1,
) -> Fit:
    """Algorithm 1 on checked input. None for an arm's versions chooses them, up to `most`."""
    gate = design = everything = standardize(sample.covariates.values)
    names = sample.covariates.names
    if sample.gate is not sample.covariates:
        gate = standardize(sample.gate.values)
        # The treatment model sees every covariate; those given twice drop out as collinear.
        everything = standardize(np.vstack((sample.covariates.values, sample.gate.values)))
        names += sample.gate.names
    rows = {label: np.flatnonzero(sample.arm == index) for index, label in enumerate(sample.labels)}
    for (label, members), count in zip(rows.items(), versions, strict=True):
        _check_size(f"Arm {label!r}", len(members), count, design, options)
    propensity = fit_propensity(everything, names, sample.arm, len(rows), options, child(seed, 0))

    arms, criteria, shown = {}, {}, []
    for index, (label, members) in enumerate(rows.items()):
        count, start = versions[index], None
        if options.uses_truth:
            start = _true_start(sample, members, label, count)
            count = len(start)
        part = design.subset(members)
        arm = new_arm(
            part, part if gate is design else gate.subset(members), sample.outcome[members]
        )
        arms[label], tried = _fit_or_choose(
            arm, count, most, options, child(seed, 1 + index), start, part.to_parent[:, 0]
        )
        shown.append(count or arms[label].versions)
        if tried:
            criteria[label] = tried
    population = Population(design, gate)
    return Fit(options, sample, population, propensity, arms, rows, tuple(shown), criteria)


def _fit_or_choose(
    arm: Arm,
    versions: int | None,
    most: int,
    options: Options,
    seed: Seed,
    start: Array | None,
    centre: Array | None = None,
) -> tuple[Mixture, list[Criteria]]:
    fit_with = partial(fit_arm, arm, options=options, seed=seed, start=start, centre=centre)
    if options.base == "pooled":
        return fit_with(1), []
    if versions is not None:
        return fit_with(versions), []
    return choose(fit_with, min(most, arm.rows // rows_needed(1, len(arm.design.kept) - 1)))


def _count(versions: Any) -> int | None:
    if isinstance(versions, str):
        if versions == "auto":
            return None
        raise InputError(
            f"versions must be 'auto' or whole numbers, as in (2, 2), not {versions!r}."
        )
    return check_count("versions", versions, most=MAX_VERSIONS)


def _per_arm(versions: Versions, labels: tuple[Any, ...]) -> list[int | None]:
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


def _check_size(
    name: str, rows: int, versions: int | None, design: Design, options: Options
) -> None:
    count = 1 if versions is None or options.base == "pooled" else versions
    terms = len(design.kept)
    if rows < (needed := rows_needed(count, terms - 1)):
        raise InputError(
            f"{name} has {rows} rows, but {count} version(s) of {terms} coefficients need at "
            f"least {needed}. Ask for fewer versions or covariates."
        )


def _true_start(sample: Sample, rows: Array, label: Any, versions: int | None) -> Array:
    if sample.true_version is None:
        raise InputError("The method 'oracle' and the start 'truth' need `true_version`.")
    present, groups = np.unique(sample.true_version[rows], return_inverse=True)
    if versions not in (None, len(present)):
        raise InputError(
            f"Arm {label!r} has rows of {len(present)} true version(s), not {versions}, so the "
            "truth cannot stand in for the responsibilities."
        )
    return indicators(groups, len(present))
