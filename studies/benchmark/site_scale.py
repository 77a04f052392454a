"""How the time of a fit with `version_by` grows with its rows and its sites.

python -m studies.benchmark.site_scale [--quick]
"""

from collections.abc import Iterator
from functools import partial

import lvsim
from studies.benchmark import timing

CASES = [
    ("normal", "apart", 1),
    ("normal", "both", 1),
    ("normal", "apart", 0),
    ("binary", "apart", 1),
]


def _answer(data: lvsim.Data) -> None:
    fit = lvsim.fit(data.X, data.treatment, data.outcome, version_by=data.version_by)
    fit.verdict(), fit.effects(), fit.psi(), fit.sites()


def sections(seed: int, quick: bool) -> Iterator[str]:
    yield (
        "CPU time of a default fit with its verdict, its intervals and `sites()`. Each site has "
        "100 rows. The ratio is a geometric mean over the data sets, with its range."
    )
    sizes, rows = (30, 60) if quick else (100, 1000), []
    for outcome, design, gap in CASES[:1] if quick else CASES:
        pairs = []
        for index in range(2 if quick else 4):  # The first warms up.
            given = {"outcome": outcome, "design": design, "gap": gap, "seed": seed + index}
            halves = [(each, 50) if design == "both" else (each // 2, 100) for each in sizes]
            drawn = [lvsim.generate("sites", sites=a, rows=b, **given) for a, b in halves]
            pairs.append([timing.cpu_seconds(partial(_answer, data)) for data in drawn])
        seconds = [
            timing.figure(timing.geometric_mean(each)) for each in zip(*pairs[1:], strict=True)
        ]
        ratio = timing.spread([large / small for small, large in pairs[1:]])
        rows.append([f"{outcome}, {design}, gap {gap}", *seconds, ratio])
    yield timing.table(["data", *(f"{each:,} sites, s" for each in sizes), "times as long"], rows)


if __name__ == "__main__":
    timing.main("site_scale", __doc__, sections)
