"""The verdict on an arm: one version, versions, or cannot tell.

Another version is claimed only if the mixture fits better than every simpler account of the
outcome's shape, and its versions are separate clumps at the same covariates. Neither test is enough
alone. Among many rows some mixture always fits better, and among few rows chance makes clumps.
"""

from typing import NamedTuple

import numpy as np

from lvsim.families import Family
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.candidates import LEAST_ROWS, Candidate, Candidates, best_of
from lvsim.model.choice.clumps import APART, EVIDENT, HUMP
from lvsim.model.choice.criteria import PATIENCE, Criteria
from lvsim.model.choice.spread import widening_bic
from lvsim.model.choice.view import ROWS_PER_PARAMETER

ONE, SEVERAL, UNSURE = "one version", "versions", "cannot tell"

# Gains in BIC over the best simpler model: from which clumps can confirm another arm's, from which
# they are worth a mention, and from which they are believed.
A_HINT, WORTH_A_MENTION, CONVINCING = -15.0, 2.0, 6.0
# Without an evident valley, versions must lie the first of these apart, or the second if they are
# normal groups of like size and spread.
CLEAR_GAP, CLOSE_GAP = 3.0, 2.2
MOST_PATCHY = 0.5
OUTLIERS = 3.5  # rows; a version of fewer is not worth a mention
LEAST_MIXING = 0.07
MOST_TIED = 0.5
LEAST_LEAD = 2.0  # in log evidence, over a start that ended elsewhere


class Verdict(NamedTuple):
    verdict: str
    versions: int  # that the data support
    family: str
    reason: str
    kinds_of_unit: bool = False


class Judgement(NamedTuple):
    verdict: Verdict
    chosen: Candidate
    possible: Candidate | None  # under "cannot tell", the best mixture if there is one
    criteria: list[Criteria]
    capped: bool  # whether there are more groups than were allowed
    hints: dict[int, Array]  # by number of versions, the shares of each mixture that has clumps


def judge(candidates: Candidates, family: Family | None, most: int) -> Judgement:
    """`family` is the one that the user fixed, if any. At most `most` versions are claimed."""
    view, chosen, doubt = candidates.view, candidates.one, _hopeless(candidates)
    tried, possible, lowest, hints, further = [chosen], None, chosen.score, {}, ""
    if family is not None and view.sample.trials is None and not doubt:
        # Whichever family the user fixed, one version of any family is a simpler account.
        lowest = min(lowest, best_of(candidates.singles(view.forms(None))).score)
    # One more than allowed is tried, to see whether the limit is what stopped the search.
    for versions in range(2, 2 if doubt else min(most + 1, candidates.most_versions) + 1):
        if versions > chosen.mixture.versions + PATIENCE:
            break
        tried.append(mixture := candidates.several(versions, chosen))
        gain = lowest - mixture.score + mixture.relief(chosen)
        lowest = min(lowest, mixture.score)
        if not (gain > A_HINT and _has_clumps(mixture)):
            continue
        if chosen is tried[0]:
            gain = min(gain, widening_bic(chosen) - mixture.score + mixture.relief(chosen))
        hints[versions] = mixture.mixture.responsibilities.mean(axis=0)
        if gain < WORTH_A_MENTION:
            continue
        evident = mixture.clumps.valley > EVIDENT
        flat = np.inf if evident else _over_flat(candidates, mixture, chosen)
        if flat < -CONVINCING:
            continue
        if (against := _doubt(mixture, gain, flat, family is not None)) is None:
            chosen, possible, doubt, further = mixture, None, None, ""
        elif chosen is not tried[0]:
            further = further or f" There may be {versions} groups, but {against}."
        elif possible is None or mixture.score < possible.score:
            possible = mixture
            doubt = f"The outcomes may fall into {versions} groups, but {against}."
    if capped := chosen.mixture.versions > most:
        doubt = f"There are more than max_versions = {most} groups of outcomes; raise that limit."
        chosen, possible = tried[0], tried[most - 1] if most > 1 else None
    count = chosen.mixture.versions
    word = UNSURE if doubt else ONE if count == 1 else SEVERAL
    reason = doubt or (_why_one(chosen, tried) if count == 1 else _why_several(chosen) + further)
    verdict = Verdict(word, count, chosen.form.family.name, reason)
    criteria = [each.criteria for each in tried[:most]]
    return Judgement(verdict, chosen, possible, criteria, capped, hints)


def _hopeless(candidates: Candidates) -> str | None:
    view = candidates.view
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
    mixed = clumps.mixing > LEAST_MIXING and clumps.patchiness < MOST_PATCHY
    return mixed and clumps.rows > OUTLIERS and clumps.gap > APART and clumps.valley > 2 * HUMP


def _over_flat(candidates: Candidates, mixture: Candidate, simpler: Candidate) -> float:
    """The mixture's gain over the simpler model with flat-topped noise.

    Such noise is rare, and two close groups are not, so the mixture's charge is only AIC's. With
    flat-topped noise of its own it pays BIC's.
    """
    rival = candidates.flat(simpler).criteria
    if (gain := rival.aic - mixture.criteria.aic) > 0:
        return gain
    return max(gain, rival.bic - candidates.flat(mixture).criteria.bic - CONVINCING)


def _doubt(mixture: Candidate, gain: float, flat: float, rigid: bool) -> str | None:
    """Why these clumps may not be versions. A `rigid` family could not bend to their shape."""
    clumps, fit = mixture.clumps, mixture.mixture.standardized
    rows, parameters = len(mixture.view.place), mixture.mixture.parameters
    if clumps.rows < max(LEAST_ROWS, fit.arm.design.straight):
        return f"one of them holds only {clumps.rows:.0f} of the rows, and may be outliers"
    if clumps.tied > MOST_TIED:
        return "one of them is mostly ties at a single value"
    if rows < ROWS_PER_PARAMETER * parameters:
        return f"{rows} rows are too few for the {parameters:.0f} parameters that this takes"
    if gain < CONVINCING:
        return "a simpler model fits about as well"
    if clumps.valley > EVIDENT:
        return None
    if clumps.design_effect > 2:
        return "they follow the clusters, which are too few to show it"
    if fit.lead < LEAST_LEAD:
        return "other starts found other groups that fit as well"
    family, shares, sigma = mixture.form.family.name, fit.resp.mean(axis=1), mixture.mixture.sigma
    alike = shares.min() > 0.4 / len(shares) and sigma.max() < 1.5 * sigma.min()
    plain = family == "normal" and fit.spike is None
    close = clumps.gap < (CLOSE_GAP if plain and alike else CLEAR_GAP)
    if close or clumps.valley < HUMP or (rigid and family != "normal"):
        return "they overlap so much that no valley shows between them"
    if len(fit.arm.family.shapes) > 1 and gain < 2 * CONVINCING:  # Free tails can make a clump.
        return "a simpler model fits about as well"
    return None if flat > 0 else "noise with a flat top fits as well"


_NOISE = {
    "student": "heavy tails",
    "skewed": "skewed noise",
    "gamma": "a skewed, positive outcome",
    "poisson": "Poisson counts",
    "negative_binomial": "overdispersed counts",
}


def _account(candidate: Candidate) -> str:
    family, spike = candidate.form.family.name, candidate.mixture.spike
    parts = [_NOISE.get(family, f"{family} noise"), *["curves"] * bool(candidate.curves)]
    parts += [] if spike is None else [f"a spike at {spike:g}"]
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def _why_one(chosen: Candidate, tried: list[Candidate]) -> str:
    if min(each.score for each in tried) >= chosen.score:
        return f"A single regression with {_account(chosen)} fits better than any mixture."
    return (
        "A mixture fits more closely, but its parts are not separate groups at the same covariates,"
        " so they describe the outcome's shape."
    )


def _why_several(chosen: Candidate) -> str:
    count = chosen.mixture.versions
    return (
        f"At the same covariates the outcomes fall into {count} groups, "
        f"{'at least ' * (count > 2)}{chosen.clumps.gap:.1f} residual SDs apart, which no simpler "
        "shape explains."
    )
