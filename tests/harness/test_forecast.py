"""The forecast, on a pool whose tasks take exactly the time that their cells say."""

import itertools
import shutil

import numpy as np
import pytest
from typer.testing import CliRunner

import lvsim
from lvsim.cli import app
from lvsim.harness.forecast import sampling
from lvsim.harness.run.pool import Receipt
from lvsim.harness.store.folder import Store
from tests.harness.conftest import PoolOfNone
from tests.harness.studies import run, toy_study


class Clocked(PoolOfNone):
    """A fit of `slow` is said to take 3 n ms, and any other n ms."""

    def collect(self, timeout):
        [(task, result, _)] = super().collect(timeout)
        unit = task.cell.labels["n"] * len(task.replications) / 1000
        spent = {
            k: unit * (1 + 2 * (m.functions[0].name == "slow")) for k, m in task.methods.items()
        }
        return [Receipt(task, result._replace(seconds=sum(spent.values()), spent=spent))]


@pytest.fixture(autouse=True)
def clocked(monkeypatch, in_process):
    monkeypatch.setattr("lvsim.harness.forecast.projection.LocalPool", Clocked)


def sample(rng, *, n):
    return lvsim.Draw(rng.normal(size=n), truth={"mean": 0.0})


def quick(x):
    return {"mean": lvsim.Estimate(x.mean(), se=x.std() / len(x) ** 0.5)}


def slow(x):
    if x[0] > 1:
        raise ValueError(f"{x[0]:.2f} is too large")
    return quick(x)


STUDY = {"scenario": sample, "grid": {"n": [2, 8]}, "methods": {"quick": quick, "slow": slow}}


def test_a_forecast_gives_the_costs_errors_and_failures_and_stores_nothing(tmp_path):
    found = lvsim.forecast(STUDY, tmp_path / "out", replications=2000)
    assert not list(tmp_path.iterdir())
    assert found.fits == 8000 and found.memory > 10**7
    assert found.costs["seconds"].sum() == pytest.approx(2000 * 10 * 4 / 1000)
    assert found.costs.iloc[0].tolist() == [8, "slow", 2000, pytest.approx(48), True]
    errors = found.precision.query("method == 'quick'")["mcse"]
    np.testing.assert_allclose(errors, (2000 * np.array([2, 8])) ** -0.5, rtol=0.15)
    assert found.failures["method"].tolist() == ["slow"]
    assert "80.0%  n=8" in str(found) and "75.0%  slow" in str(found) and "too large" in str(found)


def test_the_disk_is_that_of_a_real_run_and_only_missing_work_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(Clocked, "collect", PoolOfNone.collect)
    found = lvsim.forecast(STUDY, tmp_path, replications=1500)
    run(STUDY, tmp_path, replications=1500)
    assert 1 / 1.5 < found.bytes / Store(tmp_path).size() < 1.5
    done = lvsim.forecast(STUDY, tmp_path, replications=1500)
    assert (done.seconds, done.bytes) == (0, 0) and "nothing to compute" in str(done)
    assert lvsim.forecast(STUDY, tmp_path, replications=1600, only={"n": 2}).fits == 200
    failed = (lvsim.load(tmp_path).fits()["status"] == "failed").sum()
    assert lvsim.forecast(STUDY, tmp_path, retry_failed=True).fits == failed


def test_a_target_takes_the_replications_that_theory_gives(tmp_path):
    target = {"mcse": 0.005, "max_replications": 10_000}
    found = lvsim.forecast(STUDY | {"methods": {"quick": quick}, "target": target}, tmp_path)
    assert found.precision["replications"].tolist() == [10_000, pytest.approx(5000, rel=0.2)]
    assert found.fits == found.precision["replications"].sum()
    assert "1 of the cells may reach max_replications" in str(found)


def test_a_hundred_cells_tell_the_cost_of_a_thousand():
    axes = np.geomspace(10, 1e5, 50), range(1, 6), "abcd"
    labels = [dict(zip("npk", each, strict=True)) for each in itertools.product(*axes)]
    cost = np.array([500 + c["n"] * c["p"] ** 2 * (20 if c["k"] == "c" else 1) for c in labels])
    measured, tried = np.full(1000, np.nan), sampling.trial_order(labels)
    measured[tried] = cost[tried]
    assert len(set(tried)) == 100
    assert sampling.fill_in(labels, measured).sum() == pytest.approx(cost.sum(), rel=0.25)


def test_a_replication_that_outlasts_the_pilot_gives_a_lower_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(Clocked, "collect", lambda pool, timeout: [])
    monkeypatch.setattr("lvsim.harness.forecast.pilot.LONGEST_SECONDS", 0.05)
    monkeypatch.setattr("lvsim.harness.forecast.pilot._TELLING_SECONDS", 0)
    found = lvsim.forecast(STUDY, tmp_path, replications=1000)
    assert found.seconds > 1000 * 0.04 and "lower bounds" in str(found)


def test_a_dry_run_prints_the_forecast_and_warns_of_a_small_disk(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr("shutil.disk_usage", lambda path: usage)
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(app, ["run", str(toy_study(tmp_path)), "--dry-run", "--workers", "1"])
    assert done.exit_code == 0 and "lacks 80 fits" in done.output
    assert "only 1.0 kB are free" in done.output and not (tmp_path / "results").exists()
