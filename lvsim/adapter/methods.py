"""A study's method tables, resolved into built-in methods and the user's own."""

import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lvsim.adapter.own_method import (
    NEEDS_VERSIONS,
    OwnMethod,
    Versions,
    find_own,
    needs_arrays,
    own_method,
)
from lvsim.adapter.own_search import Bound, is_reference, own_search
from lvsim.adapter.revisions import METHOD_REVISIONS, NEWTON_REVISION, VERDICT_REVISION
from lvsim.errors import InputError, check_count, suggest
from lvsim.families import FAMILIES, Family
from lvsim.harness.contract import BadReturn, Draw
from lvsim.harness.keys import content_key, plain
from lvsim.harness.tasks import Estimator, Method
from lvsim.harness.usercode.functions import UserFunction, find_function
from lvsim.model.options import MAX_VERSIONS, METHODS, OPTION_NAMES, Options, check_family, resolve
from lvsim.roles import ROLES
from lvsim.scenarios import Data

# Every stored key holds these options. Any other counts only where it departs from its default,
# so that a new option leaves the stored rows valid.
_ALWAYS_KEYED = ("solver", "init", "starts", "stop", "tol", "max_iter", "se", "trace")
# The options for which "true" takes the scenario's own.
_KNOWN_TO_DATA = ("family", "spike", "curves", "floor", "ceiling")
_last = threading.local()  # the data set that this thread is fitting


@dataclass(frozen=True)
class BuiltInMethod(Method):
    """A `Plan` with `options`, some of which give way to the user's code or to the data's own.

    `own` holds the user's solver, start and family, and `search` the first two with their keywords.
    `from_data` names the options that are "true".
    `outcomes` are the family and spike of the study's cells, or None if some are not known.
    """

    versions: Versions
    options: Options
    own: dict[str, UserFunction]
    search: dict[str, Bound]
    from_data: tuple[str, ...]
    outcomes: tuple[tuple[Any, float | None], ...] | None = None

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return tuple(self.own.values())

    def describe(self) -> dict[str, Any]:
        described = _keyed(self.options) | {"estimator": self.options.estimator}
        for bound in self.search.values():
            described |= {k: v for k, v in bound.arguments.items() if k not in described}
        if "init" in self.search and (keywords := self.search["init"].arguments):
            described["init_keywords"] = keywords
        described |= {name: each.name for name, each in self.own.items()}
        return described | dict.fromkeys(self.from_data, "true") | {"versions": self.versions}

    def bind(self) -> Estimator:
        from lvsim.fits.arrays import fit_by
        from lvsim.model.plan import Plan

        options: dict[str, Any] = _keyed(self.options)
        options |= {name: each.load() for name, each in self.own.items()} | self.search
        base = options.pop("base")

        @lru_cache(maxsize=16)
        def plan_for(labels: tuple[Any, ...], _: str, versions: Any, **true: Any) -> Plan:
            """The labels' text is part of the key because 1, 1.0 and True are equal."""
            return Plan(labels, versions, resolve(base, **options | true))

        def estimator(drawn: Draw, seed: np.random.SeedSequence) -> Any:
            if not isinstance(data := drawn.data, Data):
                raise BadReturn(needs_arrays(data))
            if not (self.versions or data.psi):
                raise BadReturn(NEEDS_VERSIONS)
            true = _true_options(data, self.from_data) if self.from_data else {}
            if data.event is not None:
                true["horizon"] = _horizon(data, self.options.horizon)
            given = _arguments(data, true.get("family", options.get("family")), self.options)
            sample, shared = _sample_of(data, given, seed)
            shape = sample.labels, repr(sample.labels), self.versions or data.versions
            try:
                plan = plan_for(*shape, **true)
            except TypeError:  # A value that cannot be a key, such as a list of curves.
                plan = plan_for.__wrapped__(*shape, **true)
            return fit_by(plan, sample, seed, shared)

        return estimator

    def preload(self) -> None:
        import lvsim.fits.arrays
        import lvsim.model.warmup  # noqa: F401

    def help_warm_up(self) -> None:
        from lvsim.model.warmup import compile_sampler

        if self.options.se and self.options.intervals != "sandwich":
            compile_sampler()

    def warm_up(self, announce: Callable[[str], None]) -> None:
        from lvsim.model.warmup import compile_for

        options = self.options
        if "family" in self.own:
            options = replace(options, family=check_family(self.own["family"].load()))
        unknown: list[Any] = (
            [(name, 0.0) for name in FAMILIES] if "family" in self.from_data else []
        )
        variants = []
        for family, spike in self.outcomes or unknown or [(None, 0.0)]:
            known: dict[str, Any] = {"family": family, "spike": spike}
            true = {name: known[name] for name in self.from_data if name in known}
            if options.family is None and getattr(_family(family), "link", "") == "logit":
                true["family"] = family  # Such outcomes are binomial by default.
            variants.append(replace(options, **true))
        compile_for(variants, announce, _has_verdict(options, self.versions), self.outcomes is None)


def _sample_of(data: Data, given: dict[str, Any], seed: np.random.SeedSequence) -> tuple[Any, Any]:
    """The methods that read the same of a data set share its `Sample`, and what follows from it."""
    from lvsim.model.inputs import read_sample

    # A scenario may fill one object anew for each replication, which has a seed of its own.
    replication = seed.entropy, seed.spawn_key
    if getattr(_last, "data", None) is not data or _last.replication != replication:
        _last.data, _last.replication, _last.read = data, replication, {}
    truth = given.pop("true_version")
    if (roles := tuple(given)) not in _last.read:
        _last.read[roles] = read_sample(given, data.covariate_names), {}
    sample, shared = _last.read[roles]
    if truth is not None:
        sample = read_sample(given | {"true_version": truth}, data.covariate_names)
    return sample, shared


def _family(family: Any) -> Any:
    """The family that an option names, as an object or a class. None for "auto" and for None."""
    return FAMILIES.get(family) if isinstance(family, str) else family


def _true_options(data: Data, names: tuple[str, ...]) -> dict[str, Any]:
    if "family" in names and data.family is None:
        raise InputError(
            'The method has family = "true", but the scenario gives no one family for its arms. '
            "Let it return lvsim.Data(..., family=...), or name a family in the method's table."
        )
    return {name: "none" if getattr(data, name) is None else getattr(data, name) for name in names}


def _horizon(data: Data, own: float | None) -> float | None:
    """The true ψ is a mean up to one horizon, so a method can have no other."""
    if data.psi and (data.horizon is None or own not in (None, data.horizon)):
        raise InputError(
            "With event, the scenario must give the horizon of its psi, as in lvsim.Data(..., "
            "horizon=5), and a method cannot name another."
        )
    return own or data.horizon


def _arguments(data: Data, family: Any, options: Options) -> dict[str, Any]:
    """A family that has no use for trials or exposure goes without: a study may try a wrong one."""
    given = {"X": data.X, "treatment": data.treatment, "outcome": data.outcome}
    given |= {role: getattr(data, role) for role in ROLES}
    link = getattr(_family(family), "link", None)
    for role, suitable in (("trials", "logit"), ("exposure", "log")):
        if link not in (None, suitable):
            del given[role]
    return given | {"true_version": data.version if options.uses_truth else None}


def _has_verdict(options: Options, versions: Versions) -> bool:
    return versions == "auto" and options.base == "stable"


def build_method(
    name: str,
    table: Mapping[str, Any] | Callable[..., Any],
    folder: Path,
    level: float | None = None,
    steps: Mapping[str, OwnMethod] | None = None,
) -> Method:
    """The method that `[methods.name]` describes."""
    options: dict[str, Any] = {"function": table} if callable(table) else dict(table)
    versions = _check_versions(options.pop("versions", None))
    if "function" in options:
        reference = options.pop("function")
        if not (callable(reference) or isinstance(reference, str)):
            raise InputError(f"function must be written 'my_file:function', not {reference!r}.")
        return own_method(find_own(reference, folder), options, versions, level, steps or {})
    search = own_search(options, [*OPTION_NAMES, "base", "versions", "function"], folder)
    if "base" not in options and name not in METHODS:
        raise InputError(
            f"No built-in method has this name. {suggest(name, METHODS)} "
            'A method of your own needs base = "stable" or function = "my_file:function".'
        )
    base, own = options.pop("base", name), {key: each.function for key, each in search.items()}
    if isinstance(family := options.get("family"), Family) or is_reference(family):
        own["family"] = find_function(family, folder)
    options = {key: value for key, value in options.items() if key in OPTION_NAMES}
    resolve(base, **{key: each.load() for key, each in own.items()})
    from_data = tuple(key for key in _KNOWN_TO_DATA if _is_true(options.get(key)))
    # The user's code travels in `own`, so the options hold nothing that cannot be pickled.
    rest = {key: plain(key, v) for key, v in options.items() if key not in (*own, *from_data)}
    resolved = resolve(base, **rest)
    content = _keyed(resolved) | dict.fromkeys(from_data, "true")
    content |= {f"{key}_keywords": each.arguments for key, each in search.items() if each.arguments}
    if resolved.solver == "newton" and not resolved.method.penalised:
        content["newton"] = NEWTON_REVISION
    if _has_verdict(resolved, versions) or "auto" in map(rest.get, _KNOWN_TO_DATA):
        content["verdict"] = VERDICT_REVISION
    # The first release stored the rows of the rule "bic" under its name at that time.
    rule, revision = "auto" if versions == "bic" else versions, METHOD_REVISIONS[base]
    key = content_key(content | {k: each.fingerprint for k, each in own.items()}, rule, revision)
    former = None
    if list(own) == ["solver"]:
        former = content_key(content | {"solver": own["solver"].former_fingerprint}, rule, revision)
    return BuiltInMethod(key, versions, resolved, own, search, from_data, former_key=former)


def _is_true(value: Any) -> bool:
    return value is True or (isinstance(value, str) and value == "true")


def version_structure(value: Any) -> Any:
    """(2, 2) for "2x2", as the results write it; any other value as it is."""
    if isinstance(value, str) and re.fullmatch(r"[0-9]+(x[0-9]+)+", value):
        return tuple(map(int, value.split("x")))
    return value


def _keyed(options: Options) -> dict[str, Any]:
    """The base, and the options that identify this variant of it."""
    defaults = resolve(options.base)
    return {"base": options.base} | {
        name: getattr(options, name)
        for name in OPTION_NAMES
        if name in _ALWAYS_KEYED or getattr(options, name) != getattr(defaults, name)
    }


def _check_versions(versions: Any) -> Versions:
    versions = version_structure(plain("versions", versions))
    if versions in (None, "auto", "bic"):
        return versions
    if isinstance(versions, tuple) and versions:
        return tuple(check_count("versions", count, most=MAX_VERSIONS) for count in versions)
    if not isinstance(versions, int):
        raise InputError(
            f'versions must be a number, one per arm, "bic" or "auto", not {versions!r}.'
        )
    return check_count("versions", versions, most=MAX_VERSIONS)
