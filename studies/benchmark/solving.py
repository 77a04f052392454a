"""How near `solve` comes to a known answer, and how often its interval holds it.

python -m studies.benchmark.solving [--out results/benchmark/solving.md]
"""

import math
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

import lvsim
from lvsim.solving.search import CrossingSearch, Measured
from lvsim.solving.span import Span
from studies.benchmark import timing

STUDIES, SEARCHES = 100, 1000
HEADER = ["Answer", "Runs", "Solved %", "Within 3%", "Covered %", "Median half-width %", "Spent"]


@cache
def power(n: float, d: float = 0.5) -> float:
    """That of the two-sided, two-sample t test at 5%, but for the far tail."""
    df, shift = 2 * n - 2, d * math.sqrt(n / 2)
    return 1.0 if shift > 12 else 1 - special.nctdtr(df, shift, special.stdtrit(df, 0.975))


class Case(NamedTuple):
    """A share whose curve is known."""

    chance: Callable[[float], float]
    span: Span
    target: float
    budget: int = 100_000


CASES = {
    "n for 80% power at d = 0.5": Case(power, Span(5, 500, True), 0.8),
    "The same, n real": Case(power, Span(5.0, 500.0, False), 0.8),
    "The same, within 2,000": Case(power, Span(5.0, 500.0, False), 0.8, 2000),
    "The same, within 300": Case(power, Span(5.0, 500.0, False), 0.8, 300),
    "n for 99% power, n real": Case(power, Span(5.0, 5000.0, False), 0.99),
    "d for 90% power at n = 30": Case(lambda d: power(30, d), Span(0.0, 2.0, False), 0.9),
    "Real n for a z interval to cover 94%": Case(
        lambda n: 2 * special.stdtr(n - 1, 1.96) - 1, Span(3.0, 300.0, False), 0.94
    ),
    "A slope that grows tenfold at the answer": Case(
        lambda x: min(1, 0.5 + (x - 4.2) * (0.02 if x < 4.2 else 0.2)), Span(0.0, 10.0, False), 0.5
    ),
}


def two_groups(rng: np.random.Generator, *, n: int) -> lvsim.Draw:
    return lvsim.Draw(rng.normal([[0.5], [0]], 1, (2, n)), truth={"difference": 0.5})


def t_test(groups: np.ndarray) -> dict[str, lvsim.Estimate]:
    n, means = groups.shape[1], groups.mean(axis=1)
    se = math.sqrt((np.vdot(groups, groups) / n - means @ means) / (n - 1))
    return {"difference": lvsim.Estimate(means[0] - means[1], se=se, df=2 * n - 2)}


def solve_study(seed: int) -> dict[str, object]:
    study = {"scenario": two_groups, "methods": {"t": t_test}, "seed": seed}
    with tempfile.TemporaryDirectory() as out:
        found = lvsim.solve(
            study, out, vary="n", between=(5, 500), target=0.8, workers=1, report=False, quiet=True
        )
    return found.iloc[0].to_dict()


def search_case(case: Case, rng: np.random.Generator) -> dict[str, object]:
    """The search alone, with each value's count of rejections drawn from its binomial."""
    search = CrossingSearch(case.span, case.target, 0.02, case.budget)
    while wanted := search.next_round():
        for value, count in wanted.items():
            earlier, share, *_ = search.tried.get(value, (0, 0))
            share = (earlier * share + rng.binomial(count - earlier, case.chance(value))) / count
            share = min(share, 1)
            search.tried[value] = Measured(count, share, math.sqrt(share * (1 - share) / count))
    return search.answer()._asdict() | {"replications": search.spent}


def scores(runs: list[dict[str, object]], exact: float) -> list[str]:
    """A run that gives no answer counts as a miss."""
    found = pd.DataFrame(runs)
    shares = (
        found["status"] == "solved",
        (found["value"] / exact - 1).abs() <= 0.03,
        (found["lower"] <= exact) & (exact <= found["upper"]),
    )
    return [
        f"{exact:.4g}",
        f"{len(found):,}",
        *(f"{100 * share.mean():.1f}" for share in shares),
        f"{(50 * (found['upper'] - found['lower']) / exact).median():.1f}",
        f"{found['replications'].mean():,.0f}",
    ]


def sections(seed: int, quick: bool) -> Iterator[str]:
    yield "# Solving for a parameter"
    yield "`lvsim.solve` on a two-sample t test, for 80% power at d = 0.5, with a seed a run:"
    runs = [solve_study(1000 * seed + run) for run in range(2 if quick else STUDIES)]
    yield timing.table(HEADER, [scores(runs, 64)])
    yield "The search alone, on shares that are drawn from their exact curves:"
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        span, rng = case.span, np.random.default_rng([seed, number])
        root = optimize.brentq(lambda x, c=case: c.chance(x) - c.target, span.low, span.high)
        runs = [search_case(case, rng) for _ in range(10 if quick else SEARCHES)]
        rows.append([name, *scores(runs, span.passing(root))])
    yield timing.table(["Question", *HEADER], rows)


if __name__ == "__main__":
    timing.main("solving", __doc__, sections)
