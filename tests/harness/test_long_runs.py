"""While a run goes on: the order of its cells, its status, and a second try of what failed."""

import json
import os
import shutil
import time
from collections import Counter

import numpy as np
import pytest

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.run.backlog import Shard
from lvsim.harness.run.job import Job
from lvsim.harness.run.schedule import end_of_pass
from lvsim.harness.store import pulse
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_status
from tests.harness.studies import assert_identical, run, toy_study, wait_for

pytestmark = pytest.mark.usefixtures("in_process")


def sample(rng, *, n):
    return lvsim.Draw(rng.normal(size=n), truth={"mean": 0.0})


def fragile(x):
    with open(os.environ["CALLS"], "a") as file:  # noqa: PTH123
        file.write(f"{x[0]}\n")
    fault = os.environ.get("FAULT") if x[0] > float(os.environ.get("ABOVE", 0)) else None
    if fault == "raise":
        raise MemoryError
    return {"mean": np.nan if fault == "nan" else x.mean()}


STUDY = {"scenario": sample, "grid": {"n": [3, 4]}, "methods": {"m": fragile}, "replications": 12}


@pytest.fixture
def calls(tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    return tmp_path / "calls"


@pytest.mark.parametrize(("workers", "shard"), [(1, None), (2, None), (8, None), (2, "2/3")])
def test_no_cell_falls_behind_by_half_however_unequal_their_costs(tmp_path, workers, shard):
    costs = dict(zip(range(1, 13), [1e-5, 3.0, 1e-3, 0.1] * 3, strict=True))
    study = build_study(STUDY | {"grid": {"n": list(costs)}, "replications": 600})
    job, store = Job(study, {}, Shard.parse(shard), None, None, True), Store(tmp_path)
    schedule = job.schedule(store, job.plan(store, None, {}))
    done, flying, free = {n: [] for n in costs}, [], [0.0] * workers
    while schedule.unfinished:
        while len(flying) < 2 * workers and (task := schedule.take(0.25, workers)):
            seconds = len(task.replications) * costs[task.cell.labels["n"]]
            free[worker := np.argmin(free)] += seconds
            flying.append((free[worker], seconds, task))
        flying.sort(key=lambda each: each[0])
        _, seconds, task = flying.pop(0)
        schedule.finish(task, [], seconds)
        done[task.cell.labels["n"]] += task.replications
        counts = list(map(len, done.values()))
        assert max(counts) < 100 or 2 * min(counts) >= max(counts)
    assert {(len(set(each)), len(each)) for each in done.values()} == {(200 if shard else 600,) * 2}


@pytest.mark.parametrize("total", [30, 100, 1000])
def test_many_quick_cells_take_few_passes_that_never_more_than_double(total):
    ends = [1]
    while ends[-1] < total:
        ends.append(end_of_pass(ends[-1], total, cost=0.01, cells=1000, workers=2))
    assert len(ends) <= 6 and ends[1] <= total / 4 and max(np.divide(ends[2:], ends[1:-1])) <= 2


def test_status_tells_a_live_run_from_a_killed_one_and_from_none(tmp_path, monkeypatch):
    monkeypatch.setattr(pulse, "_BEAT_SECONDS", 0.01)
    store = Store.existing(run(toy_study(tmp_path, replications=4), tmp_path / "out").out)
    assert "Not running." in describe_status(store) and " kB of disk" in describe_status(store)
    with pulse.beating(store.folder):
        pulse.report_pace(store.folder, pulse.Pace(rate=2.5, left=3 * 86_400, workers=2))
        left = wait_for(lambda: (found := pulse.read_pulse(store.folder)).pace and found)
        assert "2.5 fits/s on 2 workers. Time left: about 3.0 days" in describe_status(store)
    for change, words in [
        ({"process": 2**22 + 1}, "was killed"),
        ({"host": "elsewhere"}, "Running for"),
        ({"host": "elsewhere", "seen": time.time() - 7200}, "2.0 h ago"),
        ({"folder": "where it was copied from"}, "Not running.\n"),
    ]:
        (store.folder / ".running.json").write_text(json.dumps(left.model_dump() | change))
        assert words in describe_status(store)


def test_a_run_says_that_it_will_not_fit_on_the_disk(tmp_path, monkeypatch, capsys):
    usage = shutil.disk_usage(tmp_path)
    run(toy_study(tmp_path), tmp_path / "roomy")
    assert "disk" not in capsys.readouterr().err
    monkeypatch.setattr("shutil.disk_usage", lambda path: usage._replace(free=1000))
    run(toy_study(tmp_path), tmp_path / "tight")
    assert "but only 1.0 kB are free" in capsys.readouterr().err


@pytest.mark.parametrize(("fault", "above"), [("raise", "0"), ("nan", "-1"), ("nan", "-99")])
def test_failed_fits_run_again_and_give_the_undisturbed_bits(
    tmp_path, monkeypatch, calls, fault, above
):
    expected, out = run(STUDY, tmp_path / "expected"), tmp_path / "out"
    monkeypatch.setenv("FAULT", fault)
    monkeypatch.setenv("ABOVE", above)
    failed = (run(STUDY, out).fits()["status"] == "failed").sum()
    assert f"{failed} of them failed again" in run(STUDY, out, retry_failed=True).notices[0]
    monkeypatch.delenv("FAULT")
    calls.unlink()
    results = run(STUDY, out, retry_failed=True)
    assert_identical(results, expected)
    assert results.notices == [
        f"--retry-failed was used: {failed} failed fits were run again on the same data, and 0 of "
        "them failed again."
    ]
    # One more call is the recheck of a stored result.
    counts = Counter(float(x) > float(above) for x in calls.read_text().split())
    assert counts.total() == failed + 1 and counts[True] >= failed
    for again in (run(STUDY, out), lvsim.merge([out], tmp_path / "merged", report=False)):
        assert_identical(again, expected)
        assert again.notices == results.notices


def test_a_retry_needs_the_run_that_failed(tmp_path, calls):
    with pytest.raises(lvsim.InputError, match="holds no store"):
        run(STUDY, tmp_path / "out", retry_failed=True)
    assert not (tmp_path / "out").exists()
    run(STUDY, tmp_path / "out")
    with pytest.raises(lvsim.InputError, match="another form of this study"):
        run(STUDY, tmp_path / "out", retry_failed=True, seed=5)


def test_rebuild_records_a_trace_of_the_same_fit(tmp_path):
    study = {"scenario": "paper", "grid": {"n": 300, "p": 4}, "methods": {"algorithm1": {}}}
    plain, traced = (lvsim.rebuild(study, 2, method="algorithm1", trace=t).fit for t in (0, 1))
    assert plain.arms[0].trace is None and len(traced.arms[0].trace) >= traced.arms[0].iterations
    assert traced.psi().equals(plain.psi())
    with pytest.raises(lvsim.InputError, match="Only a built-in method"):
        lvsim.rebuild(STUDY, 0, method="m", n=3, trace=True)
