"""What to look at before believing a fit, as frames and in plain words."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lvsim.model.choice.verdict import UNSURE
from lvsim.model.inference.estimation import Estimation
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import rows_needed

BLURRED_ENTROPY = 0.6  # of the most that the versions' shares allow
SMALL_PROPENSITY, SMALL_PROPENSITY_SHARE = 0.01, 0.05
SMALL_EFFECTIVE_SHARE = 0.1  # of a version's rows
TIED_SHARE = 0.15
FEW_CLUSTERS = 30
WILD = 2  # times the farthest outcome's distance from the mean
# Below this, the intervals of the `paper` study cover too seldom at SNR 5.
FEW_ROWS_PER_PARAMETER = 10


def _rows_held(mixture: Mixture) -> list[float]:
    return np.add.reduce(mixture.responsibilities).tolist()


def relative_entropy(mixture: Mixture) -> float:
    """0 if every row's version is certain; 1 if a row says nothing beyond the versions' shares."""
    rows = len(mixture.responsibilities)
    most = -sum(count * math.log(max(count / rows, 1e-300)) for count in _rows_held(mixture))
    return float(mixture.entropy / most) if most != 0 else 0.0


def per_version(fit: Estimation) -> pd.DataFrame:
    frames = []
    for (label, mixture), terms in zip(fit.arms.items(), fit.terms, strict=True):
        with np.errstate(all="ignore"):
            largest = terms.weight.max(axis=1) / terms.weight.sum(axis=1)
        columns = {
            "treatment": [label] * mixture.versions,
            "version": range(mixture.versions),
            "share": mixture.responsibilities.mean(axis=0),
            "entropy": relative_entropy(mixture),
            "starts": mixture.starts,
            "starts_agreed": mixture.starts_agreed,
            "ess": terms.sums.effective,
            "max_weight": terms.weight.max(axis=1),
            "max_weight_share": largest,
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def balance(fit: Estimation) -> pd.DataFrame:
    design, records = fit.treatment_model.design, []
    names = [fit.treatment_model.names[term - 1] for term in design.kept[1:]]
    for (label, mixture), terms in zip(fit.arms.items(), fit.terms, strict=True):
        # The design is standardised over all units, so these means are differences in SDs.
        values = design.padded.take(fit.rows[label], axis=1)
        for version in range(mixture.versions):
            before = values @ mixture.responsibilities[:, version]
            after = values @ terms.weight[version]
            with np.errstate(all="ignore"):
                means = zip(names, before[1:] / before[0], after[1:] / after[0], strict=True)
            records += [(label, version, *entry) for entry in means]
    return pd.DataFrame(records, columns=["treatment", "version", "covariate", "before", "after"])


def _blurred(mixture: Mixture, held: list[float]) -> str | None:
    """Why the versions cannot be told apart, if they cannot. They hold so many rows."""
    fit, arm = mixture.standardized, mixture.standardized.arm
    resp, residuals, sigma = fit.resp, fit.residual, [s / arm.scale for s in mixture.sigma.tolist()]
    if not arm.likelihood.least_squares:
        sigma = np.sqrt(np.vecdot(resp, residuals**2) / (resp.sum(axis=1) + 1e-300)).tolist()
    elif fit.spike is None:
        single = arm.rows * math.log(2 * math.pi * math.e * arm.scale**2)
        extra = mixture.parameters - len(arm.design.kept) - 1
        if single < extra * math.log(arm.rows) - 2 * mixture.loglik:
            return "BIC prefers a single version"
    for a, b in combinations(range(mixture.versions), 2):
        weights, apart = resp[a] + resp[b], residuals[a] - residuals[b]
        gap = apart.dot(weights * apart) / (held[a] + held[b] + 1e-300)
        if gap < sigma[a] * sigma[b] and 0.5 * sigma[b] < sigma[a] < 2 * sigma[b]:
            return f"versions {a} and {b} predict outcomes less than one σ apart"
    if (entropy := relative_entropy(mixture)) > BLURRED_ENTROPY:
        return f"most rows could belong to any of them (entropy {entropy:.2f})"
    return None


def _about_mixture(fit: Estimation, label: Any) -> Iterator[str]:
    mixture, sample = fit.arms[label], fit.sample
    arm, curvature = mixture.standardized.arm, mixture.standardized.curvature
    if mixture.message:
        yield f"{'the fit failed: ' if mixture.status == 'failed' else ''}{mixture.message}."
    if mixture.status == "failed":
        return
    designs = [(sample.covariates, fit.population.design, arm.design)]
    if mixture.versions > 1:
        designs.append((sample.gate, fit.population.gate, arm.gate))
    lost = {
        repr(given.names[term - 1]): None
        for given, whole, part in designs
        if len(part.kept) < len(whole.kept)
        for term in np.setdiff1d(whole.kept[whole.kept < whole.straight], part.kept)
    }
    if lost:
        yield (
            f"{', '.join(lost)} is constant or collinear within this arm, so its effect there is "
            "taken as zero. The arm says nothing about the units that differ in it."
        )
    if curvature is not None and np.count_nonzero(curvature.singular):
        yield (
            "the information matrix is singular (the likelihood is flat, or not at a maximum), so "
            "no standard errors are given. Try fewer versions, or the method 'stable'."
        )
    if mixture.versions == 1 or mixture.standardized.observed:
        return
    if arm.family.link == "logit" and (arm.response.size is None or arm.response.size.max() < 3):
        yield (
            "a binary outcome, or one of very few trials, barely identifies versions. They rest "
            "on the exact form of the logits. Do not rely on their ψ."
        )
    if mixture.spike is not None:
        yield (
            f"{mixture.spike_share:.0%} of outcomes are at the spike {mixture.spike:g}, which all "
            "versions are taken to reach equally often. If it is a floor or a ceiling that cuts "
            "off one version most, their contrast is understated, by more than its interval shows."
        )
    held = np.add.reduce(mixture.standardized.resp, axis=1).tolist()
    if reason := _blurred(mixture, held):
        yield f"the versions are not clearly distinguishable: {reason}. Do not rely on their ψ."
    for version, rows in enumerate(held):
        if rows < rows_needed(1, len(arm.design.kept) - 1):
            yield (
                f"version {version} holds only {rows:.1f} rows, too few for a regression of its "
                "own. It may stand for outliers and not for a form of the treatment."
            )
    count = mixture.standardized.theta.size
    if arm.rows < FEW_ROWS_PER_PARAMETER * count:
        yield f"{arm.rows} rows are few for {count} parameters. " + (
            "The intervals allow for that, and rest in part on the posterior's prior."
            if label in fit.doubts
            else "Unless the versions lie far apart, the intervals are too narrow."
        )
    elif label in fit.doubts and fit.options.intervals == "auto":
        yield (
            f"{fit.doubts[label]}, so sandwich intervals could be too narrow. A short run of the "
            "posterior has widened them."
        )
    ordered, many = np.sort(arm.response.y), int(max(TIED_SHARE * arm.rows, 5))
    if not arm.family.discrete and np.count_nonzero(ordered[many:] == ordered[:-many]):
        values, counts = np.unique(ordered, return_counts=True)
        yield (
            f"{counts.max() / arm.rows:.0%} of outcomes are tied at {values[counts.argmax()]:g}."
            " A version may stand for those ties and not for a form of the treatment."
        )


def _about_weights(fit: Estimation, arm: int, label: Any) -> Iterator[str]:
    rare = np.count_nonzero(fit.propensity[:, arm] < SMALL_PROPENSITY) / len(fit.sample.arm)
    if rare > SMALL_PROPENSITY_SHARE:
        yield (
            f"overlap is poor: {rare:.0%} of all units have under a {SMALL_PROPENSITY:.0%} chance "
            "of this treatment, so the estimates extrapolate to them."
        )
    inner = fit.arms[label].standardized
    if not inner.arm.family.linear or fit.plan.curves:
        y, mean = fit.sample.outcome, fit.terms[arm].mean
        farthest = mean.flat[np.abs(mean - y.mean()).argmax()]
        if abs(farthest - y.mean()) > WILD * np.abs(y - y.mean()).max():
            yield (
                f"for some units its model predicts a mean of {farthest:.3g}, far beyond any "
                "outcome that was seen. Look for extreme covariates, and take their logarithm."
            )
    counts = _rows_held(fit.arms[label])
    for version, ess in enumerate(fit.terms[arm].sums.effective.tolist()):
        if ess < SMALL_EFFECTIVE_SHARE * counts[version]:
            yield (
                f"overlap is poor for version {version}: its {counts[version]:.0f} rows count as "
                f"{ess:.0f} once weighted. ht, hajek and aipw rest on those few, and gformula on "
                "the linear model."
            )


def _about_design(fit: Estimation) -> Iterator[str]:
    sample, model = fit.sample, fit.treatment_model
    dropped = {
        repr(name): None
        for given, design in zip((sample.covariates, sample.gate), fit.population[:2], strict=True)
        if len(design.kept) < design.to_caller.shape[1]
        for term, name in enumerate(given.names, start=1)
        if term not in design.kept
    }
    if dropped:
        yield f"Left out as constant or collinear: {', '.join(dropped)}."
    if model.separated:
        yield (
            f"Overlap fails: {model.strongest()!r} rules a treatment out for some units. Weighting "
            "cannot represent them, and the treatment model's information is singular, so ht, "
            "hajek and aipw get no standard errors."
        )
    fewest = min(fit.labels, key=fit.clusters)
    if sample.cluster is not None and (count := fit.clusters(fewest)) < FEW_CLUSTERS:
        yield (
            f"With only {count} clusters in arm {fewest!r}, the intervals may be too narrow."
            if count > 1
            else f"Arm {fewest!r} lies within one cluster, and such an arm gets no standard errors."
        )
    if fit.options.method.early_stopped:
        yield (
            "The method 'published' stops its logits early and so solves no estimating equation. "
            "Use the bootstrap for intervals."
        )
    if fit.judgements:
        yield "The data chose the model. All intervals are conditional on that choice."
    elif fit.criteria:
        yield "BIC chose the number of versions. All intervals are conditional on that choice."


def _about_verdicts(fit: Estimation) -> Iterator[str]:
    for label, each in fit.verdicts.items():
        if each.verdict == UNSURE:
            yield f"Arm {label!r}: cannot tell, so one version is fitted. {each.reason}"
        elif each.kinds_of_unit:
            yield (
                f"Arm {label!r}: its groups appear with and without treatment, so they are "
                "likely kinds of unit and not versions of the treatment."
            )


def warnings(fit: Estimation) -> list[str]:
    return [
        *fit.sample.notices,
        *_about_verdicts(fit),
        *(
            f"Arm {label!r}: {text}"
            for arm, label in enumerate(fit.labels)
            for text in (*_about_mixture(fit, label), *_about_weights(fit, arm, label))
        ),
        *_about_design(fit),
    ]
