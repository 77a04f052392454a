"""One replication: draw the data, apply a method, and set its estimates beside the truth."""

import inspect
import itertools
import json
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lvsim.harness.keys import data_rng, fit_seed
from lvsim.harness.spec.grid import scenario_function
from lvsim.harness.tasks import OWN_ESTIMATOR, Cell, FitRow, Method, Quantity
from lvsim.model.options import OPTION_NAMES
from lvsim.scenarios import Data

Estimator = Callable[[Data, np.random.SeedSequence], Any]


class Record(NamedTuple):
    """One method's result on one data set."""

    quantities: tuple[Quantity, ...]
    estimate: Any
    se: Any
    truth: list[float]
    fits: list[FitRow]
    raised: bool = False


def draw(cell: Cell, replication: int) -> Data:
    """The data of one replication."""
    data = scenario_function(cell.scenario)(data_rng(cell.stream, replication), **cell.parameters)
    if not isinstance(data, Data):
        raise TypeError(f"A scenario must return lvsim.Data, not {type(data).__name__}.")
    if not all(isinstance(key, tuple) and len(key) == 2 for key in data.psi) or not data.psi:
        raise TypeError("A scenario must give the true psi as {(treatment, version): value}.")
    return data


def bind(method: Method) -> Estimator:
    """`method` as a function of the data and the fit's seed."""
    if method.function:
        return _bind_own(method, method.function.load())
    from lvsim.model.fitting import fit

    assert method.options is not None
    base = method.options.base
    options = {name: getattr(method.options, name) for name in OPTION_NAMES}
    if method.solver:
        options["solver"] = method.solver.load()
    sees_truth = method.options.uses_truth

    def estimator(data: Data, seed: np.random.SeedSequence) -> Any:
        return fit(
            data.X,
            data.treatment,
            data.outcome,
            method.versions or data.versions,
            method=base,
            seed=seed,
            true_version=data.version if sees_truth else None,
            **options,
        )

    return estimator


def apply(estimator: Estimator, data: Data, cell: Cell, replication: int, which: str) -> Record:
    """Run `estimator`, and record its ψ, its contrasts of kind `which` and how its fits went."""
    started = time.thread_time()
    result = estimator(data, fit_seed(cell.stream, replication))
    true_counts = _counts(tuple(data.psi))
    if isinstance(result, Mapping):
        return _record_mapping(result, data, which, time.thread_time() - started)
    if not hasattr(result, "estimates"):
        raise TypeError(
            "A method must return a Fit or {(treatment, version): estimate}, "
            f"not {type(result).__name__}."
        )
    quantities, estimate, se = result.estimates(which)
    fits = [
        FitRow(
            _as_json(label),
            arm.status,
            arm.iterations,
            arm.loglik,
            arm.seconds,
            arm.message,
            arm.versions,
            true_counts[label],
            arm.passes,
            arm.objective,
            None if arm.trace is None else arm.trace.ravel(),
        )
        for label, arm in result.arms.items()
    ]
    return Record(quantities, estimate, se, _truth(quantities, data), fits)


def failure(message: str, data: Data | None, which: str) -> Record:
    """The record of a replication that gave no result. Without `data` it names no arm."""
    if data is None:
        return Record((), [], [], [], [FitRow("null", "failed", message=message)], raised=True)
    quantities = _quantities(None, tuple(sorted(data.psi)), which)
    fits = [
        FitRow(_as_json(label), "failed", message=message, versions_true=count)
        for label, count in _counts(tuple(data.psi)).items()
    ]
    nothing = [math.nan] * len(quantities)
    return Record(quantities, nothing, nothing, _truth(quantities, data), fits, raised=True)


def _bind_own(method: Method, function: Callable[..., Any]) -> Estimator:
    parameters = inspect.signature(function).parameters
    takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters.values())

    def estimator(data: Data, seed: np.random.SeedSequence) -> Any:
        supplied = {
            "versions": method.versions or data.versions,
            "rng": np.random.default_rng(seed),
        }
        wanted = {key: value for key, value in supplied.items() if takes_all or key in parameters}
        # Copies, so that the function can neither reach the truth nor spoil the next method's data.
        observed = (np.array(data.X), np.array(data.treatment), np.array(data.outcome))
        return function(*observed, **wanted | method.arguments)

    return estimator


def _record_mapping(result: Mapping[Any, Any], data: Data, which: str, seconds: float) -> Record:
    true_counts = _counts(tuple(data.psi))
    psi, se = {}, {}
    for key, value in result.items():
        if not (isinstance(key, tuple) and len(key) == 2 and key[0] in true_counts):
            raise TypeError(f"A method's keys must be (treatment, version), not {key!r}.")
        estimate, error = value if isinstance(value, tuple | list) else (value, math.nan)
        pair = (_native(key[0]), int(key[1]))
        psi[pair], se[pair] = float(estimate), float(error)
    if not psi:
        raise ValueError("The method returned no estimates.")
    quantities = _quantities(OWN_ESTIMATOR, tuple(sorted(psi)), which)
    estimates = [psi[q[2:4]] - psi.get(q[4:], 0.0) for q in quantities]
    errors = [se[q[2:4]] if q[1] == "psi" else math.nan for q in quantities]
    fits = []
    for label, count in true_counts.items():
        values = [value for (treatment, _), value in psi.items() if treatment == label]
        sound = bool(values) and all(map(math.isfinite, values))
        fits.append(
            FitRow(
                _as_json(label),
                "converged" if sound else "failed",
                seconds=seconds / len(true_counts),
                message="" if sound else "The method gave no finite estimate for this arm.",
                versions_fitted=len(values),
                versions_true=count,
            )
        )
    return Record(quantities, estimates, errors, _truth(quantities, data), fits)


@lru_cache(maxsize=256)
def _quantities(
    estimator: str | None, pairs: tuple[tuple[Any, int], ...], which: str
) -> tuple[Quantity, ...]:
    """ψ for each (treatment, version) of `pairs`, then their contrasts."""
    contrasts = [
        (estimator, "contrast", *pair, *baseline)
        for baseline, pair in itertools.combinations(pairs, 2)
        if which == "all" or pair == (baseline[0], baseline[1] + 1)
    ]
    return (*((estimator, "psi", *pair, None, None) for pair in pairs), *contrasts)


def _truth(quantities: tuple[Quantity, ...], data: Data) -> list[float]:
    known = [*data.psi.values(), *data.means.values(), 0.0, math.nan]
    terms = _truth_terms(quantities, tuple(data.psi), tuple(data.means))
    return [float(known[plus] - known[minus]) for plus, minus in terms]


@lru_cache(maxsize=1024)
def _truth_terms(
    quantities: tuple[Quantity, ...], psi: tuple[Any, ...], means: tuple[Any, ...]
) -> list[tuple[int, int]]:
    """Each truth as a difference of two entries of [*psi, *means, 0, NaN]."""
    zero, unknown = -2, -1
    fitted = _counts(tuple({q[2:4] for q in quantities if q[1] == "psi"}))
    true = _counts(psi)
    # With another number of versions than the true one, no fitted version has a counterpart.
    place = {key: at for at, key in enumerate(psi) if fitted[key[0]] == true[key[0]]}
    place |= {key: at for at, key in enumerate(means, len(psi))}
    return [
        (
            place.get(q[2:4] if q[1] in ("psi", "contrast") else q[1:3], unknown),
            place.get(q[4:], unknown) if q[1] == "contrast" else zero,
        )
        for q in quantities
    ]


@lru_cache(maxsize=256)
def _counts(pairs: tuple[tuple[Any, int], ...]) -> Counter[Any]:
    return Counter(treatment for treatment, _ in pairs)


def _native(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


@lru_cache(maxsize=256, typed=True)
def _as_json(label: Any) -> str:
    return json.dumps(_native(label), default=str)
