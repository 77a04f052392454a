"""A real Dask scheduler and two worker processes, on loopback."""

import ctypes
import json
import os
import subprocess
import time
from contextlib import ExitStack

import pytest

import lvsim
from lvsim.harness.run.cluster import DaskPool
from tests.harness import general, toy
from tests.harness.studies import assert_identical, lines, run, started, toy_study, wait_for

distributed = pytest.importorskip("distributed")
TOY = {"scenario": toy.shifted, "grid": {"n": [20, 30]}}
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The cluster works in a folder of its own, where none of the study's files are."""
    folder = tmp_path_factory.mktemp("cluster")
    where = ("--scheduler-file", folder / "scheduler.json")
    options = {
        "cwd": folder,
        # Dask's own retries would only make the tests that kill workers slower.
        "env": {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"},
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
    }
    worker = ("worker", "--nworkers", 2, "--nthreads", 1, "--local-directory", folder)
    with ExitStack() as stack:
        for command in (("scheduler", "--port", 0), worker):
            stack.enter_context(started("-m", "dask", *command, *where, *LOOPBACK, **options))
        wait_for(lambda: where[1].exists() and where[1].read_text().endswith("}"))
        address = json.loads(where[1].read_text())["address"]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster


def test_dask_gives_the_same_bits_as_a_local_run(tmp_path, client):
    study = {"scenario": "paper", "grid": {"n": 300, "p": 4}, "methods": {"algorithm1": {}}}
    remote = run(study, tmp_path / "dask", replications=30, scheduler=client.scheduler.address)
    assert_identical(remote, run(study, tmp_path / "local", replications=30))


def test_a_general_study_and_its_time_limit_work_on_dask(tmp_path, client):
    def stuck(x):
        time.sleep(600 * (x[0] == first))
        return general.t_interval(x)

    first = lvsim.rebuild(general.STUDY, 3).data.data[0]
    study = general.STUDY | {"methods": {"m": general.noisy_median}, "replications": 20}
    assert_identical(
        run(study, tmp_path / "dask", scheduler=client), run(study, tmp_path / "local")
    )
    limited = study | {"methods": {"stuck": stuck}, "time_limit": 0.5}
    fits = run(limited, tmp_path / "limited", scheduler=client).fits()
    assert fits.query("status == 'failed'").replication.tolist() == [3]


def test_workers_receive_the_users_files(tmp_path, client, undisturbed):
    assert_identical(run(toy_study(tmp_path), tmp_path / "out", scheduler=client), undisturbed)


def test_a_killed_worker_costs_only_its_task(tmp_path, client, undisturbed):
    log, died = tmp_path / "calls.log", tmp_path / "died"
    poison = lvsim.rebuild(toy_study(tmp_path), 17, n=30).data.outcome[0]

    def dies_once(X, treatment, outcome, *, rng):
        with log.open("a") as file:
            file.write("call\n")
        if outcome[0] == poison and not died.exists():
            died.touch()
            os._exit(1)
        return toy.halves(X, treatment, outcome, rng=rng)

    study = TOY | {"seed": 3, "methods": {"watched": dies_once}}
    assert_identical(run(study, tmp_path / "out", replications=40, scheduler=client), undisturbed)
    assert 80 < len(lines(log)) < 160
    assert client.status == "running"


def test_a_fit_that_always_kills_its_worker_is_recorded_as_failed(tmp_path, client):
    def deadly(X, treatment, outcome):
        if len(outcome) == 30:
            os._exit(1)
        return {(0, 0): 0.0, (0, 1): 1.0}

    study = TOY | {"methods": {"deadly": deadly}}
    fits = run(study, tmp_path, replications=1, scheduler=client).fits()
    assert fits.status.tolist() == ["converged", "failed"]
    assert "worker died" in fits.message[1]


def test_workers_of_another_version_are_refused(tmp_path, client, monkeypatch):
    monkeypatch.setattr("lvsim.harness.run.cluster.__version__", "99.0")
    with pytest.raises(lvsim.InputError, match=r"has lvsim 0\..*this is lvsim 99\.0"):
        run(toy_study(tmp_path), tmp_path / "out", scheduler=client)


def test_a_worker_of_another_version_that_joins_later_is_refused(tmp_path, client, monkeypatch):
    submit = DaskPool.submit

    def after_an_upgrade(pool, task):
        monkeypatch.setattr("lvsim.harness.run.cluster.__version__", "99.0")
        submit(pool, task)

    monkeypatch.setattr(DaskPool, "submit", after_an_upgrade)
    with pytest.raises(lvsim.InputError, match="A worker that has joined has lvsim"):
        run(toy_study(tmp_path), tmp_path / "out", scheduler=client)
    assert lvsim.load(tmp_path / "out").cells() == []


def test_a_method_that_holds_the_interpreters_lock_is_not_run_twice(tmp_path, client):
    log = tmp_path / "calls.log"

    def holds_the_lock(X, treatment, outcome):
        with log.open("a") as file:
            file.write(f"{outcome[0]}\n")
        # Calls through PyDLL keep the lock, so the worker cannot hand over its last result.
        ctypes.PyDLL(None).usleep(2_600_000 if len(outcome) > 30 else 50_000)
        return {(0, 0): 0.0, (0, 1): 1.0}

    study = TOY | {"grid": {"n": [20, 30, 40, 50]}, "methods": {"holds": holds_the_lock}}
    assert len(run(study, tmp_path / "out", replications=1, scheduler=client).fits()) == 4
    assert len(set(lines(log))) == 4 and len(lines(log)) <= 4 + 1  # The one more is the recheck.
