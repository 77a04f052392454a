"""A study's results, arranged for the sections of its report."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS

TARGET = ["treatment", "version", "baseline_treatment", "baseline_version"]
# In the order of preference for the estimand that a report leads with.
ESTIMANDS = {
    "contrast": "contrasts",
    "psi": "values of ψ",
    **{name: name.replace("_mean", " means").replace("_", "-") for name in TREATMENT_MEANS[::-1]},
}


class StudyView:
    """Wraps what `lvsim.load` returns.

    A grid key can have any name, so frames here carry a `cell` number in place of the keys, and
    `labelled` puts the keys back for display.
    """

    def __init__(self, results: Any) -> None:
        self.results = results
        self.methods: dict[str, dict[str, Any]] = results.methods
        self.cells: list[dict[str, Any]] = results.cells()
        # As in the paper's tables, n is the last key, so it changes fastest down the rows.
        self.keys: list[str] = sorted(results.grid_keys, key=lambda key: key == "n")
        self.labels = [{key: _text(cell[key]) for key in self.keys} for cell in self.cells]
        self.varying = [key for key in self.keys if len(self.values(key)) > 1]
        self.summary = self.numbered(results.summary())

    @cached_property
    def known(self) -> pd.DataFrame:
        """The rows of the summary that have a truth, even if every replication failed."""
        return self.summary[self.summary["truth"].notna()]

    @cached_property
    def scored(self) -> pd.DataFrame:
        """The rows of the summary that have a truth and a usable replication."""
        return self.summary[self.summary["rmse"].notna()]

    @cached_property
    def estimand(self) -> str:
        """The estimand that the report leads with: the contrasts, if there are any."""
        return leading_estimand(self.scored)

    @cached_property
    def leading(self) -> pd.DataFrame:
        """The known rows of the leading estimand, under every estimator."""
        return self.known[self.known["estimand"] == self.estimand]

    def estimator(self, method: str) -> str:
        """The estimator that `method` reports by default."""
        return self.methods[method]["estimator"]

    def default(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The `rows` of each method's default estimator."""
        return rows[rows["estimator"].to_numpy() == rows["method"].map(self.estimator).to_numpy()]

    def based_on(self, base: str) -> list[str]:
        """The methods that are `base` or a variant of it."""
        return [name for name, options in self.methods.items() if options["base"] == base]

    def values(self, key: str) -> list[str]:
        """The values of a grid key, in the grid's order."""
        return list(dict.fromkeys(labels[key] for labels in self.labels))

    def structure(self, cell: int) -> str:
        """The version structure of `cell`, or "" if the grid does not set one."""
        return self.labels[cell].get("versions", "")

    def describe(self, cell: int, keys: Iterable[str]) -> str:
        """`cell` in words, such as "p = 10, SNR = 5"."""
        return ", ".join(setting(key, self.labels[cell][key]) for key in keys)

    def fits(self, cell: int, method: str, columns: list[str]) -> pd.DataFrame:
        """Some columns of a method's fits in one cell, with cell, method and replication."""
        fits = self.results.fits(**self.cells[cell], method=method)
        return fits[["replication", *columns]].assign(cell=cell, method=method)

    def numbered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame of the results with `cell` in place of its grid keys, in the report's order."""
        numbers = {tuple(labels.values()): cell for cell, labels in enumerate(self.labels)}
        texts = zip(*(frame[key].map(_text) for key in self.keys), strict=True)
        cell = [numbers[text] for text in texts] if self.keys else [0] * len(frame)
        names = frame.columns.intersection(["method", "estimator", "estimand", "status"])
        frame = frame.drop(columns=self.keys).astype(dict.fromkeys(names, object))
        return self.ordered(frame.assign(cell=pd.array(cell, dtype="int64").to_numpy()))

    def ordered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame` sorted by whichever of cell, method and estimator it has."""
        orders = {"cell": self._cell_order, "method": self.methods, "estimator": ESTIMATORS}
        ranks = {by: {value: i for i, value in enumerate(order)} for by, order in orders.items()}
        by = [name for name in ranks if name in frame]
        return frame.sort_values(
            by, key=lambda column: column.map(ranks[column.name]), kind="stable", ignore_index=True
        )

    def labelled(self, frame: pd.DataFrame, keys: Sequence[str] | None = None) -> pd.DataFrame:
        """`frame` with grid keys, by default all of them, in place of `cell`."""
        keys = self.results.grid_keys if keys is None else keys
        labels = pd.DataFrame(
            {key: [self.labels[cell][key] for cell in frame["cell"]] for key in keys}, frame.index
        )
        return pd.concat([labels, frame.drop(columns="cell")], axis=1)

    def shown(self, frame: pd.DataFrame, keys: Sequence[str] | None = None) -> pd.DataFrame:
        """Like `labelled`, for reading: by default only the keys that vary."""
        labelled = self.labelled(frame, self.varying if keys is None else keys)
        return labelled.rename(columns=key_name)

    @cached_property
    def _cell_order(self) -> list[int]:
        keys = sorted(self.varying, key=lambda key: key != "versions")
        ranks = {key: {value: i for i, value in enumerate(self.values(key))} for key in keys}
        return sorted(
            range(len(self.cells)),
            key=lambda cell: [ranks[key][self.labels[cell][key]] for key in keys],
        )


def leading_estimand(rows: pd.DataFrame) -> str:
    """The first of ESTIMANDS that `rows` hold."""
    present = set(rows["estimand"])
    return next((name for name in ESTIMANDS if name in present), "contrast")


def key_name(key: str) -> str:
    """A grid key as a heading."""
    return "SNR" if key == "snr" else key


def setting(key: str, value: str) -> str:
    """One grid value in words."""
    return value if key == "scenario" else f"{key_name(key)} = {value}"


def target_name(target: Sequence[Any]) -> str:
    """An arm, a (treatment, version) pair, or as in the paper a baseline pair and then a pair."""
    treatment, version, *baseline = (None if pd.isna(part) else _text(part) for part in target)
    if version is None:
        return f"arm {treatment}"
    pair = f"({treatment}, {version})"
    return pair if baseline[1] is None else f"({baseline[0]}, {baseline[1]}), {pair}"


def target_names(rows: pd.DataFrame) -> list[str]:
    """The `target_name` of each row."""
    return [target_name(target) for target in rows[TARGET].itertuples(index=False)]


def _text(value: Any) -> str:
    # A column of floats turns 5 into 5.0, which must still name the same cell.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
