"""No measure loses replications unsaid, and no Monte Carlo error is believed that is too small."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lvsim
from lvsim import Draw, Estimate
from lvsim.harness.summary.measures import all_measures, paired_difference
from lvsim.harness.tasks import NUMBERS
from lvsim.report.simulation.document import terminal_summary
from lvsim.report.simulation.sections.opening import findings
from lvsim.report.simulation.view import StudyView
from tests.harness.general import run_here


def uniform(rng, *, p=1):
    return Draw(rng.random(), {"x": 1, "y": 1})


def opening(results):
    return " ".join(findings(StudyView(results)))


def test_an_infinite_interval_covers_and_rejects_nothing():
    frame = pd.DataFrame({"estimate": [5, 5, 5, 5], "se": [1, np.inf, np.inf, np.nan]})
    for df in (None, 9):
        row = lvsim.summarize(frame, truth=1, df=df).iloc[0]
        assert (row.rejection, row.coverage, row.width) == (1 / 3, 2 / 3, np.inf)
        assert row[["used", "tests", "intervals", "with_se", "left_out"]].tolist() == [
            4,
            3,
            3,
            1,
            3,
        ]


def test_the_frame_and_the_opening_say_what_a_measure_rests_on(tmp_path):
    def patchy(u):
        return {"y": Estimate(u, se=0.1, p=0.01 if u < 0.3 else np.nan), "x": u}

    def half(u):
        return {"x": u, "y": np.nan if u < 0.3 else u}

    results = run_here(tmp_path, 50, scenario=uniform, grid={}, methods={"a": patchy, "b": half})
    low = (results.estimates(method="a", estimand="x").estimate < 0.3).sum()
    assert results.summary().left_out.tolist() == [50 - low, 0, 0, low]
    for text in (opening(results), terminal_summary(results)):
        assert f"50 replications of a, only {low} count towards its rejection rate for y" in text
        assert f"If the others do not reject, the rejection rate is {low / 50:.1%}" in text
        assert f"of b, only {50 - low} count towards its measures for y" in text
        assert f"b failed in {low} of 50 fits, but what those did estimate still counts" in text


def test_solve_says_how_many_replications_its_rate_leaves_out(tmp_path):
    def shifted(rng, *, shift: float):
        return Draw((rng.random() < shift, rng.random() < 0.5), {"x": 1})

    def patchy(data):
        return {"x": Estimate(1.0, p=np.nan if data[1] else 1.0 - data[0])}

    study = {"scenario": shifted, "methods": {"m": patchy}}
    options = {"tolerance": 0.1, "workers": 1, "report": False, "quiet": True}
    with pytest.warns(UserWarning, match=r"do not reject, the rate there is 0\.[34]"):
        found = lvsim.solve(study, tmp_path, vary="shift", between=(0, 1), target=0.8, **options)
    assert found.status[0] == "solved"
    assert found.failed[0] == lvsim.load(tmp_path).summary().left_out.sum() > 0


def test_summarize_gives_what_the_study_gave_when_intervals_fail(tmp_path):
    def limits(u):
        return {"x": Estimate(u, 0.1, lower=u - 1, upper=u + 1 if u < 0.5 else np.nan, p=u)}

    methods = {
        "limits": limits,
        "df": lambda u: {"x": Estimate(u, 0.1, df=5 if u < 0.5 else np.nan)},
        "never": lambda u: {"x": Estimate(u, 0.1, df=np.nan)},
        "normal": lambda u: {"x": (u, 0.1 if u < 0.5 else np.inf)},
    }
    results = run_here(tmp_path, 30, scenario=uniform, grid={"p": [3]}, methods=methods)
    again = lvsim.summarize(results.estimates(), by=["p", "method", "estimator", "estimand"])
    assert_frame_equal(again, results.summary())


def test_only_a_group_that_has_limits_or_df_loses_the_intervals_without_them():
    nan = np.nan
    frame = pd.DataFrame({"how": list("aabbcc"), "estimate": 0, "se": 1, "p": 1 + 1e-12})
    frame = frame.assign(lower=[-1, -1, *[nan] * 4], upper=[1, *[nan] * 5])
    found = lvsim.summarize(frame.assign(df=[nan, nan, 4, nan, nan, nan]), truth=0, by="how")
    assert found.intervals.tolist() == [1, 1, 2]


def test_under_heavy_tails_the_errors_match_the_scatter_between_studies():
    rng = np.random.default_rng(0)
    ours, theirs = rng.normal(size=(2, 300, 1000)) * np.where(
        rng.random((2, 300, 1000)) < 0.05, 8, 1
    )
    numbers = dict.fromkeys(NUMBERS, ours * np.nan)
    numbers |= {"estimate": ours, "truth": 0 * ours, "se": 1 + np.abs(ours) / 2}
    found = all_measures(numbers, 0.95) | paired_difference(ours, theirs)
    for name in ("empirical_se", "relative_se_error", "relative_precision"):
        printed = np.sqrt(np.mean(found[f"{name}_mcse"] ** 2))
        assert printed == pytest.approx(found[name].std(), rel=0.15), name


@pytest.mark.parametrize("measure", ["bias", "mean", "rmse", "sd", "empirical_se", "middle"])
def test_equal_values_meet_no_target_and_show_no_bias(tmp_path, measure):
    study = {
        "scenario": lambda rng: Draw(None, {"x": 0.001}),
        "methods": {"m": lambda data: {"x": 0.1}},
        "measures": {"middle": lambda frame: frame.estimate.iloc[0]} if measure == "middle" else {},
        "target": {"mcse": 0.1, "max_replications": 60, "block": 30, "measure": measure},
    }
    results = lvsim.run(study, tmp_path, workers=1, report=False, quiet=True)
    assert results.summary().attempted.item() == 60
    assert "missed x by the same 0.099" in opening(results)
    assert "more than three" not in opening(results)


def test_one_replication_has_no_sd_and_is_not_compared_with_the_paper(tmp_path):
    only = {"n": 500, "p": 10, "snr": 10, "versions": "2x2"}
    options = {"only": only, "workers": 1, "report": False, "quiet": True}
    results = lvsim.run("replication", tmp_path, replications=1, **options)
    assert results.summary().sd.isna().all()
    assert "combined Monte Carlo errors" not in opening(results)
