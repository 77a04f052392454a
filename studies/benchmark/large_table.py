"""Peak memory and time of `lvsim fit` on a large CSV file and on a tenth of it.

    python -m studies.benchmark.large_table [--out results/benchmark/large_table.md]

Each run is a new process, so the figures include Python's start, the imports and the reading.
The time without start and imports is measured too, since those flatter the ratio. Unix only.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

GIGABYTE_LIMIT, RATIO_LIMIT = 2, 12


def covariate_names(covariates: int) -> list[str]:
    return [f"x{j}" for j in range(covariates)]


def write_tables(folder: Path, rows: int, covariates: int) -> None:
    """The paper's design with two versions in each of two arms, at full precision."""
    import pyarrow as pa
    from pyarrow import csv

    import lvsim

    data = lvsim.generate("paper", n=rows, p=covariates, snr=10, versions=(2, 2), seed=1)
    columns = dict(zip(covariate_names(covariates), data.X.T, strict=True))
    table = pa.table(columns | {"arm": data.treatment, "y": data.outcome})
    for name, length in (("warm", 2000), ("tenth", rows // 10), ("whole", rows)):
        csv.write_csv(table[:length], folder / f"{name}.csv")


def fit_once(path: Path, covariates: int, versions: str) -> None:
    """Run the command in this process, and print what it cost as the last line."""
    from lvsim.cli import app

    def run(table: Path) -> float:
        start = time.perf_counter()
        columns = (
            "--outcome=y",
            "--treatment=arm",
            f"--covariates={','.join(covariate_names(covariates))}",
        )
        app(
            ["fit", str(table), *columns, f"--versions={versions}", "--quiet"],
            standalone_mode=False,
        )
        return time.perf_counter() - start

    run(path.with_name("warm.csv"))
    seconds = run(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        json.dumps({"seconds": seconds, "bytes": peak * (1 if sys.platform == "darwin" else 1024)})
    )


def in_child(*arguments: object) -> tuple[str, float]:
    """Output and wall time. A child inherits its parent's peak, so the parent stays small."""
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], *map(str, arguments)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    start = time.perf_counter()
    child = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    if child.returncode:
        sys.exit(child.stderr)
    return child.stdout, time.perf_counter() - start


def measure(options: argparse.Namespace) -> str:
    from studies.benchmark.timing import provenance

    lines = ["| rows | file, MB | process, s | reading and fitting, s | peak memory, GB |"]
    lines.append("|--:|--:|--:|--:|--:|")
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        in_child("--write", folder)
        in_child("--fit", Path(folder, "warm.csv"))  # fills the cache of compiled kernels
        for name, rows in (("tenth", options.rows // 10), ("whole", options.rows)):
            path = Path(folder, f"{name}.csv")
            output, process = in_child("--fit", path)
            run = json.loads(output.splitlines()[-1]) | {"process": process}
            runs.append(run)
            lines.append(
                f"| {rows:,} | {path.stat().st_size / 1e6:.0f} | {process:.1f} "
                f"| {run['seconds']:.1f} | {run['bytes'] / 1e9:.2f} |"
            )
    tenth, whole = runs
    return "\n".join(
        [
            "# A large table\n",
            f"`lvsim fit --versions {options.versions}` with the method `stable` on a CSV file of "
            f"{options.covariates} covariates, one thread, one run each.\n",
            *lines,
            f"\nPeak memory is {whole['bytes'] / 1e9:.2f} GB (target: under {GIGABYTE_LIMIT}). "
            f"Ten times the rows take {whole['process'] / tenth['process']:.1f} times as long for "
            f"the process, and {whole['seconds'] / tenth['seconds']:.1f} times for reading and "
            f"fitting alone (target: at most {RATIO_LIMIT}).\n",
            provenance("large_table", 1) + "\n",
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--covariates", type=int, default=20)
    parser.add_argument("--versions", default="auto")
    parser.add_argument("--out", type=Path, help="also write the Markdown to this file")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--fit", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        write_tables(options.write, options.rows, options.covariates)
    elif options.fit:
        fit_once(options.fit, options.covariates, options.versions)
    else:
        markdown = measure(options)
        print(markdown)
        if options.out:
            options.out.parent.mkdir(parents=True, exist_ok=True)
            options.out.write_text(markdown, encoding="utf-8")


if __name__ == "__main__":
    main()
