"""lvsim as users install it, run outside the checkout. These need the package index."""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest

import lvsim

ROOT = Path(__file__).parents[1]
ONE_CELL = ["--only=n=500", "--only=p=10", "--only=snr=10", "--only=versions=2x2"]

pytestmark = [pytest.mark.packaging, pytest.mark.skipif(os.name != "posix", reason="POSIX paths")]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def install(requirement, folder):
    """A new environment with lvsim alone, which borrows the dependencies from this one."""
    venv.create(folder, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python"]
    call(*pip, "install", "--no-deps", "--no-compile", requirement)
    (site,) = folder.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return site / "lvsim"


def run_paper(folder, *options):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "PYTHON"))}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "HOME": str(folder)}
    command = [folder / "env/bin/lvsim", "run", "paper", *ONE_CELL, "--workers=1", *options]
    return call(*command, cwd=folder, env=environment)


def test_a_read_only_install_from_the_wheel_compiles_once_and_runs_the_paper(tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    package = install(tmp_path / f"lvsim-{lvsim.__version__}-py3-none-any.whl", tmp_path / "env")
    studies = package / "studies"
    shipped = {path.relative_to(studies) for path in studies.rglob("*") if path.is_file()}
    bundled = [*ROOT.glob("studies/*.toml"), *ROOT.glob("studies/examples/*.*")]
    assert shipped == {path.relative_to(ROOT / "studies") for path in bundled}
    # Permissions do not bind root, but a file in the cache folder's place stops anyone.
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    assert "Compiling" in run_paper(tmp_path, "--replications=2", "--no-report").stderr
    assert "Compiling" not in run_paper(tmp_path, "--replications=3").stderr
    summary = pd.read_csv(tmp_path / "results/paper/summary.csv")
    assert set(summary.method) == {"algorithm1", "stable", "oracle"} and (summary.used == 3).all()
    assert not list(package.rglob("*.nbi"))


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_an_install_from_a_git_url_runs_the_paper(tmp_path):
    package = install(f"git+{ROOT.as_uri()}", tmp_path / "env")
    run_paper(tmp_path, "--replications=2", "--only=method=algorithm1")
    assert (tmp_path / "results/paper/figures/boxplot-2x2-algorithm1.pdf").exists()
    assert list(package.rglob("*.nbi")), "the kernels that ran were not the installed ones"
