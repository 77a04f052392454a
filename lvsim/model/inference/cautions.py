"""What a reader of a fit's estimates should know, as records with a code and a severity."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from lvsim.model.choice.verdict import UNSURE
from lvsim.model.curves import term_names
from lvsim.model.inference.diagnostics import relative_entropy
from lvsim.model.inference.estimation import FEW_CLUSTERS, Estimation
from lvsim.model.inference.ordinary import RobustMeans
from lvsim.model.inference.support import (
    ELSEWHERE,
    Found,
    about_forecast,
    about_sites,
    about_weights,
    about_wild_cells,
)
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import rows_needed
from lvsim.model.plan import CausalModel
from lvsim.model.sample import recoded

BLURRED_ENTROPY = 0.6  # of the most that the versions' shares allow
TIED_SHARE = 0.15
# Below this, the intervals of the `paper` study cover too seldom at SNR 5.
FEW_ROWS_PER_PARAMETER = 10

# The codes by severity, the gravest first. "serious": some estimate should not be used. "caution":
# an estimate or an interval may be off. "note": worth knowing.
CODES = {
    "serious": (
        *(
            "mistyped",
            "rows_paired_by_position",
            "failed",
            "collapsed",
            "no_overlap",
            "wild_prediction",
        ),
        *("barely_identified", "far_row", "unbalanced_size", "indistinct_versions"),
    ),
    "caution": (
        *("table", "order_of_versions", "cannot_tell", "kinds_of_unit", "max_iter", "singular"),
        *("separated", "singular_information", "constant_in_arm", "shared_spike", "small_version"),
        *("few_rows", "ties", "poor_overlap", "poor_version_overlap", "few_clusters"),
        *("one_cluster", "one_value", "short_curve", "sites_across_clusters"),
        *("wild_cell", "no_events", "surface", "ceiling", "short_follow_up", "sites_alike"),
    ),
    "note": (
        *("posterior", "left_out", "unused", "no_errors", "chosen", "held_curve"),
        *("event_coding", "horizon", "dependent_censoring", "sites_differ"),
    ),
}
SEVERITY = {code: severity for severity, codes in CODES.items() for code in codes}
_RANK = {severity: rank for rank, severity in enumerate(CODES)}


class Caution(NamedTuple):
    code: str
    severity: str
    treatment: Any  # None if it concerns the whole fit
    text: str


def cautions(
    estimation: Estimation,
    doubts: Mapping[Any, str],
    notices: Iterable[tuple[str, str]] = (),
    means: RobustMeans | None = None,
) -> list[Caution]:
    """The gravest first. `doubts` are the arms whose intervals rest on the posterior, and why.

    `means` are those of the ordinary effects, if they are not the model's own.
    """
    model = estimation.model
    found = [(code, None, text) for code, text in (*notices, *model.sample.notices)]
    for index, label in enumerate(model.arms):
        of_arm = *_about_mixture(model, label, doubts), *about_weights(estimation, index, label)
        for code, text in of_arm:
            found.append((code, label, f"Arm {label!r}: {text}"))
    found += _about_design(model)
    found += about_sites(estimation)
    if means:
        found += [(code, None, text) for code, text in about_forecast(means.forecast.choice)]
    return ranked(found)


def ranked(found: Iterable[tuple[str, Any, str]]) -> list[Caution]:
    """From each one's code, arm and sentence."""
    records = [Caution(code, SEVERITY[code], label, text) for code, label, text in found]
    return sorted(records, key=lambda each: _RANK[each.severity])


def _blurred(fit: ArmFit, held: list[float]) -> str | None:
    """Why the versions cannot be told apart, if they cannot. They hold so many rows."""
    arm, resp, residuals = fit.arm, fit.resp, fit.residual
    if not arm.likelihood.least_squares:
        sigma = np.sqrt(np.vecdot(resp, residuals**2) / (resp.sum(axis=1) + 1e-300)).tolist()
    else:
        sigma = np.exp(fit.theta[fit.layout.shape]).tolist()
    if arm.likelihood.least_squares and fit.spike is None and arm.assignment.known is None:
        single = arm.design.total * math.log(2 * math.pi * math.e * arm.scale**2)
        extra = fit.parameters - len(arm.design.kept) - 1
        if single < extra * math.log(arm.gate.total) - 2 * fit.loglik:
            return "BIC prefers a single version"
    # Sites and records can tell versions apart where a single row's outcome cannot.
    by_outcome = arm.assignment.site is None and arm.assignment.known is None
    for a, b in combinations(range(fit.versions), 2) if by_outcome else ():
        weights, apart = resp[a] + resp[b], residuals[a] - residuals[b]
        gap = apart.dot(weights * apart) / (held[a] + held[b] + 1e-300)
        if gap < sigma[a] * sigma[b] and 0.5 * sigma[b] < sigma[a] < 2 * sigma[b]:
            return f"versions {a} and {b} predict outcomes less than one σ apart"
    if (entropy := relative_entropy(fit)) > BLURRED_ENTROPY:
        return f"most rows could belong to any of them (entropy {entropy:.2f})"
    return None


def _about_mixture(model: CausalModel, label: Any, doubts: Mapping[Any, str]) -> Found:
    fit, sample, verdict = model.arms[label], model.sample, model.verdicts.get(label)
    arm = fit.arm
    if verdict and verdict.verdict == UNSURE:
        yield "cannot_tell", f"cannot tell, so one version is fitted. {verdict.reason}"
    elif verdict and verdict.kinds_of_unit:
        yield (
            "kinds_of_unit",
            (
                "its groups appear with and without treatment, so they are likely kinds of unit "
                "and not versions of the treatment."
            ),
        )
    if fit.status == "failed":
        yield "failed", f"the fit failed: {fit.message}."
        return
    if fit.status != "converged":
        yield "collapsed" if fit.collapsed else fit.status, f"{fit.message}."
    designs = [(sample.covariates, model.population.design, arm.design)]
    if fit.versions > 1:
        designs.append((sample.gate, model.population.gate, arm.gate))
    lost = {
        repr(given.names[term - 1]): None
        for given, whole, part in designs
        if len(part.kept) < len(whole.kept)
        for term in np.setdiff1d(whole.kept[whole.kept < whole.straight], part.kept)
    }
    if lost:
        yield (
            "constant_in_arm",
            (
                f"{', '.join(lost)} is constant or collinear within this arm, so its effect there "
                "is taken as zero. The arm says nothing about the units that differ in it."
            ),
        )
    if fit.curvature is not None and True in fit.curvature.singular:
        yield (
            "singular_information",
            (
                "the information matrix is singular (the likelihood is flat, or not at a maximum), "
                "so no standard errors are given. Try fewer versions, or the method 'stable'."
            )
            if fit.versions > 1
            else (
                "some coefficients have no standard errors, since the covariates settle some "
                "outcomes, as in a site without events. The arm's means keep their intervals."
            ),
        )
    if fit.spike is not None and np.ptp(arm.response.y) == 0:
        yield (
            "one_value",
            (
                f"every outcome beside the spike is {arm.response.y[0]:g}, so they say nothing of "
                "the experts' coefficients. The spike's logit alone carries this arm's means."
            ),
        )
    if isinstance(model.options.spike, float) and fit.spike is None:
        yield "unused", f"no outcome is {model.options.spike:g}, so this arm has no spike."
    yield from _about_censoring(model, label)
    if not fit.observed:
        yield from _about_versions(fit, doubts.get(label), model.options.intervals == "auto")


def _about_censoring(model: CausalModel, label: Any) -> Found:
    fit, options, y = model.arms[label], model.options, model.sample.outcome[model.rows[label]]
    piles = fit.spike and fit.spike.value, fit.censored and fit.censored.ceiling
    if y.min() > 0 and (top := y.max()) in piles and top not in (options.spike, options.ceiling):
        yield (
            "ceiling",
            f"{np.mean(y == top):.0%} of outcomes are at the top value, {top:g}, as under a "
            "ceiling, and the means are of the outcome as it is recorded. If these are censored "
            "times, give event.",
        )
    if (found := model.pseudo_values.get(label)) and found.merged:
        yield (
            "short_follow_up",
            "the covariates predict who is censored, and the rows that are censored soonest are "
            "not followed to the horizon. Other rows stand in for them, which can bias the "
            "ordinary effect. Choose an earlier horizon.",
        )
    elif found and found.groups > 1:
        yield (
            "dependent_censoring",
            "the covariates predict who is censored, so the ordinary effect allows for the "
            f"censoring within {found.groups} groups of rows that are censored alike.",
        )


def _about_versions(fit: ArmFit, doubt: str | None, automatic: bool) -> Found:
    arm, held = fit.arm, np.add.reduce(fit.resp, axis=1).tolist()
    if arm.family.link == "logit" and (arm.response.size is None or arm.response.size.max() < 3):
        yield (
            "barely_identified",
            (
                "a binary outcome, or one of very few trials, barely identifies versions. They "
                "rest on the exact form of the logits. Do not rely on their ψ."
            ),
        )
    if fit.spike is not None:
        yield (
            "shared_spike",
            (
                f"{fit.spike.share:.0%} of outcomes are at the spike {fit.spike.value:g}, which "
                "all versions are taken to reach equally often. If it is a floor or a ceiling that "
                "cuts off one version most, their contrast is understated, by more than its "
                "interval shows. Give it as floor or ceiling in that case."
            ),
        )
    if reason := _blurred(fit, held):
        yield (
            "indistinct_versions",
            (f"the versions are not clearly distinguishable: {reason}. Do not rely on their ψ."),
        )
    needed = rows_needed(1, len(arm.design.kept) - 1)
    for version, rows in enumerate(held):
        if rows < needed:
            yield (
                "small_version",
                (
                    f"version {version} holds only {rows:.1f} rows, too few for a regression of "
                    "its own. It may stand for outliers and not for a form of the treatment."
                ),
            )
    if arm.rows < FEW_ROWS_PER_PARAMETER * fit.theta.size:
        yield (
            "few_rows",
            f"{arm.rows} rows are few for {fit.theta.size} parameters. "
            + (
                "The intervals allow for that, and rest in part on the posterior's prior."
                if doubt
                else "Unless the versions lie far apart, the intervals are too narrow."
            ),
        )
    elif doubt and automatic:
        yield (
            "posterior",
            (
                f"{doubt}, so sandwich intervals could be too narrow. A short run of the posterior "
                "has widened them."
            ),
        )
    y, _, side = arm.response
    ordered, many = np.sort(y if side is None else y[side == 0]), int(max(TIED_SHARE * arm.rows, 5))
    if not arm.family.discrete and True in (ordered[many:] == ordered[:-many]):
        values, counts = np.unique(ordered, return_counts=True)
        yield (
            "ties",
            (
                f"{counts.max() / arm.rows:.0%} of outcomes are tied at "
                f"{values[counts.argmax()]:g}. A version may stand for those ties and not for a "
                "form of the treatment."
            ),
        )


def _about_design(model: CausalModel) -> Iterator[tuple[str, Any, str]]:
    """Each is a code, an arm or None, and a sentence."""
    sample, (design, gate, _) = model.sample, model.population
    # A gate of sites has no use for a covariate whose mean is the same in all of them.
    designs = [(sample.covariates, design), (sample.gate, gate)][: 2 if sample.site is None else 1]
    dropped = {
        repr(name): None
        for given, design in designs
        if len(design.kept) < design.to_caller.shape[1]
        for term, name in enumerate(given.names, start=1)
        if term not in design.kept
    }
    if dropped:
        yield "left_out", None, f"Left out as constant or collinear: {', '.join(dropped)}."
    yield from about_wild_cells(model)
    yield from _about_curves(model)
    if sample.known_version is not None and all(
        f.arm.assignment.known is None for f in model.arms.values()
    ):
        yield "unused", None, f"The method {model.options.base!r} makes no use of known_version."
    if model.treatment_model.separated:
        yield (
            "no_overlap",
            None,
            (
                f"Overlap fails: {model.treatment_model.strongest()!r} rules a treatment out for "
                "some units. Weighting cannot represent them, and the treatment model's "
                "information is singular, so ht, hajek and aipw get no standard errors."
                + ELSEWHERE
                * (model.options.target == "all")
            ),
        )
    if sample.cluster is not None:
        yield from _about_clusters(model, sample.cluster)
    if model.options.method.early_stopped:
        yield (
            "no_errors",
            None,
            (
                "The method 'published' stops its logits early and so solves no estimating "
                "equation. Use the bootstrap for intervals."
            ),
        )
    if sample.horizon is not None and model.options.horizon is None:
        yield (
            "horizon",
            None,
            f"All means are of the time up to {sample.horizon:g}, the latest at which enough rows "
            "of every arm are still followed. Give horizon to choose another.",
        )
    if model.criteria:
        what = (
            "The data chose the model" if model.judgements else "BIC chose the number of versions"
        )
        yield "chosen", None, f"{what}. All intervals are conditional on that choice."


def _about_curves(model: CausalModel) -> Iterator[tuple[str, Any, str]]:
    """Of those that the user named, the ones that the data leave no room for."""
    if not isinstance(model.options.curves, tuple):
        return
    for curve in model.structure.curves:
        if len(curve.names) == 1 and len(curve.knots) < 3:
            yield (
                "short_curve",
                None,
                (
                    f"{curve.names[0]!r} has too few rows or distinct values for a spline's knots, "
                    "so its curve is at most a parabola."
                ),
            )
    design, names = (
        model.population.design,
        term_names(model.sample.covariates, model.structure.curves),
    )
    kept = {names[term - design.straight] for term in design.kept if term >= design.straight}
    if lost := [name for name in dict.fromkeys(names) if name not in kept]:
        yield "short_curve", None, f"Left out of the curves as collinear: {', '.join(lost)}."


def _about_clusters(model: CausalModel, cluster: np.ndarray) -> Iterator[tuple[str, Any, str]]:
    fewest = min(model.clusters, key=model.clusters.__getitem__)
    if (count := model.clusters[fewest]) == 1:
        yield (
            "one_cluster",
            fewest,
            (f"Arm {fewest!r} lies within one cluster, and such an arm gets no standard errors."),
        )
    elif count < FEW_CLUSTERS:
        yield (
            "few_clusters",
            fewest,
            f"With only {count} clusters in arm {fewest!r}, the intervals rest on few degrees of "
            "freedom. Under 'stable' those of the means allow for that, unless covariates that "
            "describe whole clusters leave none. Any others may be too narrow.",
        )
    if model.sample.site is not None:
        site = recoded(model.sample.site * len(model.arms) + model.sample.arm)
        if recoded(cluster * (site.max() + 1) + site).max() > site.max():
            yield (
                "sites_across_clusters",
                None,
                (
                    "Some site of version_by lies in several clusters. Its rows share a version "
                    "and are not independent, so the intervals may be too narrow. Leave cluster "
                    "out."
                ),
            )
