"""The verdict on an arm: one version, versions, or cannot tell.

Another version is claimed only if the mixture fits better than every simpler account of the
outcome's shape, and its versions are separate clumps at the same covariates. Neither test is enough
alone. Among many rows some mixture always fits better, and among few rows chance makes clumps.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lvsim.families import Family
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice import thresholds as limit
from lvsim.model.choice.candidates import Candidate, Candidates, best_of, widening_bic
from lvsim.model.choice.clumps import foretold
from lvsim.model.choice.criteria import Criteria

ONE, SEVERAL, UNSURE = "one version", "versions", "cannot tell"


class Verdict(NamedTuple):
    verdict: str
    versions: int  # that the data support
    family: str
    reason: str
    kinds_of_unit: bool = False


class Hint(NamedTuple):
    """Clumps that may be too faint to claim, but can confirm those of another arm."""

    shares: Array
    reach: float


class Judgement(NamedTuple):
    verdict: Verdict
    chosen: Candidate
    possible: Candidate | None  # under "cannot tell", the best mixture if there is one
    criteria: list[Criteria]
    capped: bool  # whether there are more groups than were allowed
    hints: dict[int, Hint]  # by number of versions, each mixture that has clumps


def judge(candidates: Candidates, family: Family | None, most: int) -> Judgement:
    """`family` is the one that the user fixed, if any. At most `most` versions are claimed."""
    view, chosen, doubt = candidates.view, candidates.one, _hopeless(candidates)
    tried, possible, lowest, hints, further = [chosen], None, chosen.score, {}, ""
    if family is not None and view.sample.trials is None and not doubt:
        # Whichever family the user fixed, one version of any family is a simpler account.
        lowest = min(lowest, best_of(candidates.singles(view.forms(None))).score)
    # One more than allowed is tried, to see whether the limit is what stopped the search.
    for versions in range(2, 2 if doubt else min(most + 1, candidates.most_versions) + 1):
        if versions > chosen.fit.versions + limit.PATIENCE:
            break
        tried.append(mixture := candidates.several(versions, chosen))
        gain = lowest - mixture.score + mixture.relief(chosen)
        lowest = min(lowest, mixture.score)
        if not (gain > limit.A_HINT and _has_clumps(mixture)):
            continue
        if chosen is tried[0]:
            gain = min(gain, widening_bic(chosen) - mixture.score + mixture.relief(chosen))
        shares = mixture.fit.responsibilities.mean(axis=0)
        hints[versions] = Hint(shares, mixture.reach)
        if gain < limit.WORTH_A_MENTION:
            continue
        evident = mixture.clumps.valley > limit.EVIDENT
        # Flat-topped noise has no tail probability.
        whole = view.sample.event is None and not view.cuts
        flat = np.inf if evident or not whole else _over_flat(candidates, mixture, chosen)
        if flat < -limit.CONVINCING:
            continue
        if (against := _doubt(mixture, gain, flat, family is not None)) is None:
            chosen, possible, doubt, further = mixture, None, None, ""
        elif chosen is not tried[0]:
            further = further or f" There may be {versions} groups, but {against}."
        elif possible is None or mixture.score < possible.score:
            possible = mixture
            doubt = f"The outcomes may fall into {versions} groups, but {against}."
    if capped := chosen.fit.versions > most:
        doubt = f"There are more than max_versions = {most} groups of outcomes; raise that limit."
        chosen, possible = tried[0], tried[most - 1] if most > 1 else None
    if view.recorded > max(chosen.fit.versions, 1):
        chosen = candidates.several(view.recorded)
        reason = f"The records in known_version name {view.recorded} versions."
        verdict = Verdict(SEVERAL, view.recorded, chosen.form.family.name, reason)
        return Judgement(verdict, chosen, None, [chosen.criteria], False, hints)
    count = chosen.fit.versions
    word = UNSURE if doubt else ONE if count == 1 else SEVERAL
    reason = doubt or (_why_one(chosen, tried) if count == 1 else _why_several(chosen) + further)
    verdict = Verdict(word, count, chosen.form.family.name, reason)
    criteria = [each.criteria for each in tried[:most]]
    return Judgement(verdict, chosen, possible, criteria, capped, hints)


def _hopeless(candidates: Candidates) -> str | None:
    view = candidates.view
    if view.has_sites:
        return (
            "This model takes the sites of a version to be alike, so it cannot judge versions that "
            "belong to sites. The method 'stable' with site_spread can."
        )
    if view.short:
        kind = {1: "is constant", 2: "is binary"}.get(
            len(view.values), f"has only {len(view.values)} values"
        )
        return f"The outcome {kind} in this arm, which leaves no room to see separate groups."
    if candidates.one.score == np.inf:
        return "The covariates fit the outcome exactly, which leaves nothing to judge."
    if candidates.most_versions < 2:
        return f"{len(view.place)} rows are too few to fit two versions with these covariates."
    return None


def _has_clumps(mixture: Candidate) -> bool:
    clumps = mixture.clumps
    mixed = clumps.mixing > limit.LEAST_MIXING and clumps.patchiness < limit.MOST_PATCHY
    return (
        mixed
        and clumps.rows > limit.OUTLIERS
        and clumps.gap > limit.APART
        and clumps.valley > limit.CLEAR_HUMP
    )


def _over_flat(candidates: Candidates, mixture: Candidate, simpler: Candidate) -> float:
    """The mixture's gain over the simpler model with flat-topped noise.

    Such noise is rare, and two close groups are not, so the mixture's charge is only AIC's. With
    flat-topped noise of its own it pays BIC's.
    """
    rival = candidates.flat(simpler).criteria
    if (gain := rival.aic - mixture.criteria.aic) > 0:
        return gain
    return max(gain, rival.bic - candidates.flat(mixture).criteria.bic - limit.CONVINCING)


def _doubt(mixture: Candidate, gain: float, flat: float, rigid: bool) -> str | None:
    """Why these clumps may not be versions. A `rigid` family could not bend to their shape."""
    clumps, fit = mixture.clumps, mixture.fit
    rows, parameters = len(mixture.view.place), mixture.fit.parameters
    if clumps.rows < max(limit.LEAST_ROWS, fit.arm.design.straight):
        return f"one of them holds only {clumps.rows:.0f} of the rows, and may be outliers"
    if clumps.censored > limit.MOST_CENSORED:
        return "one of them lies mostly where the outcome is censored or cut off"
    if clumps.tied > limit.MOST_TIED:
        return "one of them is mostly ties at a single value"
    if rows < limit.ROWS_PER_PARAMETER * parameters:
        return f"{rows} rows are too few for the {parameters:.0f} parameters that this takes"
    if gain < limit.CONVINCING:
        return "a simpler model fits about as well"
    evident = clumps.valley > limit.EVIDENT
    most = limit.MOST_FORETOLD_IF_EVIDENT if evident else limit.MOST_FORETOLD
    if foretold(fit, mixture.view) > max(most, limit.FORETOLD_BY_CHANCE / np.sqrt(rows)):
        return (
            "rows with like covariates have like residuals, as on a surface that the model misses"
        )
    if evident:
        return None
    if mixture.curves and clumps.mixing < limit.LEAST_MIXING_IF_CURVED:
        return "the covariates nearly settle which is which, as with the pieces of a curved surface"
    if clumps.design_effect > limit.MOST_DESIGN_EFFECT:
        return "they follow the clusters, which are too few to show it"
    if fit.lead < limit.LEAST_LEAD:
        return "other starts found other groups that fit as well"
    family, shares, sigma = mixture.form.family.name, fit.resp.mean(axis=1), fit.unpacked.sigma
    alike = (
        shares.min() > limit.LIKE_SIZE / len(shares)
        and sigma.max() < limit.LIKE_SPREAD * sigma.min()
    )
    plain = family == "normal" and fit.spike is None and not fit.censored
    close = clumps.gap < (limit.CLOSE_GAP if plain and alike else limit.CLEAR_GAP)
    if close or clumps.valley < limit.HUMP or (rigid and family != "normal"):
        return "they overlap so much that no valley shows between them"
    if len(fit.arm.family.shapes) > 1 and gain < limit.CONVINCING_WITH_TAILS:
        return "a simpler model fits about as well"
    return None if flat > 0 else "noise with a flat top fits as well"


_NOISE = {
    "student": "heavy tails",
    "skewed": "skewed noise",
    "gamma": "a skewed, positive outcome",
    "lognormal": "a log-normal outcome",
    "weibull": "a Weibull outcome",
    "poisson": "Poisson counts",
    "negative_binomial": "overdispersed counts",
}


def _account(candidate: Candidate) -> str:
    family, spike = candidate.form.family.name, candidate.fit.spike
    parts = [_NOISE.get(family, f"{family} noise"), *["curves"] * bool(candidate.curves)]
    parts += [] if spike is None else [f"a spike at {spike.value:g}"]
    cuts = {"floor": candidate.form.floor, "ceiling": candidate.form.ceiling}
    parts += [f"a {name} at {cut:g}" for name, cut in cuts.items() if cut is not None]
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def _why_one(chosen: Candidate, tried: list[Candidate]) -> str:
    if min(each.score for each in tried) >= chosen.score:
        return f"A single regression with {_account(chosen)} fits better than any mixture."
    return (
        "A mixture fits more closely, but its parts are not separate groups at the same covariates,"
        " so they describe the outcome's shape."
    )


def _why_several(chosen: Candidate) -> str:
    count = chosen.fit.versions
    return (
        f"At the same covariates the outcomes fall into {count} groups, "
        f"{'at least ' * (count > 2)}{chosen.clumps.gap:.1f} residual SDs apart, which no simpler "
        "shape explains."
    )


def _alike(first: Array, second: Array) -> bool:
    return bool(
        np.all(
            np.abs(first - second)
            < np.minimum(limit.LIKE_SHARES, limit.LIKE_RATIO * (first + second))
        )
    )


def _echoes(other: Judgement, judgement: Judgement) -> bool:
    """Whether `other` has this judgement's groups too, if only faintly."""
    if SEVERAL not in (judgement.verdict.verdict, other.verdict.verdict):
        return False
    candidate = judgement.possible or judgement.chosen
    resp = candidate.fit.responsibilities
    shares = resp.mean(axis=0)
    if (hint := other.hints.get(len(shares))) and _alike(hint.shares, shares):
        # Any noise can be cut into faint clumps, but not into ones as far apart as true groups.
        return other.verdict.verdict == SEVERAL or hint.reach > limit.LIKE_REACH * candidate.reach
    if len(shares) != 2 or shares.min() > limit.SMALL_SHARE:
        return False
    # It is enough that the other arm has about as many rows out where the small group lies.
    own, theirs = candidate.view.residuals, other.chosen.view.residuals
    centre = np.average(own, weights=resp[:, shares.argmin()])
    own_far, their_far = (
        np.mean(each * centre > limit.FAR_OUT * centre**2) for each in (own, theirs)
    )
    return _alike(own_far, their_far)


def verdicts_of(judgements: Mapping[Any, Judgement], control: Any) -> dict[Any, Verdict]:
    """Groups that appear with and without treatment are likely kinds of unit, and not versions."""
    verdicts = {}
    for label, judgement in judgements.items():
        others = [each for each in judgements if (each == control) != (label == control)]
        verdict, alike = judgement.verdict, [k for k in others if _echoes(judgements[k], judgement)]
        if alike:
            where = f"arm {alike[0]!r}" if label == control else "the control arm"
            reason = f"{verdict.reason[:-1]}; {where} has the same groups, so they are likely kinds"
            verdict = verdict._replace(reason=f"{reason} of unit.", kinds_of_unit=True)
        verdicts[label] = verdict
    return verdicts
