"""Which cells of a large grid a pilot tries, and what they say about the others."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

MOST_CELLS = 100
_MOST_KNOTS = 12
_RIDGE = 1e-3

Labels = Sequence[Mapping[str, Any]]


def trial_order(labels: Labels) -> list[int]:
    """The cells to try. However early the list is cut, it covers the values of each key evenly."""
    design = _design(labels)
    shuffled = np.random.default_rng(0).permutation(len(labels))
    order, seen = [0], design[0].copy()
    while len(order) < min(len(labels), MOST_CELLS):
        novelty = design @ (1 / (1 + seen))
        novelty[order] = -1
        order.append(int(shuffled[novelty[shuffled].argmax()]))
        seen += design[order[-1]]
    return order


def fill_in(labels: Labels, measured: np.ndarray) -> np.ndarray:
    """`measured`, whose NaNs are predicted from the other cells. Each key multiplies the value."""
    known = ~np.isnan(measured)
    if known.all() or not measured[known].any():
        return np.nan_to_num(measured)
    design = _design(labels)
    logs = np.log(np.maximum(measured[known], 1e-9 * measured[known].max()))
    gram = design[known].T @ design[known] + _RIDGE * np.eye(design.shape[1])
    effects = np.linalg.solve(gram, design[known].T @ (logs - logs.mean()))
    fitted = np.exp(design @ effects)
    return np.where(known, measured, fitted * measured[known].sum() / fitted[known].sum())


def _design(labels: Labels) -> np.ndarray:
    """A column for each value of each key. A key with many values is joined up between a few."""
    columns = [np.ones((len(labels), 1))]
    for key in labels[0]:
        values = list(dict.fromkeys(cell[key] for cell in labels))
        if all(isinstance(value, Real) for value in values):
            values.sort()
        knots = min(len(values), _MOST_KNOTS)
        places = dict(zip(values, np.linspace(0, knots - 1, len(values)), strict=True))
        at = np.array([places[cell[key]] for cell in labels])
        columns.append(np.maximum(1 - np.abs(at[:, None] - np.arange(knots)), 0))
    return np.hstack(columns)
