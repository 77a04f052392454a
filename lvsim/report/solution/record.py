"""All that the report of a search reads, in a form that a store can keep."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lvsim.harness.columns import beside_grid

_SELF_EXPLAINING = ("scenario", "method", "estimand")


@dataclass(frozen=True)
class Solution:
    """`answers` is what `lvsim.solve` returns, and `tried` has the values behind each answer."""

    vary: str
    measure: str
    target: float
    whole: bool
    logarithmic: bool
    answers: pd.DataFrame
    tried: pd.DataFrame

    def to_plain(self) -> dict[str, Any]:
        """This solution in the types of JSON."""
        frames = {"answers": self.answers, "tried": self.tried}
        return vars(self) | {name: frame.to_dict("list") for name, frame in frames.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """The reverse of `to_plain`."""
        return cls(**plain | {name: pd.DataFrame(plain[name]) for name in ("answers", "tried")})


def labels(answers: pd.DataFrame) -> pd.DataFrame:
    """The columns of `answers` that tell its rows apart, with `method` among them."""
    naming = answers.iloc[:, : answers.columns.get_loc(column(answers, "value"))]
    return naming[[name for name in naming if name == "method" or naming[name].nunique() > 1]]


def column(answers: pd.DataFrame, name: str) -> str:
    """What `answers` call a column that may have given way to a grid key."""
    return beside_grid(name, answers.columns[: answers.columns.get_loc("method")])


def names(answers: pd.DataFrame) -> list[str]:
    """Each row of `answers` in words, such as "gap = 0.5, welch"."""
    return [
        ", ".join(
            str(value) if key in _SELF_EXPLAINING else f"{key} = {value}".removesuffix(".0")
            for key, value in row.items()
            if pd.notna(value)
        )
        for row in labels(answers).to_dict("records")
    ]


def sentences(answers: pd.DataFrame, *, unsolved: bool = False) -> list[str]:
    """The note of each answer, or of each that is not solved, after its name."""
    statuses, notes = (answers[column(answers, name)] for name in ("status", "note"))
    rows = zip(names(answers), statuses, notes, strict=True)
    return [f"{name}: {note}" for name, status, note in rows if status != "solved" or not unsolved]
