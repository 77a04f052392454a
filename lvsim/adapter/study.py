"""Studies that may name the built-in scenarios and methods."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from lvsim.adapter.methods import BuiltInMethod, build_method, version_structure
from lvsim.adapter.own_method import NEEDS_VERSIONS, OwnMethod, own_steps
from lvsim.adapter.records import VersionsRecorder
from lvsim.adapter.revisions import ADDED_PARAMETERS, SCENARIO_REVISION
from lvsim.adapter.vocabulary import VOCABULARY
from lvsim.errors import InputError, check_choice, check_count
from lvsim.families import FAMILIES
from lvsim.harness.columns import OWN_ESTIMATOR
from lvsim.harness.keys import data_rng
from lvsim.harness.r.process import RProcess
from lvsim.harness.spec.catalogue import Catalogue
from lvsim.harness.spec.grid import label
from lvsim.harness.spec.study import Study, resolve_study
from lvsim.harness.spec.studyfile import StudyFile, Target
from lvsim.harness.tasks import USUAL_LEVEL, Cell, Method, Quantity, Recorder, Scenario, is_named
from lvsim.harness.usercode.functions import find_function
from lvsim.harness.vectors import TEXT, whole_name
from lvsim.model.options import Options, rows_needed
from lvsim.scenarios import NAMED
from lvsim.scenarios.fitted import FittedWorld
from lvsim.scenarios.sampling import MAX_ROWS

MAX_COVARIATE_VALUES = 500_000_000
_TRIAL_UNITS = 2000


def build_study(
    tables: Mapping[str, Any],
    path: Path | None = None,
    *,
    seed: int | None = None,
    replications: int | None = None,
) -> Study:
    """The study in `tables`, read from `path` if from a file. A count given here ends a target."""
    catalogue = VersionsCatalogue()
    try:
        study = resolve_study(catalogue, tables, path, seed, replications)
    finally:
        RProcess.stop()  # If it ran, it was only to check the user's R files.
    if catalogue.outcomes is None:
        return study
    methods = {
        name: replace(each, outcomes=tuple(catalogue.outcomes))
        if isinstance(each, BuiltInMethod)
        else each
        for name, each in study.methods.items()
    }
    return replace(study, methods=methods)


class _Target(Target):
    estimator: Literal["ht", "hajek", "gformula", "aipw", "own"] | None = None


class _StudyFile(StudyFile):
    target: _Target | None = None
    contrasts: Literal["consecutive", "all"] = "consecutive"
    reference: Literal["published"] | None = None


@dataclass(frozen=True)
class BuiltInScenario:
    """One of `lvsim.scenarios.NAMED`."""

    name: str
    fingerprint: int = SCENARIO_REVISION

    def load(self) -> Callable[..., Any]:
        return NAMED[self.name]

    @property
    def added(self) -> tuple[str, ...]:
        return ADDED_PARAMETERS.get(self.name, ())


class VersionsCatalogue(Catalogue):
    """The built-in scenarios and methods, and the user's own functions beside them."""

    keys = _StudyFile
    vocabulary = VOCABULARY

    def __init__(self) -> None:
        # Each cell's family and spike, for the warm-up. None once a scenario keeps them to itself.
        self.outcomes: list[tuple[Any, float | None]] | None = []
        self.steps: dict[str, OwnMethod] = {}

    def _expect(self, family: Any, spike: float | None) -> None:
        if self.outcomes is not None and (family, spike) not in self.outcomes:
            self.outcomes.append((family, spike))

    def scenario(self, reference: Any, folder: Path) -> Scenario:
        if not callable(reference):
            reference = getattr(reference, "scenario", reference)  # A fit stands for its world.
        if callable(reference) or (isinstance(reference, str) and ":" in reference):
            form = reference.form if isinstance(reference, FittedWorld) else {}
            if form.get("family") in FAMILIES.values():
                self._expect(form["family"].name, form["spike"])
            else:
                self.outcomes = None
            return find_function(reference, folder)
        return BuiltInScenario(check_choice("scenario", reference, NAMED))

    def axis(self, key: str, values: tuple[Any, ...]) -> tuple[Any, ...]:
        if key != "versions":
            return values
        values = tuple(map(version_structure, values))
        if len(set(map(label, values))) < len(values):
            raise InputError(
                "grid.versions lists a value twice. Remove the repeat. "
                "One version structure is written [[2, 2]]."
            )
        return values

    def take_steps(self, tables: Mapping[str, Any], folder: Path, level: float | None) -> None:
        self.steps = own_steps(tables, folder, level)

    def method(
        self,
        name: str,
        table: Mapping[str, Any] | Callable[..., Any],
        folder: Path,
        level: float | None,
    ) -> Method:
        return build_method(name, table, folder, level, self.steps)

    def check_cell(self, cell: Cell, methods: Mapping[str, Method]) -> None:
        if not isinstance(cell.scenario, BuiltInScenario):
            return
        parameters, units = dict(cell.parameters), cell.parameters.get("n")
        if isinstance(units, int) and units > _TRIAL_UNITS:
            check_count("n", units, most=MAX_ROWS)
            parameters["n"] = _TRIAL_UNITS
        data = cell.scenario.load()(data_rng(cell.stream, 0), **parameters)
        units, covariates = units or len(data.outcome), data.X.shape[1]
        check_count("n × p", units * covariates, most=MAX_COVARIATE_VALUES)
        self._expect(data.family, data.spike)
        for name, method in methods.items():
            assert isinstance(method, BuiltInMethod | OwnMethod)
            if isinstance(method, OwnMethod) and not method.suits_built_in_data:
                raise InputError(
                    f"With a built-in scenario, the function {method.function.name!r} of method "
                    f"{name!r} must take (X, treatment, outcome) first."
                )
            if not (data.psi or method.versions) and isinstance(method, BuiltInMethod):
                raise InputError(f"Method {name!r} {NEEDS_VERSIONS}")
            true = data.versions or (1,)  # A real table is one arm.
            _check_arms(name, method, true, units, covariates)
            if isinstance(method, BuiltInMethod):
                _check_names(method.options, len(true), covariates)

    def recorder(self, spec: _StudyFile) -> Recorder:
        return VersionsRecorder(spec.contrasts, spec.level or USUAL_LEVEL)

    def watched(
        self, target: Target, method: Method, quantities: tuple[Quantity, ...]
    ) -> list[int]:
        built_in = isinstance(method, BuiltInMethod) and method.options.estimator
        estimator = target.estimator or built_in or VOCABULARY.usual_estimator
        own = [at for at, q in enumerate(quantities) if q[0] in (estimator, OWN_ESTIMATOR)]
        own = [at for at in own if TEXT not in quantities[at][1]]
        wanted = [target.estimand or "contrast"]
        # Arms of one version have no consecutive contrasts.
        for estimand in wanted + ["psi"] * (wanted == ["contrast"]):
            chosen = [at for at in own if estimand in (name := quantities[at][1], whole_name(name))]
            if chosen and (target.estimand or not is_named(quantities[chosen[0]])):
                return chosen
        return [] if target.estimand else own


def _check_names(options: Options, arms: int, covariates: int) -> None:
    """Refuse a control or a curve that a built-in scenario has no arm or covariate for."""
    if options.control is not None:
        check_choice("control arm", str(options.control), list(map(str, range(arms))))
    if isinstance(options.curves, tuple):
        from lvsim.model.curves import look_up  # It imports Numba.

        look_up(options.curves, [f"x{j + 1}" for j in range(covariates)])


def _check_arms(
    name: str, method: BuiltInMethod | OwnMethod, true: tuple[int, ...], units: int, covariates: int
) -> None:
    """Refuse a method whose versions do not suit the number of arms, or their size."""
    versions = method.versions or true
    if isinstance(versions, tuple) and len(versions) != len(true):
        raise InputError(
            f"Method {name!r} gives versions for {len(versions)} arms, but there are "
            f"{len(true)}. Give one number for all arms."
        )
    if not isinstance(method, BuiltInMethod):
        return
    if isinstance(versions, str) or method.options.base == "pooled":
        versions = 1
    counts = (versions,) * len(true) if isinstance(versions, int) else versions
    needed = sum(rows_needed(count, covariates) for count in counts)
    if units < needed:
        raise InputError(
            f"The arms are too small for method {name!r}: {sum(counts)} versions of "
            f"{covariates + 1} coefficients need at least {needed} rows, not {units}. "
            "Raise n, or ask for fewer versions or covariates."
        )
