"""Whole runs with the user's functions: edits that no fingerprint sees, and their randomness."""

# ruff: noqa: NPY002

import itertools
import random
import shutil
import types

import numpy as np
import pytest
from numpy.random import normal

import lvsim
from lvsim.harness.store.repeats import beyond_chance
from lvsim.harness.usercode.functions import find_function
from lvsim.harness.usercode.running import METHOD, seed_for, seeding_if_needed, user_files
from tests.harness.studies import chunks, run
from tests.released.survey import STORES

OWN = np.random.default_rng(1)


def one_normal(rng):
    return lvsim.Draw(rng.normal(), truth={"x": 0.0})


def itself(data):
    return {"x": data}


def values(results, method):
    return results.estimates(method=method).estimate.to_numpy()


def test_an_edited_data_file_retires_only_the_rows_that_it_changes(tmp_path, capsys):
    file, log, out = tmp_path / "shift.txt", tmp_path / "calls.log", tmp_path / "out"

    def shifted(data):
        with log.open("a") as calls:
            calls.write(".")
        return {"x": data + float(file.read_text())}

    study = {"scenario": one_normal, "methods": {"plain": itself, "shifted": shifted}}
    file.write_text("1")
    first = run(study, out, replications=6).fits(method="plain")
    assert len(log.read_text()) == 6 + 1

    file.write_text("1.000000000001")  # No more than rounding
    run(study, out, replications=8)
    assert len(log.read_text()) == 7 + 2 + 1

    file.unlink()
    stored = chunks(out)
    with pytest.raises(RuntimeError, match=r"'shifted', in replication 4.*now fails: FileNotFound"):
        run(study, out, replications=10)

    file.write_text("1.001")
    results = run(study, out, replications=8)
    assert "Its 8 stored fits are stale" in capsys.readouterr().err
    assert values(results, "shifted") - values(results, "plain") == pytest.approx([1.001] * 8)
    assert results.fits(method="plain").head(6).equals(first)
    assert set(stored) < set(chunks(out)) and results.notices == []
    merged = lvsim.merge([out], tmp_path / "merged", report=False)
    assert merged.estimates().equals(results.estimates())


def test_rows_of_format_1_are_not_taken_over_after_an_edit_that_it_missed(tmp_path):
    folder = shutil.copytree(STORES, tmp_path / "stores")
    source = folder / "released_functions.py"
    source.write_text(source.read_text() + "\nnp.array_split = lambda x, n: (x * 0, x * 0 + 1)\n")
    split = np.array_split
    try:
        results = run(folder / "target.toml", folder / "target")
    finally:
        np.array_split = split
    assert set(results.estimates(estimand="contrast").estimate.round(1)) == {1.0}


def test_global_and_module_level_generators_give_distinct_reproducible_replications(tmp_path):
    def scenario(rng):
        return lvsim.Draw(normal() + random.random(), truth={"x": 0.5})

    methods = {
        "scenario": itself,
        "numpy": lambda data: {"x": normal()},
        "python": lambda data: {"x": random.gauss(0, 1)},
        "own": lambda data: {"x": OWN.normal()},
    }
    study = {"scenario": scenario, "methods": methods}
    run(study, tmp_path / "grown", replications=50, only={"method": ["numpy", "own"]})
    grown = run(study, tmp_path / "grown", replications=100)
    assert grown.estimates().estimate.nunique() == 400 and set(grown.summary().used) == {100}
    (notice,) = grown.notices
    assert "holds a random generator of its own" in notice

    state = random.getstate()
    for method, number in itertools.product(methods, (3, 99)):
        assert lvsim.rebuild(study, number, method=method).fit["x"] == values(grown, method)[number]
    assert random.getstate() == state


def test_a_scipy_distribution_draws_from_the_seeded_global_generator(tmp_path):
    noise = pytest.importorskip("scipy.stats").t(3)
    function = find_function(lambda: noise.rvs(), tmp_path)
    draws = []
    with user_files([function]):
        for number in (0, 1, 0):
            seed_for([function], 5, number, METHOD)
            draws.append(function.load()())
    assert draws[0] == draws[2] != draws[1] and not function.holds_generators


@pytest.mark.parametrize(
    ("draw", "passes"),
    [(int, [False]), (normal, [False, True]), (random.random, [False, True])],
)
def test_many_quick_calls_are_seeded_only_if_they_use_a_global_generator(tmp_path, draw, passes):
    functions, made = [find_function(lambda: draw(), tmp_path)], []

    def work(seeding):
        made.append(seeding)
        return draw()

    with user_files(functions):
        seeding_if_needed(functions, 10_000, work)
        assert made == passes
        seeding_if_needed(functions, 10_000, work)
    assert made == [*passes, passes[-1]]


def test_outside_randomness_is_announced_and_repeats_count_once(tmp_path):
    state = types.SimpleNamespace(calls=0)

    def counting(data):
        state.calls += 1
        return {"x": np.random.default_rng(state.calls).normal()}

    methods = {
        "sound": itself,
        "discrete": lambda data: {"x": round(data) / 3},
        "typed": lambda data: {"x": 0.25},
        "fixed": lambda data: {"x": np.random.default_rng(7).normal()},
        "entropy": lambda data: {"x": np.random.default_rng().normal()},
        "counting": counting,
    }
    study = {"scenario": one_normal, "methods": methods}
    early = values(run(study, tmp_path, replications=50), "entropy")
    results = run(study, tmp_path, replications=100)
    used = results.summary().set_index("method").used.to_dict()
    assert used == dict.fromkeys(methods, 100) | {"fixed": 1, "counting": 50}
    assert (values(results, "entropy")[:50] == early).all()
    irreproducible, fixed, restarted = lvsim.load(tmp_path).notices
    assert "cannot be reproduced: a replication of 'counting', 'entropy'" in irreproducible
    assert "argument `rng`" in irreproducible
    assert fixed.startswith("99 replications of 'fixed' repeat")
    assert restarted.startswith("50 replications of 'counting' repeat")


def test_equal_values_of_a_discrete_estimate_are_not_taken_for_repeats():
    rng = np.random.default_rng(0)
    for size, support in itertools.product([20, 100, 2000], [2, 10, 100, 1000, 10**5]):
        for _ in range(10):
            rows = rng.integers(support, size=size)
            assert not beyond_chance(rows)
            assert not beyond_chance(rows * (rng.random(size) < 0.8))
    fresh = rng.normal(size=100)
    assert beyond_chance(np.r_[fresh, fresh[:20]]) and beyond_chance(fresh.repeat(2))


def test_what_is_drawn_on_import_is_reproducible_or_announced(tmp_path):
    text = "import numpy as np\nSHIFT = np.random.{}\ndef f(data): return {{'x': data + SHIFT}}"
    (tmp_path / "steady.py").write_text(text.format("normal()"))
    (tmp_path / "varying.py").write_text(text.format("default_rng().normal()"))
    (tmp_path / "draws.py").write_text("import lvsim\ndef f(rng): return lvsim.Draw(rng.normal())")
    study = tmp_path / "study.toml"
    study.write_text(
        'scenario = "draws:f"\n[methods]\n'
        'steady.function = "steady:f"\nvarying.function = "varying:f"'
    )
    results = run(study, tmp_path / "out", replications=3)
    assert lvsim.rebuild(study, 2, method="steady").fit["x"] == values(results, "steady")[2]
    (notice,) = results.notices
    assert "cannot be reproduced: a replication of 'varying' gives" in notice
