"""What the checks on a user's functions add to a run: their fingerprints, and the recheck."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import lvsim
from lvsim.harness.run.recheck import Recheck
from lvsim.harness.usercode.functions import find_function
from studies.benchmark.timing import main, table

EXAMPLES = Path(__file__).parents[1] / "examples"


def measure(name: str, seed: int, replications: int, out: str) -> list[str]:
    """Seconds in finding and fingerprinting, and in the recheck; and the replications rechecked."""
    spent, rechecked = {"find": 0.0, "recheck": 0.0}, []

    def timed(function, part):
        def call(*arguments):
            began = time.perf_counter()
            result = function(*arguments)
            spent[part] += time.perf_counter() - began
            return result

        return call

    def compute(recheck, pool, fits, plain=Recheck._compute):
        rechecked.extend(fits)
        return plain(recheck, pool, fits)

    with (
        patch.object(Recheck, "_compute", compute),
        patch.object(Recheck, "before", timed(Recheck.before, "recheck")),
        patch.object(Recheck, "after", timed(Recheck.after, "recheck")),
        patch("lvsim.adapter.study.find_function", timed(find_function, "find")),
        patch("lvsim.adapter.methods.find_function", timed(find_function, "find")),
    ):
        began = time.perf_counter()
        options = {"seed": seed, "workers": 1, "report": False, "quiet": True}
        results = lvsim.run(EXAMPLES / f"{name}.toml", out, replications=replications, **options)
        whole = time.perf_counter() - began
    seconds = [f"{each:.2f}" for each in (whole, *spent.values())]
    return [*seconds, f"{len(rechecked)} of {len(results.methods)} methods"]


def sections(seed: int, quick: bool) -> Iterator[str]:
    count, rows = 3 if quick else 50, []
    for name in ("t_tests", "coaching", "own_solver"):
        with tempfile.TemporaryDirectory() as out:
            for run, size in {"new": count, "grown": 2 * count, "unchanged": 2 * count}.items():
                rows.append([name, run, *measure(name, seed, size, out)])
    yield "# The checks on a user's functions"
    yield (
        "Wall seconds on one worker. Importing the user's files is part of the fingerprint's time. "
        "An unchanged run starts a worker only for the recheck, so its whole time is the checks'."
    )
    yield table(
        ["example", "run", "whole", "fingerprint", "recheck", "one fit rechecked for"], rows
    )


if __name__ == "__main__":
    main("checks", __doc__, sections)
