"""The promises of a run, for a study of named quantities on real workers."""

import ctypes
import os
import sys
import time
from contextlib import suppress

import pytest
from pandas.testing import assert_frame_equal

import lvsim
from tests.harness.general import STUDY, mean_abs_error, noisy_median, t_interval
from tests.harness.studies import assert_identical, chunks, run, started, wait_for

WHOLE = STUDY | {
    "cells": [{"n": 5, "mean": 0.5}, {"n": 9}],
    "methods": {"t": t_interval, "median": noisy_median},
    "measures": {"mae": mean_abs_error},
    "replications": 40,
}


def test_shards_workers_and_stages_give_the_same_bits(tmp_path):
    whole = run(WHOLE, tmp_path / "whole")
    run(WHOLE, tmp_path / "a", shard="1/2", replications=9, only={"method": "median"})
    run(WHOLE, tmp_path / "a", shard="1/2")
    run(WHOLE, tmp_path / "b", shard="2/2", workers=2)
    lvsim.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "merged", report=False)
    assert_identical(lvsim.load(tmp_path / "merged"), whole)
    assert whole.summary().query("estimand == 'mean'").mae_mcse.gt(0).all()
    assert whole.notices == []


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, time\n"
        "def mean(x, rng):\n"
        "    time.sleep(float(os.environ.get('SLEEP', 0)))\n"
        "    return {'mean': x.mean() + rng.normal()}\n"
    )
    study = tmp_path / "study.toml"
    study.write_text(
        'scenario = "tests.harness.general:normal_sample"\nmethods.m.function = "slow:mean"'
    )
    command = ("-m", "lvsim", "run", study, "--out", "out", "--no-report", "--workers", 1)
    with started(*command, cwd=tmp_path, env={"SLEEP": "0.2"}):
        wait_for(lambda: chunks(tmp_path / "out"))
    assert lvsim.load(tmp_path / "out").missing()
    assert_identical(run(study, tmp_path / "out"), run(study, tmp_path / "whole"))


def test_a_study_without_a_built_in_method_never_imports_numba(tmp_path):
    script = (
        "import sys, lvsim\n"
        "def source(rng): return lvsim.Draw(0, {'numba': 0})\n"
        "def look(data): return {'numba': 'numba' in sys.modules}\n"
        "study = {'scenario': source, 'methods': {'look': look}, 'replications': 2}\n"
        "results = lvsim.run(study, 'out', workers=1, quiet=True, report=False)\n"
        "print(results.summary().bias.item(), 'numba' in sys.modules)\n"
    )
    with started("-c", script, cwd=tmp_path) as process:
        assert process.communicate() == ("0.0 False\n", "")


@pytest.mark.parametrize(("measure", "mcse"), [("rejection", 0.06), ("mae", 0.03)])
def test_a_target_may_aim_at_any_measure(tmp_path, measure, mcse):
    target = {"measure": measure, "mcse": mcse, "max_replications": 500, "block": 20}
    keys = {"grid": {"mean": 0.7}, "measures": {"mae": mean_abs_error}, "target": target}
    results = run(STUDY | keys, tmp_path)
    count = results.summary().attempted.item()
    errors = [results.first(n).summary()[f"{measure}_mcse"].item() for n in (count - 20, count)]
    assert errors[0] > mcse >= errors[1]
    assert_frame_equal(run(STUDY | keys, tmp_path).summary(), results.summary())


def test_a_target_on_a_misspelt_estimand_is_refused_after_one_block(tmp_path):
    target = {"estimand": "maen", "mcse": 0.1, "max_replications": 10**6, "block": 5}
    with pytest.raises(lvsim.InputError, match="Did you mean 'mean'"):
        run(STUDY | {"target": target}, tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="it calls the C library")
def test_a_fit_over_the_time_limit_is_a_failure_and_the_run_goes_on(tmp_path):
    first = [lvsim.rebuild(STUDY, number).data.data[0] for number in range(8)]
    mended = tmp_path / "mended"

    def stuck(x):
        number = -1 if mended.exists() else first.index(x[0])
        if number == 1:
            time.sleep(600)
        if number == 2:
            with suppress(BaseException):
                time.sleep(600)
        while number == 4:  # Compiled code that holds the interpreter's lock and ignores alarms.
            ctypes.PyDLL(None).system(b"sleep 600")
        if number == 6:
            os._exit(1)
        return t_interval(x)

    study = STUDY | {"methods": {"stuck": stuck, "t": t_interval}, "replications": 8}
    results = run(study | {"time_limit": 0.5}, tmp_path / "out")
    failed = results.fits().query("status == 'failed'").set_index("replication")
    assert list(failed.index) == [1, 2, 4, 6] and set(failed.method) == {"stuck"}
    assert failed.message[[1, 2, 4]].str.contains("time limit of 0.5 s").all()
    assert "died" in failed.message[6]
    assert results.summary().used.tolist() == [4, 8]

    mended.touch()
    assert run(study | {"time_limit": 0.5}, tmp_path / "out").summary().used.tolist() == [4, 8]
    again = run(study, tmp_path / "out")
    assert again.summary().used.tolist() == [7, 8]
    assert again.paired().rmse_difference.item() == 0
