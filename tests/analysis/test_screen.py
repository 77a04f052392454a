"""The one screen: the effect first, then the verdict, then each version's share and effect."""

import numpy as np
import pytest

import lvsim
from tests.analysis.test_command import run
from tests.data.trial import ROLES, trial

FRAME = trial(400)
NOISE = np.random.default_rng(1).normal(size=len(FRAME))


def screen_of(fit):
    return " ".join(str(fit).split())


def interval(row, digits=3):
    return f"{row.estimate:.{digits}f} [{row.lower:.{digits}f}, {row.upper:.{digits}f}]"


def test_the_command_prints_one_screen_and_the_details_on_request(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    arguments = tmp_path / "t.csv", "--covariates", "age,income,site", "--control", "control"
    fit, text = lvsim.fit_table(FRAME, **ROLES), run(*arguments).stdout
    against = fit.contrasts().query("baseline_treatment == 'control'")
    order = [
        interval(fit.effects().iloc[0]),
        "Arm 'control': one version.",
        "Arm 'thérapie': 2 versions.",
        f"{fit.diagnostics().share[1]:.0%}",
        *(interval(row) for row in against.itertuples()),
        "distinct groups in 'thérapie'",
    ]
    assert sorted(order, key=text.index) == order
    assert len(text.splitlines()) <= 30 and max(map(len, text.splitlines())) <= 100
    assert "\n5. Contrasts" in run(*arguments, "--details").stdout


@pytest.mark.parametrize("score", [NOISE, np.exp(0.8 * NOISE)], ids=["normal", "skewed"])
def test_one_version_comes_with_its_limit(score):
    text = screen_of(lvsim.fit(FRAME[["age"]], FRAME.arm, score))
    assert "no support to hidden versions" in text and "lvsim plan" in text
    assert "distinct groups" not in text


def test_fixed_versions_are_shown_beside_a_verdict_that_denies_them():
    text = screen_of(lvsim.fit(FRAME[["age"]], FRAME.arm, NOISE, 2))
    assert "one version." in text and "do not support the 2" in text and "share" in text


def test_a_mixture_that_is_not_established_is_shown_as_a_possibility():
    fit = lvsim.fit_table(trial(70), **ROLES)  # too few rows for two versions' parameters
    text = screen_of(fit)
    assert "'thérapie': cannot tell" in text and "distinct groups" not in text
    for psi in fit.possibility.psi().estimate[-2:]:
        assert f"{psi:.3f}" in text[text.index("A possibility") :]
    labels = fit.plot().axes[1].get_legend_handles_labels()[1]
    assert labels == ["possible version 0", "possible version 1"]


def test_a_binary_outcome_gets_its_risk_difference_and_ratio():
    frame = FRAME.assign(score=np.where(NOISE + (FRAME.arm != "control") > 0.5, "yes", "no"))
    text = screen_of(lvsim.fit_table(frame, "score", "arm", []))
    control, treated = (frame.score == "yes").groupby(frame.arm).mean()
    assert f"thérapie {treated - control:.4f} [" in text and f"] {treated / control:.2f} [" in text
    assert "The effect on score = yes" in text


def test_versions_of_the_control_are_compared_with_its_mean_as_delivered():
    fit = lvsim.fit_table(FRAME, **ROLES, versions=(1, 2), control="thérapie")
    delivered = fit.treatment_means().query("estimand == 'as_delivered_mean'").estimate.iloc[1]
    assert fit.version_effects().estimate.tolist() == pytest.approx(fit.psi().estimate - delivered)
