"""Settling a sample's model: each arm's form and versions, and the curves that all arms get."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lvsim.families import Family
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arm_fit import Form
from lvsim.model.choice import thresholds as limit
from lvsim.model.choice.bends import simplified
from lvsim.model.choice.candidates import Candidate, Candidates
from lvsim.model.choice.verdict import Judgement, judge
from lvsim.model.choice.view import ArmView
from lvsim.model.curves import Curve, Names, look_up, new_curve
from lvsim.model.design import standardize
from lvsim.model.options import Options
from lvsim.model.outcomes import check_outcome, family_of
from lvsim.model.parallel import each_arm
from lvsim.model.sample import Sample

Count = int | str | None  # an arm's versions: a number, "bic", or None for "auto"


class Structure(NamedTuple):
    """All of the model that is settled before any arm is fitted in full."""

    forms: tuple[Form, ...]  # per arm
    curves: tuple[Curve, ...] = ()
    chosen: bool = False  # whether the data had a say in it


class Choices(NamedTuple):
    """By the arm's label: what the data chose, for the arms where they chose anything."""

    chosen: dict[Any, Candidate]
    judgements: dict[Any, Judgement]


def _named_curves(sample: Sample, options: Options) -> list[Names]:
    if not isinstance(options.curves, tuple):
        return []
    return look_up(options.curves, sample.covariates.names + sample.gate.names)


def _candidates(
    sample: Sample, rows: Array, options: Options, choose: bool
) -> tuple[Candidates, Family | None]:
    """With `choose`, all that the options leave open is chosen from the data."""
    spike = options.spike if options.spike is not None or choose else "none"
    free = options.curves == "auto" or (options.curves is None and choose)
    family, curves = (
        family_of(sample, options, choose),
        None if free else _named_curves(sample, options),
    )
    # A family whose tail runs in Python is too slow to be tried unasked.
    quick = (family is None or family.compiled_tail) and sample.size is None and sample.site is None
    default = "auto" if choose and options.spike is None and quick else "none"
    cuts = [default if each is None else each for each in (options.floor, options.ceiling)]
    view = ArmView(sample, rows, spike, *cuts)
    for form in view.forms(family) if family or sample.size is not None else []:
        check_outcome(form.family, sample, form.spike, rows)
    return Candidates(view, family, curves, options), family


def judge_arm(sample: Sample, rows: Array, options: Options, most: int) -> Judgement:
    return judge(*_candidates(sample, rows, options, True), most)


def choose(
    sample: Sample, rows: dict[Any, Array], versions: Sequence[Count], options: Options
) -> Choices:
    most = options.max_versions

    def choice(arm: tuple[Array, Count]) -> Judgement | Candidate | None:
        members, count = arm
        if count is None and options.method.penalised and not options.uses_truth:
            return judge_arm(sample, members, options, most)
        if not options.asks_to_choose:
            return None
        candidates, family = _candidates(sample, members, options, False)
        count = 1 if options.method.one_version else count
        if not isinstance(count, int):
            return judge(candidates, family, most).chosen
        several = 1 < count <= candidates.most_versions
        return candidates.several(count) if several else candidates.one

    choices, arms = Choices({}, {}), list(zip(rows.values(), versions, strict=True))
    for label, found in zip(rows, each_arm(choice, arms, len(sample.arm), options), strict=True):
        if isinstance(found, Judgement):
            choices.judgements[label], choices.chosen[label] = found, found.chosen
        elif found is not None:
            choices.chosen[label] = found
    return choices


def _supports(candidate: Candidate, curve: Curve) -> bool:
    """Whether an arm can take a product that another arm chose.

    It cannot if one covariate hardly varies among the rows where the other is high. The product's
    coefficient would then be a guess, and be applied to the units of all arms.
    """
    if len(set(curve.names)) < 2 or curve.key in candidate.names:
        return True
    covariates = candidate.view.sample.covariates
    term, linear = curve.terms(covariates)[0], standardize(covariates.values).values.T
    return bool(np.var(term - linear @ np.linalg.lstsq(linear, term)[0]) > limit.LEAST_VARIANCE)


def structure_of(sample: Sample, options: Options, chosen: dict[Any, Candidate]) -> Structure:
    """`chosen` holds the models that the data chose, by the arm's label."""
    given, forms = None, []
    for label in sample.labels:
        if label in chosen:
            form = chosen[label].form
            linear_normal = chosen[label].fit.linear and form.family.name == "normal"
            # A family or a spike that the user asked for is taken at its word.
            guessed = options.family in (None, "auto") and form.family.link != "logit"
            forms.append(form._replace(calibrated=guessed and not linear_normal))
        else:
            given = given or family_of(sample, options, False)
            assert given is not None
            spike = options.spike if isinstance(options.spike, float) else None
            forms.append(Form(given, spike, False, *options.cuts))
    if not (chosen or isinstance(options.curves, tuple)):
        return Structure(tuple(forms))
    named = _named_curves(sample, options)
    found = simplified(
        [names for each in chosen.values() for names in each.names if names not in named]
    )
    covariates = sample.all_covariates() if named or found else sample.covariates
    curves = [new_curve(names, covariates) for names in named]
    for curve in (new_curve(names, covariates) for names in found):
        terms = len(sample.covariates.names) + 1 + sum(len(each.trend) for each in (*curves, curve))
        fits = (each.fit for each in chosen.values())
        room = all(
            fit.arm.rows >= limit.ROWS_PER_SHARED_TERM * terms * len(fit.resp) for fit in fits
        )
        if room and all(_supports(each, curve) for each in chosen.values()):
            curves.append(curve)
    return Structure(tuple(forms), tuple(curves), bool(chosen))
