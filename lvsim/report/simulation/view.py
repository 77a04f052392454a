"""A study's results, arranged for the sections of its report."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lvsim.errors import check_choice
from lvsim.harness.columns import OWN_ESTIMATOR, beside_grid
from lvsim.harness.spec.grid import select
from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS

TARGET = ["treatment", "version", "baseline_treatment", "baseline_version"]
# In the order of preference for the estimand that a report leads with.
ESTIMANDS = {
    "contrast": "contrasts",
    "psi": "values of ψ",
    **{name: name.replace("_mean", " means").replace("_", "-") for name in TREATMENT_MEANS[::-1]},
    "ordinary_effect": "ordinary effects",
}
MOST_DRAWN = 4  # the estimands that get figures in a report


class StudyView:
    """Wraps what `lvsim.load` returns.

    A grid key can have any name, so frames here carry a `cell` number in place of the keys, and
    `labelled` puts the keys back for display. `only` keeps some cells or methods, and may name the
    `estimand`s to show and the `estimator` to use.
    """

    def __init__(self, results: Any, only: Mapping[str, Any] | None = None) -> None:
        self.results = results
        # Any object with the frames of `lvsim.Results` will do, and it may lack the newer ones.
        self.general: bool = getattr(results, "general", False)
        self.level: float = getattr(results, "level", 0.95)
        self.percent = f"{100 * self.level:.6g}%"
        self.own_measures: list[str] = list(getattr(results, "measures", []))
        self.has_limits = hasattr(results, "first")
        only = dict(only or {})
        estimands, self._estimator = only.pop("estimand", None), only.pop("estimator", None)
        self.asked: list[str] = [estimands] if isinstance(estimands, str) else list(estimands or ())
        cells = results.cells()
        positions, names = select(cells, results.methods, only)
        self.methods: dict[str, dict[str, Any]] = {name: results.methods[name] for name in names}
        self.cells: list[dict[str, Any]] = [cells[position] for position in positions]
        # As in the paper's tables, n is the last key, so it changes fastest down the rows.
        self.keys: list[str] = sorted(results.grid_keys, key=lambda key: key == "n")
        self.labels = [{key: label_text(cell[key]) for key in self.keys} for cell in self.cells]
        self.varying = [key for key in self.keys if len(self.values(key)) > 1]
        # Cells are listed in the order of these keys, the slowest first.
        self.loop_keys = sorted(self.varying, key=lambda key: key != "versions")
        self.summary = self.numbered(results.summary())
        for name, wanted in [
            *(("estimand", e) for e in self.asked),
            ("estimator", self._estimator),
        ]:
            if wanted is not None:
                check_choice(name, wanted, list(self.summary[name].dropna().unique()))

    @cached_property
    def named(self) -> pd.DataFrame:
        """The rows of the summary about named quantities, which belong to no arm."""
        rows = self.summary.dropna(subset="estimand")
        return rows if self.general else rows[~rows["estimand"].isin(ESTIMANDS)]

    @cached_property
    def named_estimands(self) -> list[str]:
        """The named quantities that have any estimate, test or interval."""
        if self.named.empty:
            return []
        usable = self.named[self.named[["used", "estimated", "tests"]].any(axis=1)]
        names = list(usable["estimand"].unique())
        if self.asked:
            return [name for name in self.asked if name in names]
        # Texts have a table of their own.
        texts = {
            f"{name}={value}" for name, value in self.tallies[["estimand", "value"]].to_numpy()
        }
        return [name for name in names if name not in texts] or names

    @cached_property
    def tallies(self) -> pd.DataFrame:
        """The `count` and `share` of each `value` of each text result, by cell and method."""
        if not hasattr(self.results, "tallies"):
            return pd.DataFrame(columns=["estimand", "value"])
        return self.numbered(self.results.tallies())

    @cached_property
    def subjects(self) -> list[str]:
        """The estimands on which the methods are compared, the leading one first."""
        return [self.estimand] * (not self.scored.empty) + self.named_estimands

    @property
    def drawn(self) -> list[str]:
        """The `subjects` that get figures."""
        return self.subjects[:MOST_DRAWN]

    @cached_property
    def known(self) -> pd.DataFrame:
        """The summary's rows about arms that have a truth, even if every replication failed."""
        rows = self.summary.drop(self.named.index).dropna(subset="truth")
        return rows[rows["estimand"].isin(self.asked)] if self.asked else rows

    @cached_property
    def scored(self) -> pd.DataFrame:
        """The `known` rows that have a usable replication."""
        return self.known[self.known["rmse"].notna()]

    @cached_property
    def estimand(self) -> str:
        """The estimand that the report leads with: the contrasts, if there are any."""
        return leading_estimand(self.scored)

    @cached_property
    def leading(self) -> pd.DataFrame:
        """The known rows of the leading estimand, under every estimator."""
        return self.known[self.known["estimand"] == self.estimand]

    @cached_property
    def fit_counts(self) -> pd.DataFrame:
        """The `count` of fits and their `seconds`, by cell, method and status."""
        return self.numbered(self.results.fit_counts())

    @cached_property
    def paired(self) -> pd.DataFrame:
        """Each method's differences from the baseline, where the two share replications."""
        return self.numbered(self.results.paired()).dropna(subset="rmse_difference")

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """The `count` of each kind of warning, by cell, method and arm."""
        if not hasattr(self.results, "warnings_by_arm"):
            return pd.DataFrame()
        return self.numbered(self.results.warnings_by_arm())

    @cached_property
    def shared_estimator(self) -> str:
        """The estimator under which methods are compared. The noise of weights would hide much."""
        defaults = [each for each in map(self.estimator, self.methods) if each != OWN_ESTIMATOR]
        return defaults[0] if len(defaults) == 1 else self._estimator or "gformula"

    def estimator(self, method: str) -> str:
        """The estimator that `method` reports by default."""
        default = self.methods[method]["estimator"]
        return default if default == OWN_ESTIMATOR else self._estimator or default

    def alike(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The `rows` of the shared estimator, and those of methods that have only their own."""
        return rows[rows["estimator"].isin([self.shared_estimator, OWN_ESTIMATOR])]

    def rows_of(self, estimand: str) -> pd.DataFrame:
        """The rows in which the methods can be compared on one of the `subjects`."""
        rows = self.named if estimand in self.named_estimands else self.alike(self.known)
        return rows[rows["estimand"] == estimand]

    def noun(self, estimand: str) -> str:
        """An estimand as a sentence names it."""
        return estimand if estimand in self.named_estimands else f"the {ESTIMANDS[estimand]}"

    def file_name(self, figure: str, estimand: str) -> str:
        """The name of a figure of which each of the `subjects` may have one."""
        return figure if estimand == self.subjects[0] else f"{figure}-{estimand}"

    def series(self, rows: pd.DataFrame) -> dict[str, str]:
        """Each method's name in a legend, with its estimator in `rows` if it has a choice."""
        used = (
            dict(zip(rows["method"], rows["estimator"], strict=True)) if "estimator" in rows else {}
        )
        named = rows["estimand"].isin(self.named_estimands).any() if "estimand" in rows else False
        return {m: m if named else f"{m} ({used.get(m, self.estimator(m))})" for m in self.methods}

    def present(self, rows: pd.DataFrame, measures: Iterable[str]) -> list[str]:
        """Those of `measures` that `rows` have a finite value of."""
        return [
            m
            for m in dict.fromkeys(measures)
            if m in rows and np.isfinite(rows[m].astype(float)).any()
        ]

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
        return self._columns(fits, ["replication", *columns]).assign(cell=cell, method=method)

    def traces(self, cell: int, method: str, columns: list[str]) -> pd.DataFrame:
        """Some columns of a method's traces in one cell."""
        return self._columns(self.results.traces(**self.cells[cell], method=method), columns)

    def _columns(self, frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """They are empty where the frame lacks them, and a grid key may have taken their name."""
        stored = [beside_grid(name, self.keys) for name in names]
        return frame.reindex(columns=stored).set_axis(names, axis=1)

    def numbered(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame of the results with `cell` in place of its grid keys, in the report's order."""
        numbers = {tuple(labels.values()): cell for cell, labels in enumerate(self.labels)}
        texts = zip(*(frame[key].map(label_text) for key in self.keys), strict=True)
        cell = [numbers.get(text, -1) for text in texts] if self.keys else [0] * len(frame)
        names = frame.columns.intersection(["method", "estimator", "estimand", "status"])
        swept = [key for key in getattr(self.results, "swept", ()) if key in frame]
        frame = frame.drop(columns=[*self.keys, *swept]).astype(dict.fromkeys(names, object))
        # A column that was renamed because a grid key has its name gets that name back.
        taken = {self.results.column(key): key for key in self.keys} if self.has_limits else {}
        frame = frame.rename(columns=taken).assign(cell=np.array(cell, dtype=np.int64))
        if self.general and "estimand" in frame:
            frame = frame.assign(**dict.fromkeys(TARGET))
        return self.ordered(frame[(frame["cell"] >= 0) & frame["method"].isin(list(self.methods))])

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
        rest = frame.drop(columns="cell").rename(columns=lambda name: beside_grid(name, keys))
        return pd.concat([labels, rest], axis=1)

    def shown(self, frame: pd.DataFrame, keys: Sequence[str] | None = None) -> pd.DataFrame:
        """Like `labelled`, for reading: by default only the keys that vary."""
        labelled = self.labelled(frame, self.varying if keys is None else keys)
        return labelled.rename(columns=key_name)

    @cached_property
    def _cell_order(self) -> list[int]:
        keys = self.loop_keys
        ranks = {key: {value: i for i, value in enumerate(self.values(key))} for key in keys}
        return sorted(
            range(len(self.cells)),
            key=lambda cell: [ranks[key][self.labels[cell][key]] for key in keys],
        )


def leading_estimand(rows: pd.DataFrame) -> str:
    """The first of ESTIMANDS that `rows` hold."""
    present = set(rows["estimand"])
    return next((name for name in ESTIMANDS if name in present), "contrast")


def at_null(rows: pd.DataFrame) -> pd.Series:
    """Whether each of the summary's `rows` has the truth that its test takes for the null."""
    return rows["truth"] == (rows["null"].fillna(0) if "null" in rows else 0)


def key_name(key: str) -> str:
    """A grid key as a heading."""
    return "SNR" if key == "snr" else key


def setting(key: str, value: str) -> str:
    """One grid value in words."""
    return value if key == "scenario" else f"{key_name(key)} = {value}"


def target_name(target: Sequence[Any]) -> str:
    """An arm, a (treatment, version) pair, or as in the paper a baseline pair and then a pair."""
    treatment, version, *baseline = (None if pd.isna(part) else label_text(part) for part in target)
    if version is None:
        return f"arm {treatment}" + ("" if baseline[0] is None else f" against {baseline[0]}")
    pair = f"({treatment}, {version})"
    return pair if baseline[1] is None else f"({baseline[0]}, {baseline[1]}), {pair}"


def target_names(rows: pd.DataFrame) -> list[str]:
    """The `target_name` of each row."""
    return [target_name(target) for target in rows[TARGET].itertuples(index=False)]


def label_text(value: Any) -> str:
    """A grid value as text. A column of floats turns 5 into 5.0, which must name the same cell."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
