import threading
from functools import partial

import numpy as np
import pytest

import lvsim
from lvsim.harness.usercode.functions import find_function
from tests.harness import toy
from tests.harness.studies import ROOT, assert_identical, lines, run, started, toy_study

MAIN = """
import numpy as np
import neighbour
from dataclasses import dataclass

WEIGHTS = np.array([1.0, 2.0])

@dataclass
class Scale:
    factor: float = 2.0
    def of(self, x):
        return self.factor * x

def helper(x):
    return x + 1

def unrelated():
    return 10

def method(x, power=1):
    from late import OFFSET
    return Scale().of(helper(x)) ** power + WEIGHTS.sum() + neighbour.twice(x) + OFFSET
"""
FILES = {"main": MAIN, "neighbour": "def twice(x):\n    return x * 2\n", "late": "OFFSET = 100\n"}


def edited(folder, old="", new=""):
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text.replace(old, new))
    return find_function("main:method", folder)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("** power", "* power"),
        ("power=1", "power=2"),
        ("x + 1", "x + 2"),
        ("[1.0, 2.0]", "[1.0, 3.0]"),
        ("float = 2.0", "float = 3.0"),
        ("factor * x", "factor / x"),
        ("x * 2", "x * 3"),
        ("100", "200"),
    ],
)
def test_editing_a_function_or_what_it_uses_changes_its_fingerprint(tmp_path, old, new):
    assert edited(tmp_path).fingerprint != edited(tmp_path, old, new).fingerprint


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("return 10", "return 11"),
        ("def helper", "# A comment.\ndef added():\n    pass\n\ndef helper"),
        ("power=1):", 'power=1):\n    "A docstring."'),
    ],
)
def test_other_edits_and_another_folder_keep_the_fingerprint(tmp_path, old, new):
    (tmp_path / "moved").mkdir()
    assert edited(tmp_path).fingerprint == edited(tmp_path / "moved", old, new).fingerprint


def test_closures_and_partials_are_told_apart_by_their_values(tmp_path):
    def scaled(factor):
        return lambda x: factor * x

    functions = [scaled(1), scaled(2), partial(scaled, 1), partial(scaled, 2), scaled(1)]
    prints = [find_function(function, tmp_path).fingerprint for function in functions]
    assert len(set(prints)) == 4
    assert prints[0] == prints[-1]


def test_a_function_brings_its_neighbours_to_a_process_without_the_files(tmp_path):
    (tmp_path / "recipe").write_bytes(edited(tmp_path).recipe)
    for path in tmp_path.glob("*.py"):
        path.unlink()
    script = "import pickle; print(pickle.load(open('recipe', 'rb'))()(1))"
    with started("-c", script, cwd=tmp_path) as process:
        assert process.communicate() == ("109.0\n", "")


def test_code_that_cannot_be_loaded_or_sent_is_bad_input(tmp_path):
    with pytest.raises(lvsim.InputError, match=r"ZeroDivisionError.*main.py, line 6"):
        edited(tmp_path, "np.array([1.0, 2.0])", "1 / 0")
    with pytest.raises(lvsim.InputError, match=r"SyntaxError.*main.py, line 14"):
        edited(tmp_path, "helper(x):", "helper(x)")
    with pytest.raises(lvsim.InputError, match="Did you mean 'methods'"):
        edited(tmp_path, "def method", "def methods")
    lock = threading.Lock()
    with pytest.raises(lvsim.InputError, match="cannot be sent"):
        find_function(lambda: lock, tmp_path)


def test_only_an_edited_method_is_computed_again(tmp_path, log):
    study = toy_study(tmp_path, replications=3, more='[methods.picky]\nfunction = "toy:picky"')
    before = run(study, tmp_path / "out").fits(method="picky")
    source = tmp_path / "toy.py"
    source.write_text(source.read_text().replace("outcome[0] < 0", "outcome[0] < 99"))
    after = run(study, tmp_path / "out").fits(method="picky")
    assert set(before.status) != set(after.status) == {"failed"}
    assert len(lines(log)) == 6 + 2  # Each run rechecks one.


def test_a_method_sees_no_truth_and_cannot_spoil_the_data(tmp_path, undisturbed):
    def vandal(*arrays, **keywords):
        assert [(type(each), each.base) for each in arrays] == [(np.ndarray, None)] * 3
        assert set(keywords) == {"versions", "rng"}
        arrays[2][:] = 0
        return {(0, 0): 0.0}

    methods = {"vandal": vandal, "watched": toy.halves}
    study = {"seed": 3, "scenario": toy.shifted, "grid": {"n": [20, 30]}, "methods": methods}
    results = run(study, tmp_path, replications=40)
    assert set(results.fits().status) == {"converged"}
    assert results.estimates(method="watched").equals(undisturbed.estimates())
    # One version fitted where there are two: it stands for neither.
    assert results.estimates(method="vandal").truth.isna().all()


def test_a_script_needs_no_main_guard(tmp_path, undisturbed):
    script = (ROOT / "tests/harness/toy.py").read_text() + (
        "\nprint('once')\n"
        "study = dict(scenario=shifted, grid={'n': [20, 30]}, methods={'watched': halves})\n"
        "lvsim.run(study, 'out', seed=3, replications=40, workers=2, report=False, quiet=True)\n"
    )
    (tmp_path / "script.py").write_text(script)
    with started("script.py", cwd=tmp_path) as process:
        assert process.communicate() == ("once\n", "")
    assert_identical(lvsim.load(tmp_path / "out"), undisturbed)


def test_a_solver_can_be_named_in_a_study_file(tmp_path):
    (tmp_path / "steps.py").write_text(
        "def plain(problem, theta):\n"
        "    while True:\n"
        "        theta = problem.em_step(theta)\n"
        "        yield theta\n"
    )
    (tmp_path / "study.toml").write_text(
        'scenario = ["paper", "crossing"]\n'
        "grid.n = 1000\n"
        "[methods]\n"
        'em = { base = "algorithm1", init = "truth", tol = 1e-10 }\n'
        'mine = { base = "algorithm1", init = "truth", tol = 1e-10, solver = "steps:plain" }\n'
    )
    results = run(tmp_path / "study.toml", tmp_path / "out", replications=2)
    assert (results.grid_keys, results.methods["mine"]["solver"]) == (["scenario", "n"], "plain")
    mine, em = (results.fits(method=name).loglik.tolist() for name in ("mine", "em"))
    assert mine == pytest.approx(em, abs=1e-3)


def test_treatments_keep_their_labels_and_a_truth_may_vary(tmp_path):
    def named(rng, *, n):
        arms = np.repeat(["new", "old"], n)
        psi = {("old", 0): 0.0, ("new", 0): rng.normal()}
        return lvsim.Data(np.zeros((2 * n, 1)), arms, psi["new", 0] * (arms == "new"), psi=psi)

    def means(X, treatment, outcome):
        return {(arm, 0): outcome[treatment == arm].mean() for arm in np.unique(treatment)}

    study = {"scenario": named, "grid": {"n": 2}, "methods": {"means": means}, "contrasts": "all"}
    results = run(study, tmp_path, replications=5)
    assert set(results.fits().treatment) == {"new", "old"}
    (contrast,) = results.summary().query("estimand == 'contrast'").itertuples()
    assert (contrast.treatment, contrast.baseline_treatment, contrast.rmse) == ("old", "new", 0)
    assert contrast.truth == pytest.approx(results.estimates(estimand="contrast").estimate.mean())


def test_the_worked_example_shows_the_shortcut_to_be_biased(tmp_path):
    study = ROOT / "studies/examples/coaching.toml"
    summary = run(study, tmp_path, replications=10, only={"n": 1600, "gap": 2}).summary()
    contrasts = summary.query("estimand == 'contrast' and estimator in ('own', 'gformula')")
    bias = contrasts.set_index("method").bias.abs()
    assert (contrasts.used == 10).all()
    assert max(bias["stable"], bias["narrow_gate"]) < 0.1 < 0.3 < bias["residual_groups"]
