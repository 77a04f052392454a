"""Algorithm 1 on checked input: the treatment model, then a mixture for each arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arm_fit import fit_arm
from lvsim.model.choice.criteria import Criteria, choose
from lvsim.model.design import Design, Population, standardize
from lvsim.model.mixture.arm import Arm, new_arm
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.starts import indicators
from lvsim.model.options import Options, rows_needed
from lvsim.model.propensity import Propensity, fit_propensity
from lvsim.model.sample import Sample
from lvsim.model.seeds import Seed, child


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

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.sample.labels

    @property
    def propensity(self) -> Array:
        """(n, J): each unit's probability of each treatment."""
        return self.treatment_model.prob.T

    def clusters(self, treatment: Any) -> int:
        """How many clusters the arm's rows lie in; without clusters, how many rows it has."""
        cluster, rows = self.sample.cluster, self.rows[treatment]
        return len(rows if cluster is None else np.unique(cluster[rows]))


def fit_sample(
    sample: Sample,
    versions: Sequence[int | None],
    options: Options,
    seed: Seed,
    most: int = 1,
) -> Models:
    """Algorithm 1 on checked input. None for an arm's versions chooses them, up to `most`."""
    gate = design = everything = standardize(sample.covariates.values)
    names = sample.covariates.names
    if sample.gate is not sample.covariates:
        gate = standardize(sample.gate.values)
        # The treatment model sees every covariate; those given twice drop out as collinear.
        everything = standardize(np.vstack((sample.covariates.values, sample.gate.values)))
        names += sample.gate.names
    rows = {label: np.flatnonzero(sample.arm == index) for index, label in enumerate(sample.labels)}
    for (label, members), count in zip(rows.items(), versions, strict=True):
        check_size(f"Arm {label!r}", len(members), count, design, options)
    propensity = fit_propensity(everything, names, sample.arm, len(rows), options, child(seed, 0))

    arms, criteria, shown = {}, {}, []
    for index, (label, members) in enumerate(rows.items()):
        count, start = versions[index], None
        if options.uses_truth:
            start = _true_start(sample, members, label, count)
            count = len(start)
        part = design.subset(members)
        arm = new_arm(
            part, part if gate is design else gate.subset(members), sample.outcome[members]
        )
        arms[label], tried = fit_or_choose(
            arm, count, most, options, child(seed, 1 + index), start, part.to_parent[:, 0]
        )
        shown.append(count or arms[label].versions)
        if tried:
            criteria[label] = tried
    population = Population(design, gate)
    return Models(options, sample, population, propensity, arms, rows, tuple(shown), criteria)


def fit_or_choose(
    arm: Arm,
    versions: int | None,
    most: int,
    options: Options,
    seed: Seed,
    start: Array | None,
    centre: Array | None = None,
) -> tuple[Mixture, list[Criteria]]:
    fit_with = partial(fit_arm, arm, options=options, seed=seed, start=start, centre=centre)
    if options.method.one_version:
        return fit_with(1), []
    if versions is not None:
        return fit_with(versions), []
    return choose(fit_with, min(most, arm.rows // rows_needed(1, len(arm.design.kept) - 1)))


def check_size(
    name: str, rows: int, versions: int | None, design: Design, options: Options
) -> None:
    count = 1 if versions is None or options.method.one_version else versions
    terms = len(design.kept)
    if rows < (needed := rows_needed(count, terms - 1)):
        raise InputError(
            f"{name} has {rows} rows, but {count} version(s) of {terms} coefficients need at "
            f"least {needed}. Ask for fewer versions or covariates."
        )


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
