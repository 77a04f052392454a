"""Which family an outcome gets, and whether that family can take it."""

import numpy as np

from lvsim.errors import InputError, RowError
from lvsim.families import FAMILIES, Family, is_own
from lvsim.families.binomial import Binomial
from lvsim.families.contract import given_to, natural
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.options import Options
from lvsim.model.sample import Sample


def _two_values(outcome: Array) -> tuple[float, float] | None:
    if len(set(outcome[:8].tolist())) > 2:  # As is usual.
        return None
    low, high = float(outcome.min()), float(outcome.max())
    return None if np.count_nonzero((outcome > low) & (outcome < high)) else (low, high)


def family_of(sample: Sample, options: Options, choose: bool) -> Family | None:
    """The family that is asked for or implied. None leaves it to be chosen from the data."""
    asked = options.family or ("auto" if choose else None)
    family = FAMILIES.get(asked) if isinstance(asked, str) else asked
    two = _two_values(sample.outcome) if sample.size is None and sample.event is None else None
    if isinstance(options.spike, float):
        _check_spike(options.spike, sample, two)
    if two and (family is None or family is FAMILIES["binomial"]):
        return FAMILIES["binomial"] if two == (0, 1) else Binomial(two[0], two[1] - two[0])
    if family is None and sample.trials is not None:
        family = FAMILIES["binomial"]
    if family is None and asked == "auto":
        return None
    family = family or FAMILIES["normal" if sample.event is None else "weibull"]
    if sample.event is not None or {options.floor, options.ceiling} - {None, "none"}:
        _check_tail(family, sample, options)
    if two and not family.discrete:
        raise InputError(
            f"The outcome is binary ({two[0]:g} or {two[1]:g}), and the family {family.name!r} "
            "would take its two values for two versions. Use the family 'binomial'."
        )
    if family is not FAMILIES["normal"] or sample.size is not None:
        check_outcome(family, sample, "auto" if choose and options.spike is None else options.spike)
    return family


def check_censoring(sample: Sample, options: Options) -> None:
    """Refuse what cannot go with a floor, a ceiling or events, and an outcome beyond its cut."""
    if sample.event is not None:
        for name in ("spike", "floor", "ceiling"):
            if isinstance(getattr(options, name), float):
                raise InputError(
                    f"event cannot be combined with a {name}. Leave it out, and give a time that "
                    "was cut off the event 0."
                )
    for name, cut, sign in zip(("floor", "ceiling"), options.cuts, (-1, 1), strict=True):
        if sample.site is not None and getattr(options, name) not in (None, "none"):
            raise InputError(f"A {name} cannot be combined with version_by. Leave one of them out.")
        if cut is None:
            continue
        if (bad := np.flatnonzero(sign * (sample.outcome - cut) > 0)).size:
            raise RowError(
                f"The outcome is {sample.outcome[bad[0]]:g}, beyond its {name} of {cut:g}. Mend "
                f"that row, or the {name}. {len(bad):,} row(s) are like this.",
                int(bad[0]),
            )
        if sample.trials is not None or _two_values(sample.outcome):
            raise InputError(f"A binary or binomial outcome takes no {name}. Leave it out.")


def _check_tail(family: Family, sample: Sample, options: Options) -> None:
    if family.link == "logit" or type(family).cdf is Family.cdf:
        raise InputError(
            f"The family {family.name!r} cannot be censored or cut off. That needs the identity or "
            "the log link, and a method cdf(y, eta, ...)."
        )
    if family.discrete and (sample.event is not None or isinstance(options.spike, float)):
        raise InputError(
            f"The family {family.name!r} is one of counts, which can have a floor or a ceiling but "
            "not together with a spike, and cannot have an event. Choose a continuous family."
        )
    for cut in options.cuts:
        if cut is not None and not family.takes(np.array([cut]))[0]:
            raise InputError(
                f"The family {family.name!r} takes {family.support}, so it cannot be cut off at "
                f"{cut:g}. Choose another family, or give a spike in the place of the cut."
            )


def _check_spike(spike: float, sample: Sample, two: tuple[float, float] | None) -> None:
    if two and spike in two:
        raise InputError(
            f"The outcome is binary, so a spike at {spike:g} would leave one value to model. "
            "Leave the spike out: the family 'binomial' already gives that value its probability."
        )
    if sample.trials is not None and sample.trials.min() < spike <= sample.trials.max():
        raise RowError(
            f"A spike at {spike:g} is impossible with {sample.trials.min():g} trials. For a pile "
            "at full marks, take the failures as the outcome and give spike=0.",
            int(sample.trials.argmin()),
        )


def check_outcome(
    family: Family, sample: Sample, spike: float | str | None, rows: Array | slice = slice(None)
) -> None:
    """Refuse an outcome that the family cannot take. Rows that a spike may take are passed over."""
    for name, link, example in (("trials", "logit", "binomial"), ("exposure", "log", "poisson")):
        if getattr(sample, name) is not None and family.link != link:
            raise InputError(
                f"The family {family.name!r} takes no {name}. Use one with the {link} link, such "
                f"as {example!r}, or leave {name} out."
            )
    y, given = sample.outcome, given_to(family, sample.size)
    spiked = y == (0 if spike == "auto" else spike) if spike not in (None, "none") else False
    possible = family.takes(y, **given)
    if is_own(family):
        possible = possible & _has_density(family, y, given, possible)
    if (bad := np.arange(len(y))[rows][~(possible | spiked)[rows]]).size:
        row, value = int(bad[0]), y[bad[0]]
        hint = "Give spike=0 to model the zeros apart" if value == 0 else "Mend that row"
        if family.link == "logit" and sample.trials is None and value > 1:
            hint = "Give the number of trials"
        of = "" if sample.trials is None else f" of {sample.trials[row]:g} trials"
        raise RowError(
            f"The outcome is {value:g}{of}, but the family {family.name!r} takes {family.support}. "
            f"{hint}, or choose another family. {len(bad):,} row(s) are like this.",
            row,
        )


def _has_density(family: Family, y: Array, given: dict[str, Array], possible: Array) -> Array:
    """Try a user's family once, with each row's predictor at its own outcome."""
    with np.errstate(all="ignore"):
        eta = family.working(np.where(possible, y, y[possible.argmax()]), **given)
        shape = natural(family.shapes, np.zeros(len(family.shapes)), eta.std() or 1.0)
        density = family.log_density(y, eta, *shape, **given)
    if np.shape(density) != y.shape:
        raise InputError(
            f"log_density of the family {family.name!r} must give one number for each outcome, "
            f"not an array of shape {np.shape(density)}."
        )
    return np.isfinite(density)
