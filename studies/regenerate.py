"""Regenerate everything under results/, or only the parts that are named.

    python -m studies.regenerate [PART ...]

Run it from the root of a checkout, on an idle machine. It needs the extras `star` and `cluster`,
the benchmarks `peers` and `whole_study` need R with flexmix, and `posterior` needs NumPyro and
ArviZ. A study that is already stored is not run again.
"""

import argparse
import subprocess
import sys

STUDIES = (
    "paper",
    "coverage",
    "selection",
    "verdicts",
    "robustness",
    "families",
    "em-variants",
    "star",
    "replication",
)
BENCHMARKS = (
    "logits",
    "peers",
    "release",
    "whole_study",
    "whole_fits",
    "kernels",
    "large_table",
    "scale",
    "quick_methods",
    "solving",
    "checks",
    "posterior",
    "interval_rule",
)


def command(part: str) -> list[str]:
    if part in STUDIES:
        return ["lvsim", "run", part]
    return [f"studies.benchmark.{part}", "--out", f"results/benchmark/{part}.md"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.regenerate", description=__doc__)
    known = STUDIES + BENCHMARKS
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(known))
    parts = parser.parse_args().parts or known
    if unknown := [part for part in parts if part not in known]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(known)}")
    for part in parts:
        print("python -m", *command(part), file=sys.stderr, flush=True)
        if code := subprocess.call([sys.executable, "-m", *command(part)]):
            sys.exit(code)


if __name__ == "__main__":
    main()
