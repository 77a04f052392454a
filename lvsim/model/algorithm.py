"""Algorithm 1 on checked input: the treatment model, then a mixture for each arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import InputError, check_choice
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice.criteria import Criteria, choose
from lvsim.model.curves import Curve, Names, curved_design, look_up, new_curve, term_names
from lvsim.model.design import Population
from lvsim.model.forms import ArmFitter, Form
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.starts import indicators
from lvsim.model.options import Options
from lvsim.model.outcomes import family_of
from lvsim.model.propensity import Propensity, fit_propensity
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed, child

Count = int | str | None  # an arm's versions: a number, "bic", or None for "auto"


class Plan(NamedTuple):
    """All of the model that is settled before any arm is fitted."""

    forms: tuple[Form, ...]  # per arm
    curves: tuple[Curve, ...] = ()


@dataclass(frozen=True, repr=False, eq=False)
class Models:
    """The treatment model and one mixture for each arm."""

    options: Options
    sample: Sample
    population: Population
    treatment_model: Propensity
    arms: dict[Any, Mixture]
    rows: dict[Any, Array]  # each arm's row numbers
    shown: tuple[int, ...]  # versions reported per arm; more than are fitted only under `pooled`
    criteria: dict[Any, list[Criteria]]  # per arm, when its versions were chosen
    plan: Plan

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.sample.labels

    @property
    def propensity(self) -> Array:
        """(n, J): each unit's probability of each treatment."""
        return self.treatment_model.prob.T

    @property
    def control(self) -> Any:
        """The treatment that effects are taken against."""
        return find_control(self.options.control, self.labels)

    @property
    def curves(self) -> list[Names]:
        """The curves in use: one covariate for a spline, and two for a product."""
        return [curve.names for curve in self.plan.curves]

    def clusters(self, treatment: Any) -> int:
        """How many clusters the arm's rows lie in; without clusters, how many rows it has."""
        cluster, rows = self.sample.cluster, self.rows[treatment]
        return len(rows if cluster is None else np.unique(cluster[rows]))


def fit_sample(
    sample: Sample,
    versions: Sequence[Count],
    options: Options,
    seed: Seed,
    most: int = 1,
    plan: Plan | None = None,
) -> Models:
    """Algorithm 1 on checked input. A number of versions that is to be chosen is at most `most`."""
    find_control(options.control, sample.labels)
    rows = {label: np.flatnonzero(sample.arm == index) for index, label in enumerate(sample.labels)}
    plan = plan or make_plan(sample, options)
    gate = design = everything = curved_design(sample.covariates, plan.curves)
    given = sample.covariates
    if sample.gate is not sample.covariates:
        gate = curved_design(sample.gate, plan.curves)
        # The treatment model sees every covariate; those given twice drop out as collinear.
        everything = curved_design(given := sample.all_covariates(), plan.curves)
    population, fitters = Population(design, gate, sample.size), {}
    for (label, members), count, form in zip(rows.items(), versions, plan.forms, strict=True):
        name, outcome = f"Arm {label!r}", sample.outcome[members]
        fitters[label] = ArmFitter(name, population, members, outcome, form, options)
        fitters[label].check(
            count if isinstance(count, int) and not options.method.one_version else 1
        )
    names = given.names + term_names(given, plan.curves)
    propensity = fit_propensity(everything, names, sample.arm, len(rows), options, child(seed, 0))

    arms, criteria, shown = {}, {}, []
    for index, (label, fitter) in enumerate(fitters.items()):
        count, start = versions[index], None
        if options.uses_truth:
            start = _true_start(
                sample, rows[label], label, count if isinstance(count, int) else None
            )
            count = len(start)
        arms[label], tried = fit_or_choose(fitter, count, most, child(seed, 1 + index), start)
        shown.append(count if isinstance(count, int) else arms[label].versions)
        if tried:
            criteria[label] = tried
    return Models(options, sample, population, propensity, arms, rows, tuple(shown), criteria, plan)


def fit_whole(
    sample: Sample, versions: Count, options: Options, seed: Seed, most: int, start: Array | None
) -> Mixture:
    """One mixture for a sample that is a single arm."""
    plan = make_plan(sample, options)
    gate = design = curved_design(sample.covariates, plan.curves)
    if sample.gate is not sample.covariates:
        gate = curved_design(sample.gate, plan.curves)
    population = Population(design, gate, sample.size)
    fitter = ArmFitter("The sample", population, None, sample.outcome, plan.forms[0], options)
    fitter.check(versions if isinstance(versions, int) and not options.method.one_version else 1)
    return fit_or_choose(fitter, versions, most, seed, start)[0]


def make_plan(sample: Sample, options: Options) -> Plan:
    family = family_of(sample, options, False)
    assert family is not None
    spike = options.spike if isinstance(options.spike, float) else None
    curves: tuple[Curve, ...] = ()
    if isinstance(options.curves, tuple):
        given = sample.all_covariates()
        curves = tuple(new_curve(names, given) for names in look_up(options.curves, given.names))
    return Plan((Form(family, spike),) * len(sample.labels), curves)


def fit_or_choose(
    fitter: ArmFitter, versions: Count, most: int, seed: Seed, start: Array | None
) -> tuple[Mixture, list[Criteria]]:
    fit_with = partial(fitter.fit, seed=seed, start=start)
    if fitter.options.method.one_version:
        return fit_with(1), []
    if isinstance(versions, int):
        return fit_with(versions), []
    return choose(fit_with, min(most, fitter.most_versions))


def find_control(control: Any, labels: tuple[Any, ...]) -> Any:
    """The label that `control` names, which a command line or a study file gives as text."""
    if control is None or control in labels:
        return labels[0 if control is None else labels.index(control)]
    by_text = {str(label): label for label in labels}
    return by_text[check_choice("control arm", str(control), by_text)]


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
