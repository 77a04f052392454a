"""The methods, each a named set of options over one fitting routine. Imports no Numba."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, NamedTuple

from lvsim.errors import InputError, check_choice, check_count, check_number
from lvsim.families import FAMILIES, Family
from lvsim.families.contract import check_definition

METHODS = {
    "stable": "informed starts and a penalised likelihood; the one to use on real data",
    "algorithm1": "the paper's Algorithm 1: one random start, exact M-steps",
    "published": "Algorithm 1 with the early-stopped logits behind the published tables",
    "oracle": "the true versions in place of the responsibilities (simulations only)",
    "pooled": "one version per arm: the analysis that ignores versions",
}
SOLVERS = {
    "em": "EM with exact M-steps",
    "gem": "generalised EM: one safeguarded Newton step on the gate",
    "cem": "classification EM: each row goes to its likeliest version",
    "sem": "stochastic EM: each row's version is drawn",
    "annealed": "deterministic annealing, then EM",
    "squarem": "squared extrapolation of the EM map",
    "anderson": "damped Anderson acceleration with restarts",
    "newton": "EM first, then quasi-Newton steps on the observed likelihood",
}
INITS = {
    "random": "responsibilities from a flat Dirichlet",
    "quantile": "quantile groups of the least-squares residuals",
    "kmeans": "k-means clusters of the covariates and the residual",
    "short": "the best of many short runs from random starts",
    "informed": "residual groups, tilted and crossed, screened by short runs",
    "truth": "the true versions (simulations only)",
}
STOP_RULES = {
    "observed": "relative change of the observed log-likelihood",
    "complete": "absolute change of the expected complete-data log-likelihood",
    "per_row": "change of the objective per row, which no choice of units affects",
    "residual": "the distance by which the EM map moves the parameters",
}
INTERVALS = {
    "auto": "the sandwich where it can be trusted, and otherwise the posterior as well",
    "sandwich": "from the estimating equations, at the one maximum that was found",
    "posterior": "wide enough for both the sandwich's and a short run of the posterior",
}
ESTIMATORS = ("ht", "hajek", "gformula", "aipw")
TREATMENT_MEANS = ("share_weighted_mean", "as_delivered_mean")
TARGETS = ("all", "treated", "overlap")
_MEANT_AS_TARGETS = (*TARGETS, "everyone", "ate", "att", "ato")  # and not as a column's name
MAX_VERSIONS = 50


class Traits(NamedTuple):
    """What sets a method apart, beyond the defaults of its options."""

    estimator: str = "gformula"  # the one that a fit reports when none is named
    penalised: bool = False  # it learns a prior from the data, and orders its versions by ψ
    early_stopped: bool = False  # its logits are fitted by Adam, and solve no estimating equation
    sees_versions: bool = False  # the true versions stand in for the responsibilities
    one_version: bool = False  # one fitted version stands for all


_TRAITS = {
    "stable": Traits(penalised=True),
    "algorithm1": Traits("ht"),
    "published": Traits("ht", early_stopped=True),
    "oracle": Traits(sees_versions=True),
    "pooled": Traits(one_version=True),
}


def option(default: Any, text: str, of_one_arm: bool = True) -> Any:
    return field(default=default, metadata={"text": text, "of_one_arm": of_one_arm})


@dataclass(frozen=True)
class Options:
    """A method with every option resolved. `base` is the built-in method that it varies.

    Each option is declared here alone. The functions that fit take their keywords and their help
    from these fields, and a study's method table takes its keys from them.
    """

    base: str
    solver: str | Callable[..., Any] = option("em", "A solver's name, or a function of your own.")
    init: str | Callable[..., Any] = option(
        "random", "The kind of start, or a function of your own."
    )
    starts: int = option(1, "The number of starts.")
    stop: str = option("observed", "The stop rule.")
    tol: float = option(1e-5, "The stop rule's tolerance.")
    max_iter: int = option(500, "The most iterations from one start.")
    se: bool = option(True, "Whether to prepare standard errors, which belong to a `Fit`.")
    trace: bool = option(False, "Whether to record each iteration.")
    family: str | Family | None = option(
        None,
        f'One of {", ".join(FAMILIES)}; "auto"; or a `Family` of your own. With "stable" and '
        'versions="auto", the family, spike and curves are "auto" by default. Otherwise they are '
        '"normal" ("binomial" for a binary outcome, "weibull" with `event`), "none" and "none".',
    )
    spike: float | str | None = option(
        None, 'A value at which outcomes pile up, such as 0; "auto"; or "none".'
    )
    curves: tuple[Any, ...] | str | None = option(
        None,
        'Covariates with a spline, and products, as in ["age", "age*dose"]; "auto"; or "none".',
    )
    share_curves: bool = option(True, "False gives each version a curve of its own.")
    control: Any = option(
        None, "The arm that effects are taken against. The default is the first.", False
    )
    intervals: str = option(
        "sandwich",
        '"sandwich", "posterior", or "auto" for the posterior in those arms whose sandwich cannot '
        'be trusted. The default is "auto" for "stable", and otherwise "sandwich".',
        False,
    )
    max_versions: int = option(5, 'The most versions that "auto" or "bic" may choose.')
    target: str = option(
        "all",
        'The population that all means are taken over: "all", "treated" (with more than two arms, '
        '"treated:ARM"), "overlap", or a weight for each row, such as a subgroup\'s 0 and 1.',
        False,
    )
    floor: float | str | None = option(
        None,
        'A value below which the outcome is cut off; "auto"; or "none". It is "auto" where the '
        'spike is so by default, and otherwise "none".',
    )
    ceiling: float | str | None = option(None, "Likewise a value above which it is cut off.")
    horizon: float | None = option(
        None,
        "With `event`, ψ is the mean of min(time, horizon). The default is the latest time at "
        "which a tenth of every arm is still followed.",
    )
    site_spread: bool | None = option(
        None,
        "With version_by, whether the sites of one version may differ. The default is True for "
        '"stable". False takes them to be alike, and gives each version slopes of its own.',
    )

    @cached_property
    def asks_to_choose(self) -> bool:
        return "auto" in (self.family, self.spike, self.curves, self.floor, self.ceiling)

    @cached_property
    def cuts(self) -> tuple[float | None, float | None]:
        """The floor and the ceiling, where they are numbers."""
        floor, ceiling = (v if isinstance(v, float) else None for v in (self.floor, self.ceiling))
        return floor, ceiling

    @cached_property
    def has_site_spread(self) -> bool:
        return self.method.penalised if self.site_spread is None else self.site_spread

    @cached_property
    def method(self) -> Traits:
        return _TRAITS[self.base]

    @cached_property
    def uses_truth(self) -> bool:
        return self.method.sees_versions or (self.init == "truth" and not self.method.one_version)

    @cached_property
    def owns_process(self) -> bool:
        """Whether a fit reads the whole process's clock, as traces and the user's code need."""
        own = callable(self.solver) or callable(self.init)
        return own or self.trace or self.stop == "residual"

    @property
    def estimator(self) -> str:
        """The estimator that a fit reports when none is named."""
        return self.method.estimator


_DEFAULTS = {
    "stable": Options(
        "stable", "newton", "informed", starts=12, stop="per_row", tol=1e-8, intervals="auto"
    ),
    "algorithm1": Options("algorithm1"),
    "published": Options("published", se=False),
    "oracle": Options("oracle", init="truth"),
    "pooled": Options("pooled"),
}
OPTIONS = {each.name: each.metadata for each in fields(Options) if each.metadata}
OPTION_NAMES = tuple(OPTIONS)


def resolve(method: str, **options: Any) -> Options:
    """Check `options` and lay them over the defaults of `method`; None keeps a default."""
    try:
        return _remembered(method, **options)
    except TypeError:  # A value that cannot be a key, such as a list.
        return _resolve(method, **options)


def _resolve(method: str, **options: Any) -> Options:
    defaults = _DEFAULTS[check_choice("method", method, METHODS)]
    for name in options:
        check_choice("option", name, OPTION_NAMES)
    chosen = replace(defaults, **{k: v for k, v in options.items() if v is not None})
    if not callable(chosen.solver):
        check_choice("solver", chosen.solver, SOLVERS)
    if chosen.method.early_stopped and chosen.solver != "em":
        raise InputError("Method 'published' has only the solver 'em'. Vary 'algorithm1' instead.")
    if _is_list(chosen.init):
        raise InputError(
            "Only fit_mixture takes an array as init. Give the name of a start, or a function of "
            "the `Problem` that returns an arm's responsibilities or its theta."
        )
    if not callable(chosen.init):
        check_choice("init", chosen.init, INITS)
    check_choice("stop rule", chosen.stop, STOP_RULES)
    check_choice("kind of intervals", chosen.intervals, INTERVALS)
    if chosen.intervals == "posterior" and not chosen.method.penalised:
        raise InputError(
            f"intervals='posterior' needs the method 'stable', whose model the posterior is. "
            f"With {method!r}, use 'sandwich' or the bootstrap."
        )
    for name in ("se", "trace", "share_curves", "site_spread"):
        if not isinstance(getattr(chosen, name), bool | None):
            raise InputError(f"{name} must be true or false, not {getattr(chosen, name)!r}.")
    if check_number("tol", chosen.tol) < 0:
        raise InputError(f"tol must be 0 or more, not {chosen.tol!r}.")
    checked: dict[str, Any] = {
        "starts": check_count("starts", chosen.starts, most=100_000),
        "max_iter": check_count("max_iter", chosen.max_iter, most=10_000_000),
        "max_versions": check_count("max_versions", chosen.max_versions, most=MAX_VERSIONS),
        "tol": float(chosen.tol),
        "target": check_target(chosen.target),
        "family": check_family(chosen.family),
        **{
            name: _check_value(name, getattr(chosen, name))
            for name in ("spike", "floor", "ceiling")
        },
        "horizon": None if chosen.horizon is None else check_number("horizon", chosen.horizon),
        "curves": _check_curves(chosen.curves),
    }
    chosen = replace(chosen, **checked)
    if chosen.horizon is not None and chosen.horizon <= 0:
        raise InputError(f"horizon must be a positive time, not {chosen.horizon:g}.")
    floor, ceiling = chosen.cuts
    if floor is not None and ceiling is not None and floor >= ceiling:
        raise InputError(f"The floor, {floor:g}, must lie below the ceiling, {ceiling:g}.")
    if isinstance(chosen.spike, float) and chosen.spike in chosen.cuts:
        raise InputError(f"{chosen.spike:g} cannot be both a spike and a floor or a ceiling.")
    return chosen


def names_a_target(target: Any) -> bool:
    """Whether it is one of the `TARGETS`, and not a row's weights or their column."""
    return isinstance(target, str) and (target in TARGETS or target.startswith("treated:"))


def sort_target(given: Mapping[str, Any]) -> dict[str, Any]:
    """A caller's arguments, with a target that is weights, or their column, as `target_weights`."""
    if (target := given.get("target")) is None or names_a_target(target):
        return dict(given)
    if given.get("target_weights") is not None:
        raise InputError("Give the target's weights as target or as target_weights, not both.")
    if isinstance(target, str) and get_close_matches(target.lower(), _MEANT_AS_TARGETS, cutoff=0.9):
        check_choice("target", target, TARGETS)
    return {**given, "target": None, "target_weights": target}


def check_target(target: Any) -> str:
    if not isinstance(target, str):
        raise InputError(
            f"target must be one of {', '.join(TARGETS)} here. Give a weight for each row as "
            "target_weights."
        )
    return target if names_a_target(target) else check_choice("target", target, TARGETS)


def check_family(family: Any) -> str | Family | None:
    if isinstance(family, type) and issubclass(family, Family):
        try:
            family = family()
        except TypeError as error:
            raise InputError(
                f"Give an instance of the family {family.__name__}: {error}."
            ) from error
    if isinstance(family, Family):
        check_definition(family)
    if family is None or isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise InputError(f"family must be a name or a subclass of lvsim.Family, not {family!r}.")
    return check_choice("family", family, [*FAMILIES, "auto"])


def _check_value(name: str, value: Any) -> float | str | None:
    if value is None or (isinstance(value, str) and value in ("auto", "none")):
        return value
    if isinstance(value, str | bool):
        raise InputError(f"{name} must be a value such as 0, 'auto' or 'none', not {value!r}.")
    return check_number(name, value)


def _check_curves(curves: Any) -> tuple[Any, ...] | str | None:
    """A tuple of covariates and of pairs of them. `model/curves.py` looks them up."""
    if curves is None or (isinstance(curves, str) and curves in ("auto", "none")):
        return curves
    entries = list(curves) if _is_list(curves) else [curves]
    entries = [tuple(entry) if _is_list(entry) else entry for entry in entries]
    for entry in entries:
        parts = entry if isinstance(entry, tuple) else (entry,)
        named = all(isinstance(p, str | Integral) and not isinstance(p, bool) for p in parts)
        if not (named and 1 <= len(parts) <= 2):
            raise InputError(
                "curves must be 'auto', 'none', or a list of covariates and of pairs of them, as "
                f"in ['age', ('age', 'dose')], not {curves!r}."
            )
    return tuple(entries) or "none"


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


_remembered = lru_cache(maxsize=64, typed=True)(_resolve)


def rows_needed(versions: int, covariates: int) -> int:
    """The fewest rows for an arm: each version's coefficients and its variance."""
    return versions * (covariates + 2)
