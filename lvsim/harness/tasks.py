"""What travels between the driver and its workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

# (estimator, estimand, *qualifiers), as in `columns.Vocabulary`
Quantity = tuple[Any, ...]
# A method, as a function of a replication's data and the seed of its fit
Estimator = Callable[[Any, np.random.SeedSequence], Any]


class Scenario(Protocol):
    """A function `f(rng, **parameters)` that can be loaded in any process."""

    @property
    def name(self) -> str:
        """What the results call it."""

    @property
    def fingerprint(self) -> str | int:
        """A value that changes whenever its numbers may."""

    def load(self) -> Callable[..., Any]:
        """The function itself."""


@dataclass(frozen=True)
class Cell:
    """One point of the grid. `labels` are its grid values as the results show them."""

    labels: dict[str, Any]
    scenario: Scenario
    parameters: dict[str, Any]
    stream: int
    key: str


@dataclass(frozen=True)
class Method(ABC):
    """Something to apply to each data set. `key` changes whenever its numbers may."""

    key: str

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its options, as the manifest and the report show them. One of them is `estimator`."""

    @abstractmethod
    def bind(self) -> Estimator:
        """The method as a function."""

    def preload(self) -> None:  # noqa: B027
        """Import what it needs. All workers do this at once, as they start."""

    def warm_up(self, announce: Callable[[str], None]) -> None:  # noqa: B027
        """Compile what it needs, outside any timer. One worker does this before the others."""


class FitRow(NamedTuple):
    """How one part of a fit went. `treatment` is the part's label as JSON; `trace` is flattened."""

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


class Record(NamedTuple):
    """One method's result on one data set."""

    quantities: tuple[Quantity, ...]
    estimate: Any
    se: Any
    truth: list[float]
    fits: list[FitRow]
    raised: bool = False


class Recorder(ABC):
    """Checks what scenarios and methods return, and sets the estimates beside their truth."""

    @property
    @abstractmethod
    def key(self) -> str:
        """The settings on which its records depend."""

    @abstractmethod
    def accept(self, drawn: Any) -> Any:
        """The data that a scenario returned, once they are checked."""

    @abstractmethod
    def record(self, result: Any, data: Any, seconds: float) -> Record:
        """The record of what a method returned for `data`, in `seconds` of CPU time."""

    @abstractmethod
    def failure(self, message: str, data: Any) -> Record:
        """The record of a method that gave no result for `data`."""


@dataclass(frozen=True)
class Task:
    """Some replications of one cell. `methods` are listed by the key of their rows."""

    cell: Cell
    methods: dict[str, Method]
    replications: list[int]
    recorder: Recorder
    deaths: int = 0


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
