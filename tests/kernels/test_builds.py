"""The kernels compiled in other ways: with bounds checks, for a plain CPU, at another width."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from lvsim.kernels.compiler.simd import LANES
from lvsim.kernels.linalg import cholesky
from lvsim.kernels.linalg.arrays import padded_zeros
from tests.kernels.layout import predict

ROOT = Path(__file__).parents[2]
HERE = "tests/kernels/test_builds.py"
CHECKED = bool(numba.config.BOUNDSCHECK)


def rerun(settings, *selection):
    """Run tests in a new process, since Numba reads its settings once."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")} | settings
    command = [sys.executable, "-m", "pytest", "-q", "-rp", "-p", "no:cacheprovider", *selection]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


if CHECKED:

    def test_the_check_catches_a_vector_and_a_scalar_out_of_bounds():
        design, short = padded_zeros(2, 64), padded_zeros(1, 32)
        with pytest.raises(IndexError):
            predict(np.ones((1, 2)), design, short)
        with pytest.raises(IndexError):
            cholesky.solve(padded_zeros(2, 2), np.ones(3))

else:

    def test_the_other_width_gives_the_released_numbers_and_stays_within_its_arrays():
        """One build serves both checks, since each takes a minute to compile."""
        fits = "tests/model/test_solvers.py::test_every_solver_fits_awkward_sizes"
        methods, programs = "tests/model/test_warmup.py", "tests/released/test_programs.py"
        # The cache's tests compile toy kernels of their own, which have no arrays to check.
        kernels = "tests/kernels", "--ignore=tests/kernels/test_cache.py"
        pinned = "(estimates_that_it_gave and (replication or paper)) or star_table"
        settings = {"NUMBA_BOUNDSCHECK": "1", "LVSIM_LANES": str({4: 8, 8: 4}[LANES])}
        chosen = programs, "-k", f"not test_programs or {pinned}"
        report = rerun(settings, *kernels, fits, methods, *chosen)
        assert f"PASSED {HERE}::test_the_check_catches" in report
        assert f"PASSED {fits}" in report and f"PASSED {methods}" in report
        assert "replication]" in report and "paper]" in report

    def test_a_generic_cpu_gets_the_same_fit():
        path = "tests/model/test_algorithm1.py::test_fit_follows_the_twins_em_path"
        assert f"PASSED {path}" in rerun({"NUMBA_CPU_NAME": "generic"}, path)
