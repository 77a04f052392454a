"""The manifest: which study a store's rows belong to, and how many were asked for."""

import json
import pickle
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ValidationError

from lvsim.errors import InputError
from lvsim.harness.spec.study import Study
from lvsim.harness.spec.sweep import Swept
from lvsim.harness.tasks import USUAL_LEVEL
from lvsim.harness.usercode.functions import UserFunction

FORMAT = 2
_MARK = "lvsim store"


class CellPlan(BaseModel):
    """One cell. By method: the key of its rows, and the replications asked for, if any."""

    labels: dict[str, Any]
    keys: dict[str, str]
    planned: dict[str, int] = {}
    target: Literal["open", "met", "missed"] | None = None


class StoredMeasure(BaseModel):
    """A measure of the user's. It travels with the rows, so that merged shards can have it."""

    function: str
    fingerprint: str
    code: str

    @classmethod
    def of(cls, measure: UserFunction) -> "StoredMeasure":
        code = b64encode(pickle.dumps(measure.for_keeping())).decode()
        return cls(function=measure.name, fingerprint=measure.fingerprint, code=code)

    def load(self) -> Callable[..., Any]:
        """The function itself. This runs code from the store."""
        return pickle.loads(b64decode(self.code)).load()


def _inside(name: str) -> str:
    path = PureWindowsPath(name)  # It knows both kinds of slash.
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError("not a file of the archive")
    return name


class Archive(BaseModel):
    """What the store's copy of the study holds, and how that study was last run.

    `files` gives the digest of each, the `study`'s own among them. `data` gives the size of each
    file that they name and that is not copied.
    """

    study: Annotated[str, AfterValidator(_inside)]
    files: dict[Annotated[str, AfterValidator(_inside)], str]
    data: dict[str, int]
    packages: dict[str, str]
    replications: int | None
    origin: str = ""  # The folder that the files were copied from
    settings: dict[str, list[Any]] = {}  # The grid's values that `--set` gave


class Manifest(BaseModel):
    """All that a report needs besides the rows. `source` is the study as `run` was given it."""

    kind: str = _MARK
    format: int = FORMAT
    name: str
    description: str
    source: str | None
    seed: int
    scenario: str | None
    methods: dict[str, dict[str, Any]]
    baseline: str
    reference: str | None
    target_mcse: float | None
    provenance: dict[str, str]
    software: list[str] = []
    cells: list[CellPlan]
    level: float = USUAL_LEVEL
    time_limit: float | None = None
    target_measure: str = "bias"
    measures: dict[str, StoredMeasure] = {}
    # For the key of a user's rows in format 1, the key that they count under now
    successors: dict[str, str] = {}
    # By key, the chunks whose rows no longer count. The next chunk records them too.
    retired: dict[str, list[str]] = {}
    # By key, why its replications may repeat one another
    doubts: dict[str, Literal["irreproducible", "constant"]] = {}
    # The user's functions that hold a random generator of their own
    own_generators: list[str] = []
    archive: Archive | None = None
    swept: Swept = Swept()

    def work(self) -> Iterator[tuple[CellPlan, str, str]]:
        """Each cell and method, with the key of its rows."""
        for cell in self.cells:
            for method, key in cell.keys.items():
                yield cell, method, key

    def work_keys(self) -> set[str]:
        """The keys of all rows that belong to the study as it now stands."""
        return {key for _, _, key in self.work()}

    def rekey(self, successors: dict[str, str]) -> None:
        """Replace the keys of format 1 by their `successors`."""
        for cell in self.cells:
            cell.keys = {method: successors.get(key, key) for method, key in cell.keys.items()}


def describe_study(
    study: Study, source: str | None, provenance: dict[str, str], earlier: Manifest | None
) -> Manifest:
    """A manifest for `study`, which keeps the plans of an `earlier` one wherever they apply.

    `earlier` is rekeyed, so that the two can be compared.
    """
    spec = study.spec
    # A former key keeps its first successor: it may be blind to an edit that made a second.
    successors = {
        former: key
        for cell in study.cells
        for name in study.methods
        if (former := study.former_key(cell, name)) != (key := study.work_key(cell, name))
    } | (earlier.successors if earlier else {})
    if earlier:
        earlier.rekey(successors)
    functions = [f for cell in study.cells for f in cell.functions]
    functions += [f for method in study.methods.values() for f in method.functions]
    before = {key: (cell, name) for cell, name, key in earlier.work()} if earlier else {}
    cells = []
    for cell in study.cells:
        keys = {name: study.work_key(cell, name) for name in study.methods}
        plan = CellPlan(labels=cell.labels, keys=keys)
        for name, key in keys.items():
            old, old_name = before.get(key, (plan, name))
            if old_name in old.planned:
                plan.planned[name] = old.planned[old_name]
                plan.target = old.target if spec.target else None
        cells.append(plan)
    methods = {name: method.describe() for name, method in study.methods.items()}
    return Manifest(
        name=spec.name,
        description=spec.description,
        source=source,
        seed=spec.seed,
        scenario=None if "scenario" in study.cells[0].labels else study.cells[0].scenario.name,
        methods=json.loads(json.dumps(methods)),
        baseline=study.baseline,
        reference=spec.reference,
        target_mcse=spec.target.mcse if spec.target else None,
        provenance=provenance,
        software=list(earlier.software) if earlier else [],
        cells=cells,
        level=study.level,
        time_limit=spec.time_limit,
        target_measure=spec.target.measure if spec.target else "bias",
        measures={name: StoredMeasure.of(each) for name, each in study.measures.items()},
        successors=successors,
        swept=study.swept,
        retired=dict(earlier.retired) if earlier else {},
        doubts=dict(earlier.doubts) if earlier else {},
        own_generators=sorted({each.name for each in functions if each.holds_generators}),
    )


def read_manifest(path: Path) -> Manifest:
    """The manifest at `path`, unless it is someone else's, damaged, or of a newer format."""
    damaged = InputError(
        f"{path} is damaged or is not lvsim's. If lvsim wrote it, remove it and run the study "
        "again, which keeps the stored rows. Otherwise choose another folder."
    )
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        raise damaged from None
    if not isinstance(content, dict) or content.get("kind") != _MARK:
        raise damaged
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(
            f"{path.parent} is a store of format {content['format']}, but this lvsim reads "
            f"formats up to {FORMAT}. Upgrade lvsim."
        )
    try:
        # Format 2 only adds to format 1, so the defaults complete an older manifest.
        return Manifest.model_validate(content | {"format": FORMAT})
    except ValidationError:
        raise damaged from None
