"""`lvsim plan` finds where the verdict has the wanted power."""

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import lvsim
from lvsim.analysis import planning
from lvsim.analysis.split_arm import split_arm
from lvsim.cli.plan import plan_command
from tests.data.trial import trial

FRAME = trial(300)
RIGID = {"family": "normal", "spike": "none", "curves": "none"}


def test_the_planned_gap_has_the_power_on_data_made_by_hand(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "ROWS", planning.ROWS._replace(most=100))
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 2, 60)
    pd.DataFrame({"arm": "a", "score": noise}).to_csv(tmp_path / "t.csv", index=False)
    app = typer.Typer()
    app.command()(plan_command)
    words = "--outcome score --treatment arm --covariates= --replications 200 --workers 1 --quiet"
    rigid = [f"--{name}={value}" for name, value in RIGID.items()]
    arguments = [f"{tmp_path}/t.csv", *words.split(), *rigid, "--gap=2", f"--out={tmp_path}/out"]
    text = " ".join(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout.split())
    assert "With its 60 rows, the verdict would find two versions 80% of the time" in text
    assert "would not be found 80% of the time even with 100 rows" in text

    answer = pd.read_csv(tmp_path / "out/plan.csv").iloc[0]
    assert answer.gap == pytest.approx(answer.gap_sd * noise.std(), rel=0.02)

    def power(gap):
        draws = (rng.normal(0, noise.std(), 60) + gap * rng.integers(2, size=60) for _ in range(40))
        fits = (lvsim.fit(np.empty((60, 0)), np.zeros(60), y, **RIGID) for y in draws)
        return np.mean([fit.verdict().verdict[0] == "versions" for fit in fits])

    assert power(0.7 * answer.gap) < 0.6 < power(answer.gap)


def test_an_arm_with_versions_is_planned_with_the_spread_within_one():
    fit = lvsim.fit_table(FRAME, "score", "arm", ["age"], (1, 2), gate_covariates=["income"])
    world, finds = split_arm(fit, "thérapie")
    assert world.in_units(1) == pytest.approx(0.7, abs=0.12)
    data = world(np.random.default_rng(0), n=200, gap=world.in_sds(5)).data
    assert np.diff(list(data.psi.values())) == pytest.approx([5])
    assert finds.gate == [1] and finds(data) == {"found": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": 1, "gap_sd": 1}, "not both"),
        ({"gap": -1}, "greater than 0"),
        ({"power": 80}, "between 0 and 1"),
        ({"treatment": "contrl"}, "Did you mean 'control'"),
    ],
)
def test_a_question_without_an_answer_is_refused(options, message):
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.plan(lvsim.fit_table(FRAME, "score", "arm", [], 1), **options)


@pytest.mark.parametrize(("low", "high"), [(1, 5), (0, 3), (0, 10)])
def test_an_outcome_on_a_scale_is_simulated_on_that_scale(low, high):
    rng = np.random.default_rng(0)
    score = np.clip(np.round(rng.normal((low + high) / 2, high / 4, 200)), low, high)
    fit = lvsim.fit(np.empty((200, 0)), np.zeros(200), score)
    world, finds = split_arm(fit, 0)
    data = world(rng, n=300, gap=5).data
    assert set(data.outcome) <= set(score)
    if high < 10:
        assert finds(data) == {"found": 0}
        assert f"only {high - low + 1} values" in planning._limits(fit, 0)


def test_versions_that_the_verdict_can_never_claim_are_not_planned_for():
    arrays = np.empty((120, 0)), np.zeros(120), np.random.default_rng(0).normal(size=120)
    with pytest.raises(lvsim.InputError, match="fit without version_by"):
        lvsim.plan(lvsim.fit(*arrays, 1, version_by=np.arange(120) // 3, site_spread=False))
    with pytest.raises(lvsim.InputError, match="max_versions = 1"):
        lvsim.plan(lvsim.fit(*arrays, max_versions=1))
