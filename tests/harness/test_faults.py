"""Real processes, really killed."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import lvsim
from tests.harness.general import STUDY
from tests.harness.studies import (
    assert_identical,
    children,
    chunks,
    is_alive,
    lines,
    run,
    started,
    toy_study,
    wait_for,
)

resource = pytest.importorskip("resource", reason="these tests send POSIX signals")
RUN = ("-m", "lvsim", "run", "toy.toml", "--out", "out", "--no-report", "--workers")


@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)]
)
def test_a_signal_keeps_finished_work_and_leaves_no_worker(
    tmp_path, log, undisturbed, number, send
):
    study = toy_study(tmp_path)
    with started(
        *RUN, 2, "--replications", 10**5, cwd=tmp_path, env={"TOY_SLEEP": "0.1"}
    ) as driver:
        wait_for(lambda: len(lines(log)) >= 8)
        workers = children(driver)
        with pytest.raises(lvsim.InputError, match="Another lvsim is writing"):
            run(study, tmp_path / "out")
        send(driver.pid, number)
        _, errors = driver.communicate(timeout=60)
    assert driver.returncode == 130
    assert errors.endswith("Run the same command again to resume.\n")
    assert "Traceback" not in errors
    wait_for(lambda: not any(map(is_alive, workers)))
    kept = lvsim.load(tmp_path / "out").estimates()
    assert len(kept.merge(undisturbed.estimates())) == len(kept.query("replication < 40")) > 0


def test_a_run_killed_outright_resumes_to_the_same_bits(tmp_path, log, undisturbed):
    study, out = toy_study(tmp_path), tmp_path / "out"
    with started(*RUN, 1, cwd=tmp_path, env={"TOY_SLEEP": "0.2"}) as driver:
        wait_for(lambda: chunks(out))
        workers = children(driver)
        driver.kill()
        wait_for(lambda: not any(map(is_alive, workers)))
    partial = lvsim.load(out)
    assert partial.notices[0].startswith("Incomplete")
    log.unlink()
    assert_identical(run(study, out), undisturbed)
    assert len(lines(log)) == 80 - len(partial.fits()) + 1  # One is the recheck.


def test_a_killed_worker_costs_only_its_task(tmp_path, log, undisturbed):
    toy_study(tmp_path)
    with started(*RUN, 2, cwd=tmp_path, env={"TOY_SLEEP": "0.03"}) as driver:
        wait_for(lambda: len(lines(log)) >= 10)
        (victim,) = (each for each in children(driver) if str(each.pid) == lines(log)[0])
        victim.kill()
        _, errors = driver.communicate(timeout=120)
    assert driver.returncode == 0
    assert "A worker died" in errors
    assert_identical(lvsim.load(tmp_path / "out"), undisturbed)
    assert len(set(lines(log))) <= 3
    assert len(lines(log)) <= 90


def test_a_fit_that_always_kills_its_worker_is_recorded_as_failed(
    tmp_path, monkeypatch, undisturbed
):
    study = toy_study(tmp_path)
    monkeypatch.setenv("TOY_POISON", str(lvsim.rebuild(study, 17, n=30).data.outcome[0]))
    results = run(study, tmp_path / "out")
    (failed,) = results.fits().query("status == 'failed'").itertuples()
    assert (failed.n, failed.replication) == (30, 17)
    assert "worker died" in failed.message
    others = undisturbed.estimates().query("n != 30 or replication != 17")
    assert results.estimates().estimate.tolist() == others.estimate.tolist()


def test_a_full_disk_gives_a_clear_error_and_a_store_that_opens(tmp_path, undisturbed):
    study, out = toy_study(tmp_path), tmp_path / "out"
    run(study, out, replications=5)

    def leave_no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    with started("-B", *RUN, 1, cwd=tmp_path, preexec_fn=leave_no_room) as driver:
        _, errors = driver.communicate(timeout=120)
    assert driver.returncode == 1
    assert "Cannot write to out/store" in errors
    assert "Traceback" not in errors
    assert len(lvsim.load(out).fits()) == 10
    assert not list(out.glob("store/*.partial"))
    assert_identical(run(study, out), undisturbed)


def test_a_death_is_noticed_though_a_child_lives_on_and_the_child_is_ended(tmp_path, capsys):
    mark = tmp_path / "child"

    def method(x):
        if not mark.exists():
            # The C library's fork keeps the worker's pipe open, whatever Python's hooks do.
            if not (child := ctypes.PyDLL(None).fork()):
                time.sleep(600)
                os._exit(0)
            mark.write_text(str(child))
            os.kill(os.getpid(), signal.SIGKILL)
        return {"mean": x.mean()}

    results = run(STUDY | {"methods": {"m": method}}, tmp_path / "out", replications=3)
    assert "A worker died" in capsys.readouterr().err and list(results.summary().used) == [3]
    with suppress(psutil.NoSuchProcess):
        child = psutil.Process(int(mark.read_text()))
        wait_for(lambda: not is_alive(child))


BURN = "import time\nwhile time.process_time() < 0.2: pass\nprint(flush=True)\ninput()"


@pytest.mark.parametrize("ends", [True, False])
def test_a_fit_is_charged_the_time_of_its_child_process(tmp_path, ends):
    running = []

    def method(x):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        running.append(child := subprocess.Popen([sys.executable, "-c", BURN], **pipes))
        child.communicate(b"\n") if ends else child.stdout.readline()
        return {"mean": x.mean()}

    results = run(STUDY | {"methods": {"m": method}}, tmp_path, replications=1)
    assert results.fits().seconds[0] > 0.15
