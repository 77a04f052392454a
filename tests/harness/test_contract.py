"""What scenarios and methods may return, and what is said when they return something else."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lvsim
from lvsim import Draw, Estimate
from lvsim.adapter.study import build_study
from lvsim.harness.keys import FIT_STREAM, fit_seed
from lvsim.harness.run.seeds import ReadySeed, generator_states
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_status
from tests.harness.general import STUDY, normal_sample, run_here, t_interval


def returning(result):
    def rival(data):
        return result

    return {"m": rival}


@pytest.mark.parametrize("stream", [0, 7, 2**64 + 1, 2**128 - 12345])
def test_seeds_made_for_a_whole_task_are_numpys_own(stream):
    numbers = [0, 1, 65_537, 9_999_999]
    for number, state in zip(numbers, generator_states(stream, numbers, FIT_STREAM), strict=True):
        ours, theirs = (
            np.random.default_rng(seed)
            for seed in (ReadySeed(stream, (number, FIT_STREAM), state), fit_seed(stream, number))
        )
        assert ours.bit_generator.state == theirs.bit_generator.state
        for _ in range(2):
            assert ours.spawn(1)[0].random() == theirs.spawn(1)[0].random()
        seed = pickle.loads(pickle.dumps(ours.bit_generator.seed_seq))
        assert repr(seed) == repr(theirs.bit_generator.seed_seq)


def test_a_general_study_has_named_rows_and_no_columns_on_arms(tmp_path):
    results = run_here(tmp_path, grid={"mean": [2.0]})
    estimates = results.estimates(estimand="mean")
    assert list(estimates.columns) == [
        *("mean", "method", "replication", "estimator", "estimand", "truth", "estimate", "se"),
        *("lower", "upper", "p", "df"),
    ]
    assert list(results.fits().columns[3:]) == ["status", "seconds", "message", "warnings"]
    assert (results.general, results.notices, len(results.traces())) == (True, [], 0)
    drawn, fit = lvsim.rebuild(STUDY | {"grid": {"mean": 2}}, 1, method="t")
    assert estimates.estimate[1] == fit["mean"].estimate == drawn.data.mean()
    assert results.summary()[results.column("mean")].item() == estimates.estimate.mean()
    assert results.first(2).summary().bias.item() == estimates.estimate[:2].sub(2).mean()


@pytest.mark.parametrize(
    ("given", "limits"),
    [
        (Estimate(1, se=2, df=3, lower=-4, upper=5), (-4, 5)),
        (Estimate(1, se=2, df=3), stats.t.interval(0.8, 3, 1, 2)),
        (Estimate(1, se=2, df=np.inf), stats.norm.interval(0.8, 1, 2)),
        ((1, np.float32(2)), stats.norm.interval(0.8, 1, 2)),
        (Estimate(upper=np.array([3])), (-np.inf, 3)),
        (Estimate(1, se=2, df=np.nan), (np.nan, np.nan)),
        (Estimate(1, se=2, lower=np.nan, upper=3), (np.nan, np.nan)),
        (True, (np.nan, np.nan)),
    ],
)
def test_the_interval_is_the_given_one_else_t_else_normal(tmp_path, given, limits):
    results = run_here(tmp_path, 1, methods=returning({"mean": given}), level=0.8)
    assert_allclose(results.estimates()[["lower", "upper"]].iloc[0], limits)
    assert set(results.fits().status) == {"converged"}


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (0.5, "type float. A method must return a dict of named estimates"),
        (Estimate(1), "type Estimate. A method must return a dict"),
        (None, "returned nothing"),
        ({}, "returned nothing"),
        ({3: 1.0}, "key 3. Name each with a string"),
        ({"mean": np.zeros(2)}, "for 'mean'. Give one number, (estimate, se), or"),
        ({"mean": (1, 2, 3)}, "returned (1, 2, 3) for 'mean'"),
        ({"mean": "1.5"}, "returned '1.5' for 'mean'"),
        ({"mean": 1j}, "returned 1j for 'mean'"),
        ({"mean": Estimate(p=1.2)}, "the p-value 1.2. A p-value lies between 0 and 1"),
        ({"mean": Estimate(p=-0.1)}, "the p-value -0.1"),
        ({"mean": Estimate(lower=2, upper=1)}, "in the wrong order. Swap them"),
        ({"mean": Estimate(1, se=-1)}, "se cannot be negative"),
        ({"mean": Estimate(1, se=1, df=0)}, "df must be above 0"),
    ],
)
def test_a_bad_result_is_a_failure_that_names_the_function(tmp_path, result, message):
    results = run_here(tmp_path, 1, methods=returning(result))
    (fit,) = results.fits().itertuples()
    assert fit.status == "failed"
    assert fit.message.startswith("The function 'rival' ") and message in fit.message
    assert results.summary()[["estimand", "attempted", "used"]].values.tolist() == [["mean", 1, 0]]


@pytest.mark.parametrize(
    ("drawn", "message"),
    [
        (np.zeros(3), "'source' returned an object of type ndarray. A scenario must return"),
        (Draw(0, truth=0.5), "'source' gave the truth 0.5. Write it as"),
        (Draw(0, truth={"mean": [1, 2]}), "one number for each name"),
        (Draw(0, truth={1: 2}), "Write it as {'name': value}"),
    ],
)
def test_a_bad_draw_is_a_failure_that_names_the_scenario(tmp_path, drawn, message):
    def source(rng):
        return drawn

    assert message in run_here(tmp_path, 1, scenario=source).fits().message.item()


def test_a_method_of_three_arrays_is_told_that_the_data_are_not_such(tmp_path):
    results = run_here(tmp_path, 1, methods={"m": lambda X, treatment, outcome: {}})
    assert "Let the scenario return lvsim.Data" in results.fits().message.item()


def test_a_name_without_a_truth_is_announced_unless_it_needs_none(tmp_path):
    result = {"maen": 1.0, "test": Estimate(p=0.01)}
    results = run_here(tmp_path / "typo", methods=returning(result))
    (notice,) = results.notices
    assert "'rival' estimates 'maen'" in notice and "Did you mean 'mean'?" in notice
    summary = results.summary()
    assert summary.estimand.tolist() == ["maen", "test"]
    assert (summary["mean"][0], summary.rejection[1], set(summary.used)) == (1, 1, {3})
    for at, truth in enumerate((None, {"maen": None})):
        keys = {"scenario": lambda rng, truth=truth: Draw(0, truth), "methods": returning(result)}
        assert run_here(tmp_path / str(at), **keys).notices == []


def test_what_some_replications_lack_is_counted_and_announced(tmp_path):
    def moody(x):
        if x[0] > 1:
            raise ValueError("too large")
        return {"mean": x.mean() if x[0] > -1 else np.nan} | (
            {"p": Estimate(p=0)} if x[0] > 0 else {}
        )

    results = run_here(tmp_path, 60, methods={"m": moody, "first": lambda x: {"mean": x[0]}})
    first = results.estimates(method="first").estimate
    summary = results.summary(method="m").set_index("estimand")
    assert summary.used.to_dict() == {
        "mean": first.between(-1, 1).sum(),
        "p": first.between(0, 1).sum(),
    }
    assert set(summary.attempted) == {60} and len(results.estimates(method="m")) == 120
    assert results.fits(method="m").status.eq("failed").sum() == (first.abs() > 1).sum() > 0
    (notice,) = results.notices
    assert f"'moody' of method 'm' left out 'p' in {(first < 0).sum()} replications" in notice


def test_a_method_cannot_spoil_the_data_of_the_next(tmp_path):
    def nested(rng):
        return Draw({"groups": [rng.normal(size=5)], "seen": set()})

    def vandal(data):
        found = {"sum": data["groups"][0].sum() + len(data["seen"])}
        data["groups"][0][:] = 0
        data["seen"].add(1)
        return found

    methods = {"one": vandal, "two": lambda data: vandal(data)}
    results = run_here(tmp_path, scenario=nested, methods=methods)
    assert_array_equal(*(results.estimates(method=name).estimate for name in methods))


def test_a_method_gets_its_table_and_the_level_only_if_it_names_them(tmp_path):
    def shown(data, trim=0.0, level=0.5, *, rng):
        return {"trim": trim, "level": level, "random": rng.random()}

    methods = {"m": {"function": shown, "trim": 0.2}, "needs": lambda x, level: {"level": level}}
    for level, expected in ((None, [0.5, 0.95]), (0.9, [0.9, 0.9])):
        results = run_here(tmp_path / str(level), 1, methods=methods, level=level)
        assert results.estimates(estimand="level").estimate.tolist() == expected
        assert results.estimates(estimand="trim").estimate.tolist() == [0.2]


def test_each_fits_warnings_are_stored_and_counted(tmp_path):
    def source(rng):
        warnings.warn("drawn", stacklevel=1)
        return normal_sample(rng)

    def wary(x):
        for _ in range(2 * int(x[0] > 0)):
            warnings.warn(f"first is {x[0]:.2f}", RuntimeWarning, stacklevel=1)
        return {"mean": x[0]}

    before = warnings.showwarning, list(warnings.filters)
    results = run_here(tmp_path, 20, scenario=source, methods={"wary": wary, "t": t_interval})
    assert (warnings.showwarning, warnings.filters) == before
    first, shared = results.estimates(method="wary").estimate, "In the scenario, UserWarning: drawn"
    assert results.fits(method="wary").warnings.tolist() == [
        shared + (f"\nRuntimeWarning: first is {x:.2f}" if x > 0 else "") for x in first
    ]
    assert results.warnings()["count"].tolist() == [20, (first > 0).sum(), 20]
    assert f"20 × t: {shared}" in describe_status(Store.existing(tmp_path))


def test_a_grid_key_keeps_its_name_beside_a_measure_of_that_name(tmp_path):
    def scaled(rng, *, sd):
        return Draw(rng.normal(0, sd, 8), {"mean": 0})

    results = run_here(tmp_path, scenario=scaled, grid={"sd": [3]})
    (row,) = results.summary().itertuples()
    assert (row.sd, row.sd_) == pytest.approx((3, results.estimates().estimate.std(ddof=0)))


def test_chosen_cells_are_crossed_with_the_grid_and_keep_their_rows():
    def keys(**changes):
        return {tuple(c.labels.items()): c.key for c in build_study(STUDY | changes).cells}

    full = keys(grid={"n": [8, 20], "mean": [0, 1]})
    assert keys(cells=[{"n": 8}, {"n": 20}], grid={"mean": [0, 1]}) == full
    some = keys(cells=[{"n": 20}, {"mean": 1}])
    assert list(some) == [(("n", 20), ("mean", 0)), (("n", 8), ("mean", 1))]
    assert some.items() < full.items()
    with pytest.raises(lvsim.InputError, match="no cell with n=20, mean=1"):
        lvsim.rebuild(STUDY | {"cells": [{"n": 20}, {"mean": 1}]}, 0, n=20, mean=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells": []}, "cells is empty"),
        ({"cells": {"n": 5}}, "list of tables"),
        ({"cells": [{"n": 8}, {}]}, "lists n=8 twice"),
        ({"cells": [{"N": 8}]}, "Did you mean 'n'"),
        ({"cells": [{"n": 8}], "grid": {"n": [9]}}, "in both cells and the grid"),
        ({"scenario": lambda rng, a, b: 0, "cells": [{"a": 1, "b": 1}, {"a": 2}]}, "lacks 'b'"),
        ({"level": 95}, "level must be less than 1"),
        ({"time_limit": 0}, "time_limit must be greater than 0"),
        ({"measures": {"bias": len}}, "name of another column"),
        ({"measures": {"m": 3}}, "measure 'm': It must be a function"),
        ({"measures": {"m": lambda frame, k: 0}}, "Give 'k' a default"),
        ({"methods": {"m": lambda x, y: 0}}, r"needs 'y'.*must take \(data\) or"),
        ({"target": {"mcse": 1, "max_replications": 9, "measure": "cover"}}, "mean 'coverage'"),
    ],
)
def test_a_bad_general_study_is_refused_with_its_cause(changes, message):
    with pytest.raises(lvsim.InputError, match=message):
        build_study(STUDY | changes)
