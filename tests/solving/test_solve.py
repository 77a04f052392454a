import pandas as pd
import pytest
from scipy.special import stdtrit
from typer.testing import CliRunner

import lvsim
from lvsim.cli import app
from lvsim.harness.run.driver import Driver
from lvsim.solving.question import ask
from tests.harness.general import STUDY, mean_abs_error

QUIETLY = {"workers": 1, "quiet": True}


def test_interrupted_search_resumes_to_the_same_answers(tmp_path, monkeypatch):
    study = STUDY | {"grid": {"mean": [0, 0.5], "n": [3]}}
    question = {"vary": "n", "between": (4, 200), "target": 0.8, "tolerance": 0.1, **QUIETLY}
    with pytest.warns(UserWarning, match="mean = 0, t: The target is out of range"):
        whole = lvsim.solve(study, tmp_path / "whole", report=False, **question)
    assert list(whole["status"]) == ["out of range", "solved"]
    # The one-sample t test needs 34 draws for d = 0.5.
    assert whole["lower"][1] <= 34 <= whole["upper"][1] <= whole["lower"][1] + 8

    rounds, run = [], Driver.run

    def interrupted(*arguments):
        rounds.append(run(*arguments))
        if len(rounds) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Driver, "run", interrupted)
    with pytest.raises(KeyboardInterrupt, match="again to resume"):
        lvsim.solve(study, tmp_path / "cut", **question)
    with pytest.warns(UserWarning):
        pd.testing.assert_frame_equal(lvsim.solve(study, tmp_path / "cut", **question), whole)
        done = len(rounds)
        pd.testing.assert_frame_equal(lvsim.solve(study, tmp_path / "cut", **question), whole)
    assert len(rounds) == done
    assert lvsim.load(tmp_path / "cut").summary()["attempted"].sum() == whole["replications"].sum()

    (tmp_path / "cut/index.html").unlink()
    assert "rises to 0.8 at n" in CliRunner().invoke(app, ["report", str(tmp_path / "cut")]).stdout
    assert "solving for n" in (tmp_path / "cut/index.html").read_text("utf-8")


def test_users_own_falling_measure_is_solved_for(tmp_path):
    study = STUDY | {"measures": {"mae": mean_abs_error}}
    question = {"vary": "n", "between": (4, 400), "measure": "mae", "target": 0.1}
    found = lvsim.solve(study, tmp_path, tolerance=0.2, report=False, **question, **QUIETLY)
    assert found["lower"][0] <= 64 <= found["upper"][0]  # √(2 / πn) = 0.1 at n = 63.7
    assert found["note"][0].startswith("mae falls to 0.1")


def test_command_solves_for_a_real_parameter(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import lvsim\n"
        "def draw(rng, *, sigma): return lvsim.Draw(rng.normal(0, sigma, 10))\n"
        "def t(x): return {'mean': lvsim.Estimate(x.mean(), se=x.std(ddof=1) / 10**0.5, df=9)}\n"
    )
    (tmp_path / "s.toml").write_text('scenario = "mine:draw"\nmethods.t.function = "mine:t"\n')
    line = f"solve {tmp_path}/s.toml --vary sigma --between 1 4 --measure width --target 3"
    line += f" --out {tmp_path}/out --workers 1 --quiet"
    assert "t: width rises to 3 at sigma = 2.1" in CliRunner().invoke(app, line.split()).stdout
    exact = 3 / (2 * stdtrit(9, 0.975) * 0.97266 / 10**0.5)  # the mean of s is 0.97266 σ
    found = pd.read_csv(tmp_path / "out/solution.csv").iloc[0]
    assert found["lower"] < exact < found["upper"] < 1.05 * found["lower"]


def annotated(rng, *, units: int = 2, size: float = 1, plain=1):
    pass


@pytest.mark.parametrize(
    ("vary", "between", "grid", "whole"),
    [
        ("units", (1.0, 3.0), {}, True),
        ("size", (5, 500), {}, False),
        ("plain", (5, 500), {}, True),
        ("plain", (5.0, 500), {}, False),
        ("plain", (0, 2), {}, False),
        ("plain", (0, 20), {"plain": [0, 0.5]}, False),
    ],
)
def test_whole_numbers_are_told_from_real_ones(vary, between, grid, whole):
    study = STUDY | {"scenario": annotated, "grid": grid}
    assert ask(study, None, None, vary, between, "bias", 0, None).span.whole == whole


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"vary": "N"}, "Did you mean 'n'"),
        ({"between": (500, 5)}, "lower end first"),
        ({"between": 5}, "two numbers"),
        ({"between": (5, float("inf"))}, "finite number"),
        ({"between": (5.5, 50), "integer": True}, "whole number"),
        ({"measure": "coverge"}, "Did you mean 'coverage'"),
        ({"target": 80}, "Write 80% as 0.8"),
        ({"replications": 10}, "at least 200"),
        ({"only": {"n": 5}}, "being solved for"),
        ({"shard": "1/2"}, "cannot be sharded"),
    ],
)
def test_bad_question_is_refused_before_any_work(tmp_path, change, cause):
    with pytest.raises(lvsim.InputError, match=cause):
        lvsim.solve(STUDY, tmp_path, **{"vary": "n", "between": (5, 50), "target": 0.8} | change)
    assert not list(tmp_path.iterdir())
