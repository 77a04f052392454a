"""What differs on clusters and on other systems, simulated here."""

import errno
import math
import multiprocessing
import os
import re
import time
from pathlib import Path
from types import SimpleNamespace

import loky
import numpy as np
import pytest

import lvsim
from lvsim.harness.store.folder import writing
from lvsim.machine import default_workers, fine_clock
from lvsim.model.mixture import solvers
from lvsim.model.parallel import repeat

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("granted", "workers"), [("8", 8), (" 1", 1), ("200", 64), ("", 64), ("0", 64), ("4(x2)", 64)]
)
def test_the_default_workers_stay_within_slurms_grant(monkeypatch, granted, workers):
    monkeypatch.setattr(loky, "cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
    assert default_workers() == workers


def test_a_cpu_clock_that_ticks_as_on_windows_is_replaced():
    assert fine_clock(lambda: math.floor(time.process_time() * 64) / 64) is time.perf_counter
    fine = iter(range(10**6)).__next__
    assert fine_clock(fine) is fine


def test_a_trace_under_a_coarse_clock_shares_its_time_out_by_passes(monkeypatch):
    monkeypatch.setattr(solvers, "process_seconds", lambda: 14.0)
    trace = np.array([[12, 7, -3], [14, 7, -2], [16, 7, -1], [18, 8, -1]], float)
    work = SimpleNamespace(unpaid_seconds=0.0, python_seconds=0.0)
    assert solvers._in_seconds(work, trace, began=10.0)[:, 2].tolist() == [11, 12, 13, 14]


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_file_locks_a_dead_writers_marker_is_named(tmp_path, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with writing(tmp_path), pytest.raises(lvsim.InputError) as refusal, writing(tmp_path):
        pass
    marker = Path(re.search(r"remove (.*)\.$", str(refusal.value))[1])
    marker.write_text("4242\nanother-node\n")
    with pytest.raises(lvsim.InputError, match=marker.name), writing(tmp_path):
        pass
    marker.unlink()
    with writing(tmp_path):
        assert marker.exists()


def test_no_advice_installs_lvsim_by_its_name_from_an_index():
    patterns = ("README.md", "docs/*.md", "lvsim/**/*.py", "studies/**/*.toml")
    paths = [path for pattern in patterns for path in ROOT.glob(pattern)]
    advice = re.compile(r"""pip install (-\w+ )*['"]?lvsim(?!(\[[\w,]+\])? @)""")
    assert [path.name for path in paths if advice.search(path.read_text(encoding="utf-8"))] == []


def test_a_daemon_shares_its_work_with_no_other_process(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert repeat(lambda index: os.getpid(), 3, 2, None) == [os.getpid()] * 3
