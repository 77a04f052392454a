"""A simulated data set, with the truth that its estimates are compared to."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lvsim.families import Family


class Truth(NamedTuple):
    """The `psi` and the `means` of a `Data`, in some other population."""

    psi: dict[tuple[Any, int], float]
    means: dict[tuple[str, Any], float]


@dataclass(frozen=True, eq=False)
class Data:
    """What a scenario returns. `X` is (n, p) and has no intercept column.

    `psi[treatment, version]` is the population's mean outcome under that version, the versions
    of an arm being numbered from 0 in rising order of ψ. `means[estimand, treatment]` holds the
    "share_weighted_mean" and the "as_delivered_mean", where they are known. `family`, `spike`,
    `curves`, `floor` and `ceiling` are the options of `lvsim.fit` that are right for these data; a
    method asks for each as "true". Built-in methods pass the other fields on to the fit, each as
    its keyword of that name. The exception is `targets`, which holds the pair (psi, means) for any
    `target` of a method's, such as "treated". With `event`, ψ is the mean up to the `horizon`.

    A real table has no `psi`. Each method then gives its own `versions`.

    Examples
    --------
    >>> X, arm, y = [[0.1], [0.4]], [0, 1], [1.2, 3.1]
    >>> lvsim.Data(X, arm, y, psi={(0, 0): 1.0, (1, 0): 2.0, (1, 1): 3.0}).versions
    (1, 2)
    """

    X: NDArray[Any]
    treatment: NDArray[Any]
    outcome: NDArray[Any]
    version: NDArray[Any] | None = None
    psi: dict[tuple[Any, int], float] = field(default_factory=dict)
    means: dict[tuple[str, Any], float] = field(default_factory=dict)
    trials: NDArray[Any] | None = None
    exposure: NDArray[Any] | None = None
    covariate_names: tuple[str, ...] | None = None
    family: str | Family | None = None
    spike: float | None = None
    curves: tuple[Any, ...] | None = None
    cluster: NDArray[Any] | None = None
    weights: NDArray[Any] | None = None
    known_version: NDArray[Any] | None = None
    version_by: NDArray[Any] | None = None
    strata: NDArray[Any] | None = None
    target_weights: NDArray[Any] | None = None
    targets: dict[str, Truth] = field(default_factory=dict)
    event: NDArray[Any] | None = None
    horizon: float | None = None
    floor: float | None = None
    ceiling: float | None = None

    @property
    def versions(self) -> tuple[int, ...]:
        """Each arm's true number of versions, in the sorted order of the labels."""
        counts = Counter(treatment for treatment, _ in self.psi)
        return tuple(counts[treatment] for treatment in sorted(counts))

    def __repr__(self) -> str:
        shape = " × ".join(f"{length:,}" for length in np.shape(self.X))
        versions = f", versions {self.versions}" if self.psi else ""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        held = [k for k, v in values.items() if (v if isinstance(v, dict) else v is not None)]
        return f"<Data: X is {shape}{versions}; it holds {', '.join(held)}>"
