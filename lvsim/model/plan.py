"""Algorithm 1 on a checked sample: the treatment model, then a mixture for each arm."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lvsim.errors import InputError, RowError, check_choice, check_count
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arm_fit import ArmFitter, check_size
from lvsim.model.choice.candidates import Candidate
from lvsim.model.choice.criteria import Criteria, by_bic
from lvsim.model.choice.structure import Choices, Count, Structure, choose, structure_of
from lvsim.model.choice.verdict import Judgement, Verdict, verdicts_of
from lvsim.model.curves import Curve, Names, curved_design, population_of, term_names, with_curves
from lvsim.model.design import Population, standardize
from lvsim.model.logits import Propensity, fit_propensity, log_size
from lvsim.model.mixture.arm import most_versions
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import MAX_VERSIONS, Options, rows_needed
from lvsim.model.outcomes import check_censoring
from lvsim.model.parallel import cached_property, each_arm
from lvsim.model.sample import Sample
from lvsim.model.search import agree
from lvsim.model.seeds import Seed, branch
from lvsim.model.survival import PseudoValues, pseudo_values, with_horizon

Versions = int | str | Sequence[int | str] | Mapping[Any, int | str]
Shared = dict[Any, tuple[Population, Propensity]]
Result = TypeVar("Result")


@dataclass(frozen=True, repr=False, eq=False)
class CausalModel:
    """The treatment model and one mixture for each arm. The dicts go by the arm's label."""

    options: Options
    sample: Sample
    control: Any  # the treatment that effects are taken against
    structure: Structure
    population: Population
    treatment_model: Propensity
    arms: dict[Any, ArmFit]
    rows: dict[Any, Array]  # each arm's places in the sample
    shown: tuple[int, ...]  # versions reported per arm; more than are fitted only under `pooled`
    criteria: dict[Any, list[Criteria]]  # where the versions were chosen
    judgements: dict[Any, Judgement]  # where the verdict chose them

    @cached_property
    def verdicts(self) -> dict[Any, Verdict]:
        """Those that chose the arms' versions; none if the versions were settled otherwise."""
        return verdicts_of(self.judgements, self.control) if self.judgements else {}

    @cached_property
    def pseudo_values(self) -> dict[Any, PseudoValues]:
        """Each arm's, if the outcome is a time that may be censored."""
        arms = {} if self.sample.event is None else self.rows
        return {label: pseudo_values(self.sample, rows) for label, rows in arms.items()}

    @cached_property
    def outcome(self) -> Array:
        """What the estimators average: the outcome, or for times their pseudo-values."""
        outcome = (
            self.sample.outcome if self.sample.event is None else np.empty(len(self.sample.arm))
        )
        for label, found in self.pseudo_values.items():
            outcome[self.rows[label]] = found.values
        return outcome

    @property
    def robust(self) -> bool:
        """Whether the ordinary effect is guarded against a wrong model by default."""
        return self.structure.chosen or self.sample.event is not None

    @property
    def plain(self) -> "CausalModel":
        """The model of the rows, which one of sites holds beside its own."""
        return self

    @property
    def curves(self) -> list[Names]:
        """The curves in use: one covariate for a spline, and two for a product."""
        return [curve.names for curve in self.structure.curves]

    @cached_property
    def clusters(self) -> dict[Any, int]:
        """How many clusters each arm's rows lie in; without clusters, how many rows it has."""
        cluster = self.sample.cluster
        return {
            label: len(rows if cluster is None else np.unique(cluster[rows]))
            for label, rows in self.rows.items()
        }

    @cached_property
    def with_errors(self) -> list[Any]:
        """The arms whose fits have what standard errors need."""
        return [k for k, fit in self.arms.items() if fit.curvature and self.clusters[k] > 1]

    def refuse_failed(self, purpose: str) -> None:
        for label, fit in self.arms.items():
            if fit.status == "failed":
                raise InputError(f"Arm {label!r} has no fit {purpose}: {fit.message}.")


class Plan:
    """All that the data sets of one shape have in common, settled once to fit many of them.

    The shape is the arms' `labels`, each arm's number of versions or the rule for it, and the
    options. A `structure`, or the `choices` from which one follows, spares the data from choosing
    the families, the spikes and the curves.
    """

    def __init__(
        self,
        labels: tuple[Any, ...],
        versions: Versions,
        options: Options,
        structure: Structure | None = None,
        choices: Choices | None = None,
    ) -> None:
        self.labels, self.options, self.structure = labels, options, structure
        self.counts = _per_arm(versions, labels)
        self.control = find_control(options.control, labels)
        self._names = [f"Arm {label!r}" for label in labels]
        open_ = None in self.counts or options.asks_to_choose
        self._choices = choices or (None if open_ and not structure else Choices({}, {}))

    def fit(self, sample: Sample, seed: Seed, shared: Shared | None = None) -> CausalModel:
        """The whole of Algorithm 1. Plans that fit one sample may be given one `shared` dict."""
        return in_callers_rows(self._fit, sample, seed, {} if shared is None else shared)

    def fit_mixture(self, sample: Sample, seed: Seed, start: Array | None = None) -> ArmFit:
        """For a sample that is a single arm, from the (K, n) `start` if there is one."""
        return in_callers_rows(self._fit_mixture, sample, seed, start)

    def _fit(self, sample: Sample, seed: Seed, shared: Shared) -> CausalModel:
        options, labels = self.options, self.labels
        sample = with_horizon(sample, options.horizon)
        rows = {label: (sample.arm == index).nonzero()[0] for index, label in enumerate(labels)}
        choices = self._choose(sample, rows)
        structure = self.structure or structure_of(sample, options, choices.chosen)
        # Of the options, only `se` and `early_stopped` bear on the treatment model.
        key = (options.se, options.method.early_stopped) if not structure.curves else object()
        population, propensity = shared.get(key) or (population_of(sample, structure.curves), None)
        fitters = self._set_up(sample, structure, population, self._names, list(rows.values()))
        if propensity is None:
            propensity = _treatment_model(sample, population, structure.curves, options, seed)
            shared[key] = population, propensity

        def fit_one(index: int) -> tuple[ArmFit, list[Criteria], int]:
            label, count, start = labels[index], self.counts[index], None
            if options.uses_truth:
                start = _true_start(sample, rows[label], label, count)
                count = len(start)
            stream = branch(seed, 1 + index)
            fit, tried = self._fit_arm(sample, fitters[index], count, stream, start, choices, label)
            return fit, tried, count if isinstance(count, int) else fit.versions

        fitted = each_arm(fit_one, range(len(labels)), len(sample.arm), options)
        fits, tried, shown = zip(*fitted, strict=True)
        arms = dict(zip(labels, fits, strict=True))
        criteria = {label: each for label, each in zip(labels, tried, strict=True) if each}
        parts = structure, population, propensity, arms, rows, shown, criteria, choices.judgements
        return CausalModel(options, sample, self.control, *parts)

    def _fit_mixture(self, sample: Sample, seed: Seed, start: Array | None) -> ArmFit:
        sample = with_horizon(sample, self.options.horizon)
        choices = self._choose(sample, {0: np.arange(len(sample.arm))})
        # A lone mixture has no verdict to explain one version, so it keeps as many as are allowed.
        if (judged := choices.judgements.get(0)) and judged.capped and judged.possible:
            choices.chosen[0] = judged.possible
        structure = self.structure or structure_of(sample, self.options, choices.chosen)
        population = population_of(sample, structure.curves)
        (fitter,) = self._set_up(sample, structure, population, ["The sample"], [None])
        return self._fit_arm(sample, fitter, self.counts[0], seed, start, choices, 0)[0]

    def check_records(self, sample: Sample, rows: dict[Any, Array]) -> None:
        if sample.known_version is not None:
            for (label, members), count in zip(rows.items(), self.counts, strict=True):
                _check_known(sample.known_version, members, label, count, self.options)

    def _choose(self, sample: Sample, rows: dict[Any, Array]) -> Choices:
        """Check that the method can take the sample, and let the data choose what is left open."""
        options = self.options
        if options.method.early_stopped and not (sample.weights is None and sample.site is None):
            raise InputError(
                "The method 'published' reproduces the paper's logits, which take neither weights "
                "nor version_by. Use 'algorithm1' or 'stable'."
            )
        check_censoring(sample, options)
        self.check_records(sample, rows)
        if self._choices:
            return self._choices
        least = min(rows, key=lambda label: len(rows[label]))
        if len(rows[least]) < rows_needed(1, len(sample.covariates.names)):
            name = f"Arm {least!r}" if len(rows) > 1 else "The sample"
            check_size(name, len(rows[least]), 1, len(standardize(sample.covariates.values).kept))
        return choose(sample, rows, self.counts, options)

    def _set_up(
        self,
        sample: Sample,
        structure: Structure,
        population: Population,
        names: list[str],
        rows: Sequence[Array | None],
    ) -> list[ArmFitter]:
        options, one = self.options, self.options.method.one_version
        fitters = []
        for name, own, form, count in zip(names, rows, structure.forms, self.counts, strict=True):
            least = count if isinstance(count, int) and not one else 1
            fitters.append(ArmFitter(name, population, sample, own, form, options, least))
        return fitters

    def _fit_arm(
        self,
        sample: Sample,
        fitter: ArmFitter,
        versions: Count,
        seed: Seed,
        start: Array | None,
        choices: Choices,
        label: Any,
    ) -> tuple[ArmFit, list[Criteria]]:
        """The arm's fit, and the criteria of all that were tried if its versions were chosen."""
        method, chosen = self.options.method, choices.chosen.get(label)
        if (
            chosen
            and method.penalised
            and start is None
            and versions in (None, chosen.fit.versions)
        ):
            tried = choices.judgements[label].criteria if label in choices.judgements else []
            return _fit_as_chosen(sample, fitter, chosen, seed), tried
        if method.one_version:
            return fitter.fit(1, seed), []
        if isinstance(versions, int):
            return fitter.fit(versions, seed, start), []
        least = max(fitter.arm.assignment.recorded_versions, default=0) + 1
        most = min(self.options.max_versions, most_versions(fitter.arm))
        return by_bic(partial(fitter.fit, seed=seed, start=start), least, most)


def _treatment_model(
    sample: Sample, population: Population, curves: Sequence[Curve], options: Options, seed: Seed
) -> Propensity:
    """It sees every covariate, and those given twice drop out as collinear.

    Its weights must balance the trials or the exposure too, unless they rule a treatment out.
    """
    given, design, arms = (
        sample.all_covariates(),
        population.design,
        (sample.arm, len(sample.labels)),
    )
    if given is not sample.covariates:
        design = curved_design(given, curves, sample.weights)
    names = given.names + term_names(given, curves) if curves else given.names
    plain = fit_propensity(design, names, *arms, options, seed)
    if (size := log_size(sample.size)) is None:
        return plain
    design = standardize(np.vstack((with_curves(given, curves), size)), None, sample.weights)
    names += ("log exposure" if sample.trials is None else "log trials",)
    with suppress(InputError):
        sized = fit_propensity(design, names, *arms, options, seed)
        return plain if sized.separated and not plain.separated else sized
    return plain


def in_callers_rows(work: Callable[..., Result], sample: Sample, *arguments: Any) -> Result:
    try:
        return work(sample, *arguments)
    except RowError as error:
        if sample.origin is None:
            raise
        raise RowError(error.cause, int(sample.origin[error.row]), error.argument) from None


def _fit_as_chosen(sample: Sample, fitter: ArmFitter, chosen: Candidate, seed: Seed) -> ArmFit:
    """The versions that the choice found, on all the arm's rows and with the user's options."""
    versions, (_, site, known) = chosen.fit.versions, fitter.arm.assignment
    if versions == 1 or not (site is None and known is None):  # The choice saw neither of these.
        return fitter.fit(versions, seed)
    start = chosen.start_for(sample.take(fitter.rows))
    if fitter.arm.likelihood.least_squares and not chosen.view.thinned:
        # The usual search comes first, so that asking for this many versions gives the same fit.
        usual = fitter.fit(versions, seed)
        if agree(usual.responsibilities.T, start):
            return usual
    return fitter.fit(versions, seed, start, replace(fitter.options, starts=1))


def _check_known(known: Array, rows: Array, label: Any, count: Count, options: Options) -> None:
    most = count if isinstance(count, int) else options.max_versions
    if known[rows].max() >= most and not options.method.one_version:
        row = int(rows[np.argmax(known[rows] >= most)])
        raise RowError(
            f"known_version is {known[row]}, which is out of range: arm {label!r} has "
            f"{'' if isinstance(count, int) else 'at most '}{most} version(s), numbered from 0. "
            "Mend that row, or ask for more versions.",
            row,
            "known_version",
        )


def find_control(control: Any, labels: tuple[Any, ...], kind: str = "control arm") -> Any:
    """The label that `control` names, which a command line or a study file gives as text."""
    if control is None or control in labels:
        return labels[0 if control is None else labels.index(control)]
    by_text = {str(label): label for label in labels}
    return by_text[check_choice(kind, str(control), by_text)]


def _true_start(sample: Sample, rows: Array, label: Any, versions: Count) -> Array:
    if sample.true_version is None:
        raise InputError("The method 'oracle' and the start 'truth' need `true_version`.")
    groups = sample.true_version[rows]
    present = np.bincount(groups).nonzero()[0]
    if isinstance(versions, int) and versions != len(present):
        raise InputError(
            f"Arm {label!r} has rows of {len(present)} true version(s), not {versions}, so the "
            "truth cannot stand in for the responsibilities."
        )
    return (groups == present[:, None]).astype(np.float64)


def _count(versions: Any) -> Count:
    if isinstance(versions, str):
        if versions in ("auto", "bic"):
            return None if versions == "auto" else versions
        raise InputError(
            f"versions must be 'bic', 'auto' or whole numbers, as in (2, 2), not {versions!r}."
        )
    return check_count("versions", versions, most=MAX_VERSIONS)


def _per_arm(versions: Versions, labels: tuple[Any, ...]) -> list[Count]:
    if isinstance(versions, Mapping):
        if set(versions) != set(labels):
            raise InputError(
                f"versions names the arms {list(versions)}, but they are {list(labels)}."
            )
        return [_count(versions[label]) for label in labels]
    if isinstance(versions, str) or not isinstance(versions, Sequence | np.ndarray):
        return [_count(versions)] * len(labels)
    if len(versions) != len(labels):
        raise InputError(
            f"versions has {len(versions)} entries but there are {len(labels)} arms, "
            f"{list(labels)}. Give one number for each, or one for all."
        )
    return [_count(count) for count in versions]
