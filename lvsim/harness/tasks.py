"""What travels between the driver and its workers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lvsim.harness.usercode.functions import UserFunction
from lvsim.model.options import Options

# (estimator, estimand, treatment, version, baseline_treatment, baseline_version)
Quantity = tuple[Any, ...]
QUANTITY_COLUMNS = [
    "estimator",
    "estimand",
    "treatment",
    "version",
    "baseline_treatment",
    "baseline_version",
]
OWN_ESTIMATOR = "own"


@dataclass(frozen=True)
class Cell:
    """One point of the grid. `labels` are its grid values as the results show them."""

    labels: dict[str, Any]
    scenario: str | UserFunction
    parameters: dict[str, Any]
    stream: int
    key: str


@dataclass(frozen=True)
class Method:
    """A built-in method (`options`, perhaps with the user's `solver`) or the user's `function`."""

    key: str
    versions: int | tuple[int, ...] | str | None = None
    options: Options | None = None
    solver: UserFunction | None = None
    function: UserFunction | None = None
    arguments: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """Some replications of one cell. `methods` are listed by the key of their rows."""

    cell: Cell
    methods: dict[str, Method]
    replications: list[int]
    contrasts: str
    deaths: int = 0


class FitRow(NamedTuple):
    """How one arm's fit went. `treatment` is the label as JSON; `trace` is flattened."""

    treatment: str
    status: str
    iterations: int = 0
    loglik: float = np.nan
    seconds: float = 0.0
    message: str = ""
    versions_fitted: int = 0
    versions_true: int = 0
    passes: float = 0
    objective: float = np.nan
    trace: np.ndarray | None = None


@dataclass
class Block:
    """Replications of one cell and method that estimate the same quantities, a row for each.

    `raised` rows stand for an exception or a dead worker. Their quantities have no estimator.
    """

    key: str
    quantities: tuple[Quantity, ...]
    software: str
    raised: bool
    replications: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    truth: np.ndarray
    fits: list[list[FitRow]]


class Outcome(NamedTuple):
    """What a task produced, and how long that took without the worker's start-up."""

    blocks: list[Block]
    seconds: float
