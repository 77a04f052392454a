"""The best maxima of the study em-classics, beside those of R's flexmix.

python -m studies.benchmark.classics [--out results/benchmark/classics.md]
"""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lvsim
from lvsim.scenarios.classics import TABLES
from studies.benchmark import timing


def maximum_of_r(table: str, starts: int) -> float:
    """The highest log-likelihood from so many random starts."""
    data = lvsim.generate("classic", table=table)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "table.txt"), np.column_stack((data.outcome, data.X)))
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, data.family, starts]
        return float(subprocess.check_output(list(map(str, command)), text=True))


def sections(seed: int, quick: bool) -> Iterator[str]:
    ours, theirs = (5, 3) if quick else (200, 5)
    yield "# The maxima of the classic tables"
    yield (
        f"The best log-likelihood of any solver from {ours} starts, and of flexmix from {theirs}. "
        "flexmix corrects a normal variance for its degrees of freedom, and so ends a little lower."
    )
    with tempfile.TemporaryDirectory() as out:
        options = {"seed": seed, "replications": ours, "report": False, "quiet": True}
        fits = lvsim.run("em-classics", out, workers=1, **options).fits()
    best, rows = fits[fits["status"] != "collapsed"].groupby("table")["loglik"].max(), []
    for table in TABLES:
        rows.append([table, f"{best[table]:.4f}", f"{maximum_of_r(table, theirs):.4f}"])
    yield timing.table(["table", "lvsim", "flexmix"], rows)


if __name__ == "__main__":
    timing.main("classics", __doc__, sections)
