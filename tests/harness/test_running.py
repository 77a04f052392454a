import numpy as np
import pytest

import lvsim
from lvsim.harness.faults import RunError
from lvsim.harness.run import driver
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_status, failures
from lvsim.harness.summary import rows
from tests.harness import toy
from tests.harness.studies import assert_identical, chunks, lines, run, toy_study

PAPER = {
    "scenario": "paper",
    "grid": {"n": 300, "p": 4, "versions": [[2, 2], [1, 3]]},
    "methods": {"algorithm1": {"trace": True}, "two": {"base": "algorithm1", "versions": 2}},
}


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return run(PAPER, tmp_path_factory.mktemp("paper"), replications=100)


def test_two_workers_and_two_stages_give_the_same_bits(tmp_path, paper):
    run(PAPER, tmp_path, replications=40, workers=2)
    assert_identical(run(PAPER, tmp_path, replications=100, workers=2), paper)


def test_rebuild_gives_a_replications_data_and_fit(paper):
    data, fit = lvsim.rebuild(PAPER, 57, method="algorithm1", versions="1x3")
    stored = paper.estimates(method="algorithm1", versions="1x3", estimator="ht", estimand="psi")
    stored = stored[stored.replication == 57]
    assert stored.estimate.tolist() == fit.psi("ht").estimate.tolist()
    assert stored.truth.tolist() == [data.psi[key] for key in sorted(data.psi)]
    with pytest.raises(lvsim.InputError, match="2 cells match"):
        lvsim.rebuild(PAPER, 57)


def test_methods_share_data_and_starts_whatever_their_names(paper):
    one, other = (paper.fits(method=name, versions=(2, 2)) for name in PAPER["methods"])
    assert one.loglik.tolist() == other.loglik.tolist()
    assert one.loglik.nunique() == 200
    assert (paper.paired().query("versions == '2x2'").rmse_difference == 0).all()


def test_an_arm_with_the_wrong_number_of_versions_has_no_truth(paper):
    wrong = paper.summary().query("method == 'two' and versions == '1x3'")
    by_version = wrong.estimand.isin(["psi", "contrast"])
    assert wrong[by_version].truth.isna().all()
    assert set(wrong[by_version].used) == {0}
    assert set(wrong.attempted) == {100}


def test_the_frames_agree_with_one_another(paper):
    cell = paper.cells()[0]
    long = paper.estimates(**cell, method="two", estimator="hajek", estimand="contrast")
    wide = paper.errors(cell, "two", "hajek", "contrast")
    assert list(wide.columns) == [(0, 1, 0, 0), (1, 1, 1, 0)]
    assert set(long.truth) == {1}
    assert wide.to_numpy().ravel().tolist() == (long.estimate - long.truth).tolist()
    summary = paper.summary().query(
        "versions == '2x2' and method == 'two' and estimator == 'hajek' and estimand == 'contrast'"
    )
    assert summary.bias.tolist() == pytest.approx(wide.mean().tolist())
    assert paper.fit_counts()["count"].sum() == len(paper.fits()) == 800
    last = paper.traces(**cell).groupby(["method", "replication", "treatment"]).objective.last()
    assert last.tolist() == pytest.approx(
        paper.fits(**cell, method="algorithm1").objective.tolist()
    )


def test_a_summary_read_in_batches_is_the_same(paper, monkeypatch):
    summary, paired = paper.summary(), paper.paired()
    monkeypatch.setattr(rows, "_NUMBERS_AT_ONCE", 700)
    again = lvsim.load(paper.out)
    assert again.summary().equals(summary)
    assert again.paired().equals(paired)


def test_growing_a_study_computes_only_the_new_work(tmp_path, log, undisturbed):
    study, out = toy_study(tmp_path), tmp_path / "out"
    assert run(study, out, replications=10, only={"n": 30}).notices == []
    assert len(lines(log)) == 10 + 1  # Each run rechecks one.
    assert_identical(run(study, out), undisturbed)
    assert len(lines(log)) == 80 + 2

    toy_study(tmp_path, more='[methods.moved]\nfunction = "toy:halves"\nshift = 1')
    assert len(run(study, out).fits()) == 160
    written = chunks(out)
    assert len(run(study, out, replications=5).fits()) == 160
    assert (len(lines(log)), chunks(out)) == (80 + 4, written)


def test_an_exception_is_a_stored_failure_that_can_be_rebuilt(tmp_path):
    study = toy_study(tmp_path, "picky")
    results = run(study, tmp_path / "out")
    failed = results.fits().query("status == 'failed'")
    assert failed.message.str.fullmatch(r"ValueError: the first .* \(toy.py, line \d+\)").all()
    summary = results.summary().query("estimand == 'contrast'")
    assert (summary.attempted.sum(), summary.used.sum()) == (80, 80 - len(failed))
    assert results.estimates(estimand="contrast").estimate.isna().sum() == len(failed) > 1

    store = Store.existing(tmp_path / "out")
    (group,) = failures(store)
    assert group.count == len(failed)
    with pytest.raises(ValueError, match="the first outcome") as raised:
        eval(describe_status(store).splitlines()[-1])
    assert str(raised.value) in group.message


def test_a_method_that_always_fails_stops_the_run_early(tmp_path):
    with pytest.raises(RunError, match=r"'broken' failed on all.*ZeroDivisionError.*toy.py"):
        run(toy_study(tmp_path, "broken", replications=100_000), tmp_path / "out")
    assert driver.FAILURES_AT_START <= len(lvsim.load(tmp_path / "out").fits()) < 1000


def test_a_cell_that_always_fails_stops_nothing(tmp_path):
    study = {"scenario": toy.shifted, "grid": {"n": [-1, 20]}, "methods": {"m": toy.halves}}
    results = run(study, tmp_path, replications=50)
    assert results.summary().groupby("n").used.max().to_dict() == {-1: 0, 20: 50}
    assert results.fits(n=-1).message.str.startswith("In the scenario, ValueError").sum() == 50


def test_tasks_in_flight_are_bounded_and_grow_to_their_cost(tmp_path, monkeypatch):
    flying, sizes, submit = [], [], driver.LocalPool.submit

    def counting(pool, task):
        submit(pool, task)
        flying.append(sum(len(worker.tasks) for worker in pool._workers))
        sizes.append(len(task.replications))

    monkeypatch.setattr(driver.LocalPool, "submit", counting)
    run(toy_study(tmp_path, "halves", replications=1000), tmp_path / "out")
    assert (max(flying), sizes[0], sum(sizes)) == (2, 1, 2000 + 1)
    assert max(sizes) > 10


def test_each_cell_stops_at_the_first_block_that_meets_the_target(tmp_path):
    study = {
        "scenario": toy.shifted,
        "grid": {"n": 20, "noise": [0.1, 1.0, 9.0]},
        "methods": {"m": toy.halves},
        "target": {"mcse": 0.05, "max_replications": 205, "block": 10},
    }
    results = run(study, tmp_path / "one")
    for cell in results.cells():
        errors = results.errors(cell, "m", "own", "contrast").to_numpy().ravel()
        ends = range(10, len(errors) + 1, 10)
        met = [end for end in ends if errors[:end].std(ddof=1) / np.sqrt(end) <= 0.05]
        assert met == ([] if cell["noise"] == 9 else [len(errors)])
    assert len(results.fits(noise=9)) == 205
    assert results.notices == ["1 of 3 cells hit the maximum before the target MCSE of 0.05."]

    run(study, tmp_path / "two", replications=13)
    assert_identical(run(study, tmp_path / "two", workers=2), results)
    with pytest.raises(lvsim.InputError, match="cannot be sharded"):
        run(study, tmp_path / "three", shard="1/2")
