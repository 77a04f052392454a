"""What a study file may name. A field of study supplies this; the harness has no built-ins."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lvsim.harness.columns import Vocabulary
from lvsim.harness.spec.studyfile import StudyFile, Target
from lvsim.harness.tasks import Cell, Method, Quantity, Recorder, Scenario


class Catalogue(ABC):
    """Resolves the names in a study file. `keys` may add to the keys that every study has."""

    keys: type[StudyFile]
    vocabulary: Vocabulary

    @abstractmethod
    def scenario(self, reference: Any, folder: Path) -> Scenario:
        """The scenario that `reference` names. A user's files are looked for in `folder`."""

    @abstractmethod
    def axis(self, key: str, values: tuple[Any, ...]) -> tuple[Any, ...]:
        """The values of a grid key, in the form that the scenario takes."""

    @abstractmethod
    def take_steps(self, tables: Mapping[str, Any], folder: Path, level: float | None) -> None:
        """Resolve the study's `[steps]`, for the methods that are resolved after them."""

    @abstractmethod
    def method(
        self,
        name: str,
        table: Mapping[str, Any] | Callable[..., Any],
        folder: Path,
        level: float | None,
    ) -> Method:
        """The method that `[methods.name]` describes. `level` is the study's, if it names one."""

    @abstractmethod
    def check_cell(self, cell: Cell, methods: Mapping[str, Method]) -> None:
        """Refuse a cell on which the methods cannot work. This must not run the user's code."""

    @abstractmethod
    def recorder(self, spec: Any) -> Recorder:
        """What turns the results of the study `spec`, an instance of `keys`, into rows."""

    @abstractmethod
    def watched(
        self, target: Target, method: Method, quantities: tuple[Quantity, ...]
    ) -> list[int]:
        """The positions of the quantities whose Monte Carlo error must meet the target."""
