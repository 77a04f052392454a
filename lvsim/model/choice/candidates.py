"""The best model of an arm for each number of versions, over the forms and the curves."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lvsim.families import FAMILIES, Family
from lvsim.families.contract import given_to
from lvsim.families.flat import FLAT
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arm_fit import ArmFitter, Form
from lvsim.model.choice import thresholds as limit
from lvsim.model.choice.bends import CurveFinder, simplified
from lvsim.model.choice.clumps import Clumps, completed, measure
from lvsim.model.choice.criteria import Criteria, criteria
from lvsim.model.choice.view import ArmView
from lvsim.model.curves import Curve, Names, curved_design, new_curve, with_curves
from lvsim.model.design import Population, standardize
from lvsim.model.mixture.arm import expert_means, log_sum_exp, most_versions, predictors
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.mixture.starts import groups_of, soften
from lvsim.model.options import Options, resolve
from lvsim.model.parallel import cached_property
from lvsim.model.sample import Sample

_SCORING_STEPS = 8
_SEARCH = resolve("stable", se=False, tol=1e-6, max_iter=100)


@dataclass(frozen=True, eq=False)
class Candidate:
    form: Form
    curves: tuple[Curve, ...]
    fit: ArmFit
    population: Population
    view: ArmView

    @cached_property
    def criteria(self) -> Criteria:
        return criteria(self.fit, self.view.sample_for(self.form.family)[1])

    @cached_property
    def score(self) -> float:
        """Lower is better. A fit that failed or collapsed has no honest likelihood."""
        if self.fit.collapsed or not np.isfinite(self.criteria.bic):
            return np.inf
        unusual = self.form.family is not FAMILIES["normal"]
        return self.criteria.bic + limit.HANDICAP * unusual + limit.WILD_HANDICAP * self._is_wild()

    def _units(self, sample: Sample) -> Population:
        (design, gate, _), sample = self.population, self.view.arranged(sample)
        terms = with_curves(sample.covariates, self.curves)
        return Population(design.at(terms), gate.at(sample.gate.values), sample.size)

    def _is_wild(self) -> bool:
        """A log link or a curve can fit the arm well, and run away at another arm's covariates."""
        fit, (low, high) = self.fit, self.view.range
        if not len(self.view.outside.arm) or (fit.arm.family.linear and not self.curves):
            return False
        units, (coef, shape, _) = self._units(self.view.outside), fit.parts
        with np.errstate(all="ignore"):
            means = expert_means(fit.arm, predictors(fit.arm, coef, units), shape, units.size)
            distance = np.abs(fit.resp.mean(axis=1) @ means - (low + high) / 2)
        return not distance.max() < high - low

    def relief(self, simpler: "Candidate") -> float:
        """What BIC overcharges for the parameters that this mixture has beyond a simpler model.

        It counts all n rows toward each. A version with the share s informs its own parameters, and
        its gate's, as n s (1 - s) rows would.
        """
        fit, added = self.fit, self.fit.versions - simpler.fit.versions
        shares = np.sort(fit.resp.mean(axis=1))[:added]
        informing = np.maximum(shares * (1 - shares), min(limit.LEAST_ROWS / fit.arm.rows, 0.25))
        extra = max(self.fit.parameters - simpler.fit.parameters, 0)
        if simpler.fit.versions > 1:  # With its own slopes, a third version easily overfits.
            extra = min(extra, added * (fit.layout.gate_terms + 1))
        return float(-extra * np.log(informing).mean())

    @cached_property
    def clumps(self) -> Clumps:
        with np.errstate(all="ignore"):
            return measure(self.fit, self.view)

    @property
    def reach(self) -> float:
        """How far apart the lowest and the highest version lie, in the outcome's units."""
        return float(np.ptp(self.fit.residuals.mean(axis=1)))

    @property
    def names(self) -> list[Names]:
        return [curve.key for curve in self.curves]

    @property
    def start(self) -> Array:
        return soften(self.fit.responsibilities.T)

    def start_for(self, sample: Sample) -> Array:
        """The (K, n) responsibilities of any rows, such as all of a long arm's."""
        fit, units = self.fit, self._units(sample)
        arm = fit.arm
        coef, shape, _ = fit.parts
        arguments = sample.outcome, predictors(arm, coef, units), *arm.likelihood.natural(shape)
        given = given_to(arm.family, sample.size)
        if sample.event is not None:
            given = {"side": 1 - sample.event}
        with np.errstate(all="ignore"):
            density = arm.family.log_density(*arguments, **given)
        joint = np.nan_to_num(density, nan=0, posinf=0, neginf=-1e30)
        joint += fit.log_gate(units)
        resp = np.exp(joint - log_sum_exp(joint))
        return soften(resp / resp.sum(axis=0))


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def _by_link(forms: list[Form]) -> list[list[Form]]:
    links = dict.fromkeys(form.family.link for form in forms)
    return [[form for form in forms if form.family.link == link] for link in links]


def _looks_normal(candidate: Candidate) -> bool:
    """Whether a fit with a cut leaves so little skew and kurtosis that free tails could not win."""
    if not candidate.fit.censored:
        return False
    residual, resp = completed(candidate.fit, candidate.view)
    z, rows = residual * np.exp(-candidate.fit.parts.shape), resp.sum(axis=1) + 1
    skews, peaks = np.vecdot(resp, z * (z * z - 3)), np.vecdot(resp, z * z * (z * z - 6) + 3)
    return bool(np.sum((skews**2 / 6 + peaks**2 / 24) / rows) < limit.LOOKS_NORMAL)


def _best_form(forms: list[Form], fit: Callable[[Form], Candidate]) -> Candidate:
    """Normal noise comes first, since it may settle what a pile is and so save the other fits."""
    normal = [fit(form) for form in forms if form.family is FAMILIES["normal"]]
    enough = min((each.score for each in normal), default=0) + limit.SETTLES_A_PILE
    lost = [each.form[1:] for each in normal if each.score > enough or _looks_normal(each)]
    others = (f for f in forms if f.family is not FAMILIES["normal"] and f[1:] not in lost)
    return best_of((*normal, *map(fit, others)))


class Candidates:
    """`family` and `curves` are those that the user fixed; None leaves them to be chosen."""

    def __init__(
        self, view: ArmView, family: Family | None, curves: list[Names] | None, options: Options
    ) -> None:
        self.view, self.forms, self._curves = view, view.forms(family), curves
        self._options = replace(_SEARCH, share_curves=options.share_curves)
        self._finder = CurveFinder(view.sample.covariates, view.sample.cluster)
        # While the model is being chosen the gate stays linear, so that it cannot cut up a curve.
        self._gate = standardize(view.sample.gate.values)
        self._populations: dict[tuple[Names, ...], tuple[tuple[Curve, ...], Population]] = {}

    def fit(
        self, form: Form, curves: list[Names], versions: int, start: Array | None = None
    ) -> Candidate:
        """From `start`, or else by the whole search of `stable`."""
        fitter, built = self._fitter(form, curves)
        options = self._options if start is None else replace(self._options, starts=1)
        with np.errstate(all="ignore"):
            return Candidate(
                form, built, fitter.fit(versions, 0, start, options), fitter.population, self.view
            )

    def _fitter(self, form: Form, curves: list[Names]) -> tuple[ArmFitter, tuple[Curve, ...]]:
        sample, key = self.view.sample, tuple(curves)
        if key not in self._populations:
            own = [names for names in curves if set(names) <= set(sample.covariates.names)]
            built = tuple(new_curve(names, sample.covariates) for names in own)
            same = sample.gate is sample.covariates and not built
            design = self._gate if same else curved_design(sample.covariates, built)
            self._populations[key] = built, Population(design, self._gate, sample.size)
        (built, population), sample = self._populations[key], self.view.sample_for(form.family)[0]
        rows = np.arange(len(sample.arm))
        return ArmFitter("The arm", population, sample, rows, form, self._options), built

    def _refit(self, old: Candidate, form: Form, curves: list[Names]) -> Candidate:
        return self.fit(form, curves, old.fit.versions, old.start)

    def _with_more_curves(self, best: Candidate) -> Candidate:
        for _ in range(2 if self._curves is None else 0):
            if not (more := self._finder.more(best.fit, best.names)):
                break
            best = best_of((best, self._refit(best, best.form, simplified(best.names + more))))
        return best

    def _with_fewer_curves(self, best: Candidate) -> Candidate:
        """A gate bends the versions' joint mean, so one version may need curves that two do not."""
        if self._curves is None and best.curves:
            best = best_of((self._refit(best, best.form, []), best))
            for names in best.names if len(best.names) > 1 else []:
                fewer = [other for other in best.names if other != names]
                best = best_of((self._refit(best, best.form, fewer), best))
        return best

    def _best_of_link(
        self, forms: list[Form], fit: Callable[[Form, list[Names]], Candidate]
    ) -> Candidate:
        """The best of these forms, which have one link, with curves of its own."""
        best = self._with_more_curves(_best_form(forms, lambda f: fit(f, self._curves or [])))
        if len(best.names) > len(self._curves or []):
            return _best_form(forms, lambda f: best if f == best.form else fit(f, best.names))
        return best

    def singles(self, forms: list[Form]) -> list[Candidate]:
        """For each link, the best of these forms with one version."""
        return [self._best_of_link(own, partial(self.fit, versions=1)) for own in _by_link(forms)]

    @cached_property
    def _singles(self) -> list[Candidate]:
        return self.singles(self.forms)

    @property
    def one(self) -> Candidate:
        return best_of(self._singles)

    @cached_property
    def most_versions(self) -> int:
        return most_versions(self.one.fit.arm)

    def _scout(self, like: Candidate, versions: int) -> Candidate:
        """The whole search, with the link and curves of `like`, in the normal family if it may."""
        normal = [form for form in self.forms if form.family is FAMILIES["normal"]]
        form = normal[0] if normal and like.form.family.link == "identity" else like.form
        return self.fit(form, like.names, versions)

    def several(self, versions: int, simpler: Candidate | None = None) -> Candidate:
        """The best mixture. Given the `simpler` model that it is to beat, the other forms are
        tried only if it may hold clumps."""
        like = simpler or self.one
        found = [self._scout(like, versions)]
        if versions == 2 or simpler is None:
            # A search may fit its experts to outliers or to a changing spread, and miss versions
            # that lie one above the other. And counts may vary less than any family of counts can.
            single = self.one.fit
            layers = single.outside(groups_of(single.residual[0], versions), 1 / versions)
            found.append(self.fit(self.one.form, self.one.names, versions, layers))
            if like.form.family.discrete and self._singles[0] is not like:
                found.append(self._scout(self._singles[0], versions))
        sound = [each for each in found if each.score < np.inf]
        hopeful = [
            each for each in sound if simpler is None or each.clumps.gap > limit.NEARLY_APART
        ]
        if not hopeful:
            return best_of(found)
        best = self._with_more_curves(self._with_fewer_curves(best_of(hopeful)))
        others = [self._in_forms(best, own) for own in _by_link(self.forms)]
        best = self._with_more_curves(best_of((best, *others)))
        # An evident valley cannot be explained away by a mixture that has none.
        evident = simpler and best.score < np.inf and best.clumps.valley > limit.EVIDENT
        return best if evident else best_of((best, *found))

    def _in_forms(self, best: Candidate, forms: list[Form]) -> Candidate:
        """The same versions in the best of these forms. Another link needs other curves."""
        if forms[0].family.link != best.form.family.link:
            return self._best_of_link(forms, partial(self._refit, best))
        return _best_form(
            forms, lambda f: best if f == best.form else self._refit(best, f, best.names)
        )

    def flat(self, simpler: Candidate) -> Candidate:
        """`simpler` with flat-topped noise, which two overlapping versions can imitate."""
        return self._refit(simpler, Form(FLAT, self.view.spike), simpler.names)


def _loglik(y: Array, design: Array, of_spread: Array) -> float:
    """The highest that Fisher scoring reaches, with the log variance linear in `of_spread`."""
    log_variance, best = np.zeros(len(y)), -np.inf
    regress = np.linalg.pinv(of_spread @ of_spread.T) @ of_spread
    for _ in range(_SCORING_STEPS):
        weights = np.exp(-log_variance)
        weighted = design * weights
        squares = weights * (y - np.linalg.solve(weighted @ design.T, weighted @ y) @ design) ** 2
        level = squares.mean() + 1e-300
        best = max(best, -np.sum(log_variance + np.log(2 * np.pi * np.e * level)) / 2)
        step = regress @ (np.minimum(squares / level, 9) - 1) @ of_spread
        log_variance = np.clip(log_variance + step, -8, 8)
    return float(best)


def widening_bic(single: Candidate) -> float:
    """The BIC of `single` with a spread that follows one covariate or all, as a rival to versions.

    Outcomes that fan out can be fitted by two or three lines that cross, and among a few hundred
    rows those can pass for clumps.
    """
    fit, view = single.fit, single.view
    arm, linear = fit.arm, fit.arm.design.values[fit.arm.design.kept < fit.arm.design.straight]
    if len(linear) < 2 or arm.family.discrete or not (arm.family.linear or fit.censored):
        return np.inf
    y = completed(fit, view)[0][0] if fit.censored else arm.outcome[0, : arm.rows]
    likeliest = 1 + np.abs(linear[1:] @ np.abs(y)).argmax()
    rest = view.sample_for(arm.family)[1] - arm.rows * np.log(arm.scale)
    rest += fit.spike.loglik if fit.spike else 0.0
    others: float = len(arm.design.kept) + (len(fit.spike.coef) if fit.spike else 0)
    if fit.censored:  # It gains as much as normal noise would on the completed outcomes.
        rest = single.criteria.loglik - _loglik(y, arm.design.values, linear[:1])
        others = fit.parameters - 1
    return min(
        (others + len(terms)) * np.log(len(view.place))
        - 2 * (_loglik(y, arm.design.values, terms) + rest)
        for terms in (linear[[0, likeliest]], linear)
    )
