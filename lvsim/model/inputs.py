"""From the caller's arguments to a `Sample`, with the checks that concern several at once."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from lvsim.errors import InputError, RowError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arguments import (
    as_codes,
    as_column_with_gaps,
    as_covariates,
    as_outcome,
    as_sizes,
    check_length,
    rows_of,
)
from lvsim.model.options import MAX_VERSIONS, rows_needed
from lvsim.model.sample import Sample, recoded
from lvsim.model.survival import with_events

MAX_ARMS = 100
Names = Sequence[str] | None
Notices = tuple[tuple[str, str], ...]


def read_sample(
    given: dict[str, Any], covariate_names: Names = None, gate_names: Names = None
) -> Sample:
    """`given` holds X and the outcome, and any of the treatment, the gate's covariates, the true
    versions and the `ROLES`, under the names of `lvsim.fit`. Without a treatment there is one arm.
    """
    given = {name: values for name, values in given.items() if values is not None}
    notices = _check_indexes(given)
    if "y" in given:  # as `fit_mixture` calls it
        given["outcome"] = given.pop("y")
    if "target_weights" in given:
        target = given.pop("target_weights")
        return with_target_weights(_weighted(given, covariate_names, gate_names, notices), target)
    return _weighted(given, covariate_names, gate_names, notices)


def with_target_weights(sample: Sample, values: Any) -> Sample:
    """`values` has a weight for each of the caller's rows, or is None for no such target."""
    if values is None:
        return replace(sample, target_weights=None)
    weights = _as_weights(values, sample.rows_given or len(sample.arm), "target_weights")
    weights = weights if sample.origin is None else weights[sample.origin]
    counts = np.bincount(sample.arm, weights > 0)
    if counts.min() < 2:
        raise InputError(
            f"The target has {'weight on only one row' if counts.min() else 'no weight'} in arm "
            f"{sample.labels[counts.argmin()]!r}, so the data cannot say how it fares there. Widen "
            "the target to rows of every arm. For the effect on one arm's units, use "
            "target='treated'."
        )
    return replace(sample, target_weights=weights)


def _weighted(
    given: dict[str, Any], covariate_names: Names, gate_names: Names, notices: Notices
) -> Sample:
    if "weights" not in given:
        return _read(given, covariate_names, gate_names, notices)
    weights = _as_weights(given.pop("weights"), len(np.atleast_1d(given.get("outcome", ()))))
    used = np.flatnonzero(weights)
    if len(used) == len(weights):
        sample = _read(given, covariate_names, gate_names, notices)
        return replace(sample, weights=weights / weights.mean())
    _check_weighted_arms(given.get("treatment"), weights)
    given = {name: rows_of(name, values, used, len(weights)) for name, values in given.items()}
    try:
        sample = _read(given, covariate_names, gate_names, notices, used)
    except RowError as error:
        raise RowError(error.cause, int(used[error.row]), error.argument) from None
    return replace(sample, weights=weights[used] / weights[used].mean(), rows_given=len(weights))


def _read(
    given: dict[str, Any],
    covariate_names: Names,
    gate_names: Names,
    notices: Notices,
    origin: Array | None = None,
) -> Sample:
    outcome = as_outcome(given.get("outcome", ()))
    rows = len(outcome)
    if gate_names is not None and "gate_covariates" not in given:
        notices += (("unused", "gate_names is not used, since there are no gate_covariates."),)
    gate = covariates = as_covariates("X", given.get("X"), rows, covariate_names)
    if "gate_covariates" in given:
        gate = as_covariates("gate_covariates", given["gate_covariates"], rows, gate_names)
    labels, arm = (0,), np.zeros(rows, np.intp)
    if "treatment" in given:
        labels, arm = as_codes("The treatment", given["treatment"], rows)
        _check_arms(labels, arm, rows_needed(1, len(covariates.names)), origin)
    (_, cluster), (_, truth), (sites, site) = [
        as_codes(name, given[name], rows) if name in given else ((), None)
        for name in ("cluster", "true_version", "version_by")
    ]
    if cluster is None and site is not None and site.max() < rows - 1:
        cluster = site
    if cluster is not None and cluster.max() == 0:
        kind = "cluster" if "cluster" in given else "site"
        raise InputError(f"All rows are in one {kind}. Standard errors need several.")
    known = None
    if "known_version" in given:
        known = _as_known(given["known_version"], arm, site)
    sizes = as_sizes(given.get("trials"), given.get("exposure"), rows)
    by_row = outcome, arm, cluster, truth, *sizes, None, known, site, origin
    sample = Sample(covariates, gate, labels, *by_row, site_labels=sites, notices=notices)
    if "event" in given:
        sample = with_events(sample, given["event"])
    return _stratified(sample, given["strata"]) if "strata" in given else sample


def _stratified(sample: Sample, values: Any) -> Sample:
    """Surveys number their primary units anew in each stratum, so a cluster is such a pair."""
    names, strata = as_codes("strata", values, len(sample.arm))
    cluster = sample.cluster
    if cluster is not None:
        cluster = recoded(strata * (cluster.max() + 1) + cluster)
    sample = replace(sample, strata=strata, cluster=cluster)
    if (lone := np.flatnonzero(np.bincount(sample.stratum_of_clusters()) == 1)).size:
        raise RowError(
            f"Stratum {names[lone[0]]!r} has only one {'row' if cluster is None else 'cluster'} "
            "in use, which shows nothing of its variance"
            + (f", and {len(lone) - 1} more are like it" if len(lone) > 1 else "")
            + ". Merge it with a similar stratum, or leave strata out. To study a subgroup, keep "
            "all rows and give it as the target.",
            int(np.argmax(strata == lone[0])),
            "strata",
        )
    return sample


def _as_weights(values: Any, rows: int, name: str = "weights") -> Array:
    """Scaled to a largest of 1, so that no sum of them overflows."""
    weights = as_column_with_gaps(name, values)
    check_length(name, len(weights), rows)
    if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        value = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        raise RowError(
            f"The weight is {value}, but weights must be finite and not negative. Mend it, or "
            "give 0 to leave that row out.",
            int(bad[0]),
            name,
        )
    if not weights.any():
        raise RowError(
            f"The {name} are all zero, which leaves no row. Make some positive.", 0, name
        )
    return weights / weights.max()


def _check_weighted_arms(treatment: Any, weights: Array) -> None:
    if treatment is None:
        return
    import pandas as pd

    arm, labels = pd.factorize(np.asarray(treatment, dtype=object).ravel())
    check_length("The treatment", len(arm), len(weights))
    for index in np.setdiff1d(arm[arm >= 0], arm[weights > 0])[:1]:
        raise RowError(
            f"The weights are all zero in arm {labels[index]!r}, which begins in this row. Mend "
            "them, or drop that arm's rows.",
            int(np.argmax(arm == index)),
            "weights",
        )


def _as_known(values: Any, arm: Array, site: Array | None) -> Array | None:
    """Each row's recorded version or -1. One row's record holds for its whole site in that arm."""
    given = as_column_with_gaps("known_version", values)
    check_length("known_version", len(given), len(arm))
    recorded = np.flatnonzero(~np.isnan(given))
    if (bad := recorded[~np.isin(given[recorded], np.arange(MAX_VERSIONS))]).size:
        raise RowError(
            f"known_version is {given[bad[0]]:g}, which is out of range. Number each arm's "
            "versions 0, 1, 2 and so on, and leave an unknown one missing.",
            int(bad[0]),
            "known_version",
        )
    group = np.arange(len(arm)) if site is None else recoded(site * (arm.max() + 1) + arm)
    known = np.full(len(arm), -1)
    groups, first = np.unique(group[recorded], return_index=True)
    known[groups] = given[recorded[first]]
    known = known[group]
    if (bad := recorded[known[recorded] != given[recorded]]).size:
        raise RowError(
            f"known_version is {given[bad[0]]:g}, but an earlier row of the same site and arm has "
            f"{known[bad[0]]}. Under version_by a site has one version, so mend one of the two.",
            int(bad[0]),
            "known_version",
        )
    return known if recorded.size else None


def _check_arms(labels: tuple[Any, ...], arm: Array, needed: int, origin: Array | None) -> None:
    """Refuse too many arms, and one that is so small that it may be a typing error."""
    if len(labels) > MAX_ARMS:
        raise InputError(
            f"The treatment has {len(labels)} distinct values, above the limit of {MAX_ARMS} arms. "
            "Is it the right column?"
        )
    counts = np.bincount(arm).tolist()
    index = counts.index(min(counts))
    if counts[index] < min(needed, 6) and 10 * counts[index] <= max(counts):
        rows = np.flatnonzero(arm == index) if origin is None else origin[arm == index]
        others = [label for label in labels if isinstance(label, str) and label != labels[index]]
        alike = get_close_matches(str(labels[index]), others, n=1, cutoff=0.7)
        raise InputError(
            f"Arm {labels[index]!r} has {counts[index]} rows, too few to fit: row "
            f"{', '.join(map(str, rows))} (counted from 0). If the label is a typing error, "
            "correct it; or else drop the arm." + (f" Did you mean {alike[0]!r}?" if alike else "")
        )


def _check_indexes(arguments: Mapping[str, Any]) -> Notices:
    """Warn if pandas objects list their rows in different orders."""
    indexes = {name: each.index for name, each in arguments.items() if hasattr(each, "iloc")}
    names = list(indexes)
    for position, first in enumerate(names):
        for second in names[position + 1 :]:
            if _disagree(indexes[first], indexes[second]):
                notice = (
                    f"The index of {second} differs from that of {first}. Rows were paired by "
                    "position, not by index, and wrongly paired rows can look like versions. Take "
                    f"both from one frame, or pass {second}.loc[{first}.index]."
                )
                warnings.warn(notice, stacklevel=4)
                return (("rows_paired_by_position", notice),)
    return ()


def _disagree(first: Any, second: Any) -> bool:
    if first.equals(second):
        return False
    # An index of 0, 1, 2, ... was reset or never set, so it only contradicts a shuffled one.
    for plain, other in ((first, second), (second, first)):
        if plain.dtype.kind == "i" and np.array_equal(plain, np.arange(len(plain))):
            return other.dtype.kind in "iuf" and not other.is_monotonic_increasing
    return True


def about_order(treatment: Any, labels: tuple[Any, ...], versions: Any) -> Notices:
    """Which arm got which entry of `versions`, if the treatment has an order of its own."""
    if isinstance(versions, str | Mapping) or np.ndim(versions) != 1 or len(set(versions)) < 2:
        return ()
    if [label for label in _own_order(treatment) if label in labels] in ([], list(labels)):
        return ()
    pairs = zip(labels, np.array(versions, object).tolist(), strict=False)
    notice = (
        "The entries of versions went to the arms in the sorted order of their labels, which is "
        f"not the treatment's own order: {', '.join(f'{arm!r} got {n}' for arm, n in pairs)}. "
        "Give versions by label to choose otherwise."
    )
    return (("order_of_versions", notice),)


def _own_order(treatment: Any) -> Sequence[Any]:
    """The categories of an ordered column of pandas, polars or Arrow."""
    if hasattr(treatment, "iloc") and treatment.ndim == 2:
        treatment = treatment.iloc[:, 0]
    dtype = getattr(treatment, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        return dtype.categories.to_list()  # type: ignore[union-attr]
    if getattr(getattr(treatment, "type", None), "ordered", False):
        return getattr(treatment, "chunks", [treatment])[0].dictionary.to_pylist()
    return []
