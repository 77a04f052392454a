"""A long frame of cells, laid out by any of its columns down the side and across the top."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from lvsim.report import tables

_PAPER_WIDTH = 86  # characters that fit across the text of an article in \scriptsize


@dataclass(frozen=True, eq=False)
class Table:
    """What `Results.table` returns. It prints as text, and a notebook shows it.

    Attributes
    ----------
    frame : DataFrame
        The cells as text, indexed by the table's rows and columns.
    numbers : DataFrame
        Likewise the values alone, unrounded and in the units of `Results.summary`.
    note : str
        Says how many replications the values leave out, if any.

    Examples
    --------
    >>> print(results.table(["bias", "rmse"], rows="method", columns="n").to_latex())
    """

    frame: pd.DataFrame
    numbers: pd.DataFrame
    note: str = ""

    def to_latex(self, caption: str = "", label: str = "") -> str:
        """The table as LaTeX floats that need only booktabs. A wide or long one is continued.

        Parameters
        ----------
        caption, label : str, optional
            The caption, as plain text, and the label by which a document refers to the table.

        Returns
        -------
        str
            To paste, or to write to a file for `\\input`.

        Examples
        --------
        >>> Path("bias.tex").write_text(table.to_latex("Bias and RMSE", label="tab:bias"))
        """
        caption, (frame, keys) = f"{caption} {self.note}".strip(), flattened(self.frame)
        return tables.to_latex(frame, caption, keys=keys, label=label, widest=_PAPER_WIDTH)

    def to_markdown(self, caption: str = "") -> str:
        """The table as a pipe table.

        Parameters
        ----------
        caption : str, optional
            A paragraph to put above it.

        Returns
        -------
        str
            Markdown has one row of headings, so each names all its groups.

        Examples
        --------
        >>> print(table.to_markdown())
        """
        frame, keys = flattened(self.frame)
        note = f"\n{tables.escape_markdown(self.note)}\n" if self.note else ""
        return tables.to_markdown(frame, caption, keys=keys) + note

    def __repr__(self) -> str:
        frame, keys = flattened(self.frame)
        return f"{tables.to_text(frame, keys=keys, stacked=True)}\n{self.note}".rstrip()

    def _repr_html_(self) -> str:
        frame, keys = flattened(self.frame)
        note = f"<p><small>{escape(self.note)}</small></p>" if self.note else ""
        return tables.to_html(frame, keys=keys) + note


def cross(
    cells: pd.DataFrame, rows: Sequence[str], columns: Sequence[str], value: str, absent: Any
) -> pd.DataFrame:
    """`value` by the `rows` and `columns` that occur, in their order. No two `cells` may meet."""
    (down, side), (across, top) = _places(cells, rows), _places(cells, columns)
    grid = np.full((len(side), len(top)), absent, object)
    grid[down, across] = cells[value].to_numpy(object)
    return pd.DataFrame(grid, side, top).infer_objects()


def by_measure(labels: pd.DataFrame, texts: Mapping[str, Any]) -> pd.DataFrame:
    """The `labels` once for each of `texts`, named in `measure` and with its values in `text`."""
    parts = [labels.assign(measure=name, text=list(each)) for name, each in texts.items()]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def flattened(frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """`frame` with its named index as its first columns, and how many these are."""
    names = [name for name in frame.index.names if name is not None]
    side = frame.index.to_frame(index=False).iloc[:, : len(names)]
    if (depth := frame.columns.nlevels) > 1 and names:
        side.columns = pd.MultiIndex.from_tuples([(*[""] * (depth - 1), name) for name in names])
    body = frame.reset_index(drop=True)
    return pd.concat([side, body], axis=1) if names else body, len(names)


def _places(cells: pd.DataFrame, keys: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Each cell's position along one side, and that side's labels."""
    if not keys:
        return np.zeros(len(cells), int), pd.Index([""])
    places = cells.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    firsts = cells[list(keys)].iloc[np.unique(places, return_index=True)[1]]
    return places, pd.MultiIndex.from_frame(firsts) if len(keys) > 1 else pd.Index(firsts[keys[0]])
