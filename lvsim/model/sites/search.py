"""From an arm's sites to its best models, and to the verdict on its versions.

Sites always differ, so versions are claimed only if they beat every continuous spread of the sites:
the normal, the skewed or heavy-tailed, and the flat. All evidence is counted in sites.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice import thresholds as limit
from lvsim.model.choice.verdict import ONE, SEVERAL, UNSURE, Verdict
from lvsim.model.parallel import cached_property
from lvsim.model.seeds import generator
from lvsim.model.sites.cells import Cells
from lvsim.model.sites.likelihood import BENT, FLAT, Belief, Maximum, TwoLevel

_STARTS, _SCREENING = 24, 30  # and their iterations of EM


def one_version(cells: Cells, level: Belief | None) -> Maximum:
    """The usual mixed model, with a normal spread."""
    model, slopes, centre = TwoLevel(cells, level), cells.first_slopes.copy(), cells.first_levels
    shape, wide = np.zeros(len(cells.family.shapes)), 4 + centre.var()
    for _ in range(0 if cells.family.name == "normal" else 8):  # to each site's mode
        near = cells.evidence(slopes, shape, centre)
        centre = centre + ((near.slope - centre / wide) / (near.bend + 1 / wide)).clip(-1, 1)
    left = centre - cells.between @ slopes - (level.mean if level else 0)
    terms = np.column_stack((np.ones(len(left)), cells.between[:, cells.of_sites]))
    line = np.linalg.lstsq(terms, left)[0]
    slopes[cells.of_sites], spread = line[1:], np.std(left - terms @ line) + 0.05
    return model.settle(model.join(slopes, shape, 1, line[0], spread, 0, 0), centre)


class Judged(NamedTuple):
    verdict: Verdict
    possible: int = 0  # under "cannot tell", the versions of the best mixture


class Search:
    """The models of one arm. They are compared at the slopes that one version has within sites."""

    def __init__(self, single: Maximum, allowed: int) -> None:
        self.allowed = allowed  # versions
        self.single, self.model, self.cells = single, single.model, single.model.cells
        self.tried: dict[int, tuple[Maximum, Maximum]] = {}
        self.recorded = int(self.cells.known.max()) + 1
        # What is left of the sites, once their own covariates and their levels have had theirs.
        self.freedom = len(self.cells.sites) - self.cells.of_sites.sum() - len(single.parts.loading)

    @cached_property
    def _one(self) -> Maximum:
        single = self.single
        evidence = self.cells.tabulated(
            single.evidence, *single.parts[:2], single.parts.spread[0] ** 2 + 0.25
        )
        return self.model.climb(single.theta, evidence, False)

    def _starts(self, model: TwoLevel) -> list[Array]:
        """The best two of many short runs of EM on the sites' own intercepts."""
        one, cells, count = self._one, self.cells, model.versions
        parts, precision = one.parts, self.model.precisions(one.theta, one.evidence)
        noise = np.maximum(1 / precision - parts.spread**2, 1e-8)[:, None]
        own, weights = one.evidence.own - one.found.expected[:, 0], cells.weights
        terms = np.column_stack((cells.between[:, cells.of_sites], *(model.level or ())[:1]))
        root = np.sqrt(weights * precision)
        solver = np.linalg.pinv(terms * root[:, None]) * root
        chances = generator(0, count).random((_STARTS, count))
        chances[0] = (np.arange(count) + 0.5) / count
        means = np.quantile(own, chances)[:, None]  # (starts, 1, K), to go with (starts, J, K)
        shares, slopes = np.ones_like(means), np.zeros((_STARTS, terms.shape[1]))
        variance = np.full((_STARTS, 1, 1), parts.spread[0] ** 2 / (2 * count) ** 2 + 1e-4)
        for _ in range(_SCREENING):
            apart, inverse = (own - slopes @ terms.T)[..., None] - means, 1 / (variance + noise)
            logs = np.log(shares) + (np.log(inverse) - apart**2 * inverse) / 2 + model.barred
            resp = np.exp(logs - (top := logs.max(axis=2, keepdims=True)))
            resp /= (total := resp.sum(axis=2, keepdims=True))
            shares = (weights @ resp + 0.01)[:, None] / weights.sum()
            pull = resp * inverse * weights[:, None] + 1e-12
            means = means + (pull * apart).sum(1, keepdims=True) / pull.sum(1, keepdims=True)
            excess = np.sum(pull * inverse * (apart**2 - noise), axis=(1, 2), keepdims=True)
            variance = np.maximum(excess / np.sum(pull * inverse, (1, 2), keepdims=True), 1e-4)
            slopes = (own - np.vecdot(resp, means)) @ solver.T
        heights, starts = (top + np.log(total))[..., 0] @ weights, []
        best = heights.argsort()[::-1]
        for at in [best[0], *best[heights[best] < heights.max() - 0.3][:1]]:
            moved, at_sites = parts.slopes.copy(), cells.of_sites.sum()
            moved[cells.of_sites] += slopes[at, :at_sites]
            odds = np.log(shares[at, 0, 1:] / shares[at, 0, 0])
            spread = np.sqrt(variance[at].item() + 0.1 * np.median(noise))
            new = parts.loading + slopes[at, at_sites:], parts.means + means[at, 0], spread
            starts.append(model.join(moved, parts.shape, *new, 0, odds))
        return starts

    def _vary(self, best: Maximum, **changes: object) -> Maximum:
        model, theta = best.model.like(best, **changes)
        spread = model.split(theta).spread
        spread[:] = np.hypot(spread, 0.2 / np.sqrt(np.median(best.evidence.bend)))
        return model.climb(theta, best.evidence, False)

    def mixtures(self, versions: int) -> tuple[Maximum, Maximum]:
        """The best with so many versions: without the gate's slopes, and with them."""
        if versions == 1:
            return self._one, self._one
        if versions not in self.tried:
            model = replace(self.model, versions=versions)
            ends = (model.climb(start, self._one.evidence, False) for start in self._starts(model))
            plain = max(ends, key=lambda each: each.loglik)
            has_terms = len(self.cells.gate.kept) > 1
            self.tried[versions] = plain, self._vary(plain, gated=True) if has_terms else plain
        return self.tried[versions]

    def best(self, versions: int) -> Maximum:
        """The gate's slopes count only where they earn their place."""
        return min(self.mixtures(versions), key=lambda each: each.bic)

    def settled(self, versions: int) -> Maximum:
        """The full fit. Its versions are in the order of their means, but for recorded ones."""
        if versions == 1:
            return self.single
        rough = self.mixtures(versions)[1]
        model, parts, gate = rough.model, rough.parts, rough.model.whole_gate(rough.theta)
        recorded = np.unique(self.cells.known[self.cells.known >= 0]).tolist()
        order = [k for k in parts.means.argsort().tolist() if k not in recorded]
        for version in recorded:
            order.insert(version, version)
        gate = (gate[order[1:]] - gate[order[0]])[:, : len(model.gate_terms)].ravel()
        spread = np.hypot(parts.spread, 0.02)
        theta = model.join(*parts[:3], parts.means[order], spread, 0, gate)
        return model.settle(theta, rough.intercepts)

    def most(self, allowed: int) -> int:
        return max(min(allowed, self.freedom // limit.SITES_PER_VERSION), self.recorded, 1)

    def by_bic(self) -> int:
        chosen = max(self.recorded, 1)
        for versions in range(chosen + 1, self.most(self.allowed) + 1):
            if versions <= chosen + limit.PATIENCE:
                chosen = min(chosen, versions, key=lambda count: self.best(count).bic)
        return chosen

    def _gain(self, mixture: Maximum, rival: Maximum, charge: float | None = None) -> float:
        """In BIC, or at another `charge` for a parameter. A rival's bends cost only AIC's.

        Each slope of the sites' own lets a mixture fit chance a little better.
        """
        bends, fair = len(rival.parts.bends), (self.freedom / len(self.cells.sites)) ** 2
        extra = len(mixture.theta) - len(rival.theta) + bends
        cost = extra * (charge or np.log(self.cells.weights.sum())) - 2 * bends
        return 2 * (mixture.loglik - rival.loglik) * fair - cost

    def _doubt(self, mixture: Maximum, gain: float, over_flat: float) -> str | None:
        held, parts = mixture.found.resp.sum(axis=0), mixture.parts
        if held.min() < limit.LEAST_SITES - 0.5:
            return f"one of them holds only {held.min():.0f} of the sites, which may be outliers"
        if gain < limit.CONVINCING_FOR_SITES + limit.FOR_FEW_SITES / held.sum() or over_flat < 0:
            return "a continuous spread of the sites fits about as well"
        if np.diff(np.sort(parts.means)).min() < limit.SITE_GAP * abs(parts.spread[0]):
            return "they overlap so much that no valley shows between them"
        gated = self.mixtures(len(held))[1]
        guess = (gated.model.whole_gate(gated.theta) @ self.cells.gate.values).argmax(axis=0)
        missed = np.sum(guess != gated.found.resp.argmax(axis=1)) / (held.sum() - held.max())
        if missed < limit.LEAST_MIXING_OF_SITES and 8 * len(self.cells.gate.kept) < held.sum():
            return "the sites' covariates settle which is which, as a missed step in them would"
        return None

    @cached_property
    def judged(self) -> Judged:
        name, sites, allowed = self.cells.family.name, len(self.cells.sites), self.allowed
        if self.recorded < 2 and self.freedom < limit.SITES_TO_JUDGE:
            reason = (
                f"{sites} sites are too few to tell versions from sites that merely differ. That "
                f"takes {limit.SITES_TO_JUDGE} more than there are covariates of whole sites. Add "
                "sites, or record the versions in known_version."
            )
            return Judged(Verdict(UNSURE, 1, name, reason))
        chosen, doubt, possible = max(self.recorded, 1), "", 0
        for versions in range(chosen + 1, self.most(allowed + 1) + 1):
            if versions > chosen + limit.PATIENCE:
                break
            mixture, simpler = self.best(versions), self.best(chosen)
            if (gain := self._gain(mixture, simpler)) > 0:
                rivals = [self._vary(self.best(k), form=BENT) for k in range(chosen, versions)]
                rivals += [self.best(versions - 1)]
                gain = min(gain, *(self._gain(mixture, each) for each in rivals))
            if gain <= 0:
                continue
            flat = self._gain(mixture, self._vary(simpler, form=FLAT), limit.OVER_FLAT_SITES)
            if flat < -limit.CONVINCING:
                continue
            if (against := self._doubt(mixture, gain, flat)) is None:
                chosen, doubt = versions, ""
            elif not doubt:
                doubt, possible = (
                    f"The sites may fall into {versions} groups, but {against}.",
                    versions,
                )
        if chosen > max(allowed, self.recorded):
            chosen, possible = 1, allowed * (allowed > 1)
            doubt = (
                f"There are more than max_versions = {allowed} groups of sites; raise that limit."
            )
        if chosen == 1:
            reason = f"One continuous spread fits the {sites} sites better than any groups do."
            return Judged(Verdict(UNSURE if doubt else ONE, 1, name, doubt or reason), possible)
        reason = (
            f"The {sites} sites fall into {chosen} groups, which no continuous spread explains."
        )
        if chosen == self.recorded:
            reason = f"The records in known_version name {chosen} versions."
        return Judged(Verdict(SEVERAL, chosen, name, f"{reason} {doubt}".strip()))
