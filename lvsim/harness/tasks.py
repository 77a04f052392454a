"""What travels between the driver and its workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from lvsim.harness.usercode.functions import UserFunction
from lvsim.harness.usercode.values import Given

USUAL_LEVEL = 0.95
# What is recorded of each quantity: the parts of an `Estimate`, and the truth
NUMBERS = ("estimate", "se", "df", "lower", "upper", "p", "null", "truth")
# (estimator, name) or, as in `columns.Vocabulary`, (estimator, estimand, *qualifiers)
Quantity = tuple[Any, ...]
# A method, as a function of a replication's data and the seed of its fit
Estimator = Callable[[Any, np.random.SeedSequence], Any]


def is_named(quantity: Quantity) -> bool:
    """Whether a name alone identifies `quantity`."""
    return len(quantity) == 2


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
    former_key: str | None = None  # Its key in store format 1, if that was another
    given: Given = field(default_factory=Given)

    def arguments(self) -> dict[str, Any]:
        """The `parameters` as one call of the scenario gets them."""
        return self.given.onto(self.parameters)

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        """The user's code that draws its data."""
        return (self.scenario,) if isinstance(self.scenario, UserFunction) else ()


@dataclass(frozen=True)
class Method(ABC):
    """Something to apply to each data set. `key` changes whenever its numbers may.

    `former_key` is the key that it had in store format 1, if that was another.
    """

    key: str
    former_key: str | None = field(default=None, kw_only=True)
    given: Given = field(default_factory=Given, kw_only=True)

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        """The user's code that it runs."""
        return ()

    @property
    def all_steps(self) -> dict[str, "Method"]:
        """The steps that it needs, directly or not. Each comes after those that it needs itself."""
        return {}

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its options, as the manifest and the report show them. One of them is `estimator`.

        `takes` is "data" for a method that can work on any kind of data.
        """

    @abstractmethod
    def bind(self) -> Estimator:
        """The method as a function."""

    def preload(self) -> None:  # noqa: B027
        """Import what it needs. All workers do this at once, as they start."""

    def warm_up(self, announce: Callable[[str], None]) -> None:  # noqa: B027
        """Compile what it needs, outside any timer. One worker does this before the others."""

    def help_warm_up(self) -> None:  # noqa: B027
        """Compile what `warm_up` comes to last. A second worker does this meanwhile."""


class FitLog(NamedTuple):
    """How a fit went. A recorder may use a named tuple of its own that has these fields too."""

    status: str
    seconds: float = 0.0
    message: str = ""
    warnings: str = ""  # one to a line


class Record(NamedTuple):
    """One method's result on one data set. The last three fields are those of `Kind`."""

    quantities: tuple[Quantity, ...]
    numbers: Any  # NUMBERS for the first quantity, then for the second, ...
    fits: Sequence[Any]  # a FitLog for each separately fitted part of the data
    raised: bool = False
    notes: tuple[str, ...] = ()
    cut_at: float | None = None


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
    def record(self, result: Any, drawn: Any, seconds: float, function: str) -> Record:
        """The record of what `function` returned for `drawn`, in `seconds` of CPU time."""

    @abstractmethod
    def failure(self, message: str, drawn: Any) -> Record:
        """The record of a method that gave no result for `drawn`."""


@dataclass(frozen=True)
class Task:
    """Some replications of one cell. `methods` are listed by the key of their rows."""

    cell: Cell
    methods: dict[str, Method]
    replications: list[int]
    recorder: Recorder
    deaths: int = 0
    time_limit: float | None = None
    timed: bool = False  # Whether its result is to say where the time went

    @property
    def functions(self) -> list[UserFunction]:
        """All of the user's code that it runs."""
        return [
            *self.cell.functions,
            *(f for each in self.methods.values() for f in each.functions),
        ]


class Kind(NamedTuple):
    """What the rows of a block have in common.

    `raised` rows stand for an exception, a dead worker or, if `cut_at` is set, a fit that was
    stopped at that time limit. Their quantities have no estimator. `notes` are sentences that a
    reader of the results must see.

    Rows of the user's code have a `lineage`, which a run passes on only if its recheck reproduced
    them. A `witness` is a fit that every shard computes, only so that a merge can compare them.
    Fits that had failed and were run again have a later `attempt`.
    """

    key: str
    quantities: tuple[Quantity, ...]
    software: str
    raised: bool
    notes: tuple[str, ...] = ()
    cut_at: float | None = None
    processor: str = ""
    lineage: str = ""
    witness: bool = False
    attempt: int = 0


@dataclass(frozen=True)
class RowsOfAKind(ABC):
    """Replications of one cell and method that are of one `kind`."""

    kind: Kind
    replications: np.ndarray

    @property
    def key(self) -> str:
        return self.kind.key

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return self.kind.quantities

    @property
    def software(self) -> str:
        return self.kind.software

    @property
    def raised(self) -> bool:
        return self.kind.raised

    def numbers(self, names: Iterable[str]) -> list[np.ndarray]:
        """Some of NUMBERS, each with a row per replication and a column per quantity."""
        names, shape = list(names), (len(self.replications), len(self.quantities))
        held = self._held(names)
        return [held[n].reshape(shape) if n in held else np.full(shape, np.nan) for n in names]

    @abstractmethod
    def _held(self, names: list[str]) -> dict[str, np.ndarray]:
        """At least those of `names` that are not NaN throughout."""


@dataclass(frozen=True)
class Block(RowsOfAKind):
    """New rows. `fits` are columns in which the replications have `parts` entries each."""

    values: dict[str, np.ndarray]
    parts: np.ndarray
    fits: dict[str, Any]

    def _held(self, names: list[str]) -> dict[str, np.ndarray]:
        return self.values


class TaskResult(NamedTuple):
    """What a task produced, and how long that took without the worker's start-up.

    A `timed` task also gives the seconds `spent` by key, and its worker's peak `memory`.
    """

    blocks: list[Block]
    seconds: float
    spent: dict[str, float] | None = None
    memory: int = 0
