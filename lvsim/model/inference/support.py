"""The warnings on how far the rows support the means: overlap, reach, wild cells and sites."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.thresholds import LEAST_SITES, SITES_TO_JUDGE
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.forecast import Choice
from lvsim.model.plan import CausalModel

SMALL_PROPENSITY, SMALL_PROPENSITY_SHARE = 0.01, 0.05
SMALL_EFFECTIVE_SHARE = 0.1  # of a version's rows
# A column is checked for wild cells if some row lies this many SDs out. A cell is wild at the
# second number of median deviations, if such cells make most of the column's variance. At the
# third, a covariate leaves the other rows' variation below the precision of a fit.
SUSPECT, WILD, TOO_FAR = 5.0, 40.0, 1000.0
WILD_MEAN = 2  # times the farthest outcome's distance from the mean
COUNTS = 0.01  # of the mean weight in the target, below which a unit is not worth a warning
UNEQUAL_SIZE = 0.1  # of the mean exposure, by which an arm's may differ once it is weighted
DIFFERENT_CLUSTERS = 0.01  # the p-value below which the fit points to version_by
ELSEWHERE = (
    " The effect for everyone rests on extrapolation. The data can say more of the target "
    "'overlap', and often of 'treated' (--target, target=)."
)
Found = Iterator[tuple[str, str]]  # each a code and a sentence


def about_weights(estimation: Estimation, index: int, label: Any) -> Found:
    model, terms, units = estimation.model, estimation.terms[label], estimation.target.weights
    fit = model.arms[label]
    rare = units.dot(model.treatment_model.prob[index] < SMALL_PROPENSITY) / len(units)
    if rare > SMALL_PROPENSITY_SHARE and index != estimation.tilt.treated:
        yield (
            "poor_overlap",
            (
                f"overlap is poor: {rare:.0%} of the target's units have under a "
                f"{SMALL_PROPENSITY:.0%} chance of this treatment, so the estimates extrapolate "
                "to them." + ELSEWHERE * (model.options.target == "all")
            ),
        )
    if estimation.targets[label] is not estimation.target:
        yield from _about_reach(estimation, label)
    elif model.structure.curves or not fit.arm.family.linear:  # The paper's methods hold nothing.
        y = model.outcome
        farthest = terms.mean.flat[np.abs(terms.mean - y.mean()).argmax()]
        if abs(farthest - y.mean()) > WILD_MEAN * np.abs(y - y.mean()).max():
            yield (
                "wild_prediction",
                f"for some units its model predicts a mean of {farthest:.3g}, far beyond any "
                "outcome that was seen. Look for extreme covariates, and take their logarithm.",
            )
    if index in estimation.eventless:
        yield (
            "no_events",
            f"all its outcomes are {terms.outcome[0]:g}. The intervals allow for as many other "
            "outcomes as its rows could have missed by chance.",
        )
    if (size := model.sample.size) is not None:
        weights = units[rows := model.rows[label]] / terms.sums.propensity[rows]
        off = (size[rows] / (units @ size / len(units)) - 1) * weights / weights.sum()
        if abs(off.sum()) > max(UNEQUAL_SIZE, 2 * np.linalg.norm(off - off.mean())):
            yield (
                "unbalanced_size",
                (
                    "even once weighted, its rows' "
                    f"{'exposure is' if model.sample.trials is None else 'trials are'} "
                    f"{abs(off.sum()):.0%} off the mean of all units, and ht and hajek err by as "
                    "much. Use gformula or aipw."
                ),
            )
    counts = np.add.reduce(fit.responsibilities).tolist()
    for version, ess in enumerate(terms.sums.effective.tolist()):
        if ess < SMALL_EFFECTIVE_SHARE * counts[version]:
            yield (
                "poor_version_overlap",
                (
                    f"overlap is poor for version {version}: its {counts[version]:.0f} rows count "
                    f"as {ess:.0f} once weighted. ht, hajek and aipw rest on those few, and "
                    "gformula on the linear model."
                ),
            )


def _about_reach(estimation: Estimation, label: Any) -> Found:
    sample, counts = estimation.model.sample, estimation.target.weights
    levelled, drawn_in = (units[counts[units] > COUNTS] for units in estimation.reaches[label][1:])
    if drawn_in.size:
        yield (
            "wild_prediction",
            f"for {len(drawn_in):,} unit(s), above all row {sample.name_of(drawn_in[0])}, its "
            "model predicts a mean far beyond any outcome that was seen. They count with the most "
            "extreme mean that is credible, and the intervals do not allow for more. Look for "
            "extreme covariates, and take their logarithm.",
        )
    elif levelled.size:
        yield (
            "held_curve",
            f"{len(levelled):,} unit(s) lie beyond its covariates, as row "
            f"{sample.name_of(levelled[0])} does, so its curves are held level for them.",
        )


def about_forecast(choice: Choice) -> Found:
    if choice.share:
        model, surface = choice.errors
        source = "it" if choice.share == 1 else f"it ({choice.share:.0%}) and from the model"
        yield (
            "surface",
            f"The fitted model misses part of how the outcome follows the covariates. On held-out "
            f"rows it errs by {model:.4g}, and a smooth surface by {surface:.4g}, so the ordinary "
            f"effect takes its predictions from {source}. ψ and the contrasts still rest on the "
            "model, and may be off by more than their intervals show.",
        )


def about_sites(estimation: Estimation) -> Iterator[tuple[str, Any, str]]:
    """Whether the clusters' effects differ, by an F test, so that versions may belong to them."""
    model, sample = estimation.model, estimation.model.sample
    if sample.site is not None and sample.cluster is not None and max(model.shown) > 1:
        yield (
            "sites_alike",
            None,
            "This model takes the sites of a version to be alike, so sites that merely differ look "
            "like versions. The method 'stable' with site_spread allows for that.",
        )
    if sample.cluster is None or not (sample.site is sample.strata is sample.event is None):
        return
    count, means = sample.cluster.max() + 1, {}
    for label, rows in model.rows.items():
        left, cluster = (
            model.outcome[rows] - estimation.terms[label].delivered[rows],
            sample.cluster[rows],
        )
        sizes = np.bincount(cluster, minlength=count)
        mean, freedom = (
            np.bincount(cluster, left, count) / sizes.clip(1),
            len(rows) - np.count_nonzero(sizes),
        )
        noise = np.sum((left - mean[cluster]) ** 2) / freedom if freedom else np.nan
        means[label] = mean, np.where(sizes, noise / sizes.clip(1), np.nan), freedom
    base, base_noise, _ = means.pop(model.control)
    for label, (mean, noise, freedom) in means.items():
        if np.count_nonzero(noise + base_noise > 0) >= LEAST_SITES:
            mean, noise = mean - base, noise + base_noise
        mean, noise = mean[noise > 0], noise[noise > 0]
        if len(mean) < SITES_TO_JUDGE:
            continue
        ratio = np.sum((mean - np.average(mean, weights=1 / noise)) ** 2 / noise) / (len(mean) - 1)
        if special.fdtrc(len(mean) - 1, freedom, ratio) < DIFFERENT_CLUSTERS:
            yield (
                "sites_differ",
                label,
                f"Arm {label!r}: its effect differs between the clusters by more than chance. If "
                "each cluster delivers its own version, give that column as version_by, "
                "which finds much closer versions and measures the spread between the clusters.",
            )


def _farthest(values: Array) -> float:
    return max(values.item(values.argmax()), -values.item(values.argmin()))


def _suspect(reach: float, rows: int) -> bool:
    """Whether a row lies so many SDs out that it may be wild."""
    return reach > min(SUSPECT, 0.9 * math.sqrt(rows - 1))


def _wildest(values: Array) -> tuple[int, float] | None:
    """The farthest row and its distance in median deviations, if it is wild."""
    deviation = np.abs(values - np.median(values))
    if not deviation.any():
        return None
    deviation /= np.median(deviation[deviation > 0])
    wild = deviation[deviation > WILD]
    if deviation.max() > TOO_FAR or 2 * wild @ wild > deviation @ deviation:
        return int(deviation.argmax()), deviation.max()
    return None


def about_wild_cells(model: CausalModel) -> Iterator[tuple[str, Any, str]]:
    """Each is a code, no arm, and a sentence."""
    sample, (design, gate, _) = model.sample, model.population
    y, rows = sample.outcome if sample.size is None else sample.outcome / sample.size, design.rows
    apart = y - np.add.reduce(y) / rows
    # No time counts for more than the horizon.
    if (
        sample.event is None
        and _suspect(_farthest(apart) * math.sqrt(rows / (apart.dot(apart) or 1)), rows)
        and (found := _wildest(y))
    ):
        yield (
            "wild_cell",
            None,
            f"The outcome is {sample.outcome[found[0]]:g} in row {sample.name_of(found[0])}, far "
            "from the bulk of its values. Such outliers decide the means and their intervals. If "
            "the value is an error or a code for a missing one, mend it or drop the row.",
        )
    designs = (design,) if gate is design else (design, gate)
    if not any(_suspect(_farthest(each.padded.ravel()), rows) for each in designs):
        return
    given = sample.all_covariates()
    for name, values in dict(zip(given.names, given.values, strict=True)).items():
        if found := _wildest(values):
            yield (
                "far_row" if found[1] > TOO_FAR else "wild_cell",
                None,
                f"{name!r} is {values[found[0]]:g} in row {sample.name_of(found[0])}, far from the "
                "bulk of its values. Such rows set this covariate's scale and its slopes. If the "
                "value is a code for a missing one, drop the row; if the covariate is skewed, "
                "take its logarithm.",
            )
