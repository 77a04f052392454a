"""Algorithm 1 on checked input: the treatment model, then a mixture for each arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lvsim.errors import InputError, check_choice
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.cached import cached_property
from lvsim.model.choice.candidates import Candidate
from lvsim.model.choice.criteria import Criteria
from lvsim.model.choice.criteria import choose as by_bic
from lvsim.model.choice.kinds import verdicts_of
from lvsim.model.choice.plan import Choices, Count, Plan, choose, make_plan
from lvsim.model.choice.verdict import Judgement, Verdict
from lvsim.model.curves import Names, curved_design, term_names
from lvsim.model.design import Population, standardize
from lvsim.model.forms import ArmFitter, check_size
from lvsim.model.mixture.arm import most_versions
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import Options, rows_needed
from lvsim.model.propensity import Propensity, fit_propensity
from lvsim.model.sample import Sample
from lvsim.model.search import agree
from lvsim.model.seeds import Seed, branch
from lvsim.model.threads import each_arm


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
    judgements: dict[Any, Judgement]  # per arm, when the verdict chose its versions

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

    @cached_property
    def verdicts(self) -> dict[Any, Verdict]:
        """Those that chose the arms' versions; none if the versions were settled otherwise."""
        return verdicts_of(self.judgements, self.control) if self.judgements else {}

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
    choices: Choices | None = None,
) -> Models:
    """Algorithm 1 on checked input. A number of versions that is to be chosen is at most `most`.

    A `plan`, or the `choices` from which one follows, spares the data from choosing again.
    """
    find_control(options.control, sample.labels)
    rows = {label: np.flatnonzero(sample.arm == index) for index, label in enumerate(sample.labels)}
    if choices is None:
        choices = Choices({}, {}) if plan else _choose(sample, rows, versions, options, most)
    plan = plan or make_plan(sample, options, choices.chosen)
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
    propensity = fit_propensity(everything, names, sample.arm, len(rows), options, seed)

    def fit_one(index: int) -> tuple[Mixture, list[Criteria], int]:
        label, count, start = sample.labels[index], versions[index], None
        if options.uses_truth:
            start = _true_start(
                sample, rows[label], label, count if isinstance(count, int) else None
            )
            count = len(start)
        choice = choices.chosen.get(label), choices.judgements.get(label)
        stream = branch(seed, 1 + index)
        mixture, tried = _fit_arm(sample, fitters[label], count, most, stream, start, *choice)
        return mixture, tried, count if isinstance(count, int) else mixture.versions

    fitted = each_arm(fit_one, range(len(rows)), len(sample.arm), options)
    mixtures, tried, shown = zip(*fitted, strict=True)
    arms = dict(zip(rows, mixtures, strict=True))
    criteria = {label: each for label, each in zip(rows, tried, strict=True) if each}
    return Models(
        options,
        sample,
        population,
        propensity,
        arms,
        rows,
        shown,
        criteria,
        plan,
        choices.judgements,
    )


def fit_whole(
    sample: Sample, versions: Count, options: Options, seed: Seed, most: int, start: Array | None
) -> Mixture:
    """One mixture for a sample that is a single arm."""
    choices = Choices({}, {})
    if versions is None or "auto" in (options.family, options.spike, options.curves):
        choices = _choose(sample, {0: np.arange(len(sample.arm))}, [versions], options, most)
        # A lone mixture has no verdict to explain one version, so it keeps as many as are allowed.
        if (judged := choices.judgements.get(0)) and judged.capped and judged.possible:
            choices.chosen[0] = judged.possible
    plan = make_plan(sample, options, choices.chosen)
    gate = design = curved_design(sample.covariates, plan.curves)
    if sample.gate is not sample.covariates:
        gate = curved_design(sample.gate, plan.curves)
    population = Population(design, gate, sample.size)
    fitter = ArmFitter("The sample", population, None, sample.outcome, plan.forms[0], options)
    fitter.check(versions if isinstance(versions, int) and not options.method.one_version else 1)
    choice = choices.chosen.get(0), choices.judgements.get(0)
    return _fit_arm(sample, fitter, versions, most, seed, start, *choice)[0]


def _choose(
    sample: Sample, rows: dict[Any, Array], versions: Sequence[Count], options: Options, most: int
) -> Choices:
    least = min(rows, key=lambda label: len(rows[label]))
    if len(rows[least]) < rows_needed(1, len(sample.covariates.names)):
        name = f"Arm {least!r}" if len(rows) > 1 else "The sample"
        check_size(name, len(rows[least]), 1, len(standardize(sample.covariates.values).kept))
    return choose(sample, rows, versions, options, most)


def _fit_arm(
    sample: Sample,
    fitter: ArmFitter,
    versions: Count,
    most: int,
    seed: Seed,
    start: Array | None,
    chosen: Candidate | None,
    judgement: Judgement | None,
) -> tuple[Mixture, list[Criteria]]:
    """The arm's mixture, and the criteria of all that were tried if its versions were chosen."""
    method, fit_with = fitter.options.method, partial(fitter.fit, seed=seed, start=start)
    tried = judgement.criteria if judgement else []
    usable = chosen and method.penalised and start is None
    if chosen and usable and versions in (None, chosen.mixture.versions):
        return _fit_as_chosen(sample, fitter, chosen, seed), tried
    if method.one_version or isinstance(versions, int):
        return fit_with(versions if isinstance(versions, int) and not method.one_version else 1), []
    return by_bic(fit_with, min(most, most_versions(fitter.arm)))


def _fit_as_chosen(sample: Sample, fitter: ArmFitter, chosen: Candidate, seed: Seed) -> Mixture:
    """The versions that the choice found, on all the arm's rows and with the user's options."""
    versions = chosen.mixture.versions
    if versions == 1:
        return fitter.fit(1, seed)
    start = chosen.start_for(sample.take(fitter.rows))
    if fitter.arm.likelihood.least_squares and not chosen.view.thinned:
        # The usual search comes first, so that asking for this many versions gives the same fit.
        usual = fitter.fit(versions, seed)
        if agree(usual.responsibilities, start.T):
            return usual
    return fitter.fit(versions, seed, start, replace(fitter.options, starts=1))


def find_control(control: Any, labels: tuple[Any, ...]) -> Any:
    """The label that `control` names, which a command line or a study file gives as text."""
    if control is None or control in labels:
        return labels[0 if control is None else labels.index(control)]
    by_text = {str(label): label for label in labels}
    return by_text[check_choice("control arm", str(control), by_text)]


def _true_start(sample: Sample, rows: Array, label: Any, versions: int | None) -> Array:
    if sample.true_version is None:
        raise InputError("The method 'oracle' and the start 'truth' need `true_version`.")
    groups = sample.true_version[rows]
    present = np.bincount(groups).nonzero()[0]
    if versions not in (None, len(present)):
        raise InputError(
            f"Arm {label!r} has rows of {len(present)} true version(s), not {versions}, so the "
            "truth cannot stand in for the responsibilities."
        )
    return (groups == present[:, None]).astype(np.float64)
