"""A frame of estimates that were made elsewhere, stored as if a study had made them."""

import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_choice
from lvsim.harness.columns import OWN_ESTIMATOR, Vocabulary
from lvsim.harness.keys import content_key
from lvsim.harness.spec.grid import describe_cell, label
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import CellPlan, Manifest, StoredMeasure
from lvsim.harness.summary.external import Outside, find_column
from lvsim.harness.summary.measures import answered
from lvsim.harness.tasks import Block, Kind
from lvsim.harness.usercode.functions import find_function

_DESCRIBED = {"base": OWN_ESTIMATOR, "estimator": OWN_ESTIMATOR, "solver": "", "init": ""}
_NO_RESULT = "The frame has no finite estimate in this replication."


def store_frame(
    outside: Outside,
    roles: Mapping[str, str | None],
    baseline: Any,
    vocabulary: Vocabulary,
) -> Store:
    """A temporary store. `roles` name the columns of the method, estimand and replication."""
    frame = outside.frame
    named = {
        role: source
        for role, source in roles.items()
        if source is not None and (source != role or role in frame)
    }
    keys = [key for key in outside.keys if key not in named.values()]
    if taken := [key for key in keys if key in vocabulary.reserved - {"scenario"}]:
        raise InputError(f"by: {taken[0]!r} is a column of the results. Rename it in the frame.")
    cell, cells = _cells(frame, keys)
    method, methods = _labels(frame, "method", named, "method")
    estimand, estimands = _labels(frame, "estimand", named, "estimate")
    places = pd.DataFrame({"cell": cell, "method": method, "estimand": estimand})
    places["replication"] = _replications(frame, named.get("replication"), places)
    if (twice := places.duplicated()).any():
        at = int(twice.argmax())
        raise InputError(
            f"Row {frame.index[at]} of the frame repeats a replication of {methods[method[at]]!r} "
            f"in {describe_cell(cells[cell[at]])}. Name the columns that tell such rows apart, "
            "as by=[...], method= or estimand=."
        )

    plans = [
        CellPlan(labels=labels, keys={name: content_key(at, name) for name in methods})
        for at, labels in enumerate(cells)
    ]
    blocks = []
    for (at, which), rows in places.groupby(["cell", "method"]):
        plan, name = plans[at], methods[which]
        blocks.append(_block(plan.keys[name], rows, outside, estimands))
    folder = Path(tempfile.mkdtemp(prefix="lvsim-"))
    store = Store(folder)
    weakref.finalize(store, shutil.rmtree, folder, ignore_errors=True)
    store.folder.mkdir()
    store.append(blocks)
    store.manifest = Manifest(
        name="estimates",
        description="",
        source=None,
        seed=0,
        scenario=None,
        methods={m: _DESCRIBED | {"function": m, "takes": "data"} for m in methods},
        baseline=methods[0]
        if baseline is None
        else check_choice("baseline", str(baseline), methods),
        reference=None,
        target_mcse=None,
        provenance={},
        cells=plans,
        level=outside.level,
        measures={
            name: StoredMeasure.of(find_function(function, folder))
            for name, function in outside.measures.items()
        },
    )
    return store


def _complete(frame: pd.DataFrame, role: str, name: str) -> pd.Series:
    column = find_column(frame, role, name)
    if column.isna().any():
        raise InputError(
            f"{role}: the column {name!r} is empty in row {frame.index[column.isna().argmax()]}. "
            "Fill it in, or drop that row."
        )
    return column


def _cells(frame: pd.DataFrame, keys: Sequence[str]) -> tuple[np.ndarray, list[dict[str, Any]]]:
    if not keys:
        return np.zeros(len(frame), int), [{}]
    columns = pd.DataFrame({key: _complete(frame, "by", key).array for key in keys})
    codes = columns.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    firsts = columns.iloc[np.unique(codes, return_index=True)[1]].to_dict("records")
    return codes, [{key: _scalar(value) for key, value in each.items()} for each in firsts]


def _scalar(value: Any) -> Any:
    return shown if isinstance(shown := label(value), int | float | str) else str(shown)


def _labels(
    frame: pd.DataFrame, role: str, named: Mapping[str, str], otherwise: str
) -> tuple[np.ndarray, list[str]]:
    if role not in named:
        return np.zeros(len(frame), int), [otherwise]
    codes, values = pd.factorize(_complete(frame, role, named[role]).astype(str))
    return codes, list(values)


def _replications(frame: pd.DataFrame, name: str | None, places: pd.DataFrame) -> np.ndarray:
    """Numbers that count from 0 or 1 are kept. Other labels are numbered in their order."""
    if name is None:
        return places.groupby(list(places)).cumcount().to_numpy()
    column = _complete(frame, "replication", name)
    if column.dtype.kind in "iuf" and (column % 1 == 0).all():
        counts = column.groupby(places["cell"].to_numpy()).min().max() <= 1
        if counts and column.min() >= 0 and column.max() < 2**31:
            return column.to_numpy(np.int64)
    codes = pd.Series(pd.factorize(column)[0])
    return codes.groupby(places["cell"]).rank(method="dense").to_numpy(np.int64) - 1


def _block(key: str, rows: pd.DataFrame, outside: Outside, estimands: list[str]) -> Block:
    replications, down = np.unique(rows["replication"], return_inverse=True)
    present, across = np.unique(rows["estimand"], return_inverse=True)
    values = {name: np.full((len(replications), len(present)), np.nan) for name in outside.numbers}
    sound = np.ones(len(replications), bool)
    for column in range(len(present)):
        own = across == column
        part = outside.part(rows.index[own].to_numpy())
        sound[down[own]] &= answered(part)
        for name, numbers in part.items():
            values[name][down[own], column] = numbers
    fits = {
        "status": np.where(sound, "converged", "failed").tolist(),
        "seconds": np.zeros(len(sound)),
        "message": np.where(sound, "", _NO_RESULT).tolist(),
        "warnings": [""] * len(sound),
    }
    kind = Kind(key, tuple((OWN_ESTIMATOR, estimands[at]) for at in present), "", False)
    held = {name: each for name, each in values.items() if not np.isnan(each).all()}
    return Block(kind, replications.astype(np.int32), held, np.ones(len(sound), np.int32), fits)
