"""Shared steps, vectors, texts and null values, and the filters that read them."""

import pickle
import random
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lvsim
from lvsim import Estimate
from lvsim.adapter.study import build_study
from lvsim.harness.contract import BadReturn, check_draw, record_named
from lvsim.harness.run.worker import run_task
from lvsim.harness.tasks import Task
from lvsim.machine import ChildClock

SMALL = {"replications": 12, "workers": 1, "report": False, "quiet": True}


def draw(rng, *, n=4):
    truth = {"beta": np.array([2.0, 0.0]), "by": pd.Series({"age": 1.0, "sex": 3.0}), "ratio": 1}
    return lvsim.Draw(rng.normal(size=n), truth)


def noisy(x, rng):
    warnings.warn("rough", stacklevel=1)
    if x[0] > 0.8:
        raise ValueError("too high")
    return np.array([rng.normal() + random.random()])


def doubled(x, noise):
    return 2 * noise


def spoils(x, noise):
    value, noise[0] = noise[0], 99
    return {"ratio": value + random.random()}


def reads(x, twice, noise, cell):
    return {"ratio": twice[0] - noise[0] + random.random() + cell["n"] - 4}


def rich(x):
    return {
        "beta": Estimate(x[:2] + np.array([2, 0]), se=np.array([1.0, 2.0]), df=5),
        "by": (pd.Series({"sex": 3.5, "age": 1.25}), pd.Series({"age": 1.0, "sex": 2.0})),
        "ratio": Estimate(1.0, lower=0.5, upper=1.5 if x[0] > 0 else 0.9, null=1),
        "model": "up" if x[0] > 0 else "down",
        "free": x[: 2 + (x[1] > 0)],
    }


def study(**methods):
    steps = {"noise": noisy, "twice": doubled}
    return {"scenario": draw, "grid": {"n": [4]}, "steps": steps, "methods": methods}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    whole = study(spoils=spoils, reads=reads, rich=rich)
    return lvsim.run(whole, tmp_path_factory.mktemp("steps"), **SMALL)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_method_gets_the_same_step_whichever_asks_first(results):
    first, second = (results.estimates(method=m)["estimate"] for m in ("spoils", "reads"))
    np.testing.assert_allclose(first, second, atol=1e-12)
    at = int(first.first_valid_index())
    assert lvsim.rebuild(study(reads=reads), at, method="reads").fit["ratio"] == second[at]


def test_the_failure_and_warnings_of_a_step_are_those_of_its_methods(results):
    failed = results.fits(status="failed")
    assert set(failed["method"]) == {"spoils", "reads"}
    assert failed["message"].str.contains("step 'noise', which raised ValueError: too high").all()
    assert set(results.warnings()["method"]) == {"spoils", "reads"}
    with pytest.raises(ValueError, match="too high"):
        lvsim.rebuild(study(reads=reads), int(failed["replication"][0]), method="reads")


def test_an_edit_to_a_step_makes_only_its_methods_stale():
    whole = study(spoils=spoils, reads=reads, rich=rich)
    edited = whole | {"steps": {"noise": noisy, "twice": lambda x, noise: 3 * noise}}
    old, new = build_study(whole).methods, build_study(edited).methods
    assert [name for name in old if old[name].key != new[name].key] == ["reads"]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"noise": noisy, "twice": doubled}, "No method names the step 'twice'"),
        ({"twice": doubled, "noise": noisy}, "List that one above it"),
        ({"rng": noisy}, "Rename it"),
        ({"noise": 3}, "my_file:function"),
        ({"nois": noisy}, "Did you mean 'nois'"),
    ],
)
def test_bad_steps_are_refused_with_the_remedy(steps, message):
    with pytest.raises(lvsim.InputError, match=message):
        build_study(study(spoils=spoils) | {"steps": steps})


def test_vectors_meet_their_truth_by_position_or_by_label(results):
    rows = results.summary(method="rich", estimand=["beta", "by"]).set_index("estimand")
    assert rows["truth"].to_dict() == {"beta[0]": 2, "beta[1]": 0, "by[sex]": 3, "by[age]": 1}
    assert list(rows["model_se"]) == [1, 2, 2, 1]
    assert list(rows["bias"][2:]) == [0.5, 0.25]
    assert any("length or labels of 'free' change" in notice for notice in results.notices)


@pytest.mark.parametrize("value", [np.zeros(3), np.zeros(1), (np.zeros(2), np.zeros(3))])
def test_a_vector_of_the_wrong_length_is_a_failure(value):
    with pytest.raises(BadReturn, match="length"):
        record_named({"beta": value}, check_draw(draw(np.random.default_rng(0))), 0.0, "f")


def test_texts_are_tallied_and_an_interval_rejects_its_own_null(results):
    up = (results.estimates(estimand="beta[0]")["estimate"] > 2).sum()
    assert results.tallies().set_index("value")["count"].to_dict() == {"up": up, "down": 12 - up}
    rows = results.summary(method="rich").set_index("estimand")
    assert rows.loc["model=up", "mean"] == up / 12
    assert rows.loc["ratio", "rejection"] == pytest.approx(1 - up / 12)


def test_every_frame_takes_the_same_filters(results):
    only = {"estimand": "ratio", "replication": range(2, 9), "status": "converged"}
    kept = results.fits(method="reads").query("2 <= replication < 9 and status == 'converged'")
    only["method"] = "reads"
    assert list(results.estimates(**only)["replication"]) == list(kept["replication"])
    for frame, count in [("summary", "attempted"), ("paired", "pairs"), ("fit_counts", "count")]:
        assert list(getattr(results, frame)(**only)[count]) == [len(kept)]
    assert set(results.warnings(**only)["count"]) == {len(kept)}
    with pytest.raises(lvsim.InputError, match="Did you mean 'failed'"):
        results.summary(status="fail")


def test_a_built_in_scenario_draws_from_a_given_generator():
    ours, theirs = (lvsim.generate(n=200, seed=s) for s in (np.random.default_rng(3), 3))
    np.testing.assert_array_equal(ours.outcome, theirs.outcome)


def test_a_step_runs_once_for_each_data_set_and_each_method_is_charged_for_it(tmp_path):
    log = str(tmp_path / "calls")

    def costly(x):
        with Path(log).open("a") as file:
            file.write(".")
        ChildClock.credited += 100
        return x

    methods = {
        name: {"function": lambda x, noise, k: {"ratio": k}, "k": k} for k, name in enumerate("ab")
    }
    built = build_study(study(**methods) | {"steps": {"noise": costly}})
    blocks = run_task(Task(built.cells[0], built.methods, [0, 1, 2], built.recorder)).blocks
    assert (tmp_path / "calls").read_text() == "..."
    np.testing.assert_allclose([block.fits["seconds"] for block in blocks], 100, atol=5)


def test_a_table_of_psi_can_be_narrowed_to_one_arm_and_version():
    stored = lvsim.load(Path(__file__).parents[1] / "released/second/stores/built_in")
    only = {**stored.cells()[0], "method": stored.baseline, "estimand": "psi", "treatment": 1}
    table = stored.table("bias", "estimator", "target", version=0, **only)
    expected = stored.summary().query("estimand == 'psi' and treatment == 1 and version == 0")
    assert list(table.frame.columns) == [("Bias", "(1, 0)")]
    assert list(table.numbers.iloc[:, 0]) == list(expected["bias"][:4])


def test_an_estimate_unpacks_into_six_parts_and_keeps_its_null():
    given = Estimate(2.0, 0.5, null=1)
    assert tuple(given) == (2.0, 0.5, None, None, None, None)
    assert pickle.loads(pickle.dumps(given)).null == given._replace(se=1.0).null == 1
