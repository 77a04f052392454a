"""The time of a default fit with its ordinary effect and its warnings, against a git revision.

python -m studies.benchmark.default_fit [--revision 2626399] [--quick]
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lvsim
from studies.benchmark import timing
from studies.benchmark.release import both_sides

BEFORE_THE_SURFACE = "2626399"
DATA_SETS = {1000: 10, 100_000: 2}  # by rows
CASES = [
    ("paper", {}),
    *(("shapes", {"shape": each}) for each in ("normal", "skewed", "counts", "floor", "curved")),
    *(("surfaces", {"design": each}) for each in ("kang_schafer", "incomes", "products")),
]


def sections(seed: int, quick: bool, revision: str) -> Iterator[str]:
    yield f"CPU time of `lvsim.fit`, `effects()` and `warnings`, here and at `{revision}`."
    rows = []
    with both_sides(revision) as sides, tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "data.npz"))
        for n, count in ({300: 1} if quick else DATA_SETS).items():
            for scenario, given in CASES[:1] if quick else CASES:
                seconds = []
                for index in range(1 + count):  # The first warms both sides up.
                    data = lvsim.generate(scenario, n=n, seed=seed + index, **given)
                    np.savez(file, X=data.X, treatment=data.treatment, outcome=data.outcome)
                    seconds.append(sides.run("ordinary_effect", file)[0])
                before, now = 1e3 * np.mean(seconds[1:], axis=0)
                figures = map(timing.figure, (before, now, now / before))
                rows.append([" ".join([scenario, *given.values()]), f"{n:,}", *figures])
    yield timing.table(["data", "rows", "revision, ms", "checkout, ms", "times as long"], rows)


if __name__ == "__main__":
    timing.main("default_fit", __doc__, sections, revision=BEFORE_THE_SURFACE)
