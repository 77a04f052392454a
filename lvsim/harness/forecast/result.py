"""A forecast, as a user meets it."""

from dataclasses import dataclass, field

import pandas as pd

from lvsim.harness.spec.grid import describe_cell
from lvsim.harness.units import amount, duration

DATA = "(drawing the data)"
_LISTED = 5


@dataclass(repr=False)
class Forecast:
    """What `lvsim.forecast` returns. Printing it gives the text of `lvsim run --dry-run`.

    Attributes
    ----------
    seconds : float
        How long the missing work will take on `workers` workers, the report aside.
    bytes : int
        The disk that it will add to the store.
    memory : int
        The bytes of memory that the run and its workers will take together.
    fits : int
        The number of missing fits. With a target, it is an estimate.
    costs : DataFrame
        A row per cell and method, the costliest first, with its `fits`, one worker's `seconds`
        for them, and whether the cell was `piloted`. Drawing the data has rows of its own.
    precision : DataFrame
        A row per piloted cell and method, with the cell's `replications` in all and the largest
        `mcse` that they leave in the `measure`: the bias, or the one that a target names.
    failures : DataFrame
        The pilot's failed fits by `method` and `message`, with their `count` and an `example`.
    notices : list of str
        What limits the forecast, or threatens the run.

    Examples
    --------
    >>> expected = lvsim.forecast("paper", workers=2)
    >>> expected.seconds, expected.bytes
    """

    name: str
    workers: int
    seconds: float = 0.0
    bytes: int = 0
    memory: int = 0
    fits: int = 0
    measure: str = "bias"
    target: float | None = None
    grid_keys: list[str] = field(default_factory=list)
    pilot: str = ""
    costs: pd.DataFrame = field(default_factory=pd.DataFrame)
    precision: pd.DataFrame = field(default_factory=pd.DataFrame)
    failures: pd.DataFrame = field(default_factory=pd.DataFrame)
    notices: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        if not self.fits:
            return f"Study {self.name!r} is valid, and there is nothing to compute."
        workers = f"{self.workers:,} worker{'s' * (self.workers != 1)}"
        paragraphs = [
            [f"Study {self.name!r} lacks {'about ' * bool(self.target)}{self.fits:,} fits."],
            [
                f"Time:    about {duration(self.seconds)} on {workers}, and then the report",
                f"Disk:    about {amount(self.bytes)}",
                f"Memory:  about {amount(self.memory)}",
            ],
            self._costliest("cells", self.grid_keys),
            self._costliest("methods", ["method"]),
            self._errors(),
            self._failed(),
            [self.pilot, *self.notices],
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def _costliest(self, title: str, keys: list[str]) -> list[str]:
        if not keys:
            return []
        seconds = self.costs.iloc[:, -2]
        shares = seconds.groupby([self.costs[key] for key in keys], sort=False).sum()
        lines = [f"The costliest {title}, by their share of the time:"]
        for values, share in (shares / seconds.sum()).nlargest(_LISTED).items():
            labels = dict(zip(keys, values if len(keys) > 1 else [values], strict=True))
            lines.append(f"  {share:6.1%}  {labels.get('method') or describe_cell(labels)}")
        return lines

    def _errors(self) -> list[str]:
        counts, errors = self.precision.iloc[:, -2], self.precision.iloc[:, -1]
        lines = []
        if self.target and len(counts):
            low, high = counts.min(), counts.max()
            lines.append(
                f"The target MCSE of {self.target:g} will take about {low:,}"
                f"{f' to {high:,}' * bool(high > low)} replications in a cell."
            )
        if errors.isna().all():
            return [*lines, f"The pilot cannot tell the Monte Carlo error of the {self.measure}."]
        lines.append(
            f"The Monte Carlo error of the {self.measure}, in a middling cell and the worst:"
        )
        by_method = errors.dropna().groupby(self.precision["method"], sort=False)
        found = by_method.agg(["median", "max"]).nlargest(2 * _LISTED, "max")
        return lines + [f"  {a:8.2g} {b:8.2g}  {name}" for name, a, b in found.itertuples()]

    def _failed(self) -> list[str]:
        if self.failures.empty:
            return ["No fit of the pilot failed."]
        lines = [f"{self.failures['count'].sum():,} fits of the pilot failed:"]
        for method, message, count, example in self.failures.head(_LISTED).to_numpy():
            lines += [f"  {count:,} × {method}: {message}", f"      such as {example}"]
        return lines
