"""Regenerate everything under results/, or only the parts that are named.

    python -m studies.regenerate [PART ...]

Run it in a clone, on an idle machine. It needs the extras `star` and `cluster`, the benchmarks
`peers` and `whole_study` need R with flexmix, and `posterior` needs NumPyro and ArviZ. Each study
is run afresh in a temporary folder, and only the files that git keeps are copied into results/.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lvsim.errors import InputError
from lvsim.report.ledger import LEDGER, write_folder
from lvsim.report.page import without_links

ROOT = Path(__file__).resolve().parents[1]
STUDIES = (
    "paper",
    "coverage",
    "selection",
    "verdicts",
    "surfaces",
    "sites",
    "robustness",
    "families",
    "em-variants",
    "em-classics",
    "star",
    "replication",
)
BENCHMARKS = (
    "logits",
    "peers",
    "release",
    "whole_fits",
    "classics",
    "kernels",
    "large_table",
    "quick_methods",
    "solving",
    "checks",
    "posterior",
    "interval_rule",
    "whole_study",
    "scale",
    "designs",
    "default_fit",
    "site_scale",
    "censoring",
)
OPTIONS = {"solving": ["--seed", "7"]}  # the seed that the manual quotes


def command(part: str) -> list[str]:
    if part in STUDIES:
        return ["lvsim", "run", part]
    out = ["--out", f"results/benchmark/{part}.md"]
    return [f"studies.benchmark.{part}", *OPTIONS.get(part, []), *out]


def _python(arguments: list[str], folder: Path) -> None:
    """Run a module in `folder`, with this checkout's lvsim whichever one is installed."""
    print("python -m", *arguments, file=sys.stderr, flush=True)
    path = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
    environment = os.environ | {"PYTHONPATH": path}
    subprocess.run([sys.executable, "-m", *arguments], cwd=folder, env=environment, check=True)


def _git_names(arguments: list[str], folder: Path, given: str = "") -> set[str]:
    done = subprocess.run(
        ["git", *arguments, "-z"], cwd=folder, input=given, capture_output=True, encoding="utf-8"
    )
    if done.returncode > 1:  # `check-ignore` exits with 1 if nothing is ignored.
        raise SystemExit(f"git failed in {folder}. Is this a clone?\n{done.stderr}")
    return set(filter(None, done.stdout.split("\0")))


def publish(report: Path, target: Path) -> None:
    """Replace the report in `target` by those files of `report` that git keeps.

    The page loses its links to the others.
    """
    target.mkdir(parents=True, exist_ok=True)
    made = {path.relative_to(report).as_posix() for path in report.rglob("*") if path.is_file()}
    kept = made - {LEDGER} - _git_names(["check-ignore", "--stdin"], target, "\0".join(made))
    files = {name: (report / name).read_bytes() for name in kept}
    files["index.html"] = without_links(files["index.html"].decode(), made - kept).encode()
    write_folder(target, files)


def regenerate(part: str) -> None:
    if part in BENCHMARKS:
        _python(command(part), ROOT)
        return
    with tempfile.TemporaryDirectory() as folder:
        _python(command(part), Path(folder))
        publish(Path(folder, "results", part), ROOT / "results" / part)


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.regenerate", description=__doc__)
    known = STUDIES + BENCHMARKS
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(known))
    parts = parser.parse_args().parts or known
    if unknown := [part for part in parts if part not in known]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(known)}")
    _git_names(["ls-files"], ROOT)  # Without a clone, fail now and not after the first study.
    failed = []
    for part in parts:
        began = time.perf_counter()
        try:
            regenerate(part)
        except (subprocess.CalledProcessError, InputError) as error:
            print(error, file=sys.stderr)
            failed.append(part)
        print(f"{part}: {(time.perf_counter() - began) / 60:.1f} min", file=sys.stderr)
    if failed:
        sys.exit(f"These parts failed, and their results are as they were: {' '.join(failed)}")


if __name__ == "__main__":
    main()
